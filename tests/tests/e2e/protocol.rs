//! Size limits, and queries that get no ordinary answer (RFC 8906). The answer to the plain form
//! of each is in the kernel table, so a careless match there would show.

use anyhow::Result;
use lab::{
    Answer, Client, Family, Query, RecordType, Reply, Request, ResponseCode, flag, wait_until,
    wire_name,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::site::{Site, Way, answer_of_size, answering, native};

fn query() -> Query {
    Query::a("cached.test")
}

fn warm_site() -> Result<(Site, [Client; 2])> {
    let site = Site::new(answering, native)?;
    site.way(&query())?;
    let clients = [site.udp(Family::V4)?, site.tcp(Family::V4)?];
    Ok((site, clients))
}

/// `message` with `record` added to the section whose count ends at byte `count_at`.
fn extended(mut message: Vec<u8>, count_at: usize, record: &[u8]) -> Vec<u8> {
    message[count_at] += 1;
    message.extend(record);
    message
}

const QDCOUNT: usize = 5;
const ARCOUNT: usize = 11;

fn expect_error(clients: &[Client], message: &[u8], code: ResponseCode) -> Result<Vec<Reply>> {
    let ask = |client: &Client| {
        client.send_bytes(message)?;
        let reply = client.receive()?;
        assert_eq!(u16::from(reply.code()), u16::from(code), "{message:02x?}");
        assert_eq!(reply.bytes[..2], message[..2]);
        assert_eq!(
            reply.bytes[2] & 0xf8,
            (message[2] | 0x80) & 0xf8,
            "QR and opcode"
        );
        assert!(reply.ttls().is_empty());
        Ok(reply)
    };
    clients.iter().map(ask).collect()
}

#[test]
fn a_reply_over_the_clients_limit_is_truncated() -> Result<()> {
    let sized = |size: usize| Query::new(&format!("{size}.test"), RecordType::TXT);
    let script = move |request: &Request| {
        let size = request.name().replace(".test", "").parse().expect("a size");
        request.reply(&answer_of_size(&sized(size), size));
    };
    let site = Site::new(script, native)?;
    // The sizes leave out the 11 bytes of the OPT record. RFC 6891 §6.2.3: below 512 means 512.
    for (query, truncated) in [
        (sized(512), false),
        (sized(513), true),
        (sized(501).edns(100), false),
        (sized(502).edns(100), true),
        (sized(789).edns(800), false),
        (sized(790).edns(800), true),
        (sized(1222).edns(4096), true),
    ] {
        for _ in ["miss", "hit"] {
            let reply = site.ask(&query)?;
            assert_eq!(reply.has(flag::TC), truncated, "{query:?}");
            if truncated {
                assert_eq!(reply.bytes, Answer::default().with(flag::TC).to(&query));
            }
        }
        let whole = site.tcp(Family::V4)?.ask(&query)?;
        assert_eq!((whole.has(flag::TC), whole.ttls().len()), (false, 1));
    }
    Ok(())
}

#[test]
fn a_later_edns_version_gets_badvers() -> Result<()> {
    let (site, clients) = warm_site()?;
    let later = query().option(100, &[]).opt(|opt| opt.version = 1);
    for reply in expect_error(&clients, &later.bytes(), ResponseCode::BADVERS)? {
        let edns = reply.message.edns.expect("an OPT record");
        assert_eq!(edns.version(), 0);
        assert!(edns.option(100.into()).is_none());
    }
    site.daemon.expect_queries("daemon", "unsupported", 2)
}

#[test]
fn other_opcodes_get_notimp() -> Result<()> {
    let (_site, clients) = warm_site()?;
    for opcode in [1, 2, 4, 15] {
        expect_error(
            &clients,
            &query().opcode(opcode).bytes(),
            ResponseCode::NotImp,
        )?;
    }
    // RFC 8906 §8.1.4 sends a bare header.
    let mut header = query().opcode(15).bytes()[..12].to_vec();
    header[QDCOUNT] = 0;
    expect_error(&clients, &header, ResponseCode::NotImp).map(drop)
}

#[test]
fn the_reserved_header_bit_is_ignored_and_not_echoed() -> Result<()> {
    let (_site, clients) = warm_site()?;
    for client in clients {
        let reply = client.ask(&query().with(flag::Z))?;
        assert_eq!((reply.ttls().len(), reply.has(flag::Z)), (1, false));
    }
    Ok(())
}

#[test]
fn malformed_queries_get_formerr() -> Result<()> {
    let (site, clients) = warm_site()?;
    let (plain, edns) = (query().bytes(), query().edns(1232).bytes());
    let messages = [
        extended(plain.clone(), QDCOUNT, &query().question()),
        extended(edns.clone(), ARCOUNT, &edns[plain.len()..]),
        extended(plain.clone(), ARCOUNT, &[]),
        plain[..plain.len() - 1].to_vec(),
        [&plain[..12], &[0xc0, 12, 0, 1, 0, 1]].concat(),
        Query::a(&"a.".repeat(128)).bytes(),
        query()
            .opt(|opt| opt.options = vec![0, 10, 0, 8, 1])
            .bytes(),
    ];
    for message in &messages {
        expect_error(&clients, message, ResponseCode::FormErr)?;
    }
    site.daemon
        .expect_queries("daemon", "malformed", 2 * messages.len() as u64)
}

#[test]
fn transfers_updates_and_signed_queries_are_refused() -> Result<()> {
    let (site, clients) = warm_site()?;
    for query in [
        Query::new("test", RecordType::AXFR),
        Query::new("test", RecordType::IXFR),
        Query::new("test", RecordType::SOA).opcode(5),
    ] {
        for reply in expect_error(&clients, &query.edns(1232).bytes(), ResponseCode::Refused)? {
            assert!(reply.extended_error().is_some());
        }
    }
    // RFC 8945 §4.2: algorithm, time, fudge, a MAC of 32 bytes, original ID, error, no other data.
    let data = [
        &*wire_name("hmac-sha256"),
        &[0; 8],
        &[0, 32],
        &[7; 32],
        &[0; 6],
    ]
    .concat();
    let fixed = [0, 250, 0, 255, 0, 0, 0, 0, 0, data.len() as u8];
    let tsig = [&*wire_name("key"), &fixed, &data].concat();
    expect_error(
        &clients,
        &extended(query().bytes(), ARCOUNT, &tsig),
        ResponseCode::Refused,
    )?;
    assert!(site.upstream.seen_for("test").is_empty());
    Ok(())
}

#[test]
fn a_response_or_a_stub_is_never_answered() -> Result<()> {
    let (site, [client, _]) = warm_site()?;
    client.send(&query().id(1).with(flag::QR))?;
    client.send_bytes(&Answer::a(300).to(&query().id(1)))?;
    client.send_bytes(&query().id(1).bytes()[..11])?;
    site.daemon.expect_queries("daemon", "malformed", 3)?;
    client.ask(&Query::a("next.test").id(2)).map(drop)
}

#[test]
fn damaged_queries_are_each_counted_once_and_harm_nothing() -> Result<()> {
    let script = |request: &Request| {
        if request.query.question() == query().question() {
            return answering(request);
        }
        // An empty reply made from the query itself matches whatever bytes the name holds.
        let mut echo = request.bytes.clone();
        echo[2] |= 0x80;
        request.reply_bytes(&echo);
    };
    let site = Site::new(script, native)?;
    site.way(&query())?;
    let mut random = StdRng::seed_from_u64(53);
    for burst in 1..=20 {
        let client = site.udp(Family::V4)?;
        for _ in 0..50 {
            let mut message = query().id(1).option(10, &[7; 8]).bytes();
            let at = random.random_range(0..message.len());
            match random.random_range(0..4) {
                0 => message.truncate(at),
                _ => message[at] = random.random(),
            }
            client.send_bytes(&message)?;
        }
        wait_until("the burst to be counted", || {
            Ok(site.daemon.metrics()?.all_queries() == 1 + 50 * burst)
        })?;
    }
    assert_eq!(site.way(&query())?, Way::KernelHit);
    Ok(())
}
