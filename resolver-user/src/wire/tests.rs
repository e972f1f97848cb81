use hickory_proto::{
    op::{Message, OpCode, ResponseCode},
    rr::{RData, Record, RecordType, rdata::NULL},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use resolver_common::dns::{ExtendedError, HEADER_LEN};

use super::{samples::*, *};

const CAPS: TtlCaps = TtlCaps {
    least: 0,
    positive: 1000,
    negative: 100,
};

fn asked() -> Key {
    key(&query("a.example"))
}

fn upstream_says(answers: Vec<Record>, authorities: Vec<Record>) -> Message {
    response(&asked(), ResponseCode::NoError, answers, authorities)
}

fn read(reply: &[u8]) -> Result<Response, Malformed> {
    Request::new(&asked()).read(reply)
}

fn answer(reply: &Message) -> Answer<'static> {
    match read(&reply.to_vec().unwrap()) {
        Ok(Response::Answer(answer)) => answer,
        other => panic!("{other:?}"),
    }
}

fn reply_to(query: &Message, answer: &Answer<'_>, transport: Transport) -> Message {
    let mut out = Vec::new();
    Query::parse(&query.to_vec().unwrap()).unwrap().reply(
        answer,
        Ttls::UNCHANGED,
        transport,
        &mut out,
    );
    Message::from_vec(&out).unwrap()
}

/// For how long the reply is cached, and the TTLs that its client gets.
fn lifetime(reply: &Message) -> (u32, Vec<u32>) {
    let mut answer = answer(reply);
    let ttl = answer.cap_ttls(asked().kind(), CAPS);
    (
        ttl,
        ttls(&reply_to(&query("a.example"), &answer, Transport::Udp)),
    )
}

fn fault(message: &[u8]) -> Option<Fault> {
    Query::parse(message)
        .err()
        .flatten()
        .map(|rejection| rejection.fault)
}

#[test]
fn an_answer_lives_as_long_as_its_shortest_record() {
    let chain = vec![
        cname("a.example", u32::MAX, "b.example"),
        a("b.example", 60, 1),
    ];
    assert_eq!(
        lifetime(&upstream_says(chain, vec![])),
        (60, vec![1000, 60])
    );
}

#[test]
fn a_negative_answer_lives_by_its_soa() {
    for (ttl, minimum, expected) in [(50, 70, 50), (70, 50, 50), (500, 500, 100)] {
        assert_eq!(
            lifetime(&upstream_says(vec![], vec![soa(ttl, minimum)])),
            (expected, vec![expected])
        );
    }
    let dangling = upstream_says(
        vec![cname("a.example", 900, "b.example")],
        vec![soa(500, 40)],
    );
    assert_eq!(lifetime(&dangling), (40, vec![900, 40]));
}

#[test]
fn min_ttl_raises_what_can_be_cached_and_gives_way_to_the_caps() {
    let life = |least, answers, authorities| {
        answer(&upstream_says(answers, authorities))
            .cap_ttls(asked().kind(), TtlCaps { least, ..CAPS })
    };
    assert_eq!(
        [30, 5000].map(|least| life(least, vec![a("a.example", 0, 1)], vec![])),
        [30, 1000]
    );
    assert_eq!(
        [30, 5000].map(|least| life(least, vec![], vec![soa(9, 5)])),
        [30, 100]
    );
    assert_eq!(life(30, vec![], vec![]), 0);
}

#[test]
fn a_negative_answer_without_an_soa_is_not_cached() {
    assert_eq!(lifetime(&upstream_says(vec![], vec![])).0, 0);
    assert_eq!(
        lifetime(&upstream_says(
            vec![cname("a.example", 90, "b.example")],
            vec![]
        )),
        (0, vec![90])
    );
}

#[test]
fn an_http_age_comes_off_every_ttl_and_off_the_soa_minimum() {
    let aged = |age| {
        let mut answer = answer(&upstream_says(
            vec![cname("a.example", 900, "b.example")],
            vec![soa(500, 40)],
        ));
        let exceeded = answer.subtract_age(asked().kind(), age);
        (
            exceeded,
            ttls(&reply_to(&query("a.example"), &answer, Transport::Udp)),
        )
    };
    assert_eq!(
        [30, 40, 41].map(aged),
        [
            (None, vec![870, 10]),
            (None, vec![860, 0]),
            (Some(40), vec![0, 0])
        ]
    );
}

#[test]
fn data_that_hickory_cannot_read_is_relayed_unchanged() {
    let rdata = NULL::with(vec![0xff, 0xc0, 0x01]);
    let odd = Record::from_rdata(
        name("a.example"),
        5,
        RData::Unknown {
            code: RecordType::HTTPS,
            rdata,
        },
    );
    let answer = answer(&upstream_says(vec![odd], vec![]));
    assert!(answer.sections.ends_with(&[0, 3, 0xff, 0xc0, 0x01]));
    assert_eq!(answer.decoded(asked().name()).len(), 1);
}

#[test]
fn records_after_the_opt_record_are_left_out() {
    let mut reply = upstream_says(vec![a("a.example", 5, 1)], vec![])
        .to_vec()
        .unwrap();
    let record = answer(&Message::from_vec(&reply).unwrap())
        .sections
        .into_owned();
    reply.extend(&record);
    reply[11] += 1;
    let Ok(Response::Answer(answer)) = read(&reply) else {
        panic!()
    };
    assert_eq!(
        (answer.summary.counts, &*answer.sections),
        ([1, 0, 0], &*record)
    );
}

#[test]
fn a_name_that_points_into_the_header_or_ahead_is_malformed() {
    let whole = upstream_says(vec![a("a.example", 5, 1)], vec![])
        .to_vec()
        .unwrap();
    let owner = HEADER_LEN + asked().name().0.len() + 4;
    for target in [4, owner as u8, owner as u8 + 2] {
        let mut reply = whole.clone();
        reply[owner + 1] = target;
        assert_eq!(read(&reply), Err(Malformed), "{target}");
    }
    assert_eq!(read(&whole[..whole.len() - 1]), Err(Malformed));
}

#[test]
fn a_name_that_points_into_a_ttl_is_malformed() {
    // The first byte of a small TTL reads as the root's name, until the TTL changes.
    let mut reply = upstream_says(vec![a("a.example", 5, 1), a("a.example", 5, 2)], vec![])
        .to_vec()
        .unwrap();
    let first = HEADER_LEN + asked().name().0.len() + 4;
    reply[first + 17] = first as u8 + 6;
    assert_eq!(read(&reply), Err(Malformed));
}

#[test]
fn only_a_response_to_the_same_question_matches() {
    let request = Request::new(&asked());
    let matches = |change: fn(&mut Message)| {
        let mut reply = upstream_says(vec![], vec![]);
        change(&mut reply);
        request.is_answered_by(&reply.to_vec().unwrap())
    };
    assert!(matches(|reply| reply.queries[0].name = name("A.Example")));
    assert!(!matches(|reply| reply.queries[0].name = name("b.example")));
    assert!(!matches(
        |reply| reply.queries[0].query_type = RecordType::AAAA
    ));
    assert!(!matches(|reply| reply.queries.clear()));
    assert!(!matches(|reply| reply.metadata.op_code = OpCode::Notify));
    assert!(!request.is_answered_by(&request.with_id(0)));
}

#[test]
fn an_extended_response_code_is_a_failure_not_an_empty_answer() {
    let reply = response(&asked(), ResponseCode::BADVERS, vec![], vec![])
        .to_vec()
        .unwrap();
    assert_eq!(read(&reply), Ok(Response::MaybeNoEdns(ExtendedError::NONE)));
}

#[test]
fn a_referral_is_a_failure_not_an_empty_answer() {
    let ns = RData::NS(hickory_proto::rr::rdata::NS(name("ns.example")));
    let referral = upstream_says(vec![], vec![Record::from_rdata(name("example"), 60, ns)]);
    assert_eq!(
        read(&referral.to_vec().unwrap()),
        Ok(Response::Failure(ExtendedError::NONE))
    );
}

#[test]
fn a_dnssec_error_counts_wherever_it_stands_among_others() {
    let mut reply = response(&asked(), ResponseCode::ServFail, vec![], vec![]);
    for code in [22, 6, 9] {
        let option = hickory_proto::rr::rdata::opt::EdnsOption::Unknown(15, vec![0, code]);
        reply.edns.as_mut().unwrap().options_mut().insert(option);
    }
    assert_eq!(
        read(&reply.to_vec().unwrap()),
        Ok(Response::Failure(ExtendedError(6)))
    );
}

#[test]
fn additional_records_go_before_a_reply_is_truncated() {
    let many: Vec<Record> = (0..40).map(|host| a("a.example", 5, host)).collect();
    let mut small = query("a.example");
    small.edns = None;

    let mut with_extras = upstream_says(vec![a("a.example", 5, 1)], vec![]);
    with_extras.add_additionals(many.clone());
    let reply = reply_to(&small, &answer(&with_extras), Transport::Udp);
    assert_eq!(
        (
            reply.truncation,
            reply.answers.len(),
            reply.additionals.len()
        ),
        (false, 1, 0)
    );

    let large = answer(&upstream_says(many, vec![]));
    let reply = reply_to(&small, &large, Transport::Udp);
    assert_eq!((reply.truncation, reply.answers.len()), (true, 30));
    assert_eq!(reply_to(&small, &large, Transport::Tcp).answers.len(), 40);
}

#[test]
fn an_soa_does_not_give_way_without_truncation() {
    let mut small = query("a.example");
    small.edns = None;
    let name = |number: u8| format!("{}.example", format!("{number}").repeat(63));
    let mut chain = vec![cname("a.example", 5, &name(0))];
    chain.extend((0..5).map(|number| cname(&name(number), 5, &name(number + 1))));
    let reply = reply_to(
        &small,
        &answer(&upstream_says(chain, vec![soa(5, 5)])),
        Transport::Udp,
    );
    assert_eq!(
        (
            reply.truncation,
            reply.answers.len(),
            reply.authorities.len()
        ),
        (true, 6, 0)
    );
}

#[test]
fn only_the_addresses_of_one_owner_rotate() {
    let rotating =
        |records| answer(&upstream_says(records, vec![])).rotating_addresses(asked().kind());
    let behind_alias = |owner| {
        vec![
            cname("a.example", 5, "b.example"),
            a("b.example", 5, 1),
            a(owner, 5, 2),
        ]
    };
    assert_eq!(
        ["b.example", "example", "a.example"].map(|owner| rotating(behind_alias(owner))),
        [2, 0, 0]
    );
    assert_eq!(
        rotating(vec![
            a("c.other", 5, 1),
            a("c.other", 5, 2),
            a("example", 5, 3)
        ]),
        2
    );
}

#[test]
fn a_key_ignores_case_but_not_type_do_or_cd() {
    let changed = |change: fn(&mut Message)| {
        let mut query = query("a.example");
        change(&mut query);
        key(&query) != asked()
    };
    assert!(!changed(|query| query.queries[0].name = name("A.EXAMPLE")));
    assert!(!changed(|query| query.edns = None));
    // Types 65 and 97 are the letters A and a.
    assert!(changed(
        |query| query.queries[0].query_type = RecordType::HTTPS
    ));
    assert!(changed(|query| query.metadata.checking_disabled = true));
    assert!(changed(|query| query
        .edns
        .as_mut()
        .unwrap()
        .flags_mut()
        .dnssec_ok = true));
}

#[test]
fn a_query_cut_short_is_malformed_and_one_with_more_after_it_is_not() {
    let whole = query("a.example").to_vec().unwrap();
    for len in HEADER_LEN..whole.len() {
        assert_eq!(fault(&whole[..len]), Some(Fault::Malformed), "{len}");
    }
    assert_eq!(fault(&[&whole[..], &[0]].concat()), None);
    assert_eq!(Query::parse(&whole[..HEADER_LEN - 1]), Err(None));
}

#[test]
fn damaged_messages_are_rejected_or_get_replies_that_parse() {
    let mut rng = SmallRng::seed_from_u64(4);
    let mut damage = |message: &Message| {
        let mut bytes = message.to_vec().unwrap();
        for _ in 0..rng.random_range(1..4) {
            let index = rng.random_range(..bytes.len());
            bytes[index] = [0, 1, 0xc0, 0xff, rng.random()][rng.random_range(..5usize)];
        }
        bytes
    };
    let chain = vec![cname("a.example", 9, "b.example"), a("b.example", 9, 1)];
    let (query, upstream) = (query("a.example"), upstream_says(chain, vec![soa(9, 9)]));
    let (mut rejected, mut relayed) = (0, 0);
    for _ in 0..5000 {
        if let Err(Some(rejection)) = Query::parse(&damage(&query)) {
            let reply = Message::from_vec(&rejection.reply().unwrap()).unwrap();
            assert_eq!(
                reply.response_code.low(),
                rejection.fault.response_code().low()
            );
            rejected += 1;
        }
        if let Ok(Response::Answer(mut answer)) = read(&damage(&upstream)) {
            answer.cap_ttls(asked().kind(), CAPS);
            let count: u16 = answer.summary.counts.iter().sum();
            assert_eq!(answer.decoded(asked().name()).len(), usize::from(count));
            relayed += 1;
        }
    }
    assert!(rejected > 500 && relayed > 500, "{rejected} {relayed}");
}

#[test]
fn every_type_is_read_back_from_its_label_and_from_its_number() {
    for code in 0..=u16::MAX {
        for label in [type_label(code), format!("TYPE{code}")] {
            assert_eq!(type_from_label(&label), Some(code.into()), "{label}");
        }
    }
    for label in ["", "TYPE", "TYPE65536", "NOPE"] {
        assert_eq!(type_from_label(label), None, "{label}");
    }
}

#[test]
fn names_in_the_mail_types_of_rfc_1035_are_checked_and_shown_uncompressed() {
    const QUESTION: [u8; 2] = [0xc0, HEADER_LEN as u8];
    const IN_HEADER: [u8; 2] = [0xc0, 2];
    for (code, names) in [(3, 1), (4, 1), (7, 1), (8, 1), (9, 1), (14, 2)] {
        let opaque = |bytes| RData::Unknown {
            code: RecordType::from(code),
            rdata: NULL::with(bytes),
        };
        let reply = |pointer: [u8; 2]| {
            let data = opaque(pointer.repeat(names));
            upstream_says(
                vec![Record::from_rdata(name("a.example"), 60, data)],
                vec![],
            )
        };
        let records = answer(&reply(QUESTION)).decoded(asked().name());
        assert_eq!(records[0].data, opaque(asked().name().0.repeat(names)));
        assert!(read(&reply(IN_HEADER).to_vec().unwrap()).is_err(), "{code}");
    }
}
