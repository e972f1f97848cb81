//! Real clients, discovery, and what every encrypted transport shares with plain DNS.

use std::fs;
use std::io::Write;

use anyhow::Result;
use lab::{Answer, Certificate, Query, RecordType, ResponseCode, Signal, wait_until};
use tempfile::NamedTempFile;

use super::{Over, Secure};
use crate::site::{answering, holding};

pub(super) fn kdig(secure: &Secure, authority: &Certificate, options: &str) -> Result<String> {
    let (link, trusted) = (&secure.site.link, authority.file());
    let tls = format!(
        "+tls-ca={} +tls-hostname={}",
        trusted.display(),
        Certificate::HOST
    );
    link.client.netns.exec(
        "kdig",
        &format!(
            "@{} {tls} {options} +timeout=30 +retry=0 www.test",
            link.server.v4
        ),
    )
}

#[test]
fn kdig_is_served_over_each_transport_and_a_renewed_certificate_reaches_all() -> Result<()> {
    const WAYS: [&str; 4] = ["+tls", "+https", "+https-get", "+quic"];
    let secure = Secure::new(answering, "")?;
    for way in WAYS {
        let printed = kdig(&secure, &secure.keys.authority, &format!("{way} +padding"))?;
        for words in ["NOERROR", "ANSWER: 1", "Received 468 B"] {
            assert!(printed.contains(words), "{printed}");
        }
    }
    let metrics = secure.site.daemon.metrics()?;
    let counts = Over::ALL.map(|over| {
        metrics.sum(
            "xdpdns_transport_queries_total",
            &[("transport", over.label())],
        )
    });
    assert_eq!(counts, [1, 2, 1]);
    assert_eq!(
        metrics.sum("xdpdns_xdp_passed_total", &[]),
        0,
        "the program leaves QUIC's port alone"
    );

    let authority = Certificate::authority()?;
    let next = authority.issue(&["new.test", Certificate::HOST])?;
    fs::copy(next.file(), secure.keys.served.file())?;
    fs::copy(next.key_file(), secure.keys.served.key_file())?;
    wait_until("the new name to be advertised", || {
        Ok(discovered(&secure)?.starts_with("1 new.test. "))
    })?;
    WAYS.into_iter()
        .try_for_each(|way| kdig(&secure, &authority, way).map(drop))
}

fn discovered(secure: &Secure) -> Result<String> {
    let link = &secure.site.link;
    link.client.netns.exec(
        "dig",
        &format!("@{} +short _dns.resolver.arpa SVCB", link.server.v4),
    )
}

#[test]
fn the_listeners_are_advertised_under_the_certificates_name() -> Result<()> {
    let secure = Secure::new(answering, "https.path = '/q'")?;
    let server = &secure.site.link.server;
    let hints = format!(
        "ipv4hint={} ipv6hint={}",
        server.v4,
        server.address(lab::Family::V6)
    );
    let expected = format!(
        "1 dns.test. alpn=\"h2\" port=443 {hints} key7=\"/q{{?dns}}\"\n\
         2 dns.test. alpn=\"dot\" port=853 {hints}\n\
         3 dns.test. alpn=\"doq\" port=853 {hints}\n"
    );
    assert_eq!(discovered(&secure)?.replace("dohpath=", "key7="), expected);
    let other = secure
        .site
        .ask(&Query::new("_dns.resolver.arpa", RecordType::TXT))?;
    assert_eq!(
        (other.code(), other.message.answers.len()),
        (ResponseCode::NoError, 0)
    );
    assert!(secure.site.upstream.seen().is_empty());

    fs::write(
        secure.site.daemon.config_file(),
        "local.records = ['_dns.resolver.arpa SVCB 1 own.test. alpn=dot']",
    )?;
    secure.site.cli("reload")?;
    assert_eq!(discovered(&secure)?, "1 own.test. alpn=\"dot\"\n");
    Ok(())
}

#[test]
fn dnsperf_gets_every_answer_by_get_and_by_post() -> Result<()> {
    let secure = Secure::new(answering, "")?;
    let mut names = NamedTempFile::new()?;
    (0..100).try_for_each(|n| writeln!(names, "n{n}.test A"))?;
    for method in ["GET", "POST"] {
        let (server, names) = (secure.site.link.server.v4, names.path().display());
        let doh = format!("-m doh -O doh-uri=https://dns.test/dns-query -O doh-method={method}");
        let arguments = format!("{doh} -s {server} -d {names} -n 10 -c 4 -q 50 -t 20");
        let printed = secure.site.link.client.netns.exec("dnsperf", &arguments)?;
        assert!(printed.contains("NOERROR 1000 (100.00%)"), "{printed}");
    }
    Ok(())
}

#[test]
fn access_filter_and_the_list_of_clients_hold_on_each_transport() -> Result<()> {
    let secure = Secure::new(
        answering,
        "filter.block = ['ads.test']\nclients.timeout = '0s'",
    )?;
    let (site, clients) = (&secure.site, Over::ALL.map(|over| secure.client(over)));
    let clients = clients.into_iter().collect::<Result<Vec<_>>>()?;
    for client in &clients {
        assert_eq!(
            client.ask(&Query::a("x.ads.test").id(0))?.code(),
            ResponseCode::NXDomain
        );
    }
    let (listing, metrics) = (site.daemon.json("client list")?, site.daemon.metrics()?);
    for (over, entry) in Over::ALL
        .into_iter()
        .zip(listing["clients"].as_array().into_iter().flatten())
    {
        assert_eq!(
            (&entry["transport"], &entry["last"]),
            (&over.label().into(), &"x.ads.test. A".into())
        );
        assert_eq!(
            metrics.sum(
                "xdpdns_transport_connections_open",
                &[("transport", over.label())]
            ),
            1
        );
    }
    site.cli("config set access.allow=127.0.0.1")?;
    for client in &clients {
        assert_eq!(
            client.ask(&Query::a("www.test").id(0))?.code(),
            ResponseCode::Refused
        );
    }
    let status = site.cli("status")?;
    assert!(
        status.contains(":443 (HTTPS)") && status.contains(":853 (QUIC)"),
        "{status}"
    );
    Ok(())
}

#[test]
fn a_stop_waits_for_queries_in_flight_and_not_for_idle_connections() -> Result<()> {
    let mut secure = Secure::new(
        holding,
        "clients.timeout = '0s'\n[upstream]\ntotal-timeout = '1m'\nread-timeout = '1m'",
    )?;
    let (mut waiting, mut idle) = (Vec::new(), Vec::new());
    for over in Over::ALL {
        idle.push(secure.client(over)?);
        let (client, name) = (secure.client(over)?, format!("held.{}.test", over.label()));
        client.send(&Query::a(&name).id(0))?;
        waiting.push((client, secure.site.upstream.wait_for(&name, 0)?));
    }
    let process = &mut secure.site.daemon.process;
    process.signal(Signal::SIGTERM)?;
    wait_until("the drain", || {
        Ok(process.log().contains("finishing the queries in flight"))
    })?;
    for (client, request) in waiting {
        request.reply(&Answer::a(300));
        assert_eq!(client.receive()?.ttls(), [300]);
    }
    assert!(process.wait()?.success());
    Ok(())
}
