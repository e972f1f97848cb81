//! One thread's counts of queries, and its samples of them.

use std::sync::{
    Arc,
    atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
};

use resolver_common::{
    counters::{Outcome, RateLimit, SLOTS},
    filter::MAX_LISTS,
    key::KeyFields,
    time::Moment,
};

use super::{Client, Step, limits::FetchLimit};
use crate::{
    report::{Counts, Stats},
    wire::{Query, Transport},
};

/// As many as the kernel's ring holds.
const MAX_SAMPLES: usize = 3500;

/// A finished query, sampled for subscribers.
#[derive(Debug)]
pub struct Sample {
    pub at: Moment,
    pub client: Client,
    /// With the name in lower case.
    pub question: Option<(KeyFields, Box<[u8]>)>,
    pub outcome: Outcome,
    pub rcode: Option<u16>,
    pub in_kernel: bool,
}

/// Which queries are sampled. All threads share it, and write to it only while sampling is on.
#[derive(Debug, Default)]
pub struct SampleRate {
    /// One query in this many is sampled. Zero turns sampling off.
    pub every: AtomicU32,
    seen: AtomicU64,
}

#[derive(Debug, Default)]
pub struct Sampler {
    pub rate: Arc<SampleRate>,
    pub samples: Vec<Sample>,
    pub lost: u64,
}

impl Sampler {
    fn is_due(&mut self) -> bool {
        let every = self.rate.every.load(Relaxed);
        if every == 0 {
            return false;
        }
        let is_drawn = (self.rate.seen.fetch_add(1, Relaxed) + 1).is_multiple_of(every.into());
        let has_room = self.samples.len() < MAX_SAMPLES;
        self.lost += u64::from(is_drawn && !has_room);
        is_drawn && has_room
    }
}

#[derive(Debug, Default)]
pub struct QueryCounters {
    pub outcomes: [u64; SLOTS],
    /// By [`Transport`].
    pub transports: [u64; Transport::ALL.len()],
    /// By response code, up to BADVERS.
    pub responses: [u64; SLOTS + 1],
    pub sampler: Sampler,
    /// How often each [`FetchLimit`] ended a wait or a fetch.
    pub limited: [u64; FetchLimit::ALL.len()],
    /// Queries over each [`RateLimit`], in a dry run too.
    pub over_rate: [u64; RateLimit::ALL.len()],
    /// By [`ListIndex`](resolver_common::filter::ListIndex).
    pub blocked: Vec<u64>,
}

impl QueryCounters {
    pub fn new(rate: Arc<SampleRate>) -> Self {
        Self {
            sampler: Sampler {
                rate,
                ..Sampler::default()
            },
            blocked: vec![0; MAX_LISTS],
            ..Self::default()
        }
    }

    /// Counts a query's one outcome. Without `rcode`, it got no reply.
    pub fn end(
        &mut self,
        now: Moment,
        client: Client,
        query: Option<&Query<'_>>,
        outcome: Outcome,
        rcode: Option<u16>,
    ) -> Step {
        self.outcomes[outcome as usize] += 1;
        self.transports[client.transport as usize] += 1;
        if self.sampler.is_due() {
            let question =
                query.map(|query| (query.kind, query.name().0.to_ascii_lowercase().into()));
            self.sampler.samples.push(Sample {
                at: now,
                client,
                question,
                outcome,
                rcode,
                in_kernel: false,
            });
        }
        let Some(rcode) = rcode else {
            return Step::Dropped;
        };
        self.responses[usize::from(rcode).min(SLOTS)] += 1;
        Step::Replied
    }

    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        let labels = FetchLimit::ALL.map(|limit| limit.label().replace('-', "_"));
        stats.fetches.limited = labels.into_iter().zip(self.limited).collect();
        stats.transport_queries = Transport::ALL
            .map(Transport::label)
            .into_iter()
            .zip(self.transports)
            .collect();
        stats.queries.daemon = Counts::outcomes(&self.outcomes);
        stats.responses.daemon = Counts::rcodes(&self.responses);
        stats.over_rate.daemon = Counts::rate_limits(&self.over_rate);
        stats
    }
}
