//! TCP, TLS and HTTPS, against dnsdist, Unbound and Squid.

use std::time::Instant;

use anyhow::Result;
use lab::peers::{Settings, UNBOUND};
use lab::{Answer, Certificate, Client, Daemon, Query, Request, ResponseCode, Squid, wait_until};
use xdpdns::report::UpstreamState;

use super::{Bed, errors, local, standing, wait_for_log};
use crate::site::{answering, holding};

/// Each with its port, and the connections that it needs for two queries at once.
const SERVERS: [(&str, u16, u32); 5] = [
    ("tcp://127.0.0.1:5353", 5353, 1),
    ("tls://127.0.0.1#dns.test", 853, 1),
    ("https://127.0.0.1/dns-query", 443, 1),
    ("https://127.0.0.1:8443/dns-query", 8443, 2),
    ("http://127.0.0.1/dns-query", 80, 2),
];

#[test]
fn connections_are_reused_and_a_slow_query_holds_up_no_other() -> Result<()> {
    let (bed, authority) = (Bed::new()?, Certificate::authority()?);
    let identity = authority.issue(&["dns.test", "127.0.0.1"])?;
    let upstream = bed.upstream(5300, holding)?;
    // Without these, dnsdist takes the queries on a TCP or TLS connection one at a time.
    let out_of_order = format!(
        r#"
rmServer(0)
newServer({{address = "127.0.0.1:5300", maxInFlight = 10}}):setUp()
setUDPTimeout(30)
addLocal("127.0.0.2:5353", {{maxInFlight = 10}})
addTLSLocal("127.0.0.2:853", {:?}, {:?}, {{maxInFlight = 10}})"#,
        identity.file(),
        identity.key_file()
    );
    let _dnsdist = bed.dnsdist(&identity, &out_of_order)?;
    let _gateway = Squid::gateway(&bed.netns, 8443, &identity, 80)?;
    for (server, port, connections) in SERVERS {
        let server = match server.starts_with("http") {
            true => server.to_owned(),
            false => server.replace("127.0.0.1", "127.0.0.2"),
        };
        bed.count_connections_to(port)?;
        let daemon = (bed.patient(&[&server]))
            .set("upstream.ca-file", authority.file().display())
            .set("upstream.allow-http", port == 80)
            .start()?;
        let (waiter, held) = (bed.client()?, format!("held{port}.test"));
        waiter.send(&Query::a(&held))?;
        let request = upstream.wait_for(&held, 0)?;
        for number in 0..5 {
            bed.expect_answer(&format!("n{number}.p{port}.test"))?;
        }
        request.reply(&Answer::a(300));
        assert_eq!(waiter.receive()?.message.answers.len(), 1, "{server}");
        assert_eq!(bed.connections()?, connections, "{server}");
        assert_eq!(errors(&standing(&daemon, "127")?), [], "{server}");
    }
    Ok(())
}

#[test]
fn a_connection_that_died_while_idle_gets_a_silent_retry() -> Result<()> {
    let (bed, authority) = (Bed::new()?, Certificate::authority()?);
    let identity = authority.issue(&["dns.test", "127.0.0.1"])?;
    let _upstream = bed.upstream(5300, answering)?;
    let mut dnsdist = bed.dnsdist(&identity, "")?;
    for (server, port, _) in SERVERS.into_iter().filter(|&(_, port, _)| port != 8443) {
        let daemon = (bed.patient(&[server]))
            .set("upstream.ca-file", authority.file().display())
            .set("upstream.allow-http", port == 80)
            .start()?;
        bed.expect_answer("first.test")?;

        // The daemon learns of this only when its next query draws a reset.
        let source = bed.source_port_to(port)?;
        bed.filter(&format!("tcp sport {source} reject with tcp reset"))?;
        bed.expect_answer("after-a-reset.test")?;

        drop(dnsdist);
        dnsdist = bed.dnsdist(&identity, "")?;
        bed.expect_answer("after-a-close.test")?;
        let standing = standing(&daemon, "127")?;
        assert_eq!(
            (standing.attempts, errors(&standing)),
            (3, vec![]),
            "{server}"
        );
    }
    Ok(())
}

#[test]
fn unbound_is_asked_over_tls_and_https() -> Result<()> {
    let (bed, authority) = (Bed::new()?, Certificate::authority()?);
    let identity = authority.issue(&["localhost"])?;
    let _upstream = bed.upstream(5300, answering)?;
    let settings = Settings {
        listen: local(5353),
        upstream: local(5300),
    };
    let encrypted = format!(
        "interface: 127.0.0.1@853\ninterface: 127.0.0.1@443\n\
         tls-service-pem: {:?}\ntls-service-key: {:?}",
        identity.file(),
        identity.key_file()
    );
    let _unbound = UNBOUND.start_with(&bed.netns, "", &settings, &encrypted)?;
    for server in ["tls://localhost", "https://localhost/dns-query"] {
        let launch = bed.patient(&[server]);
        let _daemon = (launch.set("upstream.ca-file", authority.file().display())).start()?;
        bed.expect_answer("www.example.com")?;
    }
    Ok(())
}

#[test]
fn a_wrong_certificate_is_refused_and_nothing_is_sent_in_the_clear() -> Result<()> {
    let (bed, authority, stranger) = (
        Bed::new()?,
        Certificate::authority()?,
        Certificate::authority()?,
    );
    let upstream = bed.upstream(5300, answering)?;
    let _dnsdist = bed.dnsdist(&authority.issue(&["dns.test"])?, "")?;
    let plain = bed.upstream(53, answering)?;
    let listen = local(5301);
    for (server, trusted) in [
        ("tls://127.0.0.1#dns.test", &stranger),
        ("tls://127.0.0.1#other.test", &authority),
        ("tls://127.0.0.1", &authority),
        ("https://127.0.0.1/dns-query#dns.test", &stranger),
        ("https://127.0.0.1/dns-query", &authority),
    ] {
        let daemon = Daemon::launch(&bed.netns, server)
            .listen(listen)
            .set("upstream.connect-timeout", "3s")
            .set("upstream.ca-file", trusted.file().display())
            .start()?;
        let reply = Client::udp(&bed.netns, listen)?.ask(&Query::a("secret.test"))?;
        assert_eq!(reply.code(), ResponseCode::ServFail, "{server}");
        let standing = standing(&daemon, "127")?;
        assert_eq!(standing.state, UpstreamState::Failing, "{server}");
        assert_eq!(errors(&standing), [("server", 1)], "{server}");
        wait_for_log(&daemon, "certificate")?;
    }
    assert!(upstream.seen_for("secret.test").is_empty() && plain.seen().is_empty());
    Ok(())
}

#[test]
fn queries_that_lose_a_connection_together_share_the_next() -> Result<()> {
    const QUERIES: usize = 8;
    let (bed, authority) = (Bed::new()?, Certificate::authority()?);
    let upstream = bed.upstream(5300, holding)?;
    let _dnsdist = bed.dnsdist(&authority.issue(&["127.0.0.1"])?, "setUDPTimeout(30)")?;
    let _daemon = (bed.patient(&["https://127.0.0.1/dns-query"]))
        .set("upstream.ca-file", authority.file().display())
        .start()?;
    bed.expect_answer("first.test")?;
    let client = bed.client()?;
    let names: Vec<_> = (0..QUERIES).map(|n| format!("held{n}.test")).collect();
    for name in &names {
        client.send(&Query::a(name))?;
        upstream.wait_for(name, 0)?;
    }
    let source = bed.source_port_to(443)?;
    bed.filter(&format!(
        "tcp sport {source} reject with tcp reset; tcp dport 443 tcp flags == syn counter"
    ))?;
    bed.expect_answer("draws-the-reset.test")?;
    wait_until("every query to be sent again", || {
        Ok(names.iter().all(|name| upstream.seen_for(name).len() == 2))
    })?;
    assert_eq!(bed.connections()?, 1);
    Ok(())
}

#[test]
fn a_run_of_timeouts_opens_at_most_one_connection_per_read_timeout() -> Result<()> {
    let bed = Bed::new()?;
    let _upstream = bed.upstream(5300, |_: &Request| {})?;
    let daemon = (bed.launch(&["tcp://127.0.0.1:5300"]))
        .set("upstream.read-timeout", "500ms")
        .start()?;
    bed.count_connections_to(5300)?;
    let (client, start, mut number) = (bed.client()?, Instant::now(), 0);
    wait_until("twenty timeouts", || {
        number += 1;
        client.send(&Query::a(&format!("n{number}.test")))?;
        let class = [("class", "other")];
        Ok(daemon
            .metrics()?
            .sum("xdpdns_upstream_errors_total", &class)
            >= 20)
    })?;
    let connections = u128::from(bed.connections()?);
    assert!(
        (2..=1 + start.elapsed().as_millis() / 500).contains(&connections),
        "{connections}"
    );
    Ok(())
}
