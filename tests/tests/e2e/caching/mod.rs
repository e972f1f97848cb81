//! What is cached, under which key, and for how long.

mod memory;

use std::time::{Duration, Instant};

use anyhow::Result;
use lab::{
    Answer, Family, Launch, Link, Query, Record, RecordType, Request, ResponseCode, flag, wait_for,
    wait_until,
};

use crate::site::{Site, Way, native, on_sockets};

#[test]
fn the_key_is_name_type_class_do_and_cd() -> Result<()> {
    let script = |request: &Request| {
        request.reply(&Answer::new([Record::new(
            request.query.kind,
            300,
            [192, 0, 2, 1],
        )]));
    };
    let site = Site::new(script, native)?;
    let query = Query::a("key.test");
    let keys = [
        query.clone(),
        Query::a("key.test.test"),
        Query::a("ke.ytest"),
        // These differ by the bit that tells letter cases apart, but are not letters.
        Query::a("[.test"),
        Query::a("{.test"),
        Query::new("key.test", RecordType::Unknown(0x0141)),
        Query::new("key.test", RecordType::Unknown(0x0161)),
        query.clone().dnssec_ok(),
        query.clone().with(flag::CD),
        query.clone().dnssec_ok().with(flag::CD),
    ];
    for way in [Way::Miss, Way::KernelHit] {
        for key in &keys {
            assert_eq!(site.way(key)?, way, "{key:?}");
        }
    }
    let fetched = site.upstream.seen().pop().expect("a fetch").message;
    assert!(fetched.metadata.checking_disabled);
    assert!(fetched.edns.is_some_and(|edns| edns.flags().dnssec_ok));
    assert_eq!(site.way(&Query { class: 4, ..query })?, Way::Miss);
    Ok(())
}

#[test]
fn some_answers_are_relayed_but_never_cached() -> Result<()> {
    let script = |request: &Request| {
        request.reply(&match request.name().as_str() {
            "zero.test" => Answer::a(0),
            "one-zero.test" => Answer::a(300).additional(Record::txt(0, b"now")),
            "nxdomain.test" => Answer::empty(ResponseCode::NXDomain),
            "nodata.test" => Answer::empty(ResponseCode::NoError),
            _ => Answer::a(300).with(flag::TC),
        });
    };
    // A reply that is truncated over TCP too is a failure, which would be remembered.
    let site = Site::new(script, |launch, link| {
        native(launch, link).set("cache.servfail-ttl", "0s")
    })?;
    for name in ["zero", "one-zero", "nxdomain", "nodata", "truncated"] {
        let query = Query::a(&format!("{name}.test"));
        assert_eq!(
            [site.way(&query)?, site.way(&query)?],
            [Way::Miss; 2],
            "{name}"
        );
    }
    assert_eq!(site.ask(&Query::a("zero.test"))?.ttls(), [0]);
    assert_eq!(
        site.ask(&Query::a("nxdomain.test"))?.code(),
        ResponseCode::NXDomain
    );
    Ok(())
}

#[test]
fn ttls_are_capped_by_the_soa_minimum_and_by_the_settings() -> Result<()> {
    let script = |request: &Request| {
        let negative = Answer::empty(ResponseCode::NXDomain);
        request.reply(&match request.name().as_str() {
            "minimum.test" => negative.authority(Record::soa(5000, 100)),
            "soa-ttl.test" => negative.authority(Record::soa(200, 5000)),
            "negative.test" => negative.authority(Record::soa(5000, 5000)),
            _ => Answer::a(5000),
        });
    };
    let site = Site::new(script, |launch, link| {
        native(launch, link)
            .set("cache.max-ttl", "10m")
            .set("cache.max-negative-ttl", "5m")
    })?;
    for (name, cap) in [
        ("minimum", 100),
        ("soa-ttl", 200),
        ("negative", 300),
        ("long", 600),
    ] {
        for _ in 0..2 {
            let ttl = site.ask(&Query::a(&format!("{name}.test")))?.ttls()[0];
            assert!((cap - 30..=cap).contains(&ttl), "{name}: {ttl}");
        }
    }
    Ok(())
}

fn count_down_then_expire(shape: fn(Launch, &Link) -> Launch, hit: Way) -> Result<()> {
    let answer = Answer::a(300)
        .authority(Record::soa(4, 4))
        .additional(Record::txt(70_000, b"extra"));
    let site = Site::new(
        move |request: &Request| request.reply(&answer),
        |launch, link| shape(launch, link).set("cache.prefetch", false),
    )?;
    let (client, query) = (site.udp(Family::V4)?, Query::a("aging.test").edns(1232));
    let start = Instant::now();
    site.trace(&client, &query)?;
    let fetched = Instant::now();
    let mut ages = Vec::new();
    wait_until("the entry to expire", || {
        let least_age = fetched.elapsed().as_secs() as u32;
        let (way, reply) = site.trace(&client, &query)?;
        if way == hit {
            let age = 300 - reply.ttls()[0];
            assert_eq!(reply.ttls(), [300 - age, 4 - age, 70_000 - age]);
            assert!(
                least_age <= age && least_age < 4,
                "{age} after {least_age} s"
            );
            assert!(u64::from(age) <= start.elapsed().as_secs() + 1);
            ages.push(age);
        }
        Ok(way == Way::Miss)
    })?;
    assert!(start.elapsed() > Duration::from_secs(3));
    assert!(ages.first() < ages.last(), "{ages:?}");
    Ok(())
}

#[test]
fn the_daemon_counts_down_each_ttl_and_expires_at_the_smallest() -> Result<()> {
    count_down_then_expire(on_sockets, Way::DaemonHit)
}

#[test]
fn the_kernel_counts_down_each_ttl_and_expires_at_the_smallest() -> Result<()> {
    count_down_then_expire(native, Way::KernelHit)
}

#[test]
fn the_cache_stays_within_its_size() -> Result<()> {
    let script = |request: &Request| request.reply(&Answer::new([Record::txt(300, &[b'x'; 1000])]));
    let site = Site::new(script, |launch, link| {
        on_sockets(launch, link).set("cache.size", "1MiB")
    })?;
    let client = site.udp(Family::V4)?;
    const NAMES: u64 = 1500;
    for n in (0..NAMES).chain(0..NAMES) {
        client.ask(&Query::new(&format!("n{n}.test"), RecordType::TXT).edns(1232))?;
    }
    let metrics = wait_for("every query to be counted", || {
        Ok(Some(site.daemon.metrics()?).filter(|m| m.all_queries() == 2 * NAMES))
    })?;
    assert!(metrics.queries("daemon", "hit") <= (1 << 20) / 1000);
    assert_eq!(
        site.way(&Query::new("n1499.test", RecordType::TXT).edns(1232))?,
        Way::DaemonHit
    );
    Ok(())
}

#[test]
fn a_time_namespace_does_not_shift_the_kernels_ttls() -> Result<()> {
    let shifted =
        |launch, link: &Link| native(launch, link).through("unshare --time --boottime 100000");
    let site = Site::new(|request: &Request| request.reply(&Answer::a(300)), shifted)?;
    let (client, query) = (site.udp(Family::V4)?, Query::a("shifted.test"));
    site.trace(&client, &query)?;
    let (way, reply) = site.trace(&client, &query)?;
    assert_eq!(way, Way::KernelHit);
    assert!((240..=300).contains(&reply.message.answers[0].ttl));
    Ok(())
}
