//! Clients on the simulated clock, sampled as the program samples them.

use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use resolver_common::{
    address::Address,
    follow::{FollowedQuery, FollowedSockets},
    key::KeyHash,
    time::Moment,
};

use super::RepeatWatch;
use crate::memory::Memory;

const POD: u32 = 7;
const CARD: u32 = 2;

#[derive(Debug, Clone, Copy)]
struct Sent {
    millis: u64,
    interface: u32,
    port: u16,
    id: u16,
    name: u64,
    is_answered: bool,
}

/// The `number`th look-up of one name, each with a port and an ID of its own.
fn lookup(number: u64, millis: u64) -> Sent {
    Sent {
        millis,
        interface: POD,
        port: (1024 + number * 7919 % 60_000) as u16,
        id: (number * 31) as u16,
        name: 1,
        is_answered: true,
    }
}

/// Look-ups at this interval, for `seconds`.
fn every(millis: u64, seconds: u64) -> impl Iterator<Item = Sent> {
    (0..seconds * 1000 / millis).map(move |number| lookup(number, number * millis))
}

fn after(sent: Sent, millis: u64) -> Sent {
    let millis = sent.millis + millis;
    Sent { millis, ..sent }
}

/// Asks for A and AAAA, twice.
fn stub(wait: u64) -> impl Fn(Sent) -> Vec<Sent> {
    move |a| {
        let (id, name) = (!a.id, a.name + 1);
        let aaaa = Sent { id, name, ..a };
        vec![a, aaaa, after(a, wait), after(aaaa, wait)]
    }
}

fn dig(first: Sent) -> Vec<Sent> {
    let attempt = |number: u16| Sent {
        port: first.port + number,
        ..after(first, u64::from(number) * 5000)
    };
    (0..3).map(attempt).collect()
}

/// The seconds at which `POD` is warned of. No other interface may be.
fn warned(traffic: impl IntoIterator<Item = Sent>) -> Vec<u64> {
    let moment = |millis| Moment::BOOT + Duration::from_millis(1_000_000 + millis);
    let mut traffic = Vec::from_iter(traffic);
    traffic.sort_by_key(|sent| sent.millis);
    let end = traffic.last().unwrap().millis / 1000 + 400;
    let mut traffic = traffic.into_iter().peekable();
    let sockets = Memory::<FollowedSockets>::private(1).unwrap();
    let (mut watch, client) = (RepeatWatch::default(), Address::v4([10, 0, 0, 2]));
    let is_warned = |&second: &u64| {
        while let Some(sent) = traffic.next_if(|sent| sent.millis <= second * 1000) {
            let (at, slot) = (
                moment(sent.millis),
                sockets[0].slot(sent.interface, client, sent.port),
            );
            if let Some(earlier) = slot.next_report(at) {
                slot.set_reports(at, earlier + 1);
                watch.note(&FollowedQuery {
                    at,
                    client,
                    key: KeyHash(sent.name),
                    interface: sent.interface,
                    port: sent.port,
                    id: sent.id,
                    earlier,
                    is_answered: sent.is_answered.into(),
                });
            }
        }
        let repeating = watch.judge(moment(second * 1000));
        assert!(repeating.iter().all(|&interface| interface == POD));
        !repeating.is_empty()
    };
    (0..end).filter(is_warned).collect()
}

/// The warning must begin and end by these seconds, and hold without a break until `fault_ends`.
#[track_caller]
fn expect_one_warning(
    traffic: impl IntoIterator<Item = Sent>,
    begins: u64,
    fault_ends: u64,
    ends: u64,
) {
    let seconds = warned(traffic);
    let (first, last) = (
        *seconds.first().expect("a warning"),
        seconds[seconds.len() - 1],
    );
    assert!(
        first <= begins && (fault_ends..ends).contains(&last),
        "{first} to {last}"
    );
    assert_eq!(seconds.len() as u64, last - first + 1, "it came and went");
}

#[track_caller]
fn expect_no_warning(traffic: impl IntoIterator<Item = Sent>) {
    assert_eq!(warned(traffic), [0; 0]);
}

#[test]
fn stubs_whose_replies_are_lost_are_warned_of_at_any_rate() {
    for wait in [500, 2500, 5000] {
        expect_one_warning(every(2, 60).flat_map(stub(wait)), 6, 60, 85);
        expect_one_warning(every(10_000, 120).flat_map(stub(wait)), 26, 120, 165);
        expect_one_warning(every(60_000, 600).flat_map(stub(wait)), 126, 600, 800);
    }
}

#[test]
fn dig_is_warned_of_although_each_try_has_a_new_port() {
    expect_one_warning(every(15_000, 120).flat_map(dig), 35, 120, 160);
}

#[test]
fn a_client_that_repeats_one_query_without_end_is_warned_of() {
    for wait in [250, 1000, 5000] {
        let traffic = every(wait, 60).map(|sent| lookup(0, sent.millis));
        expect_one_warning(traffic, 21, 60, 90);
    }
}

#[test]
fn a_quiet_interface_is_judged_apart_from_a_busy_one() {
    let interface = CARD;
    let busy = every(1, 60).map(|sent| Sent { interface, ..sent });
    expect_one_warning(
        busy.chain(every(10_000, 60).flat_map(stub(5000))),
        26,
        60,
        100,
    );
}

#[test]
fn a_fault_on_a_busy_and_lossy_interface_is_warned_of_only_while_it_lasts() {
    let mut random = SmallRng::seed_from_u64(53);
    let traffic = every(10, 900).flat_map(|sent| {
        let is_lost = (400..500).contains(&(sent.millis / 1000)) || random.random_bool(0.02);
        stub(5000)(sent)
            .into_iter()
            .take(if is_lost { 4 } else { 2 })
    });
    let seconds = warned(traffic);
    assert!(
        seconds.iter().all(|second| (400..530).contains(second)),
        "{seconds:?}"
    );
    assert!(
        (420..500).all(|second| seconds.contains(&second)),
        "{seconds:?}"
    );
}

#[test]
fn one_lost_lookup_is_no_fault() {
    expect_no_warning(stub(5000)(lookup(0, 0)));
    expect_no_warning(dig(lookup(0, 0)));
}

#[test]
fn asking_one_name_again_and_again_with_new_ids_or_ports_is_no_fault() {
    for interval in [10, 300, 1000, 5000, 20_000] {
        expect_no_warning(every(interval, 300));
        expect_no_warning(every(interval, 300).map(|sent| Sent {
            port: 53_000,
            ..sent
        }));
        expect_no_warning(every(interval, 300).map(|sent| Sent { id: 1, ..sent }));
    }
}

#[test]
fn a_load_that_reuses_ids_and_names_from_one_port_is_no_fault() {
    for (interval, queries) in [(1, 1), (100, 1), (1, 1000), (100, 3), (500, 2), (1000, 16)] {
        let cycle = |(number, sent): (u64, Sent)| Sent {
            id: (number % queries) as u16,
            ..lookup(0, sent.millis)
        };
        expect_no_warning((0..).zip(every(interval, 120)).map(cycle));
    }
    let burst = |sent: Sent| {
        (0..16).map(move |id| Sent {
            id,
            ..lookup(0, sent.millis)
        })
    };
    expect_no_warning(every(1000, 120).flat_map(burst));
}

#[test]
fn a_stub_that_waits_for_the_daemon_or_got_an_error_is_no_fault() {
    for unanswered in [1, 2] {
        let traffic = every(1000, 120).flat_map(stub(5000)).map(|sent| Sent {
            is_answered: sent.name != unanswered,
            ..sent
        });
        expect_no_warning(traffic);
    }
}
