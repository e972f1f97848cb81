//! Chooses which of several load-balanced servers a fetch asks first.

use std::sync::Arc;

use super::{Destination, Health, Member, Topology};

/// One member's part in load balancing.
#[derive(Debug, Clone, Default)]
pub struct Share {
    /// Grows by the member's weight with each choice that it takes part in, and falls when it is chosen.
    credit: i64,
    /// Each query in flight holds a clone. They outlive a rebuild of the upstreams.
    in_flight: Arc<()>,
}

impl Share {
    fn outstanding(&self) -> u64 {
        Arc::strong_count(&self.in_flight) as u64 - 1
    }
}

/// Counts as one of a server's unanswered queries, until it is dropped.
#[derive(Debug)]
pub struct Outstanding {
    _count: Arc<()>,
}

impl Health {
    /// `None` unless the servers are balanced by their unanswered queries.
    pub fn note_sent(&self, topology: &Topology, destination: Destination) -> Option<Outstanding> {
        topology.counts_outstanding.then(|| Outstanding {
            _count: self
                .member_health(destination.responder())
                .share
                .in_flight
                .clone(),
        })
    }

    /// Returns the position of one of `members` that is up.
    ///
    /// Those with the fewest unanswered queries for their weight take turns, by smooth weighted round
    /// robin: with weights 2 and 1, the order is A B A and not A A B.
    pub(super) fn balance(
        &mut self,
        topology: &Topology,
        members: impl Iterator<Item = Member> + Clone,
    ) -> Option<usize> {
        const SCALE: u64 = 1 << 20;
        // Other threads end queries meanwhile, so a load may be lower the second time it is read.
        let load = |health: &Self, member| {
            health.member_health(member).share.outstanding() * SCALE
                / u64::from(topology.weight(member))
        };
        let up = members.clone().filter(|&member| self.is_up(member));
        let least = up.map(|member| load(self, member)).min()?;
        let (mut total, mut best) = (0, None);
        for (position, member) in members.enumerate() {
            if self.is_up(member) && load(self, member) <= least {
                let weight = i64::from(topology.weight(member));
                let credit = &mut self.member_health_mut(member).share.credit;
                *credit += weight;
                total += weight;
                if best.is_none_or(|(most, _, _)| *credit > most) {
                    best = Some((*credit, position, member));
                }
            }
        }
        let (_, position, member) = best?;
        self.member_health_mut(member).share.credit -= total;
        Some(position)
    }
}
