//! Answers that no upstream gave, for names that a client can choose freely.

use hickory_proto::rr::RecordType;
use resolver_common::filter::Action as RuleAction;

use super::*;
use crate::{
    policy::filter::{Effect, Labels, Reach},
    wire::{Name, RecordData},
};

const LOCAL: &str = "local.records=['nas.lan. A 192.0.2.10', '*.dev.lan. A 192.0.2.11', \
                     '*.out.lan. CNAME www.example.']";
const ZONE: &str = "list=[{name='zone', source='/zone', format='rpz'}]";
const THREE_MISSES: [&str; 3] = [
    "rate-limit.misses=1",
    "rate-limit.misses-burst=3",
    "rate-limit.misses-slip=0",
];

/// Has local names, an RPZ zone, and the target of their aliases in the cache.
fn rewriting(settings: &[&str]) -> Sim {
    let mut sim = Sim::new(settings);
    sim.set_filter_with_lists(&[LOCAL, ZONE], |rules| {
        let data = |record_type, data| {
            Effect::Data(Arc::new(RecordData {
                record_type,
                data,
                ttl: 60,
            }))
        };
        for (parent, effect) in [
            ("data.rpz", data(RecordType::A, [192, 0, 2, 12].into())),
            ("alias.rpz", data(RecordType::CNAME, encoded("www.example"))),
            ("gone.rpz", Effect::Act(RuleAction::NxDomain)),
        ] {
            rules.add_zone_name(&Labels::of(Name(&encoded(parent))), Reach::Below, effect);
        }
    });
    sim.resolve("www.example", 3600);
    sim.skip(secs(10));
    sim
}

fn answered(sim: &mut Sim, names: impl Iterator<Item = String>) -> usize {
    names.filter(|name| sim.ask(name).is_some()).count()
}

fn below(parent: &str, count: usize) -> impl Iterator<Item = String> {
    (0..count).map(move |number| format!("n{number:05}.{parent}"))
}

#[test]
fn each_new_name_is_a_miss_and_a_repeated_one_is_not() {
    for parent in [
        "localhost",
        "invalid",
        "resolver.arpa",
        "dev.lan",
        "out.lan",
        "data.rpz",
        "alias.rpz",
    ] {
        let mut sim = rewriting(&THREE_MISSES);
        assert_eq!(answered(&mut sim, below(parent, 20)), 3, "{parent}");
        assert_eq!(answered(&mut sim, below(parent, 3)), 3, "{parent}");
        // The kernel drops what it takes for a miss, once the client is over its limit.
        let known = &sim.maps.table.as_ref().unwrap().key_filter[0];
        let is_known = |name: &String| known.may_hold(key(&query(name)).hash());
        assert_eq!(below(parent, 20).filter(is_known).count(), 3, "{parent}");
    }
}

#[test]
fn each_new_type_of_a_local_name_is_a_miss() {
    let mut sim = rewriting(&THREE_MISSES);
    let is_answered = |&code: &u16| {
        let mut query = query("nas.lan");
        query.queries[0].query_type = code.into();
        sim.send(client(1), &query).1.is_some()
    };
    assert_eq!((1000..1020).filter(is_answered).count(), 3);
}

#[test]
fn an_alias_and_its_target_are_one_miss() {
    let mut sim = rewriting(&THREE_MISSES);
    sim.flush(&Scope::All);
    assert_eq!(answered(&mut sim, below("out.lan", 20)), 0);
    sim.answer(60);
    assert_eq!(sim.replies.len(), 3);
}

/// The kernel gives these replies without a look at the limit.
#[test]
fn a_blocked_name_is_no_miss_and_takes_no_room() {
    let mut sim = rewriting(&THREE_MISSES);
    assert_eq!(answered(&mut sim, below("gone.rpz", 20)), 20);
    assert_eq!(sim.stats().cache.occupancy.entries, 1);
}

/// Asks each of 3,000 names twice. Any fetch fails.
fn flood(sim: &mut Sim, parent: &str) {
    for name in below(parent, 3000) {
        if sim.ask(&name).is_none() {
            sim.time_out();
        }
        sim.ask(&name).unwrap();
    }
    sim.wait(secs(1));
}

const FLOODED: [&str; 3] = ["localhost", "dev.lan", "failing.example"];

#[test]
fn a_flood_takes_no_answer_from_a_full_cache() {
    for parent in FLOODED {
        let mut sim = rewriting(&["cache.size=64KiB", "cache.servfail-ttl=30s"]);
        below("example", 600).for_each(|name| _ = sim.resolve(&name, 3600));
        let held = |sim: &mut Sim| below("example", 600).filter(|n| sim.ask_kernel(n)).count();
        let before = sim.stats().cache.occupancy.entries as usize;
        flood(&mut sim, parent);
        assert!((before - 1..=before).contains(&held(&mut sim)), "{parent}");
        assert!(sim.stats().cache.occupancy.entries < 600, "{parent}");
    }
}

#[test]
fn a_flood_takes_no_record_from_a_full_table() {
    for parent in FLOODED {
        let mut sim = rewriting(&["xdp.cache-size=64KiB", "cache.servfail-ttl=30s"]);
        below("example", 1000).for_each(|name| _ = sim.resolve(&name, 3600));
        let before = sim.stats().table.unwrap().occupancy.entries as usize;
        flood(&mut sim, parent);
        let held = below("example", 1000).filter(|name| sim.ask_kernel(name));
        assert_eq!(held.count(), before - 1, "{parent}");
    }
}

#[test]
fn a_flood_leaves_the_tables_free_room_to_real_answers() {
    for parent in FLOODED {
        let mut sim = rewriting(&["xdp.cache-size=64KiB", "cache.servfail-ttl=30s"]);
        flood(&mut sim, parent);
        for name in below("example", 600) {
            sim.resolve(&name, 3600);
            assert!(sim.ask_kernel(&name), "{name} after {parent}");
        }
    }
}

#[test]
fn a_local_name_in_demand_gets_into_a_full_table_and_outlasts_a_flood() {
    let mut sim = rewriting(&["cache.size=256KiB", "xdp.cache-size=64KiB"]);
    below("example", 2000).for_each(|name| _ = sim.resolve(&name, 3600));
    (0..30).for_each(|_| _ = sim.ask("nas.lan"));
    sim.wait(secs(1));
    flood(&mut sim, "localhost");
    assert!(sim.ask_kernel("nas.lan"));
}
