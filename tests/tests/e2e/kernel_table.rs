//! The table that the kernel answers from: without the daemon, when full, and while rewritten.

use std::sync::atomic::{AtomicU8, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use lab::{
    Answer, Attached, Client, Family, Query, Record, RecordType, Request, Signal, pad_frames,
    wait_until,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::site::{Script, Site, Way, answering, native};

#[test]
fn an_answer_is_in_the_table_by_the_time_its_first_client_has_it() -> Result<()> {
    let site = Site::new(answering, native)?;
    let client = site.udp(Family::V4)?;
    for n in 0..200 {
        let query = Query::a(&format!("n{n}.test"));
        client.ask(&query)?;
        client.ask(&query)?;
    }
    site.daemon.expect_queries("xdp", "hit", 200)
}

#[test]
fn a_stopped_daemon_leaves_hits_but_never_an_expired_one() -> Result<()> {
    let script = |request: &Request| {
        request.reply(&Answer::a(if request.name() == "short.test" {
            2
        } else {
            300
        }));
    };
    let mut site = Site::new(script, native)?;
    let (long, short) = (Query::a("long.test"), Query::a("short.test"));
    site.ask(&long)?;
    site.ask(&short)?;
    let expiry = Instant::now() + Duration::from_secs(2);
    site.daemon.process.freeze()?;
    thread::sleep(expiry.saturating_duration_since(Instant::now()));

    let mut clients = Vec::new();
    for family in Family::BOTH {
        // Had the kernel answered the first query, that reply would come first.
        let client = site.udp(family)?;
        client.send(&short.clone().id(!long.id))?;
        assert!(client.ask(&long)?.ttls()[0] <= 298);
        clients.push(client);
    }
    site.daemon.process.signal(Signal::SIGCONT)?;
    for client in clients {
        assert_eq!(client.receive()?.id(), !long.id);
    }
    assert_eq!(site.daemon.metrics()?.passed("expired"), 2);
    Ok(())
}

#[test]
fn a_veths_tight_buffers_take_a_dozen_addresses_and_larger_replies_still_arrive() -> Result<()> {
    let script = |request: &Request| request.reply(&addresses_for(&request.name()));
    let site = Site::new(script, native)?;
    let clients = [site.udp(Family::V4)?, site.udp(Family::V6)?];
    // The room after a query depends on its length modulo a cache line.
    let ask_every_length = |zone: &str| -> Result<()> {
        for length in 0..64 {
            // With this ID the addresses keep their order.
            let query = Query::a(&format!("{}.{zone}", "x".repeat(length)))
                .edns(1232)
                .id(0);
            let expected = addresses_for(&query.name);
            site.ask(&query)?;
            for client in &clients {
                let reply = client.ask(&query)?;
                assert_eq!(reply.bytes, expected.aged(300 - reply.ttls()[0]).to(&query));
            }
        }
        Ok(())
    };
    ask_every_length("small")?;
    site.daemon.expect_queries("xdp", "hit", 128)?;
    ask_every_length("large")?;
    let metrics = site.daemon.metrics()?;
    assert_eq!(
        metrics.queries("xdp", "hit") + metrics.passed("no_room"),
        256
    );
    Ok(())
}

fn addresses_for(name: &str) -> Answer {
    let count = if name.ends_with("small") { 12 } else { 60 };
    Answer::new((0..count).map(|host| Record::address(300, [192, 0, 2, host])))
}

fn small_table(script: impl Script) -> Result<(Site, Attached)> {
    let site = Site::new(script, |launch, link| {
        launch
            .interface(&link.server.interface)
            .set("xdp.mode", "native")
            .set("xdp.cache-size", "256KiB")
    })?;
    let padding = pad_frames(&site.link.client)?;
    Ok((site, padding))
}

fn numbered(number: usize) -> Query {
    Query::new(&format!("{number}.test"), RecordType::TXT).edns(1232)
}

#[test]
fn a_full_table_keeps_and_admits_what_is_in_demand() -> Result<()> {
    let (site, _padding) =
        small_table(|r: &Request| r.reply(&Answer::new([Record::txt(300, &[b'x'; 900])])))?;
    let client = site.udp(Family::V4)?;
    const ONCE: usize = 600;
    let (hot, newcomer) = (numbered(ONCE), numbered(ONCE + 1));
    client.ask(&hot)?;
    for number in 0..ONCE {
        client.ask(&numbered(number))?;
        client.ask(&hot)?;
    }
    site.daemon.expect_queries("xdp", "hit", ONCE as u64)?;
    wait_until("a new name in demand to be admitted", || {
        Ok(site.way(&newcomer)? == Way::KernelHit)
    })
}

/// Every byte and the length depend on both arguments, so no mix of two answers is a third.
fn version_of(number: usize, version: u8) -> Answer {
    let length = 1 + (number * 37 + usize::from(version) * 101) % 1100;
    let mut text: Vec<u8> = (0..length)
        .map(|i| (i + number * 7) as u8 ^ version)
        .collect();
    text[length - 1] = version;
    Answer::new([Record::txt(300, &text)])
}

const BURST: usize = 16;
const HOT_NAMES: usize = 8;

/// A client's bursts, mostly for a few hot names, while the cold ones churn the table.
fn bursts(seed: u64) -> impl Iterator<Item = [usize; BURST]> {
    let mut random = StdRng::seed_from_u64(seed);
    (0..400).map(move |_| {
        std::array::from_fn(|_| {
            let names = if random.random_bool(0.8) {
                HOT_NAMES
            } else {
                2000
            };
            random.random_range(0..names)
        })
    })
}

/// Both clients' bursts together can have more than the default ten queries for one name, and those over
/// the limit would be dropped.
fn let_both_bursts_wait(site: &Site) -> Result<()> {
    site.cli(&format!(
        "config set limits.clients-per-query={}",
        2 * BURST
    ))
    .map(drop)
}

fn ask_and_verify(client: &Client, seed: u64, start: Instant) -> Result<()> {
    for numbers in bursts(seed) {
        for (id, number) in (0..).zip(numbers) {
            client.send(&numbered(number).id(id))?;
        }
        for _ in numbers {
            let reply = client.receive()?;
            let number = numbers[usize::from(reply.id())];
            const OPT_LENGTH: usize = 11;
            let version = reply.bytes[reply.bytes.len() - OPT_LENGTH - 1];
            let age = 300 - reply.ttls()[0];
            assert!(u64::from(age) <= start.elapsed().as_secs() + 1);
            let expected = version_of(number, version).aged(age);
            assert_eq!(reply.bytes, expected.to(&numbered(number).id(reply.id())));
        }
    }
    Ok(())
}

#[test]
fn every_reply_is_whole_while_entries_are_rewritten_under_load() -> Result<()> {
    let version = AtomicU8::new(0);
    let (site, _padding) = small_table(move |request: &Request| {
        let number = request
            .name()
            .replace(".test", "")
            .parse()
            .expect("a number");
        request.reply(&version_of(number, version.fetch_add(1, Ordering::Relaxed)));
    })?;
    let_both_bursts_wait(&site)?;
    let (start, clients) = (
        Instant::now(),
        [site.udp(Family::V4)?, site.udp(Family::V6)?],
    );
    thread::scope(|scope| {
        let askers: Vec<_> = (0..)
            .zip(&clients)
            .map(|(seed, client)| scope.spawn(move || ask_and_verify(client, seed, start)))
            .collect();
        for hot in (0..HOT_NAMES).cycle() {
            site.cli(&format!("cache flush {hot}.test"))?;
            if askers.iter().all(|asker| asker.is_finished()) {
                break;
            }
        }
        askers
            .into_iter()
            .try_for_each(|asker| asker.join().expect("a whole reply"))
    })
    .with_context(|| site.cli("stats").unwrap_or_default())?;
    let metrics = site.daemon.metrics()?;
    assert!(metrics.queries("xdp", "hit") > 1000, "{metrics:?}");
    assert!(metrics.queries("daemon", "miss") > 1000, "{metrics:?}");
    Ok(())
}

/// The load above at its worst: a hot name is being fetched when each client's heaviest burst for it comes.
#[test]
fn the_heaviest_bursts_of_that_load_lose_replies_only_to_the_default_clients_per_query()
-> Result<()> {
    const DEFAULT_LIMIT: u64 = 10;
    let heaviest = |hot| {
        let count = |burst: [usize; BURST]| burst.iter().filter(|&&number| number == hot).count();
        [0, 1].map(|seed| bursts(seed).map(count).max().unwrap_or(0) as u16)
    };
    let counts = (0..HOT_NAMES)
        .map(heaviest)
        .max_by_key(|[one, other]| one + other);
    let counts = counts.context("no hot name")?;
    let asked = u64::from(counts[0] + counts[1]);
    assert!(asked > DEFAULT_LIMIT, "{counts:?}");

    for waiting in [DEFAULT_LIMIT, asked] {
        let (site, _padding) = small_table(|_: &Request| ())?;
        if waiting == asked {
            let_both_bursts_wait(&site)?;
        }
        let clients = [site.udp(Family::V4)?, site.udp(Family::V6)?];
        for (client, count) in clients.iter().zip(counts) {
            (0..count).try_for_each(|id| client.send(&numbered(0).id(id)))?;
        }
        wait_until("each query to wait or be dropped", || {
            let metrics = site.daemon.metrics()?;
            let dropped = metrics.sum("xdpdns_queries_total", &[("outcome", "over_limit")]);
            Ok((metrics.sum("xdpdns_waiters", &[]), dropped) == (waiting, asked - waiting))
        })?;
        site.upstream
            .seen()
            .iter()
            .for_each(|request| request.reply(&version_of(0, 0)));
        site.daemon.expect_queries("daemon", "miss", waiting)?;
    }
    Ok(())
}
