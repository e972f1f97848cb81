//! Two paths, one behaviour: whatever the program sends, the daemon would have sent.

use std::cell::{Cell, RefCell};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use lab::{Answer, Query, Record, RecordType, ResponseCode, flag};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};
use proptest::{option, prop_compose};
use resolver_common::counters::{Outcome, PassReason};

use crate::packet::{Checksum, DOT1Q, Packet};
use crate::rig::{BRIDGE_MAC, Fate, OUR_MAC, Rig, SERVER_V4, SERVER_V6, sent, socket, v4, v6};

/// Queries with one key, and its answer.
#[derive(Debug)]
struct Case {
    first: Query,
    answer: Answer,
    /// In milliseconds.
    age: u64,
    query: Query,
    packet: Packet,
    is_stranger: bool,
}

fn name() -> impl Strategy<Value = String> {
    let label =
        prop_oneof![4 => "[a-zA-Z0-9-]{1,9}", 1 => "[\\x00-\\-/-\\x7f]{1,63}", 1 => "[À-ÿ]{1,5}"];
    let names = vec(label, 0..7).prop_map(|labels| labels.join("."));
    names.prop_filter("too long", |name| name.len() <= 253)
}

/// Long enough to outlast a run on the slowest machine.
fn ttl() -> impl Strategy<Value = u32> {
    prop_oneof![4 => 120..100_000u32, 1 => 120..=u32::MAX]
}

fn record() -> impl Strategy<Value = Record> {
    let record = prop_oneof![
        (ttl(), any::<[u8; 4]>()).prop_map(|(ttl, ip)| Record::address(ttl, ip)),
        (ttl(), any::<[u8; 16]>()).prop_map(|(ttl, ip)| Record::address(ttl, ip)),
        (ttl(), name()).prop_map(|(ttl, target)| Record::cname(ttl, &target)),
        (ttl(), vec(any::<u8>(), 0..300)).prop_map(|(ttl, data)| Record::new(
            RecordType::RRSIG,
            ttl,
            data
        )),
    ];
    (record, option::weighted(0.3, name())).prop_map(|(record, owner)| match owner {
        Some(owner) => record.owner(&owner),
        None => record,
    })
}

prop_compose! {
    /// The SOA makes it fit to be cached, whatever type was asked for.
    fn answer()(
        answers in vec(record(), 0..6),
        additionals in vec(record(), 0..3),
        soa in (ttl(), ttl()),
        flags in select(vec![0, flag::AD, flag::AA, ResponseCode::NXDomain.low().into()]),
    ) -> Answer {
        let answer = Answer::new(answers).with(flags).authority(Record::soa(soa.0, soa.1));
        additionals.into_iter().fold(answer, Answer::additional)
    }
}

prop_compose! {
    fn query()(
        name in name(),
        kind in prop_oneof![select(vec![1, 5, 28, 46, 65, 255]), 256..=u16::MAX],
        class in prop_oneof![4 => Just(1), 1 => any::<u16>()],
        (id, flags) in any::<(u16, u16)>(),
        edns in option::weighted(0.7, (prop_oneof![0..1400u16, Just(4096)], any::<u16>())),
        options in vec((any::<u16>(), vec(any::<u8>(), 0..40)), 0..4),
    ) -> Query {
        const QR_AND_OPCODE: u16 = 0xf800;
        let flags = flags & !QR_AND_OPCODE;
        let query = Query { id, flags, name, kind: kind.into(), class, opt: None };
        let Some((size, edns_flags)) = edns else { return query };
        let query = query.edns(size).opt(|opt| opt.flags = edns_flags);
        options.iter().fold(query, |query, (code, data)| query.option(*code, data))
    }
}

prop_compose! {
    fn case()(
        query in query(),
        answer in answer(),
        age in 0..5000u64,
        (is_v6, tag) in any::<(bool, Option<u16>)>(),
        is_stranger in prop::bool::weighted(0.15),
        port in 1..=u16::MAX,
        checksum in select(vec![Checksum::Right, Checksum::Unfinished, Checksum::Absent]),
        padding in 0..20usize,
    ) -> Case {
        let mut packet = if is_v6 { v6(query.bytes()) } else { v4(query.bytes()) };
        if is_stranger {
            packet.from = socket(if is_v6 { "[2001:db8::7]:1" } else { "192.0.2.7:1" });
        }
        packet.from.set_port(port);
        packet.tags.extend(tag.map(|tag| (DOT1Q, tag)));
        packet.padding = padding;
        if !(is_v6 && checksum == Checksum::Absent) {
            packet.checksum = checksum;
        }
        let first = Query { name: query.name.to_ascii_uppercase(), ..query.clone() };
        Case { first, answer, age, query, packet, is_stranger }
    }
}

/// `cargo xtask fuzz frames` asks for more cases, and for other ones.
fn variable<T: std::str::FromStr>(name: &str) -> Option<T> {
    let number = std::env::var(name).ok()?.parse();
    Some(number.unwrap_or_else(|_| panic!("{name} is not a number")))
}

/// Runs `check` on a rig that has learned each case's answer. Returns the sum of its counts.
fn count<T: std::fmt::Debug>(
    cases: u32,
    extra: impl Strategy<Value = T>,
    check: impl Fn(&mut Rig, Case, T) -> usize,
) -> usize {
    let (rig, total) = (RefCell::new(Rig::new()), Cell::new(0));
    let mut runner = TestRunner::new(Config {
        cases: cases.max(variable("XDPDNS_FUZZ_CASES").unwrap_or(0)),
        rng_seed: RngSeed::Fixed(variable("XDPDNS_FUZZ_SEED").unwrap_or(53)),
        failure_persistence: None,
        ..Config::default()
    });
    let result = runner.run(&(case(), extra), |(case, extra)| {
        let rig = &mut *rig.borrow_mut();
        rig.flush();
        rig.epoch = rig.epoch - Duration::from_millis(case.age);
        rig.learn(&case.first, &case.answer);
        total.set(total.get() + check(rig, case, extra));
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{failure}"));
    total.get()
}

/// Runs `frame`. If the program answers, it must be as the daemon answers the packet in it.
fn run_both(rig: &mut Rig, frame: &[u8]) -> Fate {
    let (fate, ages) = rig.run_timed(frame);
    if let Fate::Sent { outcome, .. } = fate {
        let packet = Packet::parse(frame).expect("the program answered a broken frame");
        assert!([SERVER_V4, SERVER_V6].map(socket).contains(&packet.to));
        assert!([OUR_MAC, BRIDGE_MAC].contains(&packet.to_mac));
        let right: Vec<_> = ages
            .map(|age| {
                let now = rig.epoch + Duration::from_secs(age.into());
                let reply = rig
                    .ask_daemon(now, &packet)
                    .expect("the daemon has no reply");
                sent(&packet, outcome, reply)
            })
            .collect();
        assert!(
            right.contains(&fate),
            "program {fate:02x?}\n daemon {right:02x?}"
        );
    }
    fate
}

#[test]
fn every_plain_query_whose_reply_fits_is_answered_as_the_daemon_would() {
    let hits = count(1000, Just(()), |rig, case, ()| {
        let limit = case
            .query
            .opt
            .as_ref()
            .map_or(512, |opt| opt.size.clamp(512, 1232));
        let fits = case.answer.to(&case.query).len() <= limit.into();
        match run_both(rig, &case.packet.bytes()) {
            Fate::Sent {
                outcome: Outcome::Refused,
                ..
            } if case.is_stranger => 0,
            Fate::Sent {
                outcome: Outcome::Hit,
                frame,
                ..
            } if !case.is_stranger => {
                // An answer that did not fit as the upstream sent it may fit once it is compressed.
                let reply = Packet::parse(&frame).expect("a whole frame").payload;
                assert!(reply.len() <= limit.into(), "{reply:02x?}");
                let answers = case.answer.to(&case.query);
                assert_eq!(reply[4..12], answers[4..12], "the counts of records");
                1
            }
            // An answer that no client could get over UDP is not in the table at all.
            Fate::Passed(PassReason::TooLarge | PassReason::Miss) if !case.is_stranger && !fits => {
                0
            }
            fate => panic!("{fate:02x?}"),
        }
    });
    assert!(hits > 400, "only {hits} cases were hits");
}

#[test]
fn the_query_id_rotates_the_addresses_alike_on_both_paths() {
    let addresses = |kind, count: u8, first: u16| {
        (0..u16::from(count)).map(move |place| {
            let host = (u32::from(place) + u32::from(first)) % u32::from(count);
            match kind {
                RecordType::A => Record::address(300, Ipv4Addr::from_bits(host)),
                _ => Record::address(300, Ipv6Addr::from_bits(host.into())),
            }
        })
    };
    for rotates in [true, false] {
        let mut rig = Rig::with(|config| config.cache.rotate = rotates);
        for (kind, count) in [
            (RecordType::A, 2),
            (RecordType::A, 63),
            (RecordType::AAAA, 3),
            (RecordType::AAAA, 40),
        ] {
            let query = Query::new(&format!("n{count}.test"), kind).edns(1232);
            // As behind an alias, the addresses are not the first records.
            let answer = |first| {
                Answer::new(
                    [Record::txt(900, b"x")]
                        .into_iter()
                        .chain(addresses(kind, count, first)),
                )
            };
            rig.learn(&query, &answer(0));
            for id in [0, 1, 2, 62, 63, u16::MAX] {
                let (query, first) = (query.clone().id(id), if rotates { id } else { 0 });
                let packet = v4(query.bytes());
                rig.expect_reply(&packet, Outcome::Hit, |age| {
                    answer(first).aged(age).to(&query)
                });
                assert_eq!(count_answered(&mut rig, [packet.bytes()]), 1);
            }
        }
    }
}

/// Bits to flip in a byte. They are tried one and two at a time.
fn mutations() -> impl Strategy<Value = Vec<(Index, u8)>> {
    let bits = prop_oneof![(0..8u8).prop_map(|bit: u8| 1u8 << bit), 1..=u8::MAX];
    vec((any::<Index>(), bits), 16)
}

fn mutants(bytes: &[u8], mutations: &[(Index, u8)]) -> Vec<Vec<u8>> {
    let mutate = |changes: &[(Index, u8)]| {
        let mut mutant = bytes.to_vec();
        for (at, bits) in changes {
            *at.get_mut(&mut mutant) ^= bits;
        }
        mutant
    };
    mutations
        .chunks(1)
        .chain(mutations.chunks(2))
        .map(mutate)
        .collect()
}

fn count_answered(rig: &mut Rig, frames: impl IntoIterator<Item = Vec<u8>>) -> usize {
    let fates = frames.into_iter().map(|frame| run_both(rig, &frame));
    fates
        .filter(|fate| matches!(fate, Fate::Sent { .. }))
        .count()
}

#[test]
fn a_mutated_message_is_passed_or_answered_as_the_daemon_would() {
    let answered = count(400, mutations(), |rig, case, mutations| {
        let messages = mutants(&case.packet.payload, &mutations).into_iter();
        count_answered(
            rig,
            messages.map(|payload| {
                Packet {
                    payload,
                    ..case.packet.clone()
                }
                .bytes()
            }),
        )
    });
    assert!(answered > 1000, "only {answered} mutants were answered");
}

#[test]
fn a_mutated_frame_is_passed_or_answered_as_the_daemon_would() {
    let answered = count(400, mutations(), |rig, case, mutations| {
        count_answered(rig, mutants(&case.packet.bytes(), &mutations))
    });
    assert!(answered > 1000, "only {answered} mutants were answered");
}

/// A stranger is refused before any look-up, so even these reach the program's reply.
#[test]
fn a_strangers_transfer_or_meta_query_is_refused_as_the_daemon_would() {
    let mut rig = Rig::new();
    for kind in [41, 249, 250, 251, 252] {
        let query = Query::new("Zone.Test", kind.into()).with(flag::CD | flag::AD);
        for query in [query.clone(), query.dnssec_ok()] {
            let packet = v4(query.bytes()).with(|p| p.from = socket("192.0.2.7:40000"));
            assert_eq!(count_answered(&mut rig, [packet.bytes()]), 1);
        }
    }
}
