//! One suite over a miss, a daemon hit and a kernel hit, over each transport and in both IP families.

use std::net::Ipv6Addr;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::Result;
use hickory_proto::{op::Message, rr::rdata::opt::EdnsCode};
use lab::{
    Answer, Family, Launch, Link, Opt, Query, Record, RecordType, Reply, Request, ResponseCode,
    flag, pad_frames, wire_name,
};

use crate::encrypted::{Keys, Over};
use crate::site::{Site, Way, answer_of_size, native, on_sockets, tc, with_xdp};

macro_rules! suite {
    ($($behaviour:ident),+ $(,)?) => {$(
        mod $behaviour {
            use super::*;

            #[test]
            fn on_a_miss() -> Result<()> {
                Subject::new(Way::Miss, native).and_then(|s| $behaviour(&s))
            }

            #[test]
            fn on_a_daemon_hit() -> Result<()> {
                Subject::new(Way::DaemonHit, on_sockets).and_then(|s| $behaviour(&s))
            }

            #[test]
            fn on_a_native_kernel_hit() -> Result<()> {
                Subject::new(Way::KernelHit, native).and_then(|s| $behaviour(&s))
            }

            #[test]
            fn on_a_generic_kernel_hit() -> Result<()> {
                Subject::new(Way::KernelHit, generic).and_then(|s| $behaviour(&s))
            }

            #[test]
            fn on_a_tc_kernel_hit() -> Result<()> {
                Subject::new(Way::KernelHit, tc).and_then(|s| $behaviour(&s))
            }

            #[test]
            fn on_a_kernel_hit_behind_a_load_balancer() -> Result<()> {
                let subject = Subject::new(Way::KernelHit, behind_a_balancer)?;
                $behaviour(&Subject { carrier: Carrier::ProxiedUdp, ..subject })
            }

            #[test]
            fn over_tcp() -> Result<()> {
                let subject = Subject::new(Way::DaemonHit, on_sockets)?;
                $behaviour(&Subject { carrier: Carrier::Tcp, ..subject })
            }

            #[test]
            fn over_tls_https_and_quic() -> Result<()> {
                let keys = Keys::new()?;
                let mut subject = Subject::new(Way::Miss, |launch, link| keys.listen(on_sockets(launch, link), link))?;
                for (over, way) in Over::ALL.into_iter().flat_map(|over| [(over, Way::Miss), (over, Way::DaemonHit)]) {
                    (subject.carrier, subject.way) = (Carrier::Encrypted(keys.clone(), over), way);
                    $behaviour(&subject)?;
                }
                Ok(())
            }
        }
    )+};
}

suite!(
    record_data_of_any_type_is_unaltered,
    chains_and_all_sections_are_kept,
    negative_answers_keep_their_soa,
    replies_up_to_the_size_limit_are_whole,
    names_of_any_length_and_case_are_echoed,
    the_header_is_shaped_for_the_client,
    edns_is_not_carried_across_the_hop,
);

fn generic(launch: Launch, link: &Link) -> Launch {
    with_xdp(launch, link, "generic")
}

fn behind_a_balancer(launch: Launch, link: &Link) -> Launch {
    native(launch, link).set(
        "proxy-protocol.from",
        format!("{},{}", link.client.v4, link.client.address(Family::V6)),
    )
}

enum Carrier {
    Udp,
    ProxiedUdp,
    Tcp,
    Encrypted(Keys, Over),
}

struct Subject {
    carrier: Carrier,
    site: Site,
    way: Way,
    next_answer: Arc<Mutex<Answer>>,
}

impl Subject {
    fn new(way: Way, shape: impl FnOnce(Launch, &Link) -> Launch) -> Result<Self> {
        let next_answer = Arc::new(Mutex::new(Answer::default()));
        let answer = next_answer.clone();
        let site = Site::new(move |r: &Request| r.reply(&answer.lock().unwrap()), shape)?;
        Ok(Self {
            carrier: Carrier::Udp,
            site,
            way,
            next_answer,
        })
    }

    /// Has `query` served in this subject's way, starting from an empty cache.
    fn serve(&self, family: Family, query: &Query) -> Result<Reply> {
        self.site.cli("cache flush --all")?;
        if self.way != Way::Miss {
            // The first client shares only the cache key with the second.
            let mut first = Query::new(&query.name.to_ascii_lowercase(), query.kind)
                .with(query.flags & flag::CD)
                .edns(4096);
            if query.opt.as_ref().is_some_and(|o| o.flags & Opt::DO != 0) {
                first = first.dnssec_ok();
            }
            let mut client = self.site.tcp(Family::V4)?;
            if matches!(self.carrier, Carrier::ProxiedUdp) {
                client = client.speaking_for("192.168.0.1:1000".parse()?)?;
            }
            self.site.trace(&client, &first)?;
        }
        let client = match &self.carrier {
            Carrier::Udp => self.site.udp(family)?,
            Carrier::ProxiedUdp => self
                .site
                .udp(family)?
                .speaking_for("[fd00::2]:1000".parse()?)?,
            Carrier::Tcp => self.site.tcp(family)?,
            Carrier::Encrypted(keys, over) => keys.client(&self.site, *over, family)?,
        };
        let (way, reply) = self.site.trace(&client, query)?;
        assert_eq!(way, self.way, "{family:?} {query:?}");
        Ok(reply)
    }

    /// When the upstream says `given`, the client gets the bytes of `expected`, aged.
    fn turns(&self, mut query: Query, given: &Answer, expected: &Answer) -> Result<()> {
        let mut expected = expected.clone();
        if let Carrier::Encrypted(_, over) = self.carrier {
            query.id *= u16::from(over != Over::Quic);
            let edns = Message::from_vec(&query.bytes())?.edns;
            if edns
                .is_some_and(|edns| over == Over::Quic || edns.option(EdnsCode::Padding).is_some())
            {
                let len = expected.to(&query).len() + 4;
                expected = expected.option(12, &vec![0; len.next_multiple_of(468) - len]);
            }
        }
        *self.next_answer.lock().unwrap() = given.clone();
        for family in Family::BOTH {
            let start = Instant::now();
            let reply = self.serve(family, &query)?;
            let oldest = start.elapsed().as_secs() as u32 + 1;
            assert!(
                (0..=oldest).any(|age| reply.bytes == expected.aged(age).to(&query)),
                "{family:?} {query:?}\n     got {:02x?}\nexpected {:02x?}",
                reply.bytes,
                expected.to(&query),
            );
        }
        Ok(())
    }

    fn relays(&self, query: Query, answer: &Answer) -> Result<()> {
        self.turns(query, answer, answer)
    }
}

/// An RRSIG over `covered` (RFC 4034 §3.1). Its original-TTL field must not be counted down.
fn signature(covered: RecordType) -> Record {
    let times = [300u32, 2_000_000_000, 1_700_000_000].map(u32::to_be_bytes);
    let mut data = [u16::from(covered).to_be_bytes(), [13, 2]].concat();
    data.extend(times.concat());
    data.extend([0x12, 0x34]);
    data.extend(wire_name("test"));
    data.extend([0xa5; 64]);
    Record::new(RecordType::RRSIG, 300, data)
}

fn record_data_of_any_type_is_unaltered(subject: &Subject) -> Result<()> {
    let target = wire_name("MiXed.Example");
    for (kind, data) in [
        (RecordType::A, vec![192, 0, 2, 7]),
        (RecordType::AAAA, Ipv6Addr::LOCALHOST.octets().to_vec()),
        (RecordType::MX, b"\0\x0a\x04Mail\xc0\x0c".to_vec()),
        (RecordType::TXT, b"\x03\0\xff\"\0\x02\xc0\x0c".to_vec()),
        (RecordType::SRV, [&[0, 1, 0, 2, 1, 187], &*target].concat()),
        (RecordType::HTTPS, b"\0\x01\0\0\x01\0\x03\x02h2".to_vec()),
        (RecordType::Unknown(65280), vec![0xc0, 0x0c, 0xff]),
    ] {
        let answer = Answer::new([Record::new(kind, 300, data)]);
        subject.relays(Query::new("any.test", kind), &answer)?;
    }
    let signed = Answer::new([
        Record::address(300, [192, 0, 2, 7]),
        signature(RecordType::A),
    ]);
    subject.relays(Query::a("signed.test").dnssec_ok(), &signed)
}

fn chains_and_all_sections_are_kept(subject: &Subject) -> Result<()> {
    let answer = Answer::new([
        Record::cname(3600, "b.test"),
        Record::cname(120, "c.test").owner("b.test"),
        Record::address(600, [192, 0, 2, 9]).owner("c.test"),
    ])
    .authority(Record::new(RecordType::NS, 7200, wire_name("ns.test")).owner("test"))
    .additional(Record::address(900, [192, 0, 2, 53]).owner("ns.test"));
    subject.relays(Query::a("a.test"), &answer)?;
    subject.relays(Query::a("a.test").edns(1232), &answer)
}

fn negative_answers_keep_their_soa(subject: &Subject) -> Result<()> {
    for code in [ResponseCode::NXDomain, ResponseCode::NoError] {
        let answer = Answer::empty(code).authority(Record::soa(300, 300));
        subject.relays(Query::a("none.test"), &answer)?;
    }
    let nsec = [wire_name("z.test"), vec![0, 1, 0x40]].concat();
    let proven = Answer::empty(ResponseCode::NXDomain)
        .authority(Record::soa(300, 300))
        .authority(Record::new(RecordType::NSEC, 300, nsec).owner("a.test"))
        .authority(signature(RecordType::NSEC).owner("a.test"));
    subject.relays(Query::a("none.test").dnssec_ok().padded(64), &proven)
}

fn replies_up_to_the_size_limit_are_whole(subject: &Subject) -> Result<()> {
    let set = Answer::new((0..74).map(|host| Record::address(300, [192, 0, 2, host])));
    let _padding = pad_frames(&subject.site.link.client)?;
    // With this ID the addresses keep their order.
    subject.relays(Query::a("set.test").edns(1232).id(0), &set)?;
    let plain = Query::new("big.test", RecordType::TXT);
    let edns = plain.clone().edns(1232);
    for (query, size) in [(&plain, 511), (&plain, 512), (&edns, 1231), (&edns, 1232)] {
        subject.relays(query.clone(), &answer_of_size(query, size))?;
    }
    Ok(())
}

fn names_of_any_length_and_case_are_echoed(subject: &Subject) -> Result<()> {
    let longest = [
        "aB".repeat(31) + "c",
        "D".repeat(63),
        "e".repeat(63),
        "F".repeat(61),
    ]
    .join(".");
    assert_eq!(wire_name(&longest).len(), 255);
    for name in ["", "X", "wWw.ExAmPlE.tEsT", "@[`{-_*É.test", &longest] {
        subject.relays(Query::a(name).cookie(), &Answer::a(300))?;
    }
    Ok(())
}

fn the_header_is_shaped_for_the_client(subject: &Subject) -> Result<()> {
    let (plain, query) = (Answer::a(300), Query::a("flags.test"));
    let authentic = plain.clone().with(flag::AD);
    subject.turns(query.clone(), &plain.clone().with(flag::AA), &plain)?;
    subject.relays(query.clone().without(flag::RD), &plain)?;
    subject.relays(query.clone().with(flag::CD), &plain)?;
    subject.relays(query.clone().with(flag::AD), &plain)?;
    // RFC 6840 §5.8: AD goes only to a client that set AD or DO.
    subject.turns(query.clone(), &authentic, &plain)?;
    subject.turns(query.clone().edns(1232), &authentic, &plain)?;
    subject.relays(query.clone().with(flag::AD), &authentic)?;
    subject.relays(query.dnssec_ok(), &authentic)
}

fn edns_is_not_carried_across_the_hop(subject: &Subject) -> Result<()> {
    let (plain, query) = (Answer::a(300), Query::a("hop.test"));
    let given = plain.clone().option(3, b"nsid").option(65001, b"private");
    let subnet = [0, 1, 24, 0, 198, 51, 100];
    for query in [
        query.clone(),
        query.clone().edns(4096),
        query.clone().cookie(),
        query.clone().cookie().option(8, &subnet).padded(90),
        // RFC 8906 §8.2.3 and §8.2.4: unknown options and flags are ignored, not echoed.
        query.option(100, &[]).opt(|opt| opt.flags = 0x0040),
    ] {
        subject.turns(query, &given, &plain)?;
    }
    for request in subject.site.upstream.seen() {
        assert!(request.message.metadata.authentic_data);
        let edns = request.message.edns.expect("a fetch uses EDNS");
        assert_eq!((edns.options().options.len(), edns.flags().z), (0, 0));
    }
    Ok(())
}
