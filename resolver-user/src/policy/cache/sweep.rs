//! The cache's housekeeping, in steps of bounded work.

use std::time::Duration;

use resolver_common::time::Moment;

use super::Cache;

/// The time between two sweeps.
pub const TICK: Duration = Duration::from_millis(100);

/// Bounds on the work of one sweep of all shards. Each is about a third of a millisecond when nothing
/// is in a CPU cache.
const MAX_BUCKETS: usize = 32_768;
const MAX_MARKS: usize = 2048;
const MAX_ENTRIES: usize = 2048;
const MAX_PROMOTIONS: usize = 256;

/// A pass over all entries that looks for expired ones. None starts while nothing can have expired.
#[derive(Debug, Default)]
pub(super) struct ExpiryScan {
    /// The next index to visit. Zero between passes.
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
    pub fn sweep(&mut self, now: Moment) {
        self.collect_hits(now);
        self.remove_expired(now);
        for _ in 0..self.shard.share(MAX_ENTRIES) {
            if self.used_bytes <= self.capacity_bytes() || !self.evict(now, None) {
                break;
            }
        }
        self.promote(now);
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
        let (start, extent) = (self.expiry_scan.hand, self.entries.extent());
        if start == 0 {
            if now < self.expiry_scan.due {
                return;
            }
            self.expiry_scan.due = Moment::NEVER;
        }
        let end = extent.min(start + self.shard.share(MAX_ENTRIES));
        for index in start..end {
            let Some(id) = self.entries.id_at(index) else {
                continue;
            };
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
        self.expiry_scan.hand = if end == extent { 0 } else { end };
    }

    fn promote(&mut self, now: Moment) {
        for _ in 0..self.shard.share(MAX_PROMOTIONS) {
            let Some(id) = self.promotion_queue.pop_front() else {
                break;
            };
            // The entry may have gone since, and another may have its ID.
            if self.entries.id_at(id.index()).is_some() && self.entries.get(id).awaits_promotion {
                let entry = self.entries.make_own(id);
                entry.awaits_promotion = false;
                if entry.place.is_none() && !entry.needs_fetch(now) {
                    self.publish_or_displace(now, id);
                }
            }
        }
    }
}
