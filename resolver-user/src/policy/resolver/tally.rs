//! The daemon's side of the counters.

use resolver_common::{
    counters::{Outcome, SLOTS},
    time::Moment,
};
use tracing::warn;

use super::Step;
use crate::{logging::Throttle, report::Counts, wire::Key};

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

#[derive(Debug, Default)]
pub struct Tally {
    pub outcomes: [u64; SLOTS],
    /// By response code, up to BADVERS.
    pub responses: [u64; SLOTS + 1],
    limited: [(u64, Throttle); FetchLimit::ALL.len()],
}

impl Tally {
    pub fn dropped(&mut self, outcome: Outcome) -> Step {
        self.outcomes[outcome as usize] += 1;
        Step::Dropped
    }

    pub fn replied(&mut self, outcome: Outcome, code: impl Into<u16>) -> Step {
        self.outcomes[outcome as usize] += 1;
        self.responses[usize::from(code.into()).min(SLOTS)] += 1;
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
