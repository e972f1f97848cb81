//! A client's query: whatever is sent back parses, and echoes what was asked.

use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query as Question};
use hickory_proto::rr::{Name, RecordType, rdata::opt::EdnsOption};
use resolver_common::dns::{ExtendedError, HEADER_LEN, QUESTION_TAIL_LEN};
use xdpdns::wire::{Answer, Query, Request, Transport, Ttls, describe_question};

use super::{Target, hash_seed};

pub const TARGET: Target = Target {
    name: "query",
    check,
    seeds,
};

/// An Extended DNS Error without text (RFC 8914 §2).
const ERROR_OPTION_LEN: usize = 6;

pub fn plain(name: &str, kind: RecordType) -> Message {
    let mut message = Message::new(7, MessageType::Query, OpCode::Query);
    message.add_query(Question::query(Name::from_ascii(name).unwrap(), kind));
    message
}

fn seeds() -> Vec<Vec<u8>> {
    let mut edns = Edns::new();
    edns.set_max_payload(1232).set_dnssec_ok(true);
    for (code, length) in [(10, 8), (11, 0), (12, 20)] {
        let option = EdnsOption::Unknown(code, vec![0; length]);
        edns.options_mut().insert(option);
    }
    let mut extended = plain("WWW.example.", RecordType::AAAA);
    extended.set_edns(edns);
    let long = plain(&format!("{}.", "x".repeat(62)).repeat(4), RecordType::TXT);
    let queries = [plain(".", RecordType::NS), extended, long];
    queries.map(|query| query.to_vec().unwrap()).into()
}

fn check(input: &[u8]) -> bool {
    let text = describe_question(input).unwrap_or_default();
    assert!(text.chars().all(|c| matches!(c, ' '..='~')), "{text:?}");
    let query = match Query::parse(input) {
        Ok(query) => query,
        Err(rejection) => {
            if let Some(reply) = rejection.and_then(|rejection| rejection.reply()) {
                assert_eq!(reply[..2], input[..2]);
                assert!(reply.len() <= input.len() + ERROR_OPTION_LEN, "amplified");
                Message::from_vec(&reply).expect("a refusal parses");
                assert_eq!(Query::parse(&reply), Err(None), "a refusal is answered");
            }
            return false;
        }
    };
    let key = query.key(&hash_seed());
    let request = Request::new(&key);
    let forwarded = request.with_id(1);
    let forwarded = Query::parse(&forwarded).expect("the upstream's query parses");
    assert!(forwarded.key(&hash_seed()) == key, "another key is fetched");

    let question = HEADER_LEN..HEADER_LEN + query.name().0.len() + QUESTION_TAIL_LEN;
    for transport in Transport::ALL {
        let (answer, mut reply) = (Answer::failure(ExtendedError(22)), Vec::new());
        query.reply(&answer, Ttls::UNCHANGED, transport, &mut reply);
        let message = Message::from_vec(&reply).expect("a reply parses");
        assert_eq!(reply[..2], input[..2]);
        assert_eq!(reply[question.clone()], input[question.clone()]);
        assert_eq!(message.edns.is_some(), query.edns.is_some());
        assert!(request.is_answered_by(&reply));
    }
    true
}
