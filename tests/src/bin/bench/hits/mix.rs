//! A model of the queries that stub resolvers send, and of their answers. The weights are
//! estimates, in percent; docs/benchmark-method.md lists them.

use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use lab::{Answer, Family, Query, Record, RecordType, ResponseCode};
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::workload::{TTL, Workload, compressed, digest, identified};

const NAMES: u32 = 10_000;
/// Enough that nearly every name is drawn.
const DRAWS: usize = 250_000;
/// A reply that is longer than its query by more than this may not fit a veth's buffer.
pub const LARGE_GROWTH: usize = 192;
/// The zone of CNAME targets. Most peers ask for those themselves.
const CDN: &str = "cdn-edge.net";

type Weights<T> = &'static [(u64, T)];

const TYPES: Weights<RecordType> = &[
    (58, RecordType::A),
    (28, RecordType::AAAA),
    (12, RecordType::HTTPS),
    (1, RecordType::MX),
    (1, RecordType::TXT),
];
const FAMILIES: Weights<Family> = &[(75, Family::V4), (25, Family::V6)];
const EDNS: Weights<fn(Query) -> Query> = &[
    (50, |query| query),
    (35, |query| query.edns(1232)),
    (15, |query| query.edns(1232).cookie()),
];
const SUBDOMAINS: Weights<u64> = &[(10, 0), (55, 1), (22, 2), (9, 3), (4, 4)];
const SUBDOMAIN_BYTES: Weights<u64> = &[(35, 3), (25, 5), (20, 8), (12, 12), (6, 18), (2, 32)];
const DOMAIN_BYTES: Weights<u64> = &[(20, 5), (30, 7), (25, 9), (15, 12), (10, 16)];
const ENDINGS: Weights<&str> = &[
    (62, "com"),
    (20, "net"),
    (8, "org"),
    (6, "io"),
    (4, "co.uk"),
];
const ALIASES: Weights<u64> = &[(55, 0), (27, 1), (12, 2), (6, 3)];
const ADDRESSES: Weights<u64> = &[(55, 1), (22, 2), (17, 4), (3, 6), (3, 8)];
const TEXT_BYTES: Weights<u64> = &[(50, 60), (30, 150), (20, 300)];
const MISSING_PERCENT: u64 = 6;
const WITH_AAAA_PERCENT: u64 = 45;
const WITH_HTTPS_PERCENT: u64 = 25;

fn pick<T: Copy>(weights: Weights<T>, random: u64) -> T {
    let mut sum = 0;
    let chosen = weights.iter().find(|(weight, _)| {
        sum += weight;
        random % 100 < sum
    });
    chosen.unwrap_or(&weights[0]).1
}

pub fn workload() -> Result<Workload> {
    let mut random = StdRng::seed_from_u64(0);
    let names: Vec<_> = (0..NAMES).map(|_| name(&mut random)).collect();
    let zipf = WeightedIndex::new((1..=NAMES).map(|rank| 1.0 / f64::from(rank)))?;
    let draw = |_| {
        let name = &names[zipf.sample(&mut random)];
        let query = identified(Query::new(name, pick(TYPES, random.next_u64())));
        let query = pick(EDNS, random.next_u64())(query);
        (pick(FAMILIES, random.next_u64()), query)
    };
    Ok(Workload::of_stream((0..DRAWS).map(draw).collect(), answer))
}

/// What came of the weights, since the few most popular names move the figures.
pub fn describe(workload: &Workload) -> Result<String> {
    const ONE_IN: usize = 10;
    let (mut count, mut names, mut replies, mut large) = (0.0, 0, 0, 0);
    for (_, query) in workload.stream.iter().step_by(ONE_IN) {
        let reply = compressed(&answer(query), query)?.len();
        count += 1.0;
        names += query.name.len();
        replies += reply;
        large += u32::from(reply > query.bytes().len() + LARGE_GROWTH);
    }
    Ok(format!(
        "The mix has {} distinct queries. The mean name has {:.0} characters and the mean reply \
         {:.0} bytes. {:.1}% of replies outgrow their query by over {LARGE_GROWTH} bytes, which is \
         all that a veth is sure to have room for.",
        workload.distinct.len(),
        names as f64 / count,
        replies as f64 / count,
        1e2 * f64::from(large) / count,
    ))
}

fn name(random: &mut StdRng) -> String {
    let subdomains = (0..pick(SUBDOMAINS, random.next_u64())).map(|_| SUBDOMAIN_BYTES);
    let mut name = String::new();
    for lengths in subdomains.chain([DOMAIN_BYTES]) {
        let length = pick(lengths, random.next_u64()) + random.next_u64() % 2;
        name.extend((0..length).map(|_| char::from(b'a' + (random.next_u64() % 26) as u8)));
        name.push('.');
    }
    name + pick(ENDINGS, random.next_u64())
}

/// A target's first label says how many aliases still follow it.
fn target_of(name: &str) -> Option<String> {
    let left = match name.ends_with(CDN) {
        true => name.get(1..2)?.parse().ok()?,
        false => pick(ALIASES, digest(name, "aliases")),
    };
    let (left, id) = (left.checked_sub(1)?, digest(name, "target"));
    Some(format!("e{left}-{:010x}.g{}.{CDN}", id >> 24, id % 100))
}

fn answer(query: &Query) -> Answer {
    let mut name = query.name.to_ascii_lowercase();
    let soa = |name: &str| {
        let zone = name.rmatch_indices('.').nth(1).map_or(0, |(at, _)| at + 1);
        Record::soa(TTL, TTL).owner(&name[zone..])
    };
    if !name.ends_with(CDN) && digest(&name, "exists") % 100 < MISSING_PERCENT {
        return Answer::empty(ResponseCode::NXDomain).authority(soa(&name));
    }
    let mut records = Vec::new();
    while let Some(target) = target_of(&name) {
        records.push(Record::cname(TTL, &target).owner(&name));
        name = target;
    }
    let data = data(&name, query.kind);
    if data.is_empty() {
        return Answer::new(records).authority(soa(&name));
    }
    records.extend(data.into_iter().map(|record| record.owner(&name)));
    Answer::new(records)
}

fn data(name: &str, kind: RecordType) -> Vec<Record> {
    let has = |what, percent| digest(name, what) % 100 < percent;
    let first = digest(name, "address");
    let addresses = (0..pick(ADDRESSES, digest(name, "count"))).map(|index| first ^ index);
    match kind {
        RecordType::A => addresses
            .map(|bits| Record::address(TTL, Ipv4Addr::from_bits(bits as u32)))
            .collect(),
        RecordType::AAAA if has("aaaa", WITH_AAAA_PERCENT) => addresses
            .map(|bits| Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(bits)))
            .map(|address| Record::address(TTL, address))
            .collect(),
        RecordType::HTTPS if has("https", WITH_HTTPS_PERCENT) => {
            // RFC 9460 §2.2: priority 1, this name, alpn=h3,h2 and one ipv4hint.
            let fixed = b"\0\x01\0\0\x01\0\x06\x02h3\x02h2\0\x04\0\x04";
            let data = [&fixed[..], &(first as u32).to_be_bytes()].concat();
            vec![Record::new(kind, TTL, data)]
        }
        RecordType::MX => {
            let host = lab::wire_name(&format!("e0-mail.{CDN}"));
            vec![Record::new(kind, TTL, [&[0, 10], &host[..]].concat())]
        }
        RecordType::TXT => {
            let length = pick(TEXT_BYTES, digest(name, "text")) as usize;
            let text: Vec<_> = name.bytes().cycle().take(length).collect();
            vec![Record::txt(TTL, &text)]
        }
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use lab::Reply;

    use super::*;

    /// Peers that follow aliases themselves must end with the same records as those that do not.
    #[test]
    fn a_target_has_the_same_records_by_itself_as_behind_its_alias() {
        let records = |name: &str| {
            let query = Query::a(name);
            let reply = Reply::parse(answer(&query).to(&query)).unwrap();
            reply.message.answers
        };
        let mut random = StdRng::seed_from_u64(1);
        let names = (0..200).map(|_| name(&mut random));
        let aliases: Vec<_> = names
            .filter_map(|name| Some((records(&name), target_of(&name)?)))
            .filter(|(records, _)| !records.is_empty())
            .collect();
        assert!(aliases.len() > 50);
        for (chain, target) in aliases {
            assert_eq!(chain[1..], records(&target));
        }
    }
}
