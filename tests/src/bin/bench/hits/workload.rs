//! What a hit benchmark asks, and what the right answers are.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lab::{Answer, Client, Family, Query, Record, Reply, flag, interrupt};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

/// Longer than any measurement.
pub const TTL: u32 = 3600;
/// Queries in flight while warming: their replies fit a default socket buffer even at a page each.
const WARMING_WINDOW: usize = 40;
const WARMING_SILENCE: Duration = Duration::from_secs(1);
const MOST_SILENCES: u32 = 15;

pub struct Workload {
    /// Each query once, in another order than the stream's: entries that are asked for in the order
    /// they were stored in would be read from consecutive memory.
    pub distinct: Vec<Query>,
    pub stream: Vec<(Family, Query)>,
    /// The upstream's answer, which follows from the question alone.
    pub answer: fn(&Query) -> Answer,
    /// Whether caches are sized for it, and not left as usual.
    pub fitted: bool,
}

/// The same in every run, and for either letter case.
pub fn digest(name: &str, salt: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    (name.to_ascii_lowercase(), salt).hash(&mut hasher);
    hasher.finish()
}

/// The ID follows from the name, so that a reply can be checked by itself.
pub fn identified(query: Query) -> Query {
    let id = digest(&query.name, "id") as u16;
    query.id(id)
}

/// The reply as a real upstream would send it (RFC 1035 §4.1.4).
pub fn compressed(answer: &Answer, query: &Query) -> Result<Vec<u8>> {
    Ok(Reply::parse(answer.to(query))?.message.to_vec()?)
}

impl Workload {
    /// Names of one length, each with an address of its own, and all asked equally often.
    pub fn uniform(names: u32) -> Self {
        let query = |number| identified(Query::a(&format!("host{number:06}.example.com")));
        let distinct: Vec<_> = (0..names).map(query).collect();
        let mut stream: Vec<_> = distinct.iter().map(|q| (Family::V4, q.clone())).collect();
        stream.shuffle(&mut StdRng::seed_from_u64(0));
        Self {
            distinct,
            stream,
            fitted: false,
            answer: |query| {
                let address = Ipv4Addr::from_bits(digest(&query.name, "address") as u32);
                Answer::new([Record::address(TTL, address)])
            },
        }
    }

    /// Queries that differ only in their cookie's value are warmed once.
    pub fn of_stream(stream: Vec<(Family, Query)>, answer: fn(&Query) -> Answer) -> Self {
        let mut seen = HashSet::new();
        let queries = stream.iter().rev().map(|(_, query)| query);
        let edns = |query: &Query| query.opt.as_ref().map(|opt| opt.options.len());
        let is_new = |query: &&Query| seen.insert((query.question(), edns(query)));
        let mut distinct: Vec<_> = queries.filter(is_new).cloned().collect();
        // The forms of a question share an ID, so one in flight beside another would be dropped as
        // a retransmission.
        distinct.sort_by_key(edns);
        Self {
            distinct,
            stream,
            fitted: false,
            answer,
        }
    }

    /// Fails unless `reply` has the upstream's code and answer records, in any order.
    pub fn check_answer(&self, reply: &Reply) -> Result<()> {
        let query = question_of(reply)?;
        let due = Reply::parse((self.answer)(&query).to(&query))?;
        let (due_records, records) = (&due.message.answers, &reply.message.answers);
        let right = reply.code() == due.code()
            && !reply.has(flag::TC)
            && records.len() == due_records.len()
            && due_records.iter().all(|due| {
                (records.iter()).any(|r| r.name == due.name && r.data == due.data && r.ttl <= TTL)
            });
        ensure!(right, "a wrong answer:\n{}", reply.message);
        Ok(())
    }

    /// Asks each distinct query, to fill a cache. As a stub resolver would, it asks again after a
    /// silence, since a server may drop a miss.
    pub fn warm(&self, client: &Client, check: impl Fn(&Reply) -> Result<()>) -> Result<()> {
        let (mut unsent, mut in_flight) = (self.distinct.iter(), Vec::new());
        let mut silences = 0;
        loop {
            interrupt::check()?;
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
            let asked = question_of(&reply)?;
            let is_asked = |query: &&Query| query.kind == asked.kind && query.name == asked.name;
            if let Some(answered) = in_flight.iter().position(is_asked) {
                in_flight.remove(answered);
                silences = 0;
            }
        }
    }
}

/// Fails unless `reply` is a response with the ID that goes with its name.
pub fn question_of(reply: &Reply) -> Result<Query> {
    let question = reply.message.queries.first().context("no question")?;
    let name = question.name.to_ascii();
    let query = identified(Query::new(name.trim_end_matches('.'), question.query_type));
    ensure!(
        reply.has(flag::QR) && reply.id() == query.id,
        "a reply does not match its query:\n{}",
        reply.message
    );
    Ok(query)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_names_own_answer_and_id_pass_the_check() {
        let workload = Workload::uniform(2);
        let [one, other] = [0, 1].map(|index| &workload.distinct[index]);
        let passes = |answer_of, query: &Query| {
            let reply = Reply::parse((workload.answer)(answer_of).to(query)).unwrap();
            workload.check_answer(&reply).is_ok()
        };
        assert!(passes(one, one));
        assert!(!passes(other, one));
        assert!(!passes(one, &one.clone().id(other.id)));
    }
}
