//! Fetches that no client waits for: refreshes of expiring entries, and predicted queries.

use resolver_common::{dns::ExtendedError, filter::Action, signal::Signal, time::Moment};

use super::shards::LockedShard;
use crate::{
    policy::{
        cache::{KernelHit, Prefetch},
        filter::EntryClass,
        predict::{Expected, Predictor, Utc},
    },
    wire::{Answer, Key},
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

    /// Acts on a signal about `hit`. The kernel does not say who asked, or whether a rule gave the reply.
    pub(super) fn follow_kernel_hit(&mut self, now: Moment, hit: &KernelHit, signal: Signal) {
        match signal {
            Signal::Asked(_) if hit.class != EntryClass::Blocked => {
                self.learn(now, &hit.key, hit.ttl, hit.class);
            }
            Signal::Expiring(_) if hit.is_due && !self.is_blocked(now, &hit.key) => {
                self.refresh(now, &hit.key);
            }
            _ => {}
        }
    }

    /// Whether a rule for all clients replaces `answer` at that time, or any answer if there is none.
    fn blocks(&self, at: Moment, key: &Key, answer: Option<&Answer<'_>>) -> bool {
        let found =
            (self.active_filter(at)).and_then(|filter| filter.find_match(key, None, answer));
        found.is_some_and(|found| {
            !matches!(
                found.action,
                Action::Allow | Action::Passthru | Action::TcpOnly
            )
        })
    }

    /// By its name, or by the aliases and addresses that it last had.
    fn is_blocked(&self, at: Moment, key: &Key) -> bool {
        self.blocks(at, key, self.cache.last_answer(key).as_ref())
    }

    /// Whether the expected query would go upstream. A pattern does not say whose it is, so with a rule for
    /// only some clients, another one must have been served since.
    fn would_be_fetched(&self, expected: &Expected) -> bool {
        let Expected { key, until, .. } = expected;
        let is_listed = self.active_filter(*until).is_some_and(|filter| {
            filter.classify(key, &Answer::failure(ExtendedError::NONE)) != EntryClass::Clean
        });
        (!is_listed || expected.is_served_despite_rules) && !self.is_blocked(*until, key)
    }

    /// Tells the predictor that a client was served an answer of this class, unless it cannot be cached.
    pub(super) fn learn(&mut self, asked: Moment, key: &Key, ttl: u32, class: EntryClass) {
        let is_despite_rules = class != EntryClass::Clean && self.active_filter(asked).is_some();
        if let Some(predictor) = self.predictor.as_mut().filter(|_| ttl > 0) {
            predictor.learn(asked, key, ttl, is_despite_rules);
        }
    }

    /// Tells the predictor about a fetch's answer. `asked` is when its first client came.
    pub(super) fn learn_from_fetch(
        &mut self,
        now: Moment,
        key: &Key,
        asked: Option<Moment>,
        answer: &Answer<'_>,
        ttl: u32,
    ) {
        if self.predictor.is_none() {
            return;
        }
        if self.blocks(now, key, Some(answer)) {
            // Once this answer has left the cache, nothing else would stop its pattern.
            (self.predictor.iter_mut()).for_each(|predictor| predictor.forget_key(key));
        } else if let Some(asked) = asked {
            self.learn(asked, key, ttl, self.filter.classify(key, answer));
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
    pub(super) fn predict(&mut self, now: Moment, begun: &mut usize) {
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
            if let Some(expected) = due
                && !self.cache.lasts(now, &expected.key, expected.until)
                && self.would_be_fetched(&expected)
            {
                *begun += usize::from(self.prefetch(now, &expected.key, Prefetch::Predicted));
            }
        }
    }
}
