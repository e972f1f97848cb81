//! What the program sends from the table, and when it must not.

use std::time::Duration;

use lab::{Answer, Query, Record, RecordType, ResponseCode, flag};
use resolver_common::counters::Outcome::Hit;
use resolver_common::counters::PassReason::{Expired, Miss, TooLarge};
use xdpdns::xdp::Interface;

use crate::rig::{
    INGRESS, OPAQUE, Rig, SERVER_V4, SERVER_V6, TTL, both, known, name_of_len, v4, v6,
};

/// Teaches `rig` an answer whose reply to `query` takes `len` bytes, and returns it by its age.
fn learn_sized(rig: &mut Rig, query: &Query, len: usize) -> impl Fn(u32) -> Vec<u8> + use<> {
    let answer = |ttl, len| {
        let data: Vec<u8> = (0..len).map(|n| (n * 7 + 1) as u8).collect();
        Answer::new([Record::new(OPAQUE, ttl, data)])
    };
    let (len, query) = (len - answer(TTL, 0).to(query).len(), query.clone());
    rig.flush();
    rig.learn(&query, &answer(TTL, len));
    move |age| answer(TTL - age, len).to(&query)
}

#[test]
fn ttls_count_down_in_every_section() {
    let answer = |age| {
        let target = "host.example.test";
        let address = Record::address(300 - age, [192, 0, 2, 1]).owner(target);
        Answer::new([Record::cname(86400 - age, target), address])
            .authority(Record::new(
                RecordType::NS,
                7200 - age,
                lab::wire_name("ns.test"),
            ))
            .additional(Record::address(301 - age, [192, 0, 2, 53]).owner("ns.test"))
    };
    let mut rig = Rig::new();
    rig.epoch = rig.epoch - Duration::from_secs(5);
    rig.learn(&known(), &answer(0));
    for query in [known(), known().cookie()] {
        rig.expect_reply(&v4(query.bytes()), Hit, |age| {
            assert!(age >= 5);
            answer(age).to(&query)
        });
    }
}

#[test]
fn an_answer_expires_without_the_daemon() {
    let mut rig = Rig::new();
    rig.epoch = rig.epoch - Duration::from_secs(5);
    rig.learn(&known(), &Answer::a(5));
    rig.expect_pass(&v4(known().bytes()), Expired);
}

#[test]
fn a_flushed_answer_is_gone() {
    let mut rig = Rig::warm();
    rig.flush();
    rig.expect_pass(&v4(known().bytes()), Miss);
}

#[test]
fn negative_answers_are_sent_with_their_soa() {
    let mut rig = Rig::new();
    for code in [ResponseCode::NXDomain, ResponseCode::NoError] {
        let answer = |ttl| Answer::empty(code).authority(Record::soa(ttl, 600));
        rig.flush();
        rig.learn(&known(), &answer(TTL));
        rig.expect_reply(&v6(known().bytes()), Hit, |age| {
            answer(600 - age).to(&known())
        });
    }
}

#[test]
fn ad_reaches_only_clients_that_set_ad_or_do() {
    let mut rig = Rig::new();
    for query in [known(), known().dnssec_ok()] {
        rig.learn(&query, &Answer::a(TTL).with(flag::AD | flag::AA));
    }
    rig.expect_hit(&v4(known().bytes()), &known());
    for query in [known().with(flag::AD), known().dnssec_ok()] {
        let reply = |age| Answer::a(TTL - age).with(flag::AD).to(&query);
        rig.expect_reply(&v4(query.bytes()), Hit, reply);
    }
}

#[test]
fn the_most_records_that_fit_all_count_down() {
    let query = Query::new("", OPAQUE).edns(1232);
    let answer =
        |age| Answer::new((0..109).map(|n| Record::new(OPAQUE, TTL + n - age, []).owner("")));
    let mut rig = Rig::new();
    rig.learn(&query, &answer(0));
    rig.expect_reply(&v4(query.bytes()), Hit, |age| answer(age).to(&query));
}

#[test]
fn replies_of_every_length_are_whole() {
    let mut rig = Rig::new();
    for (name_len, shortest) in [(3, 42), (255, 1200)] {
        let query = Query::new(&name_of_len(name_len), OPAQUE).edns(1232);
        for len in shortest..=1232 {
            let reply = learn_sized(&mut rig, &query, len);
            rig.expect_reply(&both(&query)[len / 8 % 2], Hit, reply);
        }
    }
}

#[test]
fn a_reply_one_byte_over_the_clients_limit_is_left_to_the_daemon() {
    let (mut rig, plain) = (Rig::new(), Query::new("large.test", OPAQUE));
    let edns = |size| plain.clone().edns(size);
    for (query, limit) in [
        (plain.clone(), 512),
        (edns(0), 512),
        (edns(700), 700),
        (edns(4096), 1232),
    ] {
        let reply = learn_sized(&mut rig, &query, limit);
        rig.expect_reply(&v4(query.bytes()), Hit, reply);
        drop(learn_sized(&mut rig, &query, limit + 1));
        rig.expect_pass(&v4(query.bytes()), TooLarge);
    }
}

#[test]
fn a_reply_one_byte_over_the_mtu_is_left_to_the_daemon() {
    let (mut rig, query) = (Rig::new(), Query::new("large.test", OPAQUE).edns(1232));
    let reply = learn_sized(&mut rig, &query, 1000);
    for (packet, mtu) in both(&query).into_iter().zip([1028, 1048]) {
        // A tag does not count towards the MTU.
        let packet = packet.with(|p| p.tags = vec![(crate::packet::DOT1Q, 7)]);
        rig.describe(&[SERVER_V4, SERVER_V6], Interface { mtu, ..INGRESS });
        rig.expect_reply(&packet, Hit, &reply);
        rig.describe(
            &[SERVER_V4, SERVER_V6],
            Interface {
                mtu: mtu - 1,
                ..INGRESS
            },
        );
        rig.expect_pass(&packet, TooLarge);
    }
}

/// Half of the rig's table: enough to fill many buckets, so that keys lie in their second.
#[test]
fn each_of_many_names_gets_its_own_answer() {
    let query = |n: u32| Query::a(&format!("{n}.test"));
    let answer = |n: u32, ttl| Answer::new([Record::address(ttl, n.to_be_bytes())]);
    let mut rig = Rig::new();
    for n in 0..7000 {
        rig.learn(&query(n), &answer(n, TTL));
    }
    for n in 0..7000 {
        let query = query(n);
        rig.expect_reply(&v4(query.bytes()), Hit, |age| {
            answer(n, TTL - age).to(&query)
        });
    }
}

/// The verifier sees the code for diagnostics only when they are on.
#[test]
fn diagnostics_change_no_verdict() {
    let mut rig = Rig::load(true, &[crate::ENTRY_POINT]);
    rig.expect_pass(&v4(known().bytes()), Miss);
    rig.learn(&known(), &Answer::a(TTL));
    rig.expect_hit(&v4(known().bytes()), &known());
}

#[test]
fn every_answer_is_still_found_after_the_index_has_grown() {
    let mut rig = Rig::with_table_of(16 << 20);
    let query = |number| Query::a(&format!("n{number}.example.test"));
    (0..15_000).for_each(|number| rig.learn(&query(number), &Answer::a(TTL)));
    for query in (0..15_000).step_by(7).map(query) {
        rig.expect_hit(&v4(query.bytes()), &query);
    }
    rig.flush();
    rig.expect_pass(
        &v4(query(0).bytes()),
        resolver_common::counters::PassReason::Miss,
    );
}
