//! Per-shard and per-thread state, and the locking of a shard.
//!
//! A thread locks its own [`Worker`] first, then at most one shard at a time.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use resolver_common::{filter::Coverage, time::Moment};

use super::{
    Action, Resolver,
    counters::QueryCounters,
    limits::{FetchLimit, GlobalLimits},
};
use crate::{
    policy::{
        FetchId, Maps, Rules,
        cache::Cache,
        fetches::{Arrival, Fetches, Waiter},
        filter::Filter,
        predict::Predictor,
        shard::Shard,
        table::Table,
    },
    wire::Key,
};

#[derive(Debug)]
pub struct ShardState<R> {
    pub filter: Arc<Filter>,
    pub cache: Cache,
    pub fetches: Fetches<R>,
    /// Created at the first tick, if prediction is on.
    pub predictor: Option<Predictor>,
    /// When to stop waiting and serve stale data, for each fetch whose key has stale data. Soonest
    /// first.
    pub stale_deadlines: VecDeque<(Moment, FetchId)>,
}

/// An [`Arrival`] or none, which other threads read without the shard's lock.
#[derive(Debug, Default)]
pub struct Oldest(AtomicU64);

impl Oldest {
    pub fn get(&self) -> Option<Arrival> {
        Some(Arrival(self.0.load(Relaxed))).filter(|arrival| arrival.0 != 0)
    }

    fn set(&self, arrival: Option<Arrival>) {
        if self.get() != arrival {
            self.0.store(arrival.unwrap_or_default().0, Relaxed);
        }
    }
}

/// Aligned so that no two shards share a cache line.
#[derive(Debug)]
#[repr(align(128))]
pub struct ShardCell<R> {
    pub shard: Shard,
    pub state: Mutex<ShardState<R>>,
    pub oldest_waiter: Oldest,
    /// The arrival of the oldest fetch that has no waiters.
    pub oldest_without_waiters: Oldest,
}

impl<R> ShardCell<R> {
    pub fn new(shard: Shard, rules: &Rules, maps: &Maps, filter: &Arc<Filter>) -> Self {
        let table = maps.table.clone().map(|table| Table::new(table, shard));
        let state = ShardState {
            filter: filter.clone(),
            cache: Cache::new(filter.clone(), shard, rules.cache, table),
            fetches: Fetches::new(maps.waits.clone()),
            predictor: None,
            stale_deadlines: VecDeque::new(),
        };
        Self {
            shard,
            state: state.into(),
            oldest_waiter: Oldest::default(),
            oldest_without_waiters: Oldest::default(),
        }
    }
}

/// Waiters whose replies need other shards, and so are made once their own is unlocked.
#[derive(Debug)]
pub enum Deferred<R> {
    /// A rule has replaced its answer by an alias.
    Redirect(Waiter<R>),
    /// Their answer is the stale alias of this key.
    StaleAlias(Box<Key>, Vec<Waiter<R>>),
}

/// Per-thread state, so that a query need not write to memory that all threads share.
#[derive(Debug)]
#[repr(align(128))]
pub struct Worker<R> {
    pub rules: Arc<Rules>,
    /// The resolver's `rules_version` when `rules` was copied.
    pub rules_version: u64,
    pub counters: QueryCounters,
    pub actions: Vec<Action<R>>,
    pub deferred: Vec<(Moment, Deferred<R>)>,
    pub last_arrival: Arrival,
}

/// A shard while one thread holds its lock.
pub struct LockedShard<'a, R> {
    pub shard: Shard,
    pub filter: &'a Filter,
    pub cache: &'a mut Cache,
    pub fetches: &'a mut Fetches<R>,
    pub predictor: &'a mut Option<Predictor>,
    pub stale_deadlines: &'a mut VecDeque<(Moment, FetchId)>,
    pub rules: &'a Rules,
    pub limits: &'a GlobalLimits,
    pub counters: &'a mut QueryCounters,
    pub actions: &'a mut Vec<Action<R>>,
    pub deferred: &'a mut Vec<(Moment, Deferred<R>)>,
    last_arrival: &'a mut Arrival,
    /// The shard's load when it was locked. Any change is added to the global load at the unlock.
    counted_load: usize,
}

impl<'a, R> LockedShard<'a, R> {
    /// The filter, unless it is paused or has no rules.
    pub fn active_filter(&self, now: Moment) -> Option<&'a Filter> {
        (self.filter.coverage() != Coverage::None && now >= self.limits.filter_paused_until())
            .then_some(self.filter)
    }

    /// The load of all shards, including this shard's changes since it was locked.
    pub fn load(&self) -> usize {
        (self.limits.load.get(self.rules.limits.recursive_clients) + self.fetches.load())
            .saturating_sub(self.counted_load)
    }

    pub fn arrival(&mut self, now: Moment) -> Arrival {
        self.fetches.arrival(now, self.last_arrival)
    }

    pub fn count_limit(&mut self, now: Moment, limit: FetchLimit, key: &Key) {
        self.counters.limited[limit as usize] += 1;
        self.limits.log_reached(now, limit, key);
    }
}

impl<R: Send> Resolver<R> {
    pub(super) fn index_of(&self, key: &Key) -> usize {
        Shard::index_of(key.hash(), self.shards.len())
    }

    /// Runs `step` with the shard locked, and then publishes what other shards need to know of it.
    pub(super) fn with_shard<T>(
        &self,
        worker: &mut Worker<R>,
        index: usize,
        step: impl FnOnce(&mut LockedShard<'_, R>) -> T,
    ) -> T {
        let cell = &self.shards[index];
        let ShardState {
            filter,
            cache,
            fetches,
            predictor,
            stale_deadlines,
        } = &mut *cell.state.lock();
        let counted_load = fetches.load();
        let result = step(&mut LockedShard {
            shard: cell.shard,
            filter,
            deferred: &mut worker.deferred,
            cache,
            fetches,
            predictor,
            stale_deadlines,
            rules: &worker.rules,
            limits: &self.limits,
            counters: &mut worker.counters,
            actions: &mut worker.actions,
            last_arrival: &mut worker.last_arrival,
            counted_load,
        });
        let most = worker.rules.limits.recursive_clients;
        self.limits.load.change(counted_load, fetches.load(), most);
        cell.oldest_waiter
            .set(fetches.oldest().map(|(arrival, _)| arrival));
        cell.oldest_without_waiters
            .set(fetches.without_waiters().next().map(|id| id.arrival));
        result
    }

    /// The index of the shard whose `oldest` came first.
    pub(super) fn shard_with(&self, oldest: impl Fn(&ShardCell<R>) -> &Oldest) -> Option<usize> {
        let arrivals = self
            .shards
            .iter()
            .filter_map(|cell| Some((oldest(cell).get()?, cell.shard.index)));
        arrivals.min().map(|(_, index)| index)
    }
}
