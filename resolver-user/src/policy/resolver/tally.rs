//! The daemon's side of the counters.

use resolver_common::{
    counters::{Outcome, SLOTS},
    key::Kind,
    time::Moment,
};
use tracing::warn;

use super::{Client, Step};
use crate::{
    logging::Throttle,
    report::Counts,
    wire::{Key, Query},
};

/// A limit on fetches or on the clients that wait for them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FetchLimit {
    RecursiveClients,
    PerZone,
    PerServer,
}

impl FetchLimit {
    const ALL: [Self; 3] = [Self::RecursiveClients, Self::PerZone, Self::PerServer];

    /// The name of its setting.
    fn label(self) -> &'static str {
        match self {
            Self::RecursiveClients => "recursive-clients",
            Self::PerZone => "fetches-per-zone",
            Self::PerServer => "fetches-per-server",
        }
    }
}

/// As many as the kernel's ring holds.
const MAX_SAMPLES: usize = 3500;

/// A query that has ended, for those who watch.
#[derive(Debug)]
pub struct Sample {
    pub at: Moment,
    pub client: Client,
    /// With the name in lower case.
    pub question: Option<(Kind, Box<[u8]>)>,
    pub outcome: Outcome,
    pub rcode: Option<u16>,
    pub in_kernel: bool,
}

#[derive(Debug, Default)]
pub struct Sampler {
    /// One query in so many. Zero is none.
    pub every: u32,
    unsampled: u32,
    pub samples: Vec<Sample>,
    pub lost: u64,
}

impl Sampler {
    fn is_due(&mut self) -> bool {
        if self.every == 0 {
            return false;
        }
        self.unsampled = (self.unsampled + 1) % self.every;
        let has_room = self.samples.len() < MAX_SAMPLES;
        self.lost += u64::from(self.unsampled == 0 && !has_room);
        self.unsampled == 0 && has_room
    }
}

#[derive(Debug, Default)]
pub struct Tally {
    pub outcomes: [u64; SLOTS],
    /// By response code, up to BADVERS.
    pub responses: [u64; SLOTS + 1],
    pub sampler: Sampler,
    limited: [(u64, Throttle); FetchLimit::ALL.len()],
}

impl Tally {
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

    pub fn ran_into(&mut self, now: Moment, limit: FetchLimit, key: &Key) {
        let (count, log) = &mut self.limited[limit as usize];
        *count += 1;
        if let Some(suppressed) = log.admit(now) {
            warn!(
                suppressed,
                "gave up on {key}: limits.{} is reached",
                limit.label()
            );
        }
    }

    pub fn limited(&self) -> Counts {
        let label = |limit: FetchLimit| limit.label().replace('-', "_");
        FetchLimit::ALL
            .map(|limit| (label(limit), self.limited[limit as usize].0))
            .into_iter()
            .collect()
    }
}
