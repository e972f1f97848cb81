//! What a hit benchmark asks, and what the right answers are.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::{Context, Result, ensure};
use lab::{Answer, Family, Query, Reply, flag};

pub use crate::names::TTL;
use crate::names::{self, Name};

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
    let id = Name::parse(&query.name).map_or(digest(&query.name, "id"), |name| name.0.into());
    query.id(id as u16)
}

/// The reply as a real upstream would send it (RFC 1035 §4.1.4).
pub fn compressed(answer: &Answer, query: &Query) -> Result<Vec<u8>> {
    Ok(Reply::parse(answer.to(query))?.message.to_vec()?)
}

impl Workload {
    /// Names of one length, each with an address of its own, and all asked equally often.
    pub fn uniform(count: u32) -> Self {
        let (distinct, shuffled) = names::in_order_and_shuffled(count);
        let stream = shuffled
            .into_iter()
            .map(|query| (Family::V4, query))
            .collect();
        Self {
            distinct,
            stream,
            fitted: false,
            answer: names::answer_to,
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
