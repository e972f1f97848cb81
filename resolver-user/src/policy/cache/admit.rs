//! The one way by which an answer enters the cache, whether from a fetch, a snapshot or a pinned table.

use std::time::Duration;

use resolver_common::time::Moment;

use super::{Cache, Expiry};
use crate::wire::{Answer, Key};

#[derive(Debug, Clone, Copy)]
pub enum Origin {
    /// A completed fetch, with the number of clients that waited for it. A prefetch has none.
    Fetch { clients: u32 },
    /// A fetch whose name was flushed while it ran. Its answer goes to its waiters and is not cached.
    FlushedFetch,
    /// Restored from an earlier daemon. `ttl` is the answer's smallest TTL.
    Stored {
        ttl: u32,
        expires: Expiry,
        demand: u32,
    },
}

#[derive(Debug, Clone, Copy)]
pub struct Admitted {
    /// The seconds for which the answer may be cached.
    pub ttl: u32,
    pub is_kept: bool,
}

fn seconds(ttl: u32) -> Duration {
    Duration::from_secs(ttl.into())
}

impl Cache {
    /// Compresses `answer` and caps its TTLs in place, then stores it if it is cacheable.
    pub fn admit(
        &mut self,
        now: Moment,
        key: &Key,
        answer: &mut Answer<'_>,
        origin: Origin,
    ) -> Admitted {
        answer.compress(key.name());
        let ttl = answer.cap_ttls(key.kind(), self.rules.ttl_caps);
        let latest = Expiry::from(now + seconds(ttl));
        let is_kept = match origin {
            Origin::FlushedFetch => false,
            Origin::Fetch { clients } => {
                if ttl == 0 {
                    self.recently_expired.note(key.hash(), now);
                }
                // An upstream's cache gives TTL 0 in its last second. If the data is unchanged, keep
                // the existing entry, fresh or stale.
                if ttl == 0 && self.holds(key, answer) {
                    self.back_off(now, key);
                    false
                } else {
                    self.store(now, key, answer, ttl, latest, clients)
                }
            }
            Origin::Stored {
                ttl: uncapped,
                expires,
                demand,
            } => {
                let expires = latest.min(expires - seconds(uncapped.saturating_sub(ttl)));
                now < (expires + self.rules.stale_window).moment()
                    && self.entries.find(key).is_none()
                    && self.store(now, key, answer, ttl, expires, demand)
            }
        };
        Admitted { ttl, is_kept }
    }

    /// Whether the key's entry has the same data as `answer`.
    fn holds(&self, key: &Key, answer: &Answer<'_>) -> bool {
        self.entry(key)
            .is_some_and(|entry| entry.answer().has_same_data(answer, key.name()))
    }
}
