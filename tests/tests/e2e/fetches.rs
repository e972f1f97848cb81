//! The daemon as its upstream sees it.

use std::collections::HashSet;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::Result;
use lab::{
    Answer, Client, Daemon, Family, Link, Query, Record, RecordType, Request, ResponseCode,
    Transport, Upstream, flag,
};

use crate::site::{Site, Way, answer_of_size, answering, holding, native, on_sockets};

#[test]
fn identical_misses_share_a_fetch_and_each_gets_its_own_reply() -> Result<()> {
    let site = Site::new(holding, native)?;
    let waiters = [
        (site.udp(Family::V4)?, Query::a("held.test")),
        (site.udp(Family::V4)?, Query::a("HELD.test").cookie()),
        (site.udp(Family::V6)?, Query::a("held.TEST").with(flag::AD)),
        (site.tcp(Family::V6)?, Query::a("hElD.test").edns(512)),
    ];
    for (number, (client, query)) in waiters.iter().enumerate() {
        client.send(query)?;
        // A socket is read in order, so the answer to a new name shows that the daemon has the query above.
        client.ask(&Query::a(&format!("marker{number}.test")))?;
    }
    // A TTL of 0 keeps the cache from serving a waiter that the fetch left out.
    let answer = Answer::a(0);
    site.upstream
        .wait_for("held.test", 0)?
        .reply(&answer.clone().with(flag::AD));
    for (client, query) in &waiters {
        let expected = answer.clone().with(query.flags & flag::AD).to(query);
        assert_eq!(client.receive()?.bytes, expected);
    }
    Ok(())
}

#[test]
fn replies_that_do_not_match_are_waited_past() -> Result<()> {
    let site = Site::new(holding, on_sockets)?;
    let client = site.udp(Family::V4)?;
    client.send(&Query::a("held.test"))?;
    let request = site.upstream.wait_for("held.test", 0)?;
    let asked = || request.query.clone();
    let wrong = Answer::new([Record::address(300, [203, 0, 113, 66])]);
    let matching = wrong.to(&asked());
    for message in [
        wrong.to(&asked().id(asked().id ^ 1)),
        wrong.to(&Query::a("other.test").id(asked().id)),
        wrong.to(&Query {
            kind: RecordType::MX,
            ..asked()
        }),
        wrong.to(&Query {
            class: 3,
            ..asked()
        }),
        asked().bytes(),
        matching[..5].to_vec(),
        Vec::new(),
    ] {
        request.reply_bytes(&message);
    }
    for stranger in ["127.0.0.1:5301", "127.0.0.2:5300"] {
        let socket = site
            .link
            .server
            .netns
            .run(|| Ok(UdpSocket::bind(stranger)?))?;
        socket.send_to(&matching, request.source)?;
    }
    request.reply(&Answer::a(300));
    assert!(client.receive()?.bytes.ends_with(&[192, 0, 2, 1]));
    Ok(())
}

/// Answers attempt number `attempt` once the second has been made.
fn answer_after_a_retransmission(attempt: usize) -> Result<()> {
    let site = Site::new(holding, on_sockets)?;
    let client = site.udp(Family::V4)?;
    client.send(&Query::a("held.test"))?;
    site.upstream.wait_for("held.test", 1)?;
    site.upstream
        .wait_for("held.test", attempt)?
        .reply(&Answer::a(300));
    assert_eq!(client.receive()?.message.answers.len(), 1);
    Ok(())
}

#[test]
fn a_lost_query_is_retransmitted_without_the_client_asking_again() -> Result<()> {
    answer_after_a_retransmission(1)
}

#[test]
fn a_late_reply_to_an_earlier_attempt_is_accepted() -> Result<()> {
    answer_after_a_retransmission(0)
}

#[test]
fn a_truncated_reply_is_fetched_again_over_tcp() -> Result<()> {
    let query = Query::new("big.test", RecordType::TXT);
    let whole = answer_of_size(&query, 5000);
    let script = move |request: &Request| match request.transport() {
        Transport::Udp => request.reply(&Answer::default().with(flag::TC)),
        Transport::Tcp => request.reply(&whole),
    };
    let site = Site::new(script, native)?;
    for expected in [Way::Miss, Way::DaemonHit] {
        let (way, reply) = site.trace(&site.tcp(Family::V4)?, &query)?;
        assert_eq!(
            (way, reply.bytes.len(), reply.has(flag::TC)),
            (expected, 5000, false)
        );
    }
    Ok(())
}

#[test]
fn a_silent_upstream_ends_in_servfail_at_the_deadline() -> Result<()> {
    let site = Site::new(holding, on_sockets)?;
    let start = Instant::now();
    let reply = site.ask(&Query::a("held.test").edns(1232))?;
    assert!(start.elapsed() >= Duration::from_millis(3900));
    assert_eq!(reply.code(), ResponseCode::ServFail);
    assert!(reply.extended_error().is_some());
    let attempts = site.upstream.seen_for("held.test").len();
    assert!((2..10).contains(&attempts), "{attempts} attempts");
    site.daemon.expect_queries("daemon", "miss", 1)
}

#[test]
fn ids_are_spread_and_so_are_source_ports_unless_the_link_is_trusted() -> Result<()> {
    for (address, is_trusted, has_few_ports) in [
        ("10.53.0.1:5300", false, false),
        ("[fd53::1]:5300", false, false),
        ("10.53.0.1:5300", true, true),
        ("127.0.0.1:5300", false, true),
    ] {
        let link = Link::new()?;
        let upstream = Upstream::start_at(&link.server.netns, address.parse()?, answering)?;
        let launch =
            Daemon::launch(&link.server.netns, address).set("upstream.trusted-link", is_trusted);
        let _daemon = on_sockets(launch, &link).start()?;
        let client = Client::udp(&link.client.netns, link.server.dns(Family::V4))?;
        for n in 0..500 {
            client.ask(&Query::a(&format!("n{n}.test")).id(7))?;
        }
        let seen = upstream.seen();
        let steps = |value: fn(&Request) -> u16| -> HashSet<u16> {
            let step = |pair: &[Request]| value(&pair[1]).wrapping_sub(value(&pair[0]));
            seen.windows(2).map(step).collect()
        };
        assert!(steps(|request| request.query.id).len() >= 450);
        // No port carries more than two queries, though its socket is used again.
        let ports = HashSet::<_>::from_iter(seen.iter().map(|request| request.source.port())).len();
        if has_few_ports {
            assert!((8..=64).contains(&ports), "{address}: {ports} ports");
        } else {
            assert!(ports >= 240, "{address}: {ports} ports");
            assert!(steps(|request| request.source.port()).len() >= 400);
        }
    }
    Ok(())
}

#[test]
fn an_upstream_can_be_on_ipv6() -> Result<()> {
    let link = Link::new()?;
    let upstream = Upstream::start_at(&link.server.netns, "[::1]:5300".parse()?, answering)?;
    let launch = Daemon::launch(&link.server.netns, upstream.address());
    let _daemon = on_sockets(launch, &link).start()?;
    let client = Client::udp(&link.client.netns, link.server.dns(Family::V4))?;
    assert_eq!(client.ask(&Query::a("a.test"))?.message.answers.len(), 1);
    Ok(())
}
