//! Which DNS messages the program takes for plain queries, and which key it reads from them.

use lab::{Answer, Query, RecordType, flag};
use resolver_common::counters::Outcome;
use resolver_common::counters::PassReason::{Miss, UnusualQuery};

use crate::rig::{NAME, Rig, TTL, both, known, name_of_len, v4};

const PADDING: u16 = 12;

#[track_caller]
fn expect_unusual(rig: &Rig, query: &Query, edit: impl FnOnce(&mut Vec<u8>)) {
    // The program's working memory then holds a good query, of which nothing may be read.
    let good = known().cookie();
    rig.expect_hit(&v4(good.bytes()), &good);
    rig.expect_pass(
        &v4(query.bytes()).with(|p| edit(&mut p.payload)),
        UnusualQuery,
    );
}

#[test]
fn names_of_every_length_are_answered() {
    let mut rig = Rig::new();
    for len in (1..=255).filter(|&len| len != 2) {
        let query = Query::a(&name_of_len(len));
        assert_eq!(query.question().len(), len + 4);
        rig.expect_pass(&v4(query.bytes()), Miss);
        rig.learn(&query, &Answer::a(TTL));
        for packet in both(&query) {
            rig.expect_hit(&packet, &query);
        }
    }
}

#[test]
fn queries_of_every_length_are_read_and_summed_whole() {
    let rig = Rig::warm();
    for len in 0..=512 - known().padded(0).bytes().len() {
        // Not zeroes, so that the checksum fails if a word is left out.
        let filler = Vec::from_iter((0..len).map(|place| (place * 7 + 1) as u8));
        let query = known().option(PADDING, &filler);
        for packet in both(&query) {
            rig.expect_hit(&packet, &query);
        }
    }
}

#[test]
fn a_name_of_the_most_labels_is_answered() {
    let (mut rig, query) = (Rig::new(), Query::a(&"x.".repeat(127)));
    rig.learn(&query, &Answer::a(TTL));
    rig.expect_hit(&v4(query.bytes()), &query);
}

#[test]
fn only_letters_match_in_either_case_and_they_are_echoed_as_asked() {
    let mut rig = Rig::new();
    rig.learn(&Query::a("az`{\u{e1}.test"), &Answer::a(TTL));
    let shouted = Query::a("AZ`{\u{e1}.TeSt");
    rig.expect_hit(&v4(shouted.bytes()), &shouted);
    // Each differs in the bit that tells a capital from a small letter.
    for name in ["az@{\u{e1}.test", "az`[\u{e1}.test", "az`{\u{c1}.test"] {
        rig.expect_pass(&v4(Query::a(name).bytes()), Miss);
    }
}

#[test]
fn every_part_of_the_key_counts() {
    let mut rig = Rig::warm();
    let others = [
        Query::a("www.example.tesu"),
        Query::a("ww.wexample.test"),
        Query::a("www.example"),
        Query::new(NAME, RecordType::AAAA),
        // Types 65 and 97 differ as the letters A and a do.
        Query::new(NAME, RecordType::HTTPS),
        Query::new(NAME, RecordType::Unknown(97)),
        Query {
            class: 3,
            ..known()
        },
        known().dnssec_ok(),
        known().with(flag::CD),
    ];
    for (serial, query) in (0..).zip(others) {
        let answer = |ttl| Answer::default().authority(lab::Record::soa(ttl, TTL + serial));
        rig.expect_pass(&v4(query.bytes()), Miss);
        rig.learn(&query, &answer(TTL));
        rig.expect_reply(&v4(query.bytes()), Outcome::Hit, |age| {
            answer(TTL - age).to(&query)
        });
    }
    rig.expect_hit(&v4(known().bytes()), &known());
}

#[test]
fn options_and_unknown_flags_are_not_echoed() {
    let rig = Rig::warm();
    let most_options = (0..8).fold(known(), |query, n| query.option(65001, &vec![7; n]));
    let longest = known().option(PADDING, &vec![0; 512 - known().edns(512).bytes().len() - 4]);
    for query in [
        known().without(flag::RD),
        known().with(flag::AA | flag::TC | flag::RA | flag::Z | flag::AD | 0xf),
        known().edns(4096),
        known().opt(|opt| opt.flags = 0x7fff),
        known().cookie(),
        most_options.clone(),
        longest.clone(),
    ] {
        for packet in both(&query) {
            rig.expect_hit(&packet, &query);
        }
    }
    expect_unusual(&rig, &most_options.cookie(), |_| {});
    let too_long = known().option(PADDING, &vec![0; longest.opt.unwrap().options.len() - 3]);
    expect_unusual(&rig, &too_long, |_| {});
}

#[test]
fn anything_but_one_question_in_a_query_is_passed() {
    let rig = Rig::warm();
    expect_unusual(&rig, &known().with(flag::QR), |_| {});
    for opcode in 1..16 {
        expect_unusual(&rig, &known().opcode(opcode), |_| {});
    }
    for query in [known(), known().cookie()] {
        for (count_byte, bit) in (4..12).flat_map(|byte| [(byte, 1), (byte, 2)]) {
            expect_unusual(&rig, &query, |message| message[count_byte] ^= bit);
        }
    }
}

#[test]
fn a_message_must_end_where_its_last_part_does() {
    let rig = Rig::warm();
    for query in [known(), known().cookie()] {
        for len in 0..query.bytes().len() {
            expect_unusual(&rig, &query, |message| message.truncate(len));
        }
        expect_unusual(&rig, &query, |message| message.push(0));
    }
}

#[test]
fn a_broken_name_is_passed() {
    let rig = Rig::warm();
    for name in [name_of_len(256), "n".repeat(64)] {
        expect_unusual(&rig, &Query::a(&name), |_| {});
    }
    let pointer = |message: &mut Vec<u8>| drop(message.splice(12..13, [0xc0, 4]));
    expect_unusual(&rig, &Query::a(""), pointer);
}

#[test]
fn a_strange_opt_record_is_passed() {
    let rig = Rig::warm();
    let opt = known().bytes().len();
    let (owner, kind, version, length, option_length) = (0, 1, 6, 10, 14);
    for field in [owner, kind, kind + 1, version, length, option_length] {
        expect_unusual(&rig, &known().cookie(), |message| message[opt + field] ^= 1);
    }
    let half_an_option = known().opt(|opt| opt.options = vec![0, 10, 0]);
    expect_unusual(&rig, &half_an_option, |_| {});
}
