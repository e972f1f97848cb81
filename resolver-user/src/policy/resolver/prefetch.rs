//! Fetches that no client waits for: refreshes of expiring entries, and predicted queries.

use resolver_common::time::Moment;

use super::shards::LockedShard;
use crate::{
    policy::{
        cache::Prefetch,
        predict::{Predictor, Utc},
    },
    wire::Key,
};

/// For each tick: 500 predicted fetches a second, which is a light load for any upstream.
const MAX_PREDICTED: usize = 50;
/// The most query patterns examined in one tick of all shards, including those that need no fetch.
const MAX_PATTERNS: usize = 1024;

impl<R: Send> LockedShard<'_, R> {
    /// Returns whether a fetch began. None does above 80% of `recursive-clients`, which leaves
    /// clients room before any of them is failed at 90%.
    pub(super) fn prefetch(&mut self, now: Moment, key: &Key, reason: Prefetch) -> bool {
        let is_crowded = self.load() * 10 >= self.rules.limits.recursive_clients as usize * 8;
        let is_begun = !is_crowded
            && self.fetches.find(key).is_none()
            && !self.filter.local.has(key)
            && self.start_fetch(now, key, Some(reason)).is_some();
        self.cache.prefetches.begun[reason as usize] += u64::from(is_begun);
        is_begun
    }

    /// Starts a prefetch after a hit on an entry that is about to expire.
    pub(super) fn refresh(&mut self, now: Moment, key: &Key) {
        if self.rules.prefetch {
            self.prefetch(now, key, Prefetch::Expiring);
        }
    }

    /// Reports a query to the predictor, unless its answer cannot be cached.
    pub(super) fn learn(&mut self, asked: Moment, key: &Key, ttl: u32) {
        if let Some(predictor) = self.predictor.as_mut().filter(|_| ttl > 0) {
            predictor.learn(asked, key, ttl);
        }
    }

    /// Starts the predictor if it is wanted, and tells it the time.
    pub(super) fn predictor(&mut self, now: Moment, utc: Utc) -> Option<&mut Predictor> {
        // A tick with the old rules may have overtaken a reload.
        self.predictor
            .take_if(|predictor| Some(predictor.rules()) != self.rules.prediction);
        let rules = self.rules.prediction?;
        let predictor = self
            .predictor
            .get_or_insert_with(|| Predictor::new(rules, *self.cache.seed(), self.shard, now, utc));
        predictor.set_clocks(now, utc);
        Some(predictor)
    }

    /// `begun` counts the fetches of this tick, in all shards.
    pub(super) fn predict(&mut self, now: Moment, utc: Utc, begun: &mut usize) {
        self.predictor(now, utc);
        for _ in 0..self.shard.share(MAX_PATTERNS).max(MAX_PREDICTED) {
            if *begun == MAX_PREDICTED {
                break;
            }
            let Some(due) = self
                .predictor
                .as_mut()
                .and_then(|predictor| predictor.pop_due(now))
            else {
                break;
            };
            if let Some(expected) =
                due.filter(|expected| !self.cache.lasts(now, &expected.key, expected.until))
            {
                *begun += usize::from(self.prefetch(now, &expected.key, Prefetch::Predicted));
            }
        }
    }
}
