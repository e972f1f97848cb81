//! The cache's housekeeping, in steps of bounded work.

use std::time::Duration;

use resolver_common::time::Moment;

use super::{Cache, EntryId};

/// The time between two sweeps.
pub const TICK: Duration = Duration::from_millis(100);

/// Bounds on the work of one sweep of all shards. Each is about a third of a millisecond when nothing
/// is in a CPU cache.
const MAX_BUCKETS: usize = 32_768;
const MAX_MARKS: usize = 2048;
const MAX_ENTRIES: usize = 2048;
const MAX_PROMOTIONS: usize = 256;

/// Bounds on the work of one step that shrinks a shard, which takes about as long.
const MAX_EVICTIONS: usize = 128;
const MAX_COMPACTED_BYTES: usize = 256 << 10;

/// A pass over all entries that looks for expired ones. None starts while nothing can have expired.
#[derive(Debug, Default)]
pub(super) struct ExpiryScan {
    /// The indexes below this are left to visit. Zero between passes.
    hand: usize,
    /// The earliest time at which an entry needs a visit, among those visited or changed since the last
    /// pass began.
    due: Moment,
}

impl ExpiryScan {
    pub(super) fn expect(&mut self, expiry: Moment) {
        self.due = self.due.min(expiry);
    }
}

impl Cache {
    /// Returns whether the shard should [shrink](Self::shrink).
    pub fn sweep(&mut self, now: Moment) -> bool {
        self.collect_hits(now);
        self.remove_expired(now);
        self.promote(now);
        self.evict_excess(now, self.shard.share(MAX_ENTRIES)) | self.entries.compact(0)
    }

    /// One step in evicting what exceeds `cache.size`, and in giving back the memory of removed entries.
    /// Returns whether another should follow.
    pub fn shrink(&mut self, now: Moment) -> bool {
        self.evict_excess(now, MAX_EVICTIONS) || self.entries.compact(MAX_COMPACTED_BYTES)
    }

    fn collect_hits(&mut self, now: Moment) {
        let period = self.rules.hit_collection_period;
        let sweeps = period.div_duration_f32(TICK).max(1.0) as usize;
        let buckets = (self.entries.table()).map_or(0, |table| table.buckets().div_ceil(sweeps));
        self.entries.collect_hits(
            buckets.min(self.shard.share(MAX_BUCKETS)),
            self.shard.share(MAX_MARKS),
            |usage, hits| self.prefetches.add_hits(now, usage, hits),
        );
    }

    fn remove_expired(&mut self, now: Moment) {
        if self.expiry_scan.hand == 0 {
            if now < self.expiry_scan.due {
                return;
            }
            (self.expiry_scan.hand, self.expiry_scan.due) = (usize::MAX, Moment::NEVER);
        }
        let end = self.expiry_scan.hand.min(self.entries.len());
        self.expiry_scan.hand = end.saturating_sub(self.shard.share(MAX_ENTRIES));
        for id in (self.expiry_scan.hand..end).rev().map(EntryId::new) {
            let entry = self.entries.get(id);
            let kept_until = entry.kept_until(self.rules.stale_window);
            if now >= kept_until {
                self.remove(now, id);
            } else if entry.needs_fetch(now) {
                self.expiry_scan.expect(kept_until);
                self.withdraw(now, id);
            } else {
                self.expiry_scan
                    .expect(kept_until.min(entry.served_until()));
            }
        }
    }

    fn promote(&mut self, now: Moment) {
        for _ in 0..self.shard.share(MAX_PROMOTIONS) {
            let Some(id) = self.promotion_queue.pop_front() else {
                break;
            };
            // The entry may have gone since, and another may have its ID.
            if self.entries.id_at(id.index()).is_some() && self.entries.get(id).awaits_promotion {
                self.entries
                    .update(id, |entry| entry.awaits_promotion = false);
                let entry = self.entries.get(id);
                if entry.place.is_none() && !entry.needs_fetch(now) {
                    self.publish_or_displace(now, id);
                }
            }
        }
    }
}
