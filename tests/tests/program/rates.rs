//! The program's side of the rate limits.

use lab::{Answer, Query, Record, flag};
use resolver_common::counters::{Outcome, PassReason, RateLimit};
use xdpdns::clock;
use xdpdns::config::RateConfig;

use crate::packet::Packet;
use crate::rig::{Fate, OPAQUE, Rig, TTL, both, known, sent, socket, v4, v6};
use crate::storms::{begin, cold, later};

const DROPPED: Fate = Fate::Dropped(Outcome::RateLimited);
const PASSED: Fate = Fate::Passed(PassReason::Miss);

/// A burst of two and no slip, unless `edit` says otherwise.
fn limited(limit: RateLimit, edit: impl FnOnce(&mut RateConfig)) -> Rig {
    Rig::with(|config| {
        config.limits.clients_per_query = 1;
        let rate = match limit {
            RateLimit::Queries => &mut config.rate_limit.queries,
            RateLimit::Misses => &mut config.rate_limit.misses,
        };
        (rate.per_second, rate.burst, rate.slip) = (1, Some(2), 0);
        edit(rate);
    })
}

/// The fates of `count` runs of a packet, from a client that has used up its burst.
fn when_over(rig: &mut Rig, packet: &Packet, count: usize) -> Vec<Fate> {
    for _ in 0..2 {
        let miss = Query::a(&format!("{}.test", rand::random::<u64>()));
        rig.ask_daemon(
            clock::now(),
            &packet.clone().with(|p| p.payload = miss.bytes()),
        );
    }
    (0..count).map(|_| rig.run(&packet.bytes())).collect()
}

fn is_hit(fate: &Fate) -> bool {
    matches!(fate, Fate::Sent { outcome, .. } if *outcome == Outcome::Hit)
}

fn from(client: &str) -> Packet {
    let family = if socket(client).is_ipv4() { v4 } else { v6 };
    family(known().bytes()).with(|p| p.from = socket(client))
}

#[test]
fn a_client_over_its_limit_loses_hits_and_misses_alike() {
    let mut rig = limited(RateLimit::Queries, |_| ());
    for (query, port) in [(known(), "1"), (cold(1), "2")] {
        for client in [format!("10.53.{port}.2:9"), format!("[fd53:{port}::2]:9")] {
            let packet = from(&client).with(|p| p.payload = query.bytes());
            assert_eq!(when_over(&mut rig, &packet, 2), [DROPPED, DROPPED]);
        }
    }
}

#[test]
fn every_third_limited_query_gets_the_daemons_truncated_reply() {
    for query in [known(), cold(1).cookie().dnssec_ok()] {
        let mut rig = limited(RateLimit::Queries, |rate| rate.slip = 3);
        let truncated = Answer::default().with(flag::TC).to(&query);
        for packet in both(&query) {
            let slip = sent(&packet, Outcome::RateLimited, truncated.clone());
            let now = clock::now();
            assert_eq!(when_over(&mut rig, &packet, 3), [DROPPED, DROPPED, slip]);
            let replies = [(); 3].map(|()| rig.ask_daemon(now, &packet));
            assert_eq!(replies, [None, None, Some(truncated.clone())]);
        }
    }
}

#[test]
fn a_dry_run_counts_hits_and_leaves_misses_for_the_daemon_to_count() {
    let mut rig = limited(RateLimit::Queries, |rate| rate.dry_run = true);
    assert!(
        when_over(&mut rig, &v4(known().bytes()), 3)
            .iter()
            .all(is_hit)
    );
    rig.expect_pass(&v4(cold(1).bytes()), PassReason::Miss);
    let over_rate = rig.program.counters().unwrap().over_rate;
    assert_eq!(over_rate[RateLimit::Queries as usize], 3);
}

#[test]
fn an_account_covers_its_prefix_to_the_bit_but_for_the_exempt() {
    let rig = limited(RateLimit::Queries, |rate| {
        (rate.ipv4_prefix, rate.ipv6_prefix) = (25, 65);
        rate.exempt = vec![
            "10.53.0.9/32".parse().unwrap(),
            "fd53::9/128".parse().unwrap(),
        ];
    });
    for clients in [
        [
            "10.53.0.2:9",
            "10.53.0.127:9",
            "10.53.0.128:9",
            "10.53.0.9:9",
        ],
        [
            "[fd53::2]:9",
            "[fd53::7fff:0:0:1]:9",
            "[fd53::8000:0:0:1]:9",
            "[fd53::9]:9",
        ],
    ] {
        let [first, inside, outside, exempt] = clients.map(from);
        for packet in [&first, &first, &outside, &exempt, &exempt, &exempt] {
            rig.expect_hit(packet, &known());
        }
        assert_eq!(rig.run(&inside.bytes()), DROPPED);
    }
}

#[test]
fn the_miss_limit_spares_hits_and_an_answer_that_only_the_daemon_has() {
    let mut rig = limited(RateLimit::Misses, |_| ());
    let large = Query::new("large.test", OPAQUE).edns(1232);
    rig.learn(&large, &Answer::new([Record::new(OPAQUE, TTL, [0; 3000])]));
    assert_eq!(when_over(&mut rig, &v4(cold(1).bytes()), 1), [DROPPED]);
    rig.expect_hit(&v4(known().bytes()), &known());
    rig.expect_pass(&v4(large.bytes()), PassReason::Miss);
    assert!(rig.ask_daemon(clock::now(), &v4(large.bytes())).is_some());
}

#[test]
fn a_query_that_goes_up_is_charged_by_the_daemon_alone() {
    for &limit in RateLimit::ALL {
        let mut rig = limited(limit, |_| ());
        let packet = v4(cold(1).bytes());
        for _ in 0..5 {
            assert_eq!(rig.run(&packet.bytes()), PASSED);
        }
        assert_eq!(when_over(&mut rig, &packet, 1), [DROPPED]);
        assert_eq!(rig.resolver.stats(clock::now()).fetches.waiters, 2);
    }
}

#[test]
fn a_client_that_a_full_fetch_drops_has_missed_and_a_duplicate_has_not() {
    let mut rig = limited(RateLimit::Misses, |_| ());
    let waiter = from("10.53.0.7:9").with(|p| p.payload = cold(1).bytes());
    begin(&mut rig, later(), std::slice::from_ref(&waiter));
    for _ in 0..5 {
        assert_eq!(rig.run(&waiter.bytes()), Fate::Dropped(Outcome::Duplicate));
    }
    let fates = [2, 3, 4].map(|id| rig.run(&v4(cold(id).bytes()).bytes()));
    let over_limit = || Fate::Dropped(Outcome::OverLimit);
    assert_eq!(fates, [over_limit(), over_limit(), DROPPED]);
}
