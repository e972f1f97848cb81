//! What the program does with the daemon's fetches, failures and stale data.

use std::time::Duration;

use lab::{Answer, Query, RecordType, ResponseCode};
use resolver_common::counters::{Outcome, PassReason};
use resolver_common::dns::ExtendedError;
use resolver_common::time::Moment;
use xdpdns::clock;
use xdpdns::policy::{Action, Failure, FetchId, FetchRequest};

use crate::packet::Packet;
use crate::rig::{Fate, Rig, both, known, sent, v4};

const TIMEOUT: Failure = Failure::Upstream(ExtendedError::NO_REACHABLE_AUTHORITY);

pub fn cold(id: u16) -> Query {
    Query::a("cold.test").id(id)
}

/// A time whose fetches outlast the slowest run.
pub fn later() -> Moment {
    clock::now() + Duration::from_secs(60)
}

pub fn ago(seconds: u64) -> Moment {
    let since_boot = clock::now().since(Moment::BOOT);
    Moment::BOOT + (since_boot - Duration::from_secs(seconds))
}

/// Has the daemon take `packets`, which all wait for one new fetch.
pub fn begin(rig: &mut Rig, now: Moment, packets: &[Packet]) -> FetchId {
    for packet in packets {
        assert_eq!(rig.ask_daemon(now, packet), None);
    }
    match rig.resolver.take_actions()[..] {
        [Action::Fetch(FetchRequest { id, .. })] => id,
        ref actions => panic!("{actions:?}"),
    }
}

fn fail(rig: &mut Rig, query: &Query) {
    let id = begin(rig, clock::now(), &[v4(query.bytes())]);
    rig.resolver.finish(clock::now(), id, Err(TIMEOUT));
    rig.resolver.take_actions();
}

#[track_caller]
fn expect_on_both_paths(rig: &mut Rig, query: &Query, outcome: Outcome, answer: &Answer) {
    for packet in both(query) {
        let reply = answer.to(query);
        assert_eq!(rig.ask_daemon(clock::now(), &packet), Some(reply.clone()));
        assert_eq!(rig.run(&packet.bytes()), sent(&packet, outcome, reply));
    }
}

/// A client may reuse an ID the moment that it has the reply, and the answer may be gone again by then.
#[test]
fn a_query_is_no_duplicate_by_the_time_its_reply_is_ready_to_send() {
    let (mut rig, packet) = (Rig::new(), v4(cold(1).bytes()));
    let id = begin(&mut rig, later(), std::slice::from_ref(&packet));
    assert_eq!(rig.run(&packet.bytes()), Fate::Dropped(Outcome::Duplicate));
    rig.resolver
        .finish(clock::now(), id, Err(Failure::OverQuota));
    rig.expect_pass(&packet, PassReason::Miss);
    assert!(matches!(
        rig.resolver.take_actions()[..],
        [Action::Reply(..)]
    ));
    begin(&mut rig, later(), &[packet]);
}

#[test]
fn only_the_same_address_port_id_and_question_make_a_duplicate() {
    for packet in both(&cold(1)) {
        let mut rig = Rig::new();
        let id = begin(&mut rig, later(), std::slice::from_ref(&packet));
        let asking = |query: Query| packet.clone().with(|p| p.payload = query.bytes());
        for same in [packet.clone(), asking(Query::a("COLD.test").id(1))] {
            assert_eq!(rig.run(&same.bytes()), Fate::Dropped(Outcome::Duplicate));
        }
        let neighbour = if packet.from.is_ipv4() {
            "10.53.0.3"
        } else {
            "fd53:1:2:3:4:5:6:8"
        };
        for other in [
            asking(cold(2)),
            asking(Query::a("other.test").id(1)),
            asking(Query::new("cold.test", RecordType::AAAA).id(1)),
            packet.clone().with(|p| p.from.set_port(40001)),
            packet
                .clone()
                .with(|p| p.from.set_ip(neighbour.parse().unwrap())),
        ] {
            rig.expect_pass(&other, PassReason::Miss);
        }
        rig.resolver.finish(later(), id, Err(Failure::OverQuota));
        rig.expect_pass(&packet, PassReason::Miss);
    }
}

#[test]
fn a_full_fetch_drops_newcomers_and_the_daemon_learns_how_many() {
    let mut rig = Rig::with(|config| config.limits.clients_per_query = 2);
    let id = begin(&mut rig, later(), &[v4(cold(1).bytes())]);
    rig.expect_pass(&v4(cold(2).bytes()), PassReason::Miss);
    rig.ask_daemon(later(), &v4(cold(2).bytes()));
    for packet in both(&cold(3)) {
        assert_eq!(rig.run(&packet.bytes()), Fate::Dropped(Outcome::OverLimit));
    }
    let waiter = v4(cold(2).bytes());
    assert_eq!(rig.run(&waiter.bytes()), Fate::Dropped(Outcome::Duplicate));
    assert_eq!(rig.resolver.list_fetches(later(), 1).fetches[0].drops, 2);
    rig.expect_pass(&v4(cold(3).dnssec_ok().bytes()), PassReason::Miss);
    rig.expect_hit(&v4(known().bytes()), &known());

    rig.resolver.finish(later(), id, Err(Failure::OverQuota));
    rig.expect_pass(&v4(cold(3).bytes()), PassReason::Miss);
}

#[test]
fn nothing_is_dropped_past_the_fetchs_deadline() {
    let mut rig = Rig::with(|config| config.limits.clients_per_query = 1);
    begin(&mut rig, ago(4), &[v4(cold(1).bytes())]);
    for id in [1, 2] {
        rig.expect_pass(&v4(cold(id).bytes()), PassReason::Miss);
    }
}

#[test]
fn a_remembered_failure_is_the_daemons_servfail() {
    let mut rig = Rig::with(|config| config.cache.servfail_ttl = Duration::from_secs(300));
    fail(&mut rig, &cold(1));
    let failure = Answer::empty(ResponseCode::ServFail).option(15, &[0, 13]);
    for query in [cold(1), cold(2).edns(1232)] {
        expect_on_both_paths(&mut rig, &query, Outcome::Hit, &failure);
    }
}

#[test]
fn stale_data_is_served_only_after_a_failed_refresh() {
    let mut rig = Rig::with(|config| config.cache.serve_stale = Some(Duration::from_secs(3600)));
    let answer = |ttl| Answer::a(ttl).additional(lab::Record::txt(ttl, b"more"));
    rig.epoch = ago(2);
    rig.learn(&cold(1), &answer(1));
    rig.expect_pass(&v4(cold(1).bytes()), PassReason::Expired);
    fail(&mut rig, &cold(1));
    let stale = answer(30).option(15, &[0, 3]);
    for query in [cold(1), cold(2).edns(1232)] {
        expect_on_both_paths(&mut rig, &query, Outcome::Stale, &stale);
    }
}

#[test]
fn stale_data_goes_up_for_a_recheck_after_thirty_seconds() {
    let mut rig = Rig::with(|config| config.cache.serve_stale = Some(Duration::from_secs(3600)));
    rig.epoch = ago(32);
    rig.learn(&cold(1), &Answer::a(1));
    let id = begin(&mut rig, ago(30), &[v4(cold(1).bytes())]);
    rig.resolver.finish(ago(30), id, Err(TIMEOUT));
    rig.expect_pass(&v4(cold(1).bytes()), PassReason::Expired);
}
