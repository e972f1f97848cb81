//! No fetch without a client sends a name upstream that no client would.

use resolver_common::filter::Action as RuleAction;

use super::*;
use crate::{
    policy::filter::{Labels, Reach},
    wire::Name,
};

const NAME: &str = "habit.example";
const BLOCK: &str = "filter.block=['habit.example']";
/// A question is expected 40 s after it was asked.
const PREDICTION: &str = "cache.prediction={ window = '10s', period = 4 }";

/// A client has just asked for [`NAME`].
fn with_habit() -> Sim {
    let mut sim = Sim::new(&[PREDICTION]);
    sim.resolve(NAME, 5);
    sim
}

fn fetches_in_a_period(sim: &mut Sim) -> usize {
    sim.wait(secs(40));
    sim.fetches.len()
}

fn block_for_some(sim: &mut Sim) {
    let list = "list=[{name='some', source='/some', clients=['10.0.0.0/24']}]";
    sim.set_filter_with_lists(&[list], |rules| {
        let name = encoded(NAME);
        rules.add_name(&Labels::of(Name(&name)), Reach::Subtree, RuleAction::Block);
    });
}

#[test]
fn a_name_is_not_predicted_once_it_is_blocked_or_local() {
    for (setting, fetches) in [
        ("filter.block=['other.example']", 1),
        (BLOCK, 0),
        ("local.records=['*.example. A 192.0.2.9']", 0),
    ] {
        let mut sim = with_habit();
        sim.set_filter(&[setting]);
        assert_eq!(fetches_in_a_period(&mut sim), fetches, "{setting}");
    }
}

#[test]
fn a_blocked_name_is_predicted_only_for_a_time_within_a_pause() {
    for (pause, fetches) in [(10, 0), (39, 0), (60, 1)] {
        let mut sim = Sim::new(&[PREDICTION]);
        sim.set_filter(&[BLOCK]);
        sim.resolver.pause_filter(sim.now + secs(pause));
        sim.resolve(NAME, 20);
        assert_eq!(fetches_in_a_period(&mut sim), fetches, "{pause}");
    }
}

#[test]
fn a_name_that_is_blocked_for_some_is_predicted_once_another_client_has_asked() {
    let mut sim = with_habit();
    block_for_some(&mut sim);
    assert_eq!(fetches_in_a_period(&mut sim), 0);

    let other = Client {
        address: "10.0.1.1:1".parse().unwrap(),
        ..client(0)
    };
    sim.send(other, &query(NAME));
    sim.answer(5);
    assert_eq!(fetches_in_a_period(&mut sim), 1);
}

#[test]
fn a_saved_pattern_waits_for_the_filter() {
    for (settings, fetches) in [(&[][..], 1), (&[BLOCK], 0)] {
        let (old, mut sim) = (with_habit(), Sim::new(&[PREDICTION]));
        sim.resolver.await_filter();
        let utc = sim.booted + sim.now.since(Moment::BOOT);
        let mut next = Some(Cursor::default());
        while let Some(cursor) = next {
            let restore =
                |kept: StoredPattern<'_>| sim.resolver.restore_pattern(sim.now, utc, &kept);
            next = old.resolver.export_patterns(cursor, restore);
        }
        sim.wait(secs(39));
        assert!(sim.fetches.is_empty());
        sim.set_filter(settings);
        assert_eq!(fetches_in_a_period(&mut sim), fetches);
    }
}

fn answer_with_blocked_alias(sim: &mut Sim, ttl: u32) {
    let chain = vec![cname(NAME, ttl, "ads.example"), a("ads.example", ttl, 1)];
    sim.respond(ResponseCode::NoError, chain, vec![]);
}

#[test]
fn an_answer_that_is_blocked_by_its_alias_is_neither_refreshed_nor_predicted() {
    let mut sim = Sim::new(&[PREDICTION]);
    sim.set_filter(&["filter.block=['ads.example']"]);
    sim.ask(NAME);
    answer_with_blocked_alias(&mut sim, 10);
    sim.wait(secs(9));
    assert!(sim.ask_kernel(NAME) && sim.ask(NAME).is_some());
    assert_eq!(fetches_in_a_period(&mut sim), 0);
}

#[test]
fn a_pattern_ends_when_its_answer_turns_out_to_be_blocked() {
    let mut sim = with_habit();
    sim.set_filter(&["filter.block=['ads.example']"]);
    assert_eq!(fetches_in_a_period(&mut sim), 1);
    answer_with_blocked_alias(&mut sim, 5);
    assert_eq!(sim.stats().predict.remembered, 0);
}

/// The kernel's signal may arrive after the rule, and before the cache is judged again.
#[test]
fn a_hit_from_before_a_block_starts_no_refresh() {
    let mut sim = Sim::new(&[]);
    sim.resolve(NAME, 10);
    sim.wait(secs(9));
    let table = sim.maps.table.as_ref().unwrap();
    let signals = kernel::hit(table, sim.now, &key(&query(NAME)), 0).unwrap();
    sim.resolver.set_filter(&filter_of(&[BLOCK], |_| {}));
    (signals.into_iter()).for_each(|signal| sim.resolver.signal(sim.now, signal));
    assert_eq!(fetches_in_a_period(&mut sim), 0);
}
