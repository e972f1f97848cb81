//! Which entries are in the kernel's table: all while there is room, and then those most in demand.

use resolver_common::time::Moment;

use super::{Cache, EntryId};
use crate::policy::table::{Full, Record};

/// More than the sweep takes in a second. One that finds the queue full is nominated by a later hit.
const MAX_NOMINEES: usize = 4096;

/// A newcomer must be this much more in demand than the entry it replaces. The kernel's hits are
/// counted roughly and late, and near equals would otherwise take turns for ever.
const MARGIN: f32 = 1.25;

impl Cache {
    /// For an entry that a client got from the daemon.
    pub(super) fn nominate(&mut self, id: EntryId) {
        let entry = &mut self.entries[id.index()];
        let (Some(table), None, false) = (&self.table, entry.place, entry.is_nominee) else {
            return;
        };
        let Some(shape) = entry.shape() else {
            return;
        };
        if table.has_room(shape.words())
            && let Some(record) = entry.record(&self.seed)
            && self.publish(id, &record).is_ok()
        {
            return;
        }
        if self.nominees.len() < MAX_NOMINEES {
            self.entries[id.index()].is_nominee = true;
            self.nominees.push_back(id);
        }
    }

    /// For an entry with a new answer. No record of the old answer is left, whatever happens.
    pub(super) fn publish_new(&mut self, now: Moment, id: EntryId) {
        let Some(table) = &mut self.table else {
            return;
        };
        for homeless in table.grow(|id| self.entries[id.index()].hash(&self.seed)) {
            self.withdraw(now, homeless);
        }
        let entry = &self.entries[id.index()];
        // A name asked once takes a free place, but nobody else's.
        if entry.place.is_none() && entry.demand.at(now) <= 1.0 {
            let has_room = |table: &super::Table| {
                entry
                    .shape()
                    .is_some_and(|shape| table.has_room(shape.words()))
            };
            if !self.table.as_ref().is_some_and(has_room) {
                return;
            }
        }
        if !self.contest(now, id) {
            self.withdraw(now, id);
        }
    }

    /// Publishes an entry, at the expense of weaker ones if need be.
    pub(super) fn contest(&mut self, now: Moment, id: EntryId) -> bool {
        let Some(record) = self.entries[id.index()].record(&self.seed) else {
            return false;
        };
        // The arena and the index may each be in the way once.
        for _ in 0..2 {
            match self.publish(id, &record) {
                Ok(()) => return true,
                Err(full) if self.make_room(now, id, &record, full) => {}
                Err(_) => return false,
            }
        }
        self.publish(id, &record).is_ok()
    }

    fn publish(&mut self, id: EntryId, record: &Record) -> Result<(), Full> {
        let entry = &mut self.entries[id.index()];
        let table = self.table.as_mut().ok_or(Full::Arena)?;
        entry.place = Some(table.publish(id, record, entry.place)?);
        Ok(())
    }

    pub(super) fn withdraw(&mut self, now: Moment, id: EntryId) {
        let entry = &mut self.entries[id.index()];
        if let (Some(table), Some(place)) = (&mut self.table, entry.place.take()) {
            let hits = table.withdraw(entry.hash(&self.seed), place);
            self.prefetches.credit(now, entry, hits);
        }
    }

    fn make_room(&mut self, now: Moment, id: EntryId, record: &Record, full: Full) -> bool {
        let Some(table) = &self.table else {
            return false;
        };
        let entry = &self.entries[id.index()];
        // An entry that is renewing its record gives its old place back, so it displaces anyone.
        let strength = if entry.place.is_some() {
            f32::INFINITY
        } else {
            entry.worth(now) / MARGIN
        };
        let rivals = table
            .rivals(record, full, &mut self.rng)
            .into_iter()
            .filter(|&rival| rival != id);
        let losers = match self.weakest(now, rivals) {
            Some((weakest, worth)) if worth < strength => vec![weakest],
            _ if full == Full::Index => return false,
            _ => {
                // Memory moves between size classes by whole pages. The page must be worth less
                // than it would be if only a quarter of it filled with entries like this one.
                let (tenants, places) = table.rival_page(record, &mut self.rng);
                let worth: f32 = tenants
                    .iter()
                    .map(|tenant| self.entries[tenant.index()].worth(now).max(0.0))
                    .sum();
                if worth * MARGIN >= entry.worth(now) * places.div_ceil(4) as f32 {
                    return false;
                }
                tenants
            }
        };
        for loser in losers {
            self.table_evictions += u64::from(!self.entries[loser.index()].is_lapsed(now));
            self.withdraw(now, loser);
        }
        true
    }
}
