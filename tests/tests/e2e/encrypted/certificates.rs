//! The server's certificate, and those of upstreams, as people make them.

use std::fs;

use anyhow::Result;
use lab::peers::{DNSDIST, Settings};
use lab::{Certificate, Client, Daemon, Launch, Netns, Query, ResponseCode, Upstream, wait_until};

use super::{Keys, Over, Secure};
use crate::site::answering;

#[test]
fn the_operator_is_warned_before_and_after_it_expires() -> Result<()> {
    let secure = Secure::new(answering, "")?;
    let (daemon, keys) = (&secure.site.daemon, &secure.keys);
    let expect_hours_left = |hours: i64| {
        wait_until("the metric", || {
            let expiry =
                (daemon.metrics()?).sum("xdpdns_certificate_expiry_timestamp_seconds", &[]);
            let now = std::time::UNIX_EPOCH.elapsed()?.as_secs();
            Ok((expiry as i64 - now as i64 - hours * 3600).abs() < 600)
        })
    };
    expect_hours_left(48)?;
    assert_eq!(daemon.json("status")?["warnings"], serde_json::json!([]));

    for (hours, words) in [
        (-2000..13 * 24, "tls.certificate expires within 13 days"),
        (-48..-1, "tls.certificate expired at"),
        (5..48, "tls.certificate is not valid before"),
    ] {
        keys.authority.redate(&keys.served, hours.clone())?;
        daemon.expect_warning("certificate", words)?;
        daemon.expect_logged(words)?;
        expect_hours_left(hours.end.into())?;
        let (file, key) = (keys.served.file(), keys.served.key_file());
        let checked = daemon.cli(&format!(
            "check --upstream 127.0.0.1:5300 --set tls.listen=127.0.0.1 --set tls.certificate={} --set tls.key={}",
            file.display(),
            key.display()
        ))?;
        assert!(
            checked.status.success() && checked.stderr.contains(words),
            "{checked:?}"
        );
    }
    keys.authority.redate(&keys.served, -1..2000)?;
    daemon.expect_no_warning("certificate")
}

#[test]
fn a_renewal_that_cannot_be_used_shows_in_status_and_the_old_certificate_serves() -> Result<()> {
    let secure = Secure::new(answering, "")?;
    let (daemon, file) = (&secure.site.daemon, secure.keys.served.file());
    let good = fs::read(&file)?;
    fs::write(&file, "renewal failed")?;
    daemon.expect_warning("files", "has changed, and is not used")?;
    secure.client(Over::Tls)?.ask(&Query::a("a.test"))?;
    assert!(!daemon.cli("reload")?.status.success());
    daemon.expect_warning("reload", "the last reload failed")?;

    fs::write(&file, good)?;
    daemon.expect_no_warning("files")?;
    secure.site.cli("reload")?;
    daemon.expect_no_warning("reload")
}

const REQUEST: &str = "req -noenc -newkey rsa:2048 -keyout key.pem -subj /CN=dns.test";
const SELF_SIGNED: &str = "-x509 -out certificate.pem";

/// Certificates for "dns.test" from the usual recipes, each with the certificate that a client is to trust.
fn home_made() -> Result<Vec<(&'static str, Certificate, Certificate)>> {
    let authority = Certificate::authority()?;
    let signer = format!(
        "-CA {} -CAkey {}",
        authority.file().display(),
        authority.key_file().display()
    );
    let (request, sign) = (
        format!("{REQUEST} -out request"),
        "x509 -req -in request -out certificate.pem",
    );
    let alone = |what, commands: &[&str]| {
        Certificate::made_by(commands).map(|made| (what, made.clone(), made))
    };
    let signed = |what, commands: &[&str]| {
        Certificate::made_by(commands).map(|made| (what, made, authority.clone()))
    };
    Ok(vec![
        alone(
            "CA:TRUE, and only a common name",
            &[&format!("{REQUEST} {SELF_SIGNED}")],
        )?,
        alone(
            "CA:TRUE",
            &[&format!(
                "{REQUEST} {SELF_SIGNED} -addext subjectAltName=DNS:dns.test"
            )],
        )?,
        alone(
            "version 1",
            &[&request, &format!("{sign} -signkey key.pem")],
        )?,
        signed(
            "version 1, from an authority",
            &[&request, &format!("{sign} {signer}")],
        )?,
        signed(
            "CA:TRUE, from an authority",
            &[&format!("{REQUEST} {SELF_SIGNED} {signer}")],
        )?,
    ])
}

fn serving(netns: &Netns, certificate: &Certificate) -> Launch {
    (Daemon::launch(netns, "127.0.0.1:5300").set("tls.listen", "127.0.0.1"))
        .set("tls.certificate", certificate.file().display())
        .set("tls.key", certificate.key_file().display())
}

#[test]
fn a_home_made_certificate_is_served() -> Result<()> {
    let netns = Netns::new()?;
    let _upstream = Upstream::start(&netns, answering)?;
    let mut all = home_made()?;
    let Keys { authority, served } = Keys::new()?;
    fs::write(
        served.file(),
        [fs::read(authority.file())?, fs::read(served.file())?].concat(),
    )?;
    all.push(("the authority first", served, authority));
    for (what, certificate, trusted) in all {
        let _daemon = serving(&netns, &certificate).start()?;
        let trust = format!(
            "+tls-ca={} +tls-hostname=dns.test",
            trusted.file().display()
        );
        let printed = netns.exec(
            "kdig",
            &format!("@127.0.0.1 {trust} +timeout=30 +short a.test"),
        )?;
        assert_eq!(
            printed.trim().parse::<std::net::Ipv4Addr>().err(),
            None,
            "{what}: {printed}"
        );
    }
    Ok(())
}

#[test]
fn a_key_that_cannot_be_served_is_refused_for_the_true_cause() -> Result<()> {
    let netns = Netns::new()?;
    for (key, words) in [
        (
            "-noenc -newkey ec -pkeyopt ec_paramgen_curve:P-521",
            "is for ECDSA P-521; make one with `openssl",
        ),
        (
            "-noenc -newkey ec -pkeyopt ec_paramgen_curve:secp256k1",
            "is for ECDSA on the curve",
        ),
        ("-noenc -newkey rsa:1024", "is for RSA of 1024 bits"),
        ("-noenc -newkey ed448", "is for Ed448"),
        (
            "-passout pass:secret -newkey ed25519",
            "take the passphrase off",
        ),
    ] {
        let certificate = Certificate::made_by(&[&format!(
            "req {key} -keyout key.pem -subj /CN=dns.test {SELF_SIGNED}"
        )])?;
        let said = serving(&netns, &certificate).failure()?;
        assert!(said.contains(words), "{said}");
    }
    let [one, other] = [Certificate::authority()?, Certificate::authority()?];
    fs::copy(other.key_file(), one.key_file())?;
    assert!(
        serving(&netns, &one)
            .failure()?
            .contains("is not the key of tls.certificate")
    );
    Ok(())
}

#[test]
fn an_upstream_with_a_home_made_certificate_is_trusted_through_its_ca_file_alone() -> Result<()> {
    let netns = Netns::new()?;
    let upstream = Upstream::start(&netns, answering)?;
    let settings = Settings {
        listen: "127.0.0.1:5353".parse()?,
        upstream: upstream.address(),
    };
    let all = home_made()?;
    // It has the same subject as each of those that signed themselves.
    let stranger = Certificate::made_by(&[&format!("{REQUEST} {SELF_SIGNED}")])?;
    let ask = |server: &str, trusted: &Certificate| {
        let launch =
            Daemon::launch(&netns, server).set("upstream.ca-file", trusted.file().display());
        let daemon = (launch
            .set("upstream.connect-timeout", "10s")
            .set("upstream.total-timeout", "20s"))
        .start()?;
        let code = Client::udp(&netns, "127.0.0.1:53".parse()?)?
            .ask(&Query::a("a.test"))?
            .code();
        anyhow::Ok((
            code,
            daemon.json("upstreams")?["upstreams"][0]["last_error"].to_string(),
        ))
    };
    let dnsdist = |certificate: &Certificate| {
        let files = format!("{:?}, {:?}", certificate.file(), certificate.key_file());
        let extra = format!("getServer(0):setUp()\naddTLSLocal('127.0.0.1:853', {files})");
        DNSDIST.start_with(&netns, "", &settings, &extra)
    };
    let expect_refusal = |server, trusted: &Certificate, words| {
        let (code, error) = ask(server, trusted)?;
        assert!(
            code == ResponseCode::ServFail && error.contains(words),
            "{code}: {error}"
        );
        anyhow::Ok(())
    };
    for (what, certificate, trusted) in &all {
        let _dnsdist = dnsdist(certificate)?;
        let (code, error) = ask("tls://127.0.0.1#dns.test", trusted)?;
        assert_eq!(code, ResponseCode::NoError, "{what}: {error}");
        expect_refusal("tls://127.0.0.1#other.test", trusted, "other.test")?;
        expect_refusal("tls://127.0.0.1#dns.test", &stranger, "certificate")?;
    }

    let (_, certificate, authority) = &all[3];
    authority.redate(certificate, -48..-1)?;
    let _dnsdist = dnsdist(certificate)?;
    expect_refusal("tls://127.0.0.1#dns.test", authority, "expired")
}
