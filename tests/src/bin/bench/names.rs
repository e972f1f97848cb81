//! Numbered names, each with an address of its own, so that a reply can be checked by itself.

use std::net::Ipv4Addr;

use anyhow::{Context, Result, ensure};
use hickory_proto::rr::RData;
use lab::{Answer, Client, Query, Record, Reply, Request, ResponseCode, Upstream, flag};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

const NAMES: u16 = 10_000;
/// Longer than any measurement.
const TTL: u32 = 3600;
/// Queries in flight while warming: few enough for any server's default limits.
const WARMING_WINDOW: usize = 32;

#[derive(Debug, Clone, Copy)]
pub struct Name(pub u16);

impl Name {
    pub fn parse(text: &str) -> Option<Self> {
        let (label, _) = text.strip_prefix("host")?.split_once('.')?;
        label.parse().ok().map(Self)
    }

    /// Of one length for every name, with the number as its ID.
    pub fn query(self) -> Query {
        Query::a(&format!("host{:05}.example.com", self.0)).id(self.0)
    }

    /// In the range for benchmarks (RFC 2544, appendix C.2.2).
    fn address(self) -> Ipv4Addr {
        let [high, low] = self.0.to_be_bytes();
        Ipv4Addr::new(198, 18, high, low)
    }
}

/// The queries to warm a cache with, and the same to measure with. Asked in the order they were
/// stored in, entries would be read from consecutive memory.
pub fn in_order_and_shuffled() -> (Vec<Query>, Vec<Query>) {
    let in_order: Vec<_> = (0..NAMES).map(|number| Name(number).query()).collect();
    let mut shuffled = in_order.clone();
    shuffled.shuffle(&mut StdRng::seed_from_u64(0));
    (in_order, shuffled)
}

/// Health checks do not count.
pub fn fetches(upstream: &Upstream) -> usize {
    let seen = upstream.seen();
    seen.iter().filter_map(|r| Name::parse(&r.name())).count()
}

/// The upstream's script. Other names, such as those of health checks, get one fixed address.
pub fn answer(request: &Request) {
    request.reply(&match Name::parse(&request.name()) {
        Some(name) => Answer::new([Record::address(TTL, name.address())]),
        None => Answer::a(TTL),
    });
}

/// Fails unless `reply` is a response to the query with its ID.
pub fn check_question(reply: &Reply) -> Result<()> {
    const HEADER_BYTES: usize = 12;
    let question = Name(reply.id()).query().question();
    ensure!(
        reply.has(flag::QR) && reply.bytes[HEADER_BYTES..].starts_with(&question),
        "a reply does not match its query:\n{}",
        reply.message
    );
    Ok(())
}

/// Fails unless `reply` also holds the upstream's answer to that query.
pub fn check_answer(reply: &Reply) -> Result<()> {
    check_question(reply)?;
    let question = reply.message.queries.first().context("no question")?;
    let address = RData::A(Name(reply.id()).address().into());
    let right = matches!(&reply.message.answers[..], [record]
        if record.name == *question.name() && record.data == address && record.ttl <= TTL);
    ensure!(
        right && reply.code() == ResponseCode::NoError && !reply.has(flag::TC),
        "a wrong answer:\n{}",
        reply.message
    );
    Ok(())
}

/// Asks each query once, to fill a cache.
pub fn warm(client: &Client, queries: &[Query], check: fn(&Reply) -> Result<()>) -> Result<()> {
    queries.chunks(WARMING_WINDOW).try_for_each(|window| {
        lab::interrupt::check()?;
        window.iter().try_for_each(|query| client.send(query))?;
        window.iter().try_for_each(|_| check(&client.receive()?))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply(query: &Query, address_of: Name) -> Reply {
        let answer = Answer::new([Record::address(TTL, address_of.address())]);
        Reply::parse(answer.to(query)).unwrap()
    }

    #[test]
    fn only_a_names_own_answer_passes_the_check() {
        let query = Name(7).query();
        assert!(check_answer(&reply(&query, Name(7))).is_ok());
        assert!(check_answer(&reply(&query, Name(8))).is_err());
        assert!(check_answer(&reply(&query.id(8), Name(8))).is_err());
    }
}
