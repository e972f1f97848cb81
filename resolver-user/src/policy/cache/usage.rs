//! What the cache counts for each entry.

use std::time::Duration;

use bytemuck::{Pod, Zeroable};
use resolver_common::time::Moment;

use super::{Prefetch, demand::Demand};

/// Without padding, since every entry has one.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Usage {
    /// Belongs to the key, and outlasts each answer.
    demand: Demand,
    /// How many clients have been served this answer, up to `MANY`. The values above that stand for a
    /// prefetched answer without a hit.
    hits: u8,
}

impl Usage {
    const MANY: u8 = u8::MAX - 2;
    const UNUSED_EXPIRING: u8 = Self::MANY + 1;
    const UNUSED_PREDICTED: u8 = Self::MANY + 2;

    pub fn demand(self, now: Moment) -> f32 {
        self.demand.at(now)
    }

    pub fn add_demand(&mut self, now: Moment, clients: u32) {
        self.demand = self.demand.with(now, clients);
    }

    pub fn hits(self) -> u8 {
        if self.hits > Self::MANY { 0 } else { self.hits }
    }

    pub fn add_hits(&mut self, now: Moment, hits: u32) {
        self.add_demand(now, hits);
        self.hits = (hits.saturating_add(self.hits().into())).min(Self::MANY.into()) as u8;
    }

    /// The mean time between hits over `life`. `None` for no hits, and for more than are counted.
    pub fn hit_interval(self, life: Duration) -> Option<Duration> {
        life.checked_div(self.hits().into())
            .filter(|_| self.hits != Self::MANY)
    }

    /// The reason for the prefetch that got this answer, until its first hit.
    pub fn unused_prefetch(self) -> Option<Prefetch> {
        match self.hits {
            Self::UNUSED_EXPIRING => Some(Prefetch::Expiring),
            Self::UNUSED_PREDICTED => Some(Prefetch::Predicted),
            _ => None,
        }
    }

    /// Starts the count for a new answer.
    pub fn renew(&mut self, prefetch: Option<Prefetch>) {
        self.hits = match prefetch {
            None => 0,
            Some(Prefetch::Expiring) => Self::UNUSED_EXPIRING,
            Some(Prefetch::Predicted) => Self::UNUSED_PREDICTED,
        };
    }
}
