//! Duplicates and `clients-per-query`.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use lab::{Answer, Client, Daemon, Family, Query, Record, RecordType, ResponseCode, Signal};

use super::{Path, crowd, replies, settle};
use crate::site::{Site, holding, native};

on_both_paths!(
    a_duplicate_is_dropped_until_the_reply_is_sent,
    another_type_port_or_id_is_no_duplicate,
    of_ten_thousand_clients_exactly_the_limit_are_answered,
    tcp_clients_are_never_dropped,
    only_an_answer_raises_the_limit,
    fetches_that_fill_together_raise_it_once_and_go_on_dropping,
    the_limit_decays_to_its_start,
    fetches_lists_age_waiters_and_drops,
);

/// No fetch lasts longer.
const DEADLINE: Duration = Duration::from_secs(4);
const LIMIT: &str = "xdpdns_clients_per_query";
const WAITERS: &str = "xdpdns_waiters";
const TWO: &str = "limits.clients-per-query=2";

/// Has the clients with IDs below `limit` wait for `name`, and one more be dropped.
fn overfill(site: &Site, name: &str, limit: u16) -> Result<Client> {
    let client = site.udp(Family::V4)?;
    for ids in [0..limit, limit..limit + 1] {
        crowd(&client, name, ids)?;
        settle(&client)?;
    }
    Ok(client)
}

fn a_duplicate_is_dropped_until_the_reply_is_sent(path: Path) -> Result<()> {
    let site = path.site(holding, TWO)?;
    for (family, name) in [(Family::V4, "held4.test"), (Family::V6, "held6.test")] {
        let (client, query) = (site.udp(family)?, Query::a(name).id(0));
        for _ in 0..4 {
            client.send(&query)?;
            settle(&client)?;
        }
        // The duplicates have left the second place free.
        crowd(&client, name, 1..2)?;
        settle(&client)?;
        site.release(name, &Answer::a(0))?;
        assert_eq!(replies(&client, 2, ResponseCode::NoError)?, [0, 1]);

        // Nothing was cached, so the same query waits anew.
        client.send(&query)?;
        settle(&client)?;
        assert_eq!(site.figure(WAITERS)?, 1);
        for request in site.upstream.seen_for(name) {
            request.reply(&Answer::a(300));
        }
        client.receive()?;
        client.ask(&query)?;
    }
    site.daemon.expect_queries(path.label(), "duplicate", 6)?;
    site.daemon.expect_queries(path.label(), "hit", 2)
}

fn another_type_port_or_id_is_no_duplicate(path: Path) -> Result<()> {
    let site = path.site(holding, "")?;
    let (client, neighbour) = (site.udp(Family::V4)?, site.udp(Family::V4)?);
    for (client, kind, id) in [
        (&client, RecordType::A, 1),
        (&client, RecordType::AAAA, 1),
        (&client, RecordType::A, 2),
        (&neighbour, RecordType::A, 1),
    ] {
        client.send(&Query::new("held.test", kind).id(id))?;
        settle(client)?;
    }
    assert_eq!(site.figure(WAITERS)?, 4);
    Ok(())
}

fn of_ten_thousand_clients_exactly_the_limit_are_answered(path: Path) -> Result<()> {
    let site = path.site(holding, "")?;
    let warm = Query::a("warm.test").id(u16::MAX);
    site.ask(&warm)?;
    let sockets = (0..100).map(|_| site.udp(Family::V4));
    let sockets = sockets.collect::<Result<Vec<_>>>()?;

    // How much gets past the kernel before the daemon first runs is up to the scheduler.
    crowd(&sockets[0], "held.test", 0..10)?;
    site.await_figure(WAITERS, 10)?;
    for (index, socket) in sockets.iter().enumerate() {
        crowd(
            socket,
            "held.test",
            if index == 0 { 10..100 } else { 0..100 },
        )?;
        // Waiting for a hit keeps every queue on the way from overflowing.
        socket.ask(&warm)?;
    }
    site.release("held.test", &Answer::a(300))?;
    let answered = replies(&sockets[0], 10, ResponseCode::NoError)?;
    assert_eq!(answered, Vec::from_iter(0..10));

    let daemon = &site.daemon;
    daemon.expect_queries(path.label(), "over_limit", 9990)?;
    daemon.expect_queries(path.label(), "hit", 100)?;
    daemon.expect_queries("daemon", "miss", 1 + 10)?;
    assert_eq!(daemon.metrics()?.all_queries(), 1 + 100 + 10_000);
    assert_eq!(site.figure("xdpdns_responses_total")?, 1 + 100 + 10);
    assert_eq!(site.figure("xdpdns_fetches_total")?, 1 + 1);
    // A fetch sends again after half a second, and after a further second.
    let seen = site.upstream.seen_for("held.test");
    let span = seen[seen.len() - 1].at - seen[0].at;
    assert!(seen.len() as u128 <= 1 + span.as_millis() / 250, "{seen:?}");
    sockets.iter().try_for_each(settle)
}

fn tcp_clients_are_never_dropped(path: Path) -> Result<()> {
    let site = path.site(holding, TWO)?;
    let (udp, tcp) = (overfill(&site, "held.test", 2)?, site.tcp(Family::V4)?);
    for _ in 0..2 {
        crowd(&tcp, "held.test", 0..2)?;
    }
    settle(&tcp)?;
    site.release("held.test", &Answer::a(0))?;
    assert_eq!(replies(&tcp, 4, ResponseCode::NoError)?, [0, 0, 1, 1]);
    assert_eq!(replies(&udp, 2, ResponseCode::NoError)?, [0, 1]);
    site.daemon.expect_queries(path.label(), "over_limit", 1)
}

fn only_an_answer_raises_the_limit(path: Path) -> Result<()> {
    use ResponseCode::{NXDomain, NoError, ServFail};
    let site = path.site(holding, &format!("{TWO} limits.max-clients-per-query=14"))?;
    let negative = |code| Answer::empty(code).authority(Record::soa(300, 300));
    let mut limit = 2;
    for (name, answer, code, next) in [
        ("held-silent.test", None, ServFail, 2),
        ("held-fail.test", Some(Answer::empty(ServFail)), ServFail, 2),
        ("held-nx.test", Some(negative(NXDomain)), NXDomain, 7),
        ("held-nodata.test", Some(negative(NoError)), NoError, 12),
        ("held-a.test", Some(Answer::a(300)), NoError, 14),
        ("held-b.test", Some(Answer::a(300)), NoError, 14),
    ] {
        let client = overfill(&site, name, limit)?;
        if let Some(answer) = answer {
            site.release(name, &answer)?;
        }
        replies(&client, limit, code)?;
        assert_eq!(site.figure(LIMIT)?, u64::from(next), "after {name}");
        limit = next;
    }
    for limit in [7, 12, 14] {
        site.await_log(&format!("clients-per-query increased to {limit}"))?;
    }
    assert_eq!(site.daemon.process.log().matches("increased").count(), 3);
    site.daemon.expect_queries(path.label(), "over_limit", 6)
}

fn fetches_that_fill_together_raise_it_once_and_go_on_dropping(path: Path) -> Result<()> {
    let site = path.site(holding, TWO)?;
    let names: Vec<_> = (0..10).map(|n| format!("held{n}.test")).collect();
    let clients = names.iter().map(|name| overfill(&site, name, 2));
    for (name, client) in names.iter().zip(clients.collect::<Result<Vec<_>>>()?) {
        crowd(&client, name, 3..4)?;
        settle(&client)?;
        site.release(name, &Answer::a(300))?;
        assert_eq!(replies(&client, 2, ResponseCode::NoError)?, [0, 1]);
    }
    assert_eq!(site.figure(LIMIT)?, 7);
    site.daemon.expect_queries(path.label(), "over_limit", 20)
}

fn the_limit_decays_to_its_start(path: Path) -> Result<()> {
    let settings =
        format!("{TWO} limits.max-clients-per-query=4 limits.clients-per-query-decay=1s");
    let site = path.site(holding, &settings)?;
    overfill(&site, "held.test", 2)?;
    site.release("held.test", &Answer::a(300))?;
    for change in ["increased to 4", "decreased to 3", "decreased to 2"] {
        site.await_log(&format!("clients-per-query {change}"))?;
    }
    overfill(&site, "held-again.test", 2)?;
    site.daemon.expect_queries(path.label(), "over_limit", 2)
}

fn fetches_lists_age_waiters_and_drops(path: Path) -> Result<()> {
    let site = path.site(holding, TWO)?;
    let start = Instant::now();
    let client = overfill(&site, "held.test", 2)?;
    let listing = site.cli("fetches")?;
    let row: Vec<_> = listing.lines().nth(1).unwrap().split_whitespace().collect();
    let ["held.test.", "IN", "A", _, age, "s", "2", "1"] = row[..] else {
        panic!("{listing}");
    };
    assert!(age.parse::<f64>()? <= start.elapsed().as_secs_f64());
    site.release("held.test", &Answer::a(300))?;
    client.receive()?;
    assert!(site.cli("fetches")?.contains("0 in flight"));
    Ok(())
}

#[test]
fn a_stopped_daemon_leaves_nothing_dropping_past_the_deadline() -> Result<()> {
    let mut site = Path::Xdp.site(holding, TWO)?;
    let warm = Query::a("warm.test");
    site.ask(&warm)?;
    let client = overfill(&site, "held.test", 2)?;
    crowd(&client, "held.test", 0..1)?;
    client.ask(&warm)?;
    let passed = site.daemon.metrics()?.passed("miss");
    site.daemon.process.freeze()?;
    thread::sleep(DEADLINE);

    crowd(&client, "held.test", 0..4)?;
    client.ask(&warm)?;
    site.daemon.process.signal(Signal::SIGCONT)?;
    assert_eq!(site.daemon.metrics()?.passed("miss"), passed + 4);
    site.daemon.expect_queries("xdp", "duplicate", 1)?;
    site.daemon.expect_queries("xdp", "over_limit", 1)
}

#[test]
fn a_killed_daemon_leaves_nothing_that_drops_its_successors_clients() -> Result<()> {
    let mut site = Path::Xdp.site(holding, TWO)?;
    let client = overfill(&site, "held.test", 2)?;
    site.daemon.process.signal(Signal::SIGKILL)?;
    site.daemon.process.wait()?;
    let server = &site.link.server;
    lab::wait_until("the program to go", || {
        Ok(!server.netns.has_xdp(&server.interface)?)
    })?;

    let launch = Daemon::launch(&server.netns, site.upstream.address());
    site.daemon = native(launch, &site.link).start()?;
    crowd(&client, "held.test", 0..4)?;
    site.await_figure(WAITERS, 4)
}
