//! Sheds the misses that the daemon would drop, before they cost a socket buffer.

use resolver_common::counters::Outcome;
use resolver_common::waits::Fingerprint;

use crate::maps::{self, KEY_FILTER, WAITS};
use crate::scratch::Scratch;
use crate::stage::stage;

/// What is known of a query that the table does not answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Miss {
    /// The same query from the same client is waiting.
    Duplicate,
    /// The fetch for this key has reached `clients-per-query`.
    OverLimit,
    /// The daemon has no answer either.
    Certain,
    /// The daemon may have an answer.
    Uncertain,
}

stage! {
    pub fn classify_miss(scratch, _) -> () {
        scratch.miss = Some(Miss::of(scratch));
    }
}

impl Miss {
    #[inline(always)]
    fn of(scratch: &Scratch) -> Self {
        let (Some(waits), Some(key_filter)) = (WAITS.get(0), KEY_FILTER.get(0)) else {
            return Self::Uncertain;
        };
        let Scratch {
            datagram,
            query,
            message,
            now,
            ..
        } = scratch;
        let seed = &maps::geometry().seed;
        let client = Fingerprint::new(
            seed,
            query.hash,
            datagram.source,
            datagram.source_port,
            message.number(0),
        );
        if waits
            .waiters(client)
            .iter()
            .any(|waiter| waiter.holds(client.0, *now))
        {
            Self::Duplicate
        } else if waits.full_fetch(query.hash).entry.holds(query.hash.0, *now) {
            Self::OverLimit
        } else if key_filter.may_hold(query.hash) {
            Self::Uncertain
        } else {
            Self::Certain
        }
    }

    /// Whether it counts towards its client's limit on misses.
    #[inline(always)]
    pub fn is_chargeable(self) -> bool {
        matches!(self, Self::OverLimit | Self::Certain)
    }

    #[inline(always)]
    pub fn is_shed(self) -> bool {
        matches!(self, Self::Duplicate | Self::OverLimit)
    }

    /// The outcome if this miss is to be dropped. Drops over the limit are also counted for the daemon
    /// to read.
    #[inline(always)]
    pub fn shed(self, scratch: &Scratch) -> Option<Outcome> {
        match self {
            Self::Duplicate => Some(Outcome::Duplicate),
            Self::OverLimit => {
                WAITS.get(0)?.full_fetch(scratch.query.hash).drops.add(1);
                Some(Outcome::OverLimit)
            }
            Self::Certain | Self::Uncertain => None,
        }
    }
}
