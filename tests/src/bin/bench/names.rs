//! The names that every scenario asks for, and the loop that warms a cache. Each name has an address
//! of its own, so that a reply can be checked by itself.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hickory_proto::rr::RData;
use lab::{Answer, Client, Query, Record, Reply, Request, ResponseCode, Upstream, flag};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

pub const NAMES: u32 = 10_000;
/// Longer than any measurement.
pub const TTL: u32 = 3600;
/// Queries in flight while warming: few enough for any server's default limits, and their replies fit a
/// default socket buffer even at a page each.
const WARMING_WINDOW: usize = 32;
const WARMING_SILENCE: Duration = Duration::from_secs(1);
const MOST_SILENCES: u32 = 15;

#[derive(Debug, Clone, Copy)]
pub struct Name(pub u32);

impl Name {
    pub fn parse(text: &str) -> Option<Self> {
        // Knot Resolver varies the letter case of what it asks.
        let text = text.to_ascii_lowercase();
        let (label, _) = text.strip_prefix("host")?.split_once('.')?;
        label.parse().ok().map(Self)
    }

    /// Of one length for the first million, with the low bits of the number as its ID.
    pub fn query(self) -> Query {
        Query::a(&format!("host{:06}.example.com", self.0)).id(self.0 as u16)
    }

    fn address(self) -> Ipv4Addr {
        Ipv4Addr::from_bits(Ipv4Addr::new(198, 0, 0, 0).to_bits() + self.0)
    }
}

/// The queries to warm a cache with, and the same to measure with. Asked in the order they were
/// stored in, entries would be read from consecutive memory.
pub fn in_order_and_shuffled(count: u32) -> (Vec<Query>, Vec<Query>) {
    let in_order: Vec<_> = (0..count).map(|number| Name(number).query()).collect();
    let mut shuffled = in_order.clone();
    shuffled.shuffle(&mut StdRng::seed_from_u64(0));
    (in_order, shuffled)
}

/// Health checks do not count.
pub fn fetches(upstream: &Upstream) -> usize {
    let seen = upstream.seen();
    seen.iter().filter_map(|r| Name::parse(&r.name())).count()
}

/// Other names, such as those of health checks, get one fixed address.
pub fn answer_to(query: &Query) -> Answer {
    match Name::parse(&query.name) {
        Some(name) => Answer::new([Record::address(TTL, name.address())]),
        None => Answer::a(TTL),
    }
}

/// The upstream's script.
pub fn answer(request: &Request) {
    request.reply(&answer_to(&request.query));
}

/// Fails unless `reply` has the ID and the address that go with its name.
pub fn check_answer(reply: &Reply) -> Result<()> {
    let question = reply.message.queries.first().context("no question")?;
    let name = Name::parse(&question.name.to_ascii()).context("a reply for another name")?;
    let right = matches!(&reply.message.answers[..], [record]
        if record.name == question.name && record.data == RData::A(name.address().into()) && record.ttl <= TTL);
    let is_whole =
        reply.has(flag::QR) && reply.code() == ResponseCode::NoError && !reply.has(flag::TC);
    ensure!(
        right && is_whole && reply.id() == name.0 as u16,
        "a wrong answer:\n{}",
        reply.message
    );
    Ok(())
}

/// Asks each query, to fill a cache. As a stub resolver would, it asks again after a silence, since a
/// server may drop a miss.
pub fn warm(
    client: &Client,
    queries: &[Query],
    check: impl Fn(&Reply) -> Result<()>,
) -> Result<()> {
    let (mut unsent, mut in_flight, mut silences) = (queries.iter(), Vec::new(), 0);
    loop {
        lab::interrupt::check()?;
        for query in unsent.by_ref().take(WARMING_WINDOW - in_flight.len()) {
            client.send(query)?;
            in_flight.push(query);
        }
        let Some(oldest) = in_flight.first() else {
            return Ok(());
        };
        let Some(reply) = client.receive_within(WARMING_SILENCE)? else {
            silences += 1;
            ensure!(
                silences < MOST_SILENCES,
                "cannot warm the cache: no reply came for {} {}",
                oldest.name,
                oldest.kind
            );
            in_flight.iter().try_for_each(|query| client.send(query))?;
            continue;
        };
        check(&reply)?;
        let is_answered = |query: &&Query| {
            query.id == reply.id() && reply.bytes[12..].starts_with(&query.question())
        };
        if let Some(answered) = in_flight.iter().position(is_answered) {
            in_flight.remove(answered);
            silences = 0;
        }
    }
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
