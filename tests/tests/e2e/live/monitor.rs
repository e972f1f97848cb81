//! The stream of queries, from both paths.

use std::fs;
use std::net::Shutdown;
use std::process::Command;

use anyhow::{Context, Result};
use aya::maps::{Map, MapData, MapInfo, RingBuf};
use lab::{Family, Process, Query, RecordType, Signal, binary, wait_until};
use serde_json::{Value, json};

use crate::operator::Operator;
use crate::site::{Site, answering, native, on_sockets};

/// The values of `fields` in the next event.
fn next(subscriber: &mut Operator, fields: &[&str]) -> Result<Value> {
    let line = subscriber.line()?;
    Ok(fields
        .iter()
        .map(|field| line["event"][field].clone())
        .collect())
}

fn expect_subscribers(site: &Site, count: usize) -> Result<()> {
    wait_until(&format!("{count} subscribers"), || {
        let clients = Operator::connect(site)?.clients()?;
        Ok(clients
            .iter()
            .filter(|client| client["class"] == "subscriber")
            .count()
            == count)
    })
}

#[test]
fn misses_and_what_the_kernel_answered_or_dropped_are_all_shown() -> Result<()> {
    let (site, query) = (Site::new(answering, native)?, Query::a("Www.test"));
    let mut subscriber = Operator::subscribe(&site, json!({}))?;
    // As socat does when its input ends.
    subscriber.0.get_ref().shutdown(Shutdown::Write)?;
    for (client, expected) in [
        (site.udp(Family::V4)?, ["udp", "daemon", "miss"]),
        (site.udp(Family::V6)?, ["udp", "xdp", "hit"]),
        (site.tcp(Family::V4)?, ["tcp", "daemon", "hit"]),
    ] {
        client.ask(&query)?;
        let [transport, path, outcome] = expected;
        assert_eq!(
            next(
                &mut subscriber,
                &["transport", "path", "outcome", "name", "type", "rcode"]
            )?,
            json!([transport, path, outcome, "www.test.", "A", "NOERROR"])
        );
    }

    let mut drops = Operator::subscribe(&site, json!({"outcome": "rate_limited"}))?;
    site.cli("config set rate-limit.queries=1 rate-limit.queries-slip=0")?;
    let client = site.udp(Family::V4)?;
    (0..20).try_for_each(|_| client.send(&query))?;
    assert_eq!(
        next(&mut drops, &["path", "name", "rcode"])?,
        json!(["xdp", "www.test.", null])
    );
    drop((subscriber, drops));
    expect_subscribers(&site, 0)
}

#[test]
fn each_subscriber_sees_only_what_its_filter_matches() -> Result<()> {
    let site = Site::new(answering, native)?;
    let mut subscribers = [
        (
            json!({"name": "Zone.test"}),
            ["a.zone.test.", "A", "daemon"],
        ),
        (json!({"type": "txt"}), ["text.test.", "TXT", "daemon"]),
        (json!({"client": "fd53::/64"}), ["six.test.", "A", "daemon"]),
        (json!({"path": "xdp"}), ["ozone.test.", "A", "xdp"]),
    ]
    .map(|(filter, expected)| {
        (
            Operator::subscribe(&site, filter).expect("a subscription"),
            expected,
        )
    });
    for query in [
        Query::a("ozone.test"),
        Query::a("a.zone.test"),
        Query::new("text.test", RecordType::TXT),
        Query::a("ozone.test"),
    ] {
        site.ask(&query)?;
    }
    site.udp(Family::V6)?.ask(&Query::a("six.test"))?;
    for (subscriber, expected) in &mut subscribers {
        assert_eq!(
            next(subscriber, &["name", "type", "path"])?,
            json!(expected)
        );
    }
    Ok(())
}

#[test]
fn each_subscriber_gets_its_own_sampling_rate() -> Result<()> {
    let site = Site::new(answering, on_sockets)?;
    let subscribers =
        [4, 6].map(|every| (every, Operator::subscribe(&site, json!({"sample": every}))));
    (1..=24).try_for_each(|n| site.ask(&Query::a(&format!("n{n}.test"))).map(drop))?;
    for (every, subscriber) in subscribers {
        let mut subscriber = subscriber?;
        for n in (every..=24).step_by(every) {
            assert_eq!(next(&mut subscriber, &["name"])?[0], format!("n{n}.test."));
        }
    }
    Ok(())
}

/// Has the kernel answer so many queries while the daemon cannot take their samples.
fn hit_while_frozen(site: &mut Site, count: u64) -> Result<()> {
    let client = site.udp(Family::V4)?;
    site.daemon.process.freeze()?;
    (0..count).try_for_each(|_| client.ask(&Query::a("cached.test")).map(drop))
}

#[test]
fn every_query_is_either_shown_or_counted_as_lost() -> Result<()> {
    const QUERIES: u64 = 5000;
    let mut site = Site::new(answering, native)?;
    site.expect_kernel_service(&site.udp(Family::V4)?, "cached.test")?;
    let mut subscriber = Operator::subscribe(&site, json!({}))?;
    hit_while_frozen(&mut site, QUERIES)?;
    site.daemon.process.signal(Signal::SIGCONT)?;
    let (mut shown, mut lost) = (0, 0);
    while shown + lost < QUERIES {
        match subscriber.line()?["lost"].as_u64() {
            Some(count) => lost += count,
            None => shown += 1,
        }
    }
    assert!(
        shown > 0 && lost > 0 && shown + lost == QUERIES,
        "{shown} and {lost}"
    );
    Ok(())
}

/// Empties the ring of this daemon's program, and returns how many samples it held.
fn take_samples(site: &Site) -> Result<usize> {
    let id = fs::read_dir(format!("/proc/{}/fdinfo", site.daemon.process.id()))?
        .filter_map(|entry| {
            let info = fs::read_to_string(entry.ok()?.path()).ok()?;
            info.lines()
                .find_map(|line| line.strip_prefix("map_id:")?.trim().parse().ok())
        })
        .find(|&id| MapInfo::from_id(id).is_ok_and(|map| map.name() == b"SAMPLES"));
    let map = MapData::from_id(id.context("the daemon has no ring for samples")?)?;
    let mut ring = RingBuf::try_from(Map::RingBuf(map))?;
    Ok(std::iter::from_fn(|| ring.next().map(drop)).count())
}

#[test]
fn a_closed_pipe_ends_the_command_quietly_and_the_sampling_with_it() -> Result<()> {
    let mut site = Site::new(answering, native)?;
    site.expect_kernel_service(&site.udp(Family::V4)?, "cached.test")?;
    let mut shell = Command::new("sh");
    shell.args([
        "-c",
        r#"{ "$0" --control "$1" monitor; echo "ended with $?" >&2; } | head -n 1"#,
    ]);
    shell.arg(binary()?).arg(site.daemon.control_socket());
    let pipeline = Process::spawn("monitor", shell)?;
    wait_until("the command to end", || {
        site.ask(&Query::a("cached.test"))?;
        Ok(pipeline.log().contains("ended"))
    })?;
    let printed = pipeline.log();
    assert_eq!(printed.lines().count(), 2, "{printed}");
    for words in ["10.53.0.2:", " xdp ", "cached.test. A\n", "ended with 0"] {
        assert!(printed.contains(words), "{printed}");
    }

    wait_until("the sampling to stop", || {
        hit_while_frozen(&mut site, 10)?;
        let samples = take_samples(&site)?;
        site.daemon.process.signal(Signal::SIGCONT)?;
        Ok(samples == 0)
    })
}
