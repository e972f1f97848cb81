//! Which entries are in the kernel's table: all while there is room, and then those most in demand.

use resolver_common::time::Moment;

use super::{Cache, EntryId, Room, eviction::lowest};
use crate::policy::table::{Full, Record, Table};

/// More than the sweep promotes in a second. An entry that finds the queue full is offered again at its
/// next hit.
const MAX_QUEUED_PROMOTIONS: usize = 4096;

/// A promoted entry needs this many times the demand of the entry that it evicts. Kernel hits are
/// counted roughly and late, so near equals would otherwise keep evicting each other.
const MARGIN: f32 = 1.25;

/// The demand from which a made-up answer competes with the upstreams' for a place in the table.
const PROVEN_DEMAND: f32 = 8.0;
/// The rank of one with less: above an expired record, and below any other.
const UNPROVEN_RANK: f32 = -0.5;
/// Such answers enter the table only while all made-up ones would take under this fraction of it.
const UNPROVEN_SHARE: u64 = 8;

impl Cache {
    fn is_unproven(&self, now: Moment, id: EntryId) -> bool {
        self.entries.get(id).is_made_up() && self.entries.usage(id).demand(now) < PROVEN_DEMAND
    }

    /// The lowest loses its record first.
    fn rank(&self, now: Moment, id: EntryId) -> f32 {
        match self.is_unproven(now, id) {
            true => self.priority(now, id).min(UNPROVEN_RANK),
            false => self.priority(now, id),
        }
    }

    /// Keeps a flood of made-up answers from taking the table's free room.
    fn is_kept_out(&self, now: Moment, id: EntryId) -> bool {
        let share = |table: &Table| table.occupancy().capacity_bytes / UNPROVEN_SHARE;
        self.used_bytes[Room::MadeUp as usize] > self.entries.table().map_or(0, share)
            && self.is_unproven(now, id)
    }

    /// After a hit on an entry without a record: publishes it if the table has room, or else queues it for
    /// promotion.
    pub(super) fn offer_to_table(&mut self, now: Moment, id: EntryId) {
        let entry = self.entries.get(id);
        let (Some(table), Some(shape)) = (self.entries.table(), entry.shape()) else {
            return;
        };
        if self.is_kept_out(now, id) {
            return;
        }
        if table.has_room(shape.words())
            && let Some(record) = entry.record(&self.filter)
            && self.entries.publish(id, &record).is_ok()
        {
            return;
        }
        self.queue_for_promotion(id);
    }

    pub(super) fn queue_for_promotion(&mut self, id: EntryId) {
        let has_room = self.promotion_queue.len() < self.shard.share(MAX_QUEUED_PROMOTIONS);
        if has_room {
            self.promotion_queue.push_back(id);
        }
        if self.entries.get(id).awaits_promotion != has_room {
            self.entries
                .update(id, |entry| entry.awaits_promotion = has_room);
        }
    }

    /// Updates the table after an entry has changed. The old record is always replaced or withdrawn.
    pub(super) fn publish_new(&mut self, now: Moment, id: EntryId) {
        self.entries.grow_index();
        let (Some(table), entry) = (self.entries.table(), self.entries.get(id)) else {
            return;
        };
        if entry.place.is_none() {
            let has_room = (entry.shape()).is_some_and(|shape| table.has_room(shape.words()));
            // A name queried only once may use free space, but may not evict another record.
            if !has_room && self.entries.usage(id).demand(now) <= 1.0 || self.is_kept_out(now, id) {
                return;
            }
        }
        if !self.publish_or_displace(now, id) {
            self.withdraw(now, id);
        }
    }

    /// Publishes an entry, evicting less popular records if need be. Returns whether it was published.
    pub(super) fn publish_or_displace(&mut self, now: Moment, id: EntryId) -> bool {
        let Some(record) = self.entries.get(id).record(&self.filter) else {
            return false;
        };
        // Up to two evictions: the arena and the index may both be full.
        for _ in 0..2 {
            match self.entries.publish(id, &record) {
                Ok(()) => return true,
                Err(full) if self.make_room(now, id, &record, full) => {}
                Err(_) => return false,
            }
        }
        self.entries.publish(id, &record).is_ok()
    }

    pub(super) fn withdraw(&mut self, now: Moment, id: EntryId) {
        let hits = self.entries.withdraw(id);
        self.prefetches
            .add_hits(now, self.entries.usage_mut(id), hits);
    }

    fn make_room(&mut self, now: Moment, id: EntryId, record: &Record, full: Full) -> bool {
        let Some(table) = self.entries.table() else {
            return false;
        };
        // An entry that replaces its own record frees the old one afterwards, so it may evict any
        // other.
        let strength = if self.entries.get(id).place.is_some() {
            f32::INFINITY
        } else {
            self.rank(now, id) / MARGIN
        };
        let eviction_candidates = table
            .eviction_candidates(record, full, &mut self.rng)
            .into_iter()
            .filter(|&candidate| candidate != id);
        let evicted = match lowest(eviction_candidates, |id| self.rank(now, id)) {
            Some((least_in_demand, priority)) if priority < strength => vec![least_in_demand],
            _ if full == Full::Index => return false,
            _ => {
                // Memory moves between size classes by whole pages. Evict a page only if its total
                // demand is less than that of a page a quarter full of entries like this one.
                let (owners, places) = table.candidate_page(record, &mut self.rng);
                let priority: f32 = owners
                    .iter()
                    .map(|&owner| self.rank(now, owner).max(0.0))
                    .sum();
                if priority * MARGIN >= self.rank(now, id) * places.div_ceil(4) as f32 {
                    return false;
                }
                owners
            }
        };
        for victim in evicted {
            self.table_evictions += u64::from(!self.entries.get(victim).needs_fetch(now));
            self.withdraw(now, victim);
        }
        true
    }
}
