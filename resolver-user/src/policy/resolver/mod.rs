//! The daemon's decisions, as one state machine: messages, results and time go in, and replies and
//! actions come out.
//!
//! Any number of threads may call it at once. Cache and fetches are split into shards by key, so
//! queries for different names seldom meet. Threads read the clock before they lock a shard, so a
//! shard may see the time step back by a moment.

mod completion;
mod counters;
mod filtering;
mod intake;
mod limits;
mod load;
mod miss;
mod notify;
mod pending;
mod prefetch;
mod scans;
mod shards;
mod stale_alias;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicU16, AtomicU64, AtomicUsize,
            Ordering::{Acquire, Relaxed},
        },
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use futures_util::future::AbortRegistration;
use parking_lot::{Mutex, MutexGuard};
use resolver_common::{counters::Outcome, key::Seed, signal::Signal, time::Moment};
use thread_local::ThreadLocal;

pub use self::{completion::Failure, counters::Sample, intake::Parsed, notify::Primary};
use self::{
    counters::{QueryCounters, SampleRate},
    limits::GlobalLimits,
    shards::{Deferred, ShardCell, Worker},
};
use super::{
    AnswerSources, FetchId, Maps, Rules, TableMaps, cache, fetches::Arrival, filter::Filter,
    limiter::Limiter, predict::Utc, shard::Shard, tuner::Tuner,
};
use crate::{
    report::{Figure, Stats},
    wire::{Key, Transport},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Client {
    pub address: SocketAddr,
    pub transport: Transport,
}

/// The immediate result of [`Resolver::handle`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Its reply has been written.
    Replied,
    /// Exactly one [`Action::Reply`] will follow.
    Waiting,
    Dropped,
}

/// What the resolver asks of the daemon.
#[derive(Debug)]
pub enum Action<R> {
    Fetch(FetchRequest),
    /// An empty message says that the query gets no reply after all.
    Reply(R, Vec<u8>),
}

/// Ask the upstreams for `key`, and call [`Resolver::finish`] whatever comes of it.
#[derive(Debug)]
pub struct FetchRequest {
    pub id: FetchId,
    pub key: Arc<Key>,
    /// Fires if nobody wants the answer any more.
    pub abort: AbortRegistration,
}

/// `R` is an opaque handle for replying to a client.
pub struct Resolver<R: Send> {
    seed: Seed,
    shards: Box<[ShardCell<R>]>,
    workers: ThreadLocal<Mutex<Worker<R>>>,
    limits: GlobalLimits,
    table: Option<TableMaps>,
    rules: Mutex<Arc<Rules>>,
    /// Counts the changes to `rules`. A worker compares it before each use of its own copy.
    rules_version: AtomicU64,
    /// The servers that the cached answers came from. Updated once a change of servers has been
    /// flushed.
    pub sources: Mutex<AnswerSources>,
    /// Set from [`await_filter`](Self::await_filter) until a filter comes.
    awaits_filter: AtomicBool,
    keepalive: AtomicU16,
    sample_rate: Arc<SampleRate>,
    /// Counts ticks, to rotate which shard is first to use a tick's budget of predicted fetches.
    ticks: AtomicUsize,
    primaries: ArcSwap<Vec<Arc<Primary>>>,
    /// The wall clock at the last tick, for the signature of a NOTIFY.
    utc_seconds: AtomicU64,
}

impl<R: Send> Resolver<R> {
    /// How often [`tick`](Self::tick) is due.
    pub const TICK: Duration = cache::TICK;

    /// The number of shards follows the sizes that cache and table have now.
    pub fn new(rules: Rules, maps: Maps) -> Self {
        let shards = Shard::all(
            rules.cache.capacity_bytes,
            maps.table.as_ref().map(TableMaps::bytes),
        );
        let filter = Arc::new(Filter::empty(maps.seed));
        Self {
            seed: maps.seed,
            shards: shards
                .map(|shard| ShardCell::new(shard, &rules, &maps, &filter))
                .collect(),
            workers: ThreadLocal::new(),
            limits: GlobalLimits::new(&rules.limits, Limiter::new(maps.seed, maps.rates)),
            table: maps.table,
            rules: Mutex::new(rules.into()),
            rules_version: AtomicU64::new(1),
            sources: Mutex::default(),
            awaits_filter: AtomicBool::new(false),
            keepalive: AtomicU16::new(0),
            sample_rate: Arc::default(),
            ticks: AtomicUsize::new(0),
            primaries: ArcSwap::default(),
            utc_seconds: AtomicU64::new(0),
        }
    }

    /// Locks the calling thread's own state. Other threads lock it only to collect counters and
    /// samples.
    fn worker(&self) -> MutexGuard<'_, Worker<R>> {
        let new = || Worker {
            rules: self.rules.lock().clone(),
            rules_version: 0,
            counters: QueryCounters::new(self.sample_rate.clone()),
            actions: Vec::new(),
            deferred: Vec::new(),
            last_arrival: Arrival::default(),
        };
        let mut worker = self.workers.get_or(|| new().into()).lock();
        let version = self.rules_version.load(Relaxed);
        if worker.rules_version != version {
            (worker.rules, worker.rules_version) = (self.rules.lock().clone(), version);
        }
        worker
    }

    /// Applies new settings, keeping cached answers and running fetches. A smaller cache shrinks over
    /// the next ticks.
    pub fn set_rules(&self, now: Moment, rules: Rules) {
        let rules = Arc::new(rules);
        let mut current = self.rules.lock();
        let old = std::mem::replace(&mut *current, rules.clone());
        self.rules_version.fetch_add(1, Relaxed);
        drop(current);
        let range = |rules: &Rules| {
            (
                rules.limits.clients_per_query,
                rules.limits.max_clients_per_query,
            )
        };
        if range(&rules) != range(&old) {
            self.limits.tune(|tuner| *tuner = Tuner::new(&rules.limits));
            self.apply_clients_per_query(now);
        }
        for cell in &self.shards {
            let mut shard = cell.state.lock();
            shard
                .predictor
                .take_if(|_| rules.prediction != old.prediction);
            shard.cache.set_rules(rules.cache);
        }
    }

    /// Reopens the full fetches that have room under a new limit.
    fn apply_clients_per_query(&self, now: Moment) {
        for cell in &self.shards {
            cell.state
                .lock()
                .fetches
                .apply_limit(now, self.limits.clients_per_query());
        }
    }

    /// Sets the idle timeout advertised to clients that ask for it, in tenths of a second (RFC 7828).
    pub fn advertise_keepalive(&self, tenths: u16) {
        // Write only on change, since a write invalidates the cache line for every other thread.
        if self.keepalive.load(Relaxed) != tenths {
            self.keepalive.store(tenths, Relaxed);
        }
    }

    /// Keeps a sample of one query in `every`, or of none for zero.
    pub fn sample(&self, every: u32) {
        self.sample_rate.every.store(every, Relaxed);
        if every == 0 {
            self.take_samples();
        }
    }

    /// Drains every thread's samples. Also returns how many were lost to full buffers.
    pub fn take_samples(&self) -> (Vec<Sample>, u64) {
        let (mut samples, mut lost) = (Vec::new(), 0);
        for worker in &self.workers {
            let sampler = &mut worker.lock().counters.sampler;
            samples.extend(std::mem::take(&mut sampler.samples));
            lost += std::mem::take(&mut sampler.lost);
        }
        (samples, lost)
    }

    /// `utc` is the wall clock, which only prediction and signatures follow. Returns whether the cache should
    /// [shrink](Self::shrink).
    pub fn tick(&self, now: Moment, utc: Utc) -> bool {
        self.utc_seconds.store(utc.as_secs(), Relaxed);
        let rules = self.rules();
        self.limits.tune(|tuner| tuner.decay(now, &rules.limits));
        let (first, mut predicted) = (self.ticks.fetch_add(1, Relaxed), 0);
        let (awaits_filter, mut should_shrink) = (self.awaits_filter.load(Acquire), false);
        for step in 0..self.shards.len() {
            self.with_shard(
                &mut self.worker(),
                first.wrapping_add(step) % self.shards.len(),
                |shard| {
                    shard.serve_overdue_stale(now);
                    should_shrink |= shard.cache.sweep(now);
                    if shard.predictor(now, utc).is_some() && !awaits_filter {
                        shard.predict(now, &mut predicted);
                    }
                },
            );
        }
        should_shrink
    }

    pub fn signal(&self, now: Moment, signal: Signal) {
        let worker = &mut *self.worker();
        let place = match signal {
            Signal::Expiring(place) | Signal::Asked(place) => place,
            Signal::Limited(limit, client) => {
                let rule = &worker.rules.clients.rates[limit as usize];
                return self.limits.rates.report(now, rule, limit, client.into());
            }
        };
        let Some(table) = &self.table else {
            return;
        };
        self.with_shard(worker, table.shard_of(place, self.shards.len()), |shard| {
            if let Some(hit) = shard.cache.kernel_hit(now, place) {
                shard.follow_kernel_hit(now, &hit, signal);
            }
        });
    }

    /// Counts datagrams that were discarded before parsing as malformed.
    pub fn ignored(&self, datagrams: usize) {
        let counters = &mut self.worker().counters;
        counters.outcomes[Outcome::Malformed as usize] += datagrams as u64;
        counters.transports[Transport::Udp as usize] += datagrams as u64;
    }

    pub fn rules(&self) -> Arc<Rules> {
        self.worker().rules.clone()
    }

    /// Drains the actions queued by the calling thread's own calls.
    pub fn take_actions(&self) -> Vec<Action<R>> {
        let worker = &mut *self.worker();
        while let Some((now, deferred)) = worker.deferred.pop() {
            match deferred {
                Deferred::Redirect(waiter) => self.redirect(worker, now, waiter),
                Deferred::StaleAlias(key, waiters) => {
                    let served = self.renew_stale_alias(now, &key);
                    self.with_shard(worker, self.index_of(&key), |shard| {
                        shard.answer(now, &key, waiters, &served);
                    });
                }
            }
        }
        std::mem::take(&mut worker.actions)
    }

    /// The figures that policy keeps, summed over threads and shards.
    pub fn stats(&self, now: Moment) -> Stats {
        let mut stats = QueryCounters::default().stats();
        self.workers
            .iter()
            .for_each(|worker| stats.add(worker.lock().counters.stats()));
        let mut epoch = 0;
        for cell in &self.shards {
            let shard = cell.state.lock();
            let predict = shard
                .predictor
                .as_ref()
                .map(|predictor| predictor.stats(now))
                .unwrap_or_default();
            epoch = epoch.max(predict.epoch);
            stats.add(Stats {
                cache: shard.cache.stats(),
                table: shard.cache.table_stats(),
                fetches: shard.fetches.stats(),
                prefetches: shard.cache.prefetches.stats(),
                predict,
                ..Stats::default()
            });
        }
        stats.predict.epoch = epoch;
        stats.clients_per_query = self.limits.clients_per_query().into();
        stats.cache.occupancy.capacity_bytes = self.rules.lock().cache.capacity_bytes;
        stats
    }
}
