//! The pinned table: served while the daemon is down, and taken over by the next.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aya::maps::{Array, Map, MapData};
use lab::{Answer, Family, Query, Record, Request, ResponseCode, Signal, wait_for, wait_until};
use resolver_common::index::{Slot, WAYS};
use resolver_common::record::{HEAD_WORDS, Lifetime, PAGE_WORDS, RecordLocation};

use super::{PIN_DIR, Service, under_load};
use crate::site::{Way, answering};

fn pinned_array<const WORDS: usize>(
    service: &Service,
    name: &str,
) -> Result<Array<MapData, [u64; WORDS]>> {
    let pin = service.mount.outside(&format!("{PIN_DIR}/table/{name}"));
    Ok(Map::Array(MapData::from_pin(pin)?).try_into()?)
}

#[test]
fn hits_go_on_after_a_kill_until_they_expire() -> Result<()> {
    const TTL: u32 = 4;
    let mut service = Service::pinned(|request: &Request| request.reply(&Answer::a(TTL)))?;
    service.site.cli("config set cache.prefetch=false")?;
    let (client, query) = (service.site.udp(Family::V4)?, Query::a("brief.test"));
    client.ask(&query)?;
    let expired = Instant::now() + Duration::from_secs(TTL.into());
    service.stop(Signal::SIGKILL)?;
    let mut ttls = Vec::new();
    // What the program passes up meets a closed port.
    let refusal = wait_for("the entry to expire", || {
        let asked = Instant::now();
        Ok(client
            .ask(&query)
            .map(|reply| {
                assert!(asked < expired, "an expired answer");
                ttls.extend(reply.ttls());
            })
            .err())
    })?;
    assert!(format!("{refusal:#}").contains("refused"), "{refusal:#}");
    assert!(
        ttls.is_sorted_by(|a, b| a >= b) && ttls.last() < ttls.first(),
        "{ttls:?}"
    );
    service.start()?;
    assert_eq!(service.site.way(&query)?, Way::Miss);
    Ok(())
}

#[test]
fn a_steady_load_loses_nothing_and_refetches_nothing() -> Result<()> {
    const NAMES: usize = 50;
    let mut service = Service::pinned(answering)?;
    let clients = [service.site.udp(Family::V4)?, service.site.udp(Family::V6)?];
    let ask = |number: usize| {
        let reply = clients[number % 2].ask(&Query::a(&format!("{}.test", number % NAMES)))?;
        assert_eq!(reply.message.answers.len(), 1);
        Ok(())
    };
    (0..NAMES).try_for_each(ask)?;
    let asked = under_load(ask, |more| {
        for signal in [Signal::SIGKILL, Signal::SIGTERM] {
            more()?;
            service.stop(signal)?;
            more()?;
            service.start()?;
        }
        more()
    })?;
    assert_eq!(service.site.upstream.seen().len(), NAMES);
    service
        .site
        .daemon
        .expect_queries("xdp", "hit", asked as u64)
}

#[test]
fn answers_keep_their_records_and_ttls_in_a_table_of_another_size() -> Result<()> {
    let mut service = Service::pinned(|request: &Request| {
        let negative = |code| Answer::empty(code).authority(Record::soa(200, 200).owner("test"));
        request.reply(&match request.name().as_str() {
            "absent.test" => negative(ResponseCode::NXDomain),
            "empty.test" => negative(ResponseCode::NoError),
            _ => Answer::new([
                Record::cname(900, "target.test"),
                Record::address(300, [192, 0, 2, 7]).owner("target.test"),
            ]),
        });
    })?;
    let queries = ["absent.test", "empty.test", "alias.test"].map(Query::a);
    let began = Instant::now();
    let first = Result::<Vec<_>>::from_iter(queries.iter().map(|query| service.site.ask(query)))?;
    wait_until("the TTLs to fall", || {
        Ok(service.site.ask(&queries[2])?.ttls()[1] < 299)
    })?;
    for size in ["4MiB", "2MiB"] {
        service.stop(Signal::SIGKILL)?;
        service.start_with(|launch| launch.set("xdp.cache-size", size))?;
        let site = &service.site;
        for (client, expected) in [
            (site.udp(Family::V4)?, Way::KernelHit),
            (site.tcp(Family::V4)?, Way::DaemonHit),
        ] {
            for (query, first) in queries.iter().zip(&first) {
                let (way, reply) = site.trace(&client, query)?;
                assert_eq!((way, reply.code()), (expected, first.code()));
                assert!(
                    reply
                        .message
                        .all_sections()
                        .eq(first.message.all_sections())
                );
                for (now, then) in reply.ttls().into_iter().zip(first.ttls()) {
                    let ages = 1..=began.elapsed().as_secs() as u32 + 1;
                    assert!(ages.contains(&(then - now)), "{then} became {now}");
                }
            }
        }
    }
    assert_eq!(service.site.upstream.seen().len(), queries.len());
    Ok(())
}

#[test]
fn a_damaged_record_is_left_behind() -> Result<()> {
    let mut service = Service::pinned(answering)?;
    // Each name's first word, and which word of its record is spoiled.
    let damage = [
        ("shape00", 0),
        ("status0", HEAD_WORDS - 1),
        ("name000", HEAD_WORDS + 1),
        ("owner00", HEAD_WORDS + 2),
    ];
    let query = |label| Query::a(&format!("{label}.test"));
    for label in damage
        .map(|(label, _)| label)
        .into_iter()
        .chain(["sound00"])
    {
        service.site.ask(&query(label))?;
    }
    service.stop(Signal::SIGKILL)?;
    let mut pages = pinned_array::<PAGE_WORDS>(&service, "pages")?;
    for (label, word) in damage {
        let wanted = u64::from_ne_bytes(lab::wire_name(label)[..8].try_into()?);
        let found = (0..pages.len()).find_map(|number| {
            let page = pages.get(&number, 0).ok()?;
            Some((number, page.iter().position(|&word| word == wanted)?, page))
        });
        let (number, name, mut page) = found.context("the record is not in the table")?;
        page[name - HEAD_WORDS + word] ^= u64::MAX;
        pages.set(number, page, 0)?;
    }
    service.start()?;
    service.expect_log("adopted 1 answers")?;
    assert_eq!(service.site.way(&query("sound00"))?, Way::KernelHit);
    for (label, _) in damage {
        assert_eq!(service.site.way(&query(label))?, Way::Miss, "{label}");
    }
    Ok(())
}

/// Of the table's layout.
const WORDS: usize = 1 + size_of::<resolver_common::settings::Geometry>() / 8;

/// Writes each record again as layouts 1 and 2 have it, with both of its times in nanoseconds. They do not
/// differ for a record with one address.
fn rewrite_in_layout(service: &Service, version: u64) -> Result<()> {
    let mut index = pinned_array::<{ WAYS + 1 }>(service, "index")?;
    let mut pages = pinned_array::<PAGE_WORDS>(service, "pages")?;
    let mut free_page = pages.len();
    for number in 0..index.len() {
        let mut bucket = index.get(&number, 0)?;
        for word in bucket[..WAYS]
            .iter_mut()
            .filter(|word| !Slot(**word).is_empty())
        {
            let slot = Slot(*word);
            let record = &pages.get(&slot.place().page(), 0)?[slot.place().word()..];
            let lifetime: Lifetime = bytemuck::cast(record[1]);
            let times = [lifetime.expires().nanos(), lifetime.refresh_at().nanos()];
            let mut old = [&record[..1], &times, &record[2..]].concat();
            old.resize(PAGE_WORDS, 0);
            free_page -= 1;
            pages.set(free_page, <[u64; PAGE_WORDS]>::try_from(&old[..])?, 0)?;
            *word = slot.filled(slot.tag(), RecordLocation::new(free_page, 0)).0;
        }
        index.set(number, bucket, 0)?;
    }
    let mut layout = pinned_array::<WORDS>(service, "layout")?;
    let mut words = layout.get(&0, 0)?;
    words[0] = version;
    Ok(layout.set(0, words, 0)?)
}

#[test]
fn a_table_of_layout_1_is_adopted_whole_whatever_the_zones() -> Result<()> {
    const ZONE: &str = "[[zone]]\nname = 'b.test'\nservers = ['127.0.0.1:5300']";
    for (version, ways) in [(1, [Way::KernelHit; 2]), (2, [Way::KernelHit, Way::Miss])] {
        let mut service = Service::pinned(answering)?;
        let queries = ["a.test", "b.test"].map(Query::a);
        queries
            .iter()
            .try_for_each(|query| service.site.ask(query).map(drop))?;
        let first_ttl = service.site.ask(&queries[0])?.ttls()[0];
        service.stop(Signal::SIGKILL)?;
        rewrite_in_layout(&service, version)?;
        if version == 1 {
            std::fs::remove_file(service.mount.outside(&format!("{PIN_DIR}/sources")))?;
        }
        service.start_with(|launch| launch.config(ZONE))?;
        assert_eq!(
            [
                service.site.way(&queries[0])?,
                service.site.way(&queries[1])?
            ],
            ways
        );
        let ttl = service.site.ask(&queries[0])?.ttls()[0];
        assert!((first_ttl - 60..=first_ttl).contains(&ttl), "{ttl}");
    }
    Ok(())
}

#[test]
fn a_table_of_another_layout_gives_a_cold_start() -> Result<()> {
    let mut service = Service::pinned(answering)?;
    service.site.ask(&Query::a("a.test"))?;
    for (word, warning) in [
        (0, "its layout has version"),
        (WORDS - 1, "do not have the size"),
    ] {
        service.stop(Signal::SIGKILL)?;
        let mut layout = pinned_array::<WORDS>(&service, "layout")?;
        let mut words = layout.get(&0, 0)?;
        words[word] += 1;
        layout.set(0, words, 0)?;
        service.start()?;
        service.expect_log(warning)?;
        service
            .site
            .expect_kernel_service(&service.site.udp(Family::V4)?, "a.test")?;
    }
    Ok(())
}

/// Of many sizes, so that memory moves between size classes.
fn records_of(number: u32) -> Answer {
    Answer::new(
        (0..=number % 60).map(|n| Record::address(300, Ipv4Addr::from_bits(number << 8 | n))),
    )
}

#[test]
fn a_kill_amid_heavy_rewriting_leaves_only_right_answers() -> Result<()> {
    /// Their answers take more than the table holds.
    const NAMES: u32 = 2500;
    const WINDOW: usize = 32;
    let mut service = Service::pinned(|request: &Request| {
        request.reply(&records_of(request.name()[..5].parse().expect("a number")));
    })?;
    let query = |number: u32| {
        Query::a(&format!("{number:05}.test"))
            .edns(1232)
            .id(number as u16)
    };
    // The second pass also checks all that was adopted.
    for last in [NAMES, NAMES + 100] {
        let client = service.site.udp(Family::V4)?;
        for window in Vec::from_iter(0..last).chunks(WINDOW) {
            window
                .iter()
                .try_for_each(|&number| client.send(&query(number)))?;
            for _ in window {
                let reply = client.receive()?;
                let number = u32::from(reply.id());
                let mut right = lab::Reply::parse(records_of(number).to(&query(number)))?
                    .message
                    .answers;
                let turn = number as usize % right.len();
                right.rotate_left(turn);
                assert_eq!(reply.message.answers, right);
            }
        }
        let fresh = last..last + 100;
        fresh
            .clone()
            .try_for_each(|number| client.send(&query(number)))?;
        client.receive()?;
        service.stop(Signal::SIGKILL)?;
        service.start()?;
        assert!(!service.site.daemon.process.log().contains("adopted 0 "));
        service.expect_log("adopted ")?;
    }
    Ok(())
}
