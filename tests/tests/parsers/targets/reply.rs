//! An upstream's reply: what is taken from it reaches a client whole, with capped TTLs.

use hickory_proto::op::{Edns, Message, MessageType};
use hickory_proto::rr::rdata::{A, CNAME, MX, SOA, TXT};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use resolver_common::dns::MIN_UDP_LIMIT;
use xdpdns::wire::{Answer, Query, Request, Response, Transport, TtlCaps, Ttls};

use super::{Target, hash_seed, query::plain};

pub const TARGET: Target = Target {
    name: "reply",
    check,
    seeds,
};

const CAPS: TtlCaps = TtlCaps {
    least: 0,
    positive: 86_400,
    negative: 3600,
};

fn asked() -> Message {
    plain("a.example.", RecordType::A)
}

fn seeds() -> Vec<Vec<u8>> {
    let name = |label| Name::from_ascii(format!("{label}.example.")).unwrap();
    let record = |owner, data| Record::from_rdata(name(owner), 300, data);
    let alias = record("a", RData::CNAME(CNAME(name("b"))));
    let address = record("b", RData::A(A::new(192, 0, 2, 1)));
    let soa = SOA::new(name("ns"), name("admin"), 1, 2, 3, 4, 60);
    let mail = record("b", RData::MX(MX::new(1, name("mail"))));
    let text = record(
        "b",
        RData::TXT(TXT::try_new([vec![b'x'; 250], vec![b'y'; 250]].into_iter()).unwrap()),
    );
    let sections = [
        [vec![alias.clone(), address.clone()], vec![], vec![]],
        [vec![alias], vec![record("b", RData::SOA(soa))], vec![]],
        [vec![address.clone(); 3], vec![], vec![]],
        [vec![address], vec![], vec![mail, text]],
    ];
    let reply = |sections| {
        let mut reply = asked();
        reply.metadata.message_type = MessageType::Response;
        [reply.answers, reply.authorities, reply.additionals] = sections;
        reply.set_edns(Edns::new());
        reply.to_vec().unwrap()
    };
    sections.map(reply).into()
}

fn check(input: &[u8]) -> bool {
    let asked = asked().to_vec().unwrap();
    let mut query = Query::parse(&asked).unwrap();
    (query.id, query.rotates) = (1, true);
    let request = Request::new(&query.key(&hash_seed()));
    let Ok(Response::Answer(mut answer)) = request.read(input) else {
        return false;
    };
    let as_sent = answer.decoded(query.name());
    answer.compress(query.name());
    assert_eq!(
        answer.decoded(query.name()),
        as_sent,
        "compression changes a record"
    );
    let ttl = answer.cap_ttls(query.kind, CAPS);
    let records = answer.decoded(query.name());
    let counted: usize = answer.summary.counts.map(usize::from).iter().sum();
    assert_eq!(records.len(), counted);
    assert!(
        records
            .iter()
            .all(|r| (ttl..=CAPS.positive).contains(&r.ttl))
    );

    for (transport, limit) in [(Transport::Udp, MIN_UDP_LIMIT), (Transport::Tcp, u16::MAX)] {
        let mut reply = Vec::new();
        query.reply(&answer, Ttls::Aged(1), transport, &mut reply);
        assert!(reply.len() <= limit.into());
        request.read(&reply).expect("a client's reply parses");
    }
    if ttl > 0 && Answer::fits_udp(query.kind, answer.sections.len()) {
        let (status, words) = answer.linked(query.kind, ttl);
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_ne_bytes()).collect();
        let back = Answer::unlinked(status.into(), &bytes[..answer.sections.len()], ttl);
        assert_eq!(back, answer, "the table's form loses something");
    }
    true
}
