//! Learns which questions recur, and reports each shortly before it is expected, for prefetching.
//!
//! Each query pattern is queued for its next expected query, and is rescheduled whenever it is queried
//! or comes due. A pattern that predicts nothing more is forgotten.

mod pattern;

use std::{collections::BTreeSet, time::Duration};

use hashbrown::HashTable;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use resolver_common::{key::Seed, time::Moment};
use slab::Slab;

use self::pattern::{QueryPattern, When};
pub use self::pattern::{StoredPattern, Utc};
use super::{Cursor, shard::Shard};
use crate::{
    config::Prediction,
    report::PredictStats,
    wire::{Key, Name},
};

/// The memory budget of prediction, for all shards together.
const MEMORY: usize = 16 << 20;
/// The fixed cost of a query pattern, without its name and windows: the struct, its slots in the hash
/// table and the queue, and allocator overhead.
const PATTERN_BYTES: usize = size_of::<QueryPattern>() + 96;
/// Patterns sampled for each eviction.
const SAMPLES: usize = 8;
/// When memory is full, one in this many new questions evicts a pattern seen only once. Admitting all
/// would evict patterns before they had a whole period in which to recur.
const NEWCOMER_ODDS: u32 = 4;
/// The most that a prefetch precedes its expected query. Allows for a slow upstream and an early
/// client, and for spreading a rush on the hour.
const LONGEST_LEAD: Duration = Duration::from_secs(10);

/// A question that is about to be asked.
#[derive(Debug)]
pub struct Expected {
    pub key: Key,
    /// No prefetch is needed if the cached answer lasts until this time.
    pub until: Moment,
    pub is_served_despite_rules: bool,
}

#[derive(Debug)]
pub struct Predictor {
    rules: Prediction,
    seed: Seed,
    patterns: Slab<QueryPattern>,
    by_key: HashTable<usize>,
    queue: BTreeSet<(Utc, usize)>,
    used_bytes: usize,
    capacity_bytes: usize,
    /// The monotonic clock and the wall clock, read at the same instant.
    clocks: (Moment, Utc),
    /// A window's number, and how many questions were learned in it.
    learned: (u64, u64),
    rng: SmallRng,
}

impl Predictor {
    /// `rules.period` is not zero.
    pub fn new(rules: Prediction, seed: Seed, shard: Shard, now: Moment, utc: Utc) -> Self {
        Self {
            rules,
            seed,
            patterns: Slab::new(),
            by_key: HashTable::new(),
            queue: BTreeSet::new(),
            used_bytes: 0,
            capacity_bytes: shard.share(MEMORY),
            clocks: (now, utc),
            learned: (0, 0),
            rng: SmallRng::seed_from_u64(seed.kind),
        }
    }

    pub fn rules(&self) -> Prediction {
        self.rules
    }

    pub fn set_clocks(&mut self, now: Moment, utc: Utc) {
        self.clocks = (now, utc);
    }

    fn utc(&self, moment: Moment) -> Utc {
        let (then, utc) = self.clocks;
        (utc + moment.since(then)).saturating_sub(then.since(moment))
    }

    fn cost(&self, name: &[u8]) -> usize {
        PATTERN_BYTES + name.len() + size_of::<u16>() * usize::from(self.rules.period)
    }

    /// A client asked for `key` at `asked`, and got an answer that lives for `ttl` seconds, perhaps
    /// although rules block the name for other clients.
    pub fn learn(&mut self, asked: Moment, key: &Key, ttl: u32, is_despite_rules: bool) {
        let Some(id) = self.find(key).or_else(|| self.admit(key)) else {
            return;
        };
        let ask = When::at(self.utc(asked), &self.rules);
        self.patterns[id].ttl = ttl;
        self.patterns[id].is_served_despite_rules = is_despite_rules;
        if self.patterns[id].note(ask) {
            let (window, count) = self.learned;
            self.learned = if window == ask.window {
                (window, count + 1)
            } else {
                (ask.window, 1)
            };
            self.plan(id, ask.window);
        }
    }

    pub fn forget_key(&mut self, key: &Key) {
        if let Some(id) = self.find(key) {
            self.forget(id);
        }
    }

    pub fn export(&self, cursor: Cursor, save: impl FnMut(StoredPattern<'_>)) -> Option<Cursor> {
        let (ids, next) = cursor.slice(self.patterns.capacity());
        ids.filter_map(|id| Some(self.patterns.get(id)?.kept(&self.rules)))
            .for_each(save);
        next
    }

    /// Restores a saved pattern, unless it was made with another window length or period, or is dated
    /// in the future.
    pub fn restore(&mut self, now: Moment, kept: &StoredPattern<'_>) {
        let current = When::at(self.utc(now), &self.rules).window;
        let fits = kept.window == self.rules.window
            && kept.steps.len() == usize::from(self.rules.period) + 1;
        if let Some(name) =
            Name::checked(kept.kind, kept.name).filter(|_| fits && kept.latest <= current)
            && let key = Key::new(&self.seed, kept.kind, name)
            && let Some(id) = self.find(&key).or_else(|| self.admit(&key))
        {
            self.patterns[id].recall(kept);
            self.plan(id, current.saturating_sub(1));
        }
    }

    fn find(&self, key: &Key) -> Option<usize> {
        self.by_key
            .find(key.hash().0, |&id| self.patterns[id].has_key(key))
            .copied()
    }

    /// Adds a pattern for `key` if there is room. Never evicts a question that has recurred.
    fn admit(&mut self, key: &Key) -> Option<usize> {
        let cost = self.cost(key.name().0);
        if self.used_bytes + cost > self.capacity_bytes && !self.rng.random_ratio(1, NEWCOMER_ODDS)
        {
            return None;
        }
        while self.used_bytes + cost > self.capacity_bytes {
            let mut draws = (0..SAMPLES).map(|_| self.rng.random_range(..self.patterns.capacity()));
            let weak = draws.find(|&id| {
                self.patterns
                    .get(id)
                    .is_some_and(|pattern| pattern.windows <= 1)
            })?;
            self.forget(weak);
        }
        self.used_bytes += cost;
        let id = self.patterns.insert(QueryPattern::new(key, &self.rules));
        self.by_key
            .insert_unique(key.hash().0, id, |&id| self.patterns[id].hash.0);
        Some(id)
    }

    fn unqueue(&mut self, id: usize) {
        if let Some((due, _)) = self.patterns[id].plan.take() {
            self.queue.remove(&(due, id));
        }
    }

    fn forget(&mut self, id: usize) {
        self.unqueue(id);
        let pattern = self.patterns.remove(id);
        if let Ok(entry) = self.by_key.find_entry(pattern.hash.0, |&other| other == id) {
            entry.remove();
        }
        self.used_bytes -= self.cost(&pattern.name);
    }

    /// Queues a pattern for its first expected query after window `after`.
    fn plan(&mut self, id: usize, after: u64) {
        self.unqueue(id);
        let pattern = &mut self.patterns[id];
        let Some(ask) = pattern.next(after) else {
            // Nothing is predicted. Keep the pattern for a whole period, in which a query would count
            // as a recurrence.
            let end =
                When::start_of(pattern.latest + u64::from(self.rules.period) + 1).time(&self.rules);
            pattern.plan = Some((end, None));
            self.queue.insert((end, id));
            return;
        };
        // A lead of half the TTL covers early and late clients alike. Jitter from the hash spreads out
        // fetches that would coincide.
        let lead = LONGEST_LEAD.min(Duration::from_secs(pattern.ttl.into()) / 2);
        let lead = lead.mul_f32(1.0 - f32::from(pattern.hash.0 as u8) / 1024.0);
        let due = ask.time(&self.rules).saturating_sub(lead);
        pattern.plan = Some((due, Some(ask)));
        self.queue.insert((due, id));
    }

    /// Pops the next pattern that is due. `Some(None)` means that it needs no fetch: its time has
    /// passed, as when the clock steps forward, or it has just been forgotten.
    pub fn pop_due(&mut self, now: Moment) -> Option<Option<Expected>> {
        let utc = self.utc(now);
        let &(due, id) = self.queue.first().filter(|&&(due, _)| due <= utc)?;
        let pattern = &self.patterns[id];
        let Some((_, Some(ask))) = pattern.plan else {
            self.forget(id);
            return Some(None);
        };
        let time = ask.time(&self.rules);
        let expected = (utc <= time).then(|| Expected {
            key: Key::new(&self.seed, pattern.kind, Name(&pattern.name)),
            until: now + (time - utc) + (time - due) / 2,
            is_served_despite_rules: pattern.is_served_despite_rules,
        });
        let current = When::at(utc, &self.rules).window;
        self.plan(id, ask.window.max(current.saturating_sub(1)));
        Some(expected)
    }

    pub fn stats(&self, now: Moment) -> PredictStats {
        let epoch = When::at(self.utc(now), &self.rules).window;
        let end = When::start_of(epoch + 1).time(&self.rules);
        let due = self.queue.range(..(end, 0));
        PredictStats {
            epoch,
            queue: due
                .filter(|&&(_, id)| matches!(self.patterns[id].plan, Some((_, Some(_)))))
                .count() as u64,
            learned: if self.learned.0 == epoch {
                self.learned.1
            } else {
                0
            },
            remembered: self.patterns.len() as u64,
        }
    }
}
