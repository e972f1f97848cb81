//! Connections that are forgotten, closed early, slow or full. Timeouts are the defaults.

use std::time::Duration;

use anyhow::Result;
use lab::peers::{Settings, UNBOUND};
use lab::{Answer, Certificate, Request};
use xdpdns::report::UpstreamState;

use super::front::{Front, Setup};
use super::{Bed, errors, local, standing};
use crate::site::answering;

with_unbound_too!(a_server_that_closes_after_128_queries_answers_all_of_300);

const TCP: Setup = Setup {
    is_tcp: true,
    zone: None,
    setting: None,
};

fn slow(request: &Request) {
    request.reply_after(Duration::from_millis(300), Answer::a(300));
}

fn a_server_that_closes_after_128_queries_answers_all_of_300(front: Front) -> Result<()> {
    let bed = Bed::new()?;
    let _upstream = bed.upstream(5300, answering)?;
    let identity = Certificate::authority()?;
    let _dnsdist = bed.dnsdist(&identity, "setMaxTCPQueriesPerConnection(128)")?;
    let _front = front.start(&bed, 5353, TCP)?;
    assert_eq!(bed.answered(300)?, 300);
    Ok(())
}

#[test]
fn a_server_that_takes_one_query_at_a_time_gets_a_bounded_pool() -> Result<()> {
    // The faster server has answered several queries by the first check, so their order counts.
    for (millis, names) in [(300, 20), (80, 80)] {
        let bed = Bed::new()?;
        let _upstream = bed.upstream(5301, move |request: &Request| {
            std::thread::sleep(Duration::from_millis(millis));
            answering(request);
        })?;
        let _front = Front::Xdpdns.start(&bed, 5301, TCP)?;
        bed.count_connections_to(5301)?;
        assert_eq!(bed.answered(names)?, names, "at {millis} ms a query");
        let connections = bed.connections()?;
        assert!((2..=20).contains(&connections), "{connections}");
    }
    Ok(())
}

#[test]
fn queries_beyond_the_http_2_stream_limit_get_further_connections() -> Result<()> {
    let (bed, authority) = (Bed::new()?, Certificate::authority()?);
    let identity = authority.issue(&["127.0.0.1"])?;
    let _upstream = bed.upstream(5300, slow)?;
    let settings = Settings {
        listen: local(5353),
        upstream: local(5300),
    };
    let doh = format!(
        "interface: 127.0.0.1@443\nhttp-max-streams: 4\nincoming-num-tcp: 50\ntls-service-pem: {:?}\ntls-service-key: {:?}",
        identity.file(),
        identity.key_file()
    );
    let _unbound = UNBOUND.start_with(&bed.netns, "", &settings, &doh)?;
    let launch = bed.launch(&["https://127.0.0.1/dns-query"]);
    let daemon = launch
        .set("upstream.ca-file", authority.file().display())
        .start()?;
    assert_eq!(
        bed.answered(60)?,
        60,
        "{:?}",
        errors(&standing(&daemon, "127")?)
    );
    Ok(())
}

#[test]
fn a_query_on_a_forgotten_connection_is_sent_again_on_a_new_one() -> Result<()> {
    let (bed, authority) = (Bed::new()?, Certificate::authority()?);
    let _upstream = bed.upstream(5300, answering)?;
    let _dnsdist = bed.dnsdist(&authority.issue(&["127.0.0.1"])?, "")?;
    for (server, port) in [
        ("tcp://127.0.0.1:5353", 5353),
        ("tls://127.0.0.1", 853),
        ("https://127.0.0.1/dns-query", 443),
        ("http://127.0.0.1/dns-query", 80),
    ] {
        let daemon = (bed.launch(&[server]))
            .set("upstream.ca-file", authority.file().display())
            .set("upstream.allow-http", port == 80)
            .start()?;
        bed.expect_answer("first.test")?;
        bed.filter(&format!("tcp sport {} drop", bed.source_port_to(port)?))?;
        assert_eq!(bed.answered(5)?, 5, "{server}");
        let standing = standing(&daemon, "127")?;
        assert_eq!(standing.state, UpstreamState::Up, "{server}");
    }
    Ok(())
}

#[test]
fn a_reload_keeps_the_connection_and_health_of_an_unchanged_upstream() -> Result<()> {
    let bed = Bed::new()?;
    let _upstream = bed.upstream(5302, answering)?;
    let daemon = bed
        .patient(&["tcp://127.0.0.1:5301", "tcp://127.0.0.1:5302"])
        .config("")
        .start()?;
    bed.expect_answer("first.test")?;
    let source = bed.source_port_to(5302)?;
    for (number, config) in ["", "upstream.backups = ['127.0.0.1:5303']"]
        .iter()
        .enumerate()
    {
        std::fs::write(daemon.config_file(), config)?;
        daemon.cli("reload")?.success()?;
        bed.expect_answer(&format!("n{number}.test"))?;
        assert_eq!(bed.source_port_to(5302)?, source);
        assert_eq!(standing(&daemon, "5301")?.state, UpstreamState::Unreachable);
    }
    assert_eq!(errors(&standing(&daemon, "5302")?), []);
    Ok(())
}
