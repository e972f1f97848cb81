//! Which entries are due for a refresh, and whether prefetched answers were used.

use std::time::Duration;

use resolver_common::{record::RecordLocation, time::Moment};

use super::{Cache, Entry, EntryId, usage::Usage};
use crate::{
    policy::filter::EntryClass,
    report::{Counts, PrefetchStats},
    wire::Key,
};

/// Why a fetch began without a client.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Prefetch {
    Expiring,
    Predicted,
}

/// Each array is indexed by [`Prefetch`].
#[derive(Debug, Default)]
pub struct PrefetchCounts {
    pub begun: [u64; 2],
    pub used: [u64; 2],
    pub wasted: [u64; 2],
}

impl PrefetchCounts {
    /// Adds hits to an entry. The first hit on a prefetched answer counts the prefetch as used.
    pub(super) fn add_hits(&mut self, now: Moment, usage: &mut Usage, hits: u32) {
        if hits > 0 {
            if let Some(reason) = usage.unused_prefetch() {
                self.used[reason as usize] += 1;
            }
            usage.add_hits(now, hits);
        }
    }

    /// Adds the final hits of an answer that is being replaced or removed. An unused prefetch counts as
    /// wasted.
    pub(super) fn add_final_hits(&mut self, now: Moment, usage: &mut Usage, last_hits: u32) {
        self.add_hits(now, usage, last_hits);
        if let Some(reason) = usage.unused_prefetch() {
            self.wasted[reason as usize] += 1;
        }
    }

    pub fn stats(&self) -> PrefetchStats {
        let counts =
            |counts: [u64; 2]| Counts::from_iter(["expiring", "predicted"].into_iter().zip(counts));
        PrefetchStats {
            total: counts(self.begun),
            used: counts(self.used),
            wasted: counts(self.wasted),
        }
    }
}

/// What the cache knows of an entry that the kernel has served.
#[derive(Debug)]
pub struct KernelHit {
    pub key: Key,
    /// As in [`Hit`](super::Hit).
    pub ttl: u32,
    pub is_due: bool,
    pub class: EntryClass,
}

impl Cache {
    /// Looks up the entry whose record is at `place`. The place may have been reused since the hit,
    /// which is harmless: `is_due` is computed for the current owner.
    pub fn kernel_hit(&self, now: Moment, place: RecordLocation) -> Option<KernelHit> {
        let entry = self.entries.get(self.entries.table()?.owner(place)?);
        Some(KernelHit {
            key: entry.key(&self.seed),
            ttl: entry.data_ttl(),
            is_due: entry.is_due(now),
            class: entry.class,
        })
    }

    /// Whether a prefetch is needless: the entry is fresh beyond `until`, or is being served stale.
    pub fn lasts(&self, now: Moment, key: &Key, until: Moment) -> bool {
        self.entry(key).is_some_and(|entry| {
            entry.expires() > until || entry.is_stale() && !entry.needs_fetch(now)
        })
    }

    /// Whether the key has an answer, or had one a moment ago.
    pub fn had_answer_lately(&self, now: Moment, key: &Key) -> bool {
        /// An upstream's cache gives TTL 0 for a second, and the table's times are whole seconds.
        const LATELY: Duration = Duration::from_secs(3);
        let is_recent =
            |entry: Entry<'_>| entry.data_ttl() > 0 && now < (entry.expiry() + LATELY).moment();
        self.entry(key).is_some_and(is_recent)
            || self
                .recently_expired
                .is_within(key.hash(), now, LATELY.as_secs() as u32)
    }

    fn find_fresh(&self, now: Moment, key: &Key) -> Option<EntryId> {
        self.entries
            .find(key)
            .filter(|&id| now < self.entries.get(id).expires())
    }

    /// Postpones the next refresh of the key's fresh answer. Returns false if there is none.
    pub fn back_off(&mut self, now: Moment, key: &Key) -> bool {
        self.find_fresh(now, key)
            .inspect(|&id| {
                self.entries.update(id, |entry| entry.back_off(now));
                self.publish_new(now, id);
            })
            .is_some()
    }

    /// Marks the key's new answer as prefetched and not yet used.
    pub fn note_prefetch(&mut self, now: Moment, key: &Key, reason: Prefetch) {
        if let Some(id) = self.entries.find(key) {
            let usage = self.entries.usage_mut(id);
            usage.renew(Some(reason));
            // A predicted query is imminent, so the entry must not be the first evicted from a full
            // cache.
            usage.add_demand(now, u32::from(reason == Prefetch::Predicted) * 2);
        }
    }
}
