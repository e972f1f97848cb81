//! `kdig` over TLS, and `dnsperf` over TCP and TLS.

use std::fs;
use std::io::Write;

use anyhow::Result;
use lab::{Certificate, Signal};
use tempfile::NamedTempFile;

use super::{expect_closed, expect_end, expect_open};
use crate::site::{Site, answering, on_sockets};

const HOST: &str = "dns.test";

fn tls_site(certificate: &Certificate) -> Result<Site> {
    Site::new(answering, |launch, link| {
        on_sockets(launch, link)
            .set("tls.listen", link.server.v4)
            .set("tls.certificate", certificate.file().display())
            .set("tls.key", certificate.key_file().display())
    })
}

fn kdig(site: &Site, authority: &Certificate) -> Result<String> {
    let (server, trusted) = (site.link.server.v4, authority.file());
    let tls = format!("+tls +tls-ca={} +tls-hostname={HOST}", trusted.display());
    site.link.client.netns.exec(
        "kdig",
        &format!("@{server} {tls} +timeout=30 +retry=0 www.test"),
    )
}

#[test]
fn kdig_is_served_over_tls_and_a_reload_takes_only_a_sound_certificate() -> Result<()> {
    let (old, new) = (Certificate::authority()?, Certificate::authority()?);
    let (served, next) = (old.issue(&[HOST])?, new.issue(&[HOST])?);
    let site = tls_site(&served)?;
    let printed = kdig(&site, &old)?;
    for words in ["NOERROR", "ANSWER: 1", "PADDING", "Received 468 B"] {
        assert!(printed.contains(words), "{printed}");
    }

    fs::copy(next.file(), served.file())?;
    let refused = site.daemon.cli("reload")?;
    assert!(refused.stderr.contains("is not the key of"), "{refused:?}");
    kdig(&site, &old)?;

    fs::copy(next.key_file(), served.key_file())?;
    site.cli("reload")?;
    kdig(&site, &new)?;
    assert!(kdig(&site, &old).is_err());
    Ok(())
}

#[test]
fn a_connection_without_a_handshake_takes_a_place_until_it_is_idle() -> Result<()> {
    let authority = Certificate::authority()?;
    let certificate = authority.issue(&[HOST])?;
    let site = tls_site(&certificate)?;
    let mut plain = site.stream_to(853)?;
    plain.write_all(b"this is not TLS")?;
    expect_end(plain)?;
    expect_open(&site, 0)?;

    site.cli("config set clients.max=1 clients.timeout=0s")?;
    let silent = site.stream_to(853)?;
    expect_end(site.stream_to(853)?)?;
    expect_closed(&site, "max", 1)?;
    site.cli("config set clients.timeout=2s")?;
    expect_end(silent)?;
    expect_closed(&site, "idle", 1)?;
    kdig(&site, &authority).map(drop)
}

#[test]
fn an_unfinished_handshake_does_not_hold_up_a_stop() -> Result<()> {
    let certificate = Certificate::authority()?.issue(&[HOST])?;
    let mut site = tls_site(&certificate)?;
    site.cli("config set clients.timeout=0s upstream.total-timeout=1m")?;
    let _silent = site.stream_to(853)?;
    expect_open(&site, 1)?;
    site.daemon.process.signal(Signal::SIGTERM)?;
    assert!(site.daemon.process.wait()?.success());
    Ok(())
}

#[test]
fn dnsperf_gets_every_answer_over_tcp_and_tls() -> Result<()> {
    let site = tls_site(&Certificate::authority()?.issue(&[HOST])?)?;
    let mut names = NamedTempFile::new()?;
    (0..100).try_for_each(|n| writeln!(names, "n{n}.test A"))?;
    for mode in ["tcp", "dot"] {
        let (server, names) = (site.link.server.v4, names.path().display());
        let arguments = format!("-m {mode} -s {server} -d {names} -n 10 -c 4 -q 50 -t 20");
        let printed = site.link.client.netns.exec("dnsperf", &arguments)?;
        assert!(printed.contains("NOERROR 1000 (100.00%)"), "{printed}");
    }
    Ok(())
}
