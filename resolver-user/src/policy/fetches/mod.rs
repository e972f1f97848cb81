//! One shard's fetches in flight, and the clients that wait for each.

mod fetch;
mod published;
mod queue;

use std::collections::BTreeSet;

use hashbrown::HashTable;
use resolver_common::{
    key::KeyHash,
    time::Moment,
    waits::{Fingerprint, Waits},
};

pub use self::fetch::{Arrival, Fetch, Waiter};
use self::{published::PublishedWaits, queue::WaiterQueue};
use super::Scope;
use crate::{memory::Memory, report::FetchEntry, wire::Key};

/// Never reused, and rising with the time a fetch began.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FetchId {
    pub(super) arrival: Arrival,
    pub(super) hash: KeyHash,
}

/// By key hash. A key has several fetches only if all but one are flushed.
#[derive(Debug)]
struct FetchTable<R>(HashTable<(FetchId, Box<Fetch<R>>)>);

impl<R> FetchTable<R> {
    fn with_hash(&self, hash: KeyHash) -> impl Iterator<Item = (FetchId, &Fetch<R>)> {
        (self.0.iter_hash(hash.0))
            .filter(move |(id, _)| id.hash == hash)
            .map(|(id, fetch)| (*id, &**fetch))
    }

    fn get_mut(&mut self, id: FetchId) -> Option<&mut Fetch<R>> {
        let (_, fetch) = self.0.find_mut(id.hash.0, |(other, _)| *other == id)?;
        Some(fetch)
    }

    fn remove(&mut self, id: FetchId) -> Option<Fetch<R>> {
        let entry = self.0.find_entry(id.hash.0, |(other, _)| *other == id);
        let ((_, fetch), _) = entry.ok()?.remove();
        Some(*fetch)
    }

    fn values_mut(&mut self) -> impl Iterator<Item = &mut Fetch<R>> {
        self.0.iter_mut().map(|(_, fetch)| &mut **fetch)
    }
}

/// Threads take turns at this, so a miss touches as little of it as it can. Whatever concerns one fetch
/// alone is in the fetch.
#[derive(Debug)]
pub struct Fetches<R> {
    all: FetchTable<R>,
    begun: u64,
    queue: WaiterQueue,
    last_arrival: Arrival,
    without_waiters: BTreeSet<FetchId>,
    published: PublishedWaits,
}

impl<R> Fetches<R> {
    pub fn new(waits: Memory<Waits>) -> Self {
        Self {
            all: FetchTable(HashTable::new()),
            begun: 0,
            queue: WaiterQueue::default(),
            last_arrival: Arrival::default(),
            without_waiters: BTreeSet::new(),
            published: PublishedWaits(waits),
        }
    }

    /// What `recursive-clients` limits: each waiter, and each fetch without one.
    pub fn load(&self) -> usize {
        self.queue.len() + self.without_waiters.len()
    }

    pub fn is_waiting(&self, key: &Key, client: Fingerprint) -> bool {
        (self.all.with_hash(key.hash())).any(|(_, fetch)| fetch.has_waiter(client))
    }

    /// The fetch that a new client can join.
    pub fn find(&self, key: &Key) -> Option<FetchId> {
        let mut all = self.all.with_hash(key.hash());
        all.find_map(|(id, fetch)| (!fetch.is_flushed && *fetch.key == *key).then_some(id))
    }

    pub fn get(&self, id: FetchId) -> Option<&Fetch<R>> {
        (self.all.with_hash(id.hash)).find_map(|(other, fetch)| (other == id).then_some(fetch))
    }

    /// Issues the next [`Arrival`], and stores it in `last`, the calling thread's latest.
    pub fn arrival(&mut self, now: Moment, last: &mut Arrival) -> Arrival {
        *last = Arrival(now.nanos().max(last.0.max(self.last_arrival.0) + 1));
        self.last_arrival = *last;
        *last
    }

    /// Unless it is a prefetch, its first client must [`join`](Self::join) it at once.
    pub fn begin(&mut self, arrival: Arrival, fetch: Fetch<R>) -> FetchId {
        let hash = fetch.key.hash();
        let id = FetchId { arrival, hash };
        self.begun += 1;
        if fetch.prefetch.is_some() {
            self.without_waiters.insert(id);
        }
        (self.all.0).insert_unique(hash.0, (id, Box::new(fetch)), |(id, _)| id.hash.0);
        id
    }

    /// Whether the fetch is full, in which case this counts as a client dropped.
    pub fn drop_if_full(&mut self, now: Moment, id: FetchId, limit: u32) -> bool {
        self.all.get_mut(id).is_some_and(|fetch| {
            fetch.update_fullness(now, limit, &self.published);
            fetch.drops += u64::from(fetch.full_at.is_some());
            fetch.full_at.is_some()
        })
    }

    pub fn join(
        &mut self,
        now: Moment,
        id: FetchId,
        (arrival, waiter): (Arrival, Waiter<R>),
        limit: u32,
    ) {
        let Some(fetch) = self.all.get_mut(id) else {
            return;
        };
        if let Some(fingerprint) = waiter.fingerprint {
            if !fetch.waiters.is_empty() {
                fetch.later_fingerprints.insert(fingerprint);
            }
            self.published
                .publish_waiter(now, fingerprint, fetch.deadline);
        }
        self.without_waiters.remove(&id);
        fetch.first_asked.get_or_insert(now);
        self.queue.push(arrival, id);
        fetch.waiters.push_back((arrival, waiter));
        fetch.update_fullness(now, limit, &self.published);
    }

    /// The fetches that nobody waits for, oldest first.
    pub fn without_waiters(&self) -> impl Iterator<Item = FetchId> {
        self.without_waiters.iter().copied()
    }

    /// The client that has waited longest, and its fetch.
    pub fn oldest(&self) -> Option<(Arrival, FetchId)> {
        self.queue.oldest()
    }

    /// Takes up to `count` waiters off a fetch, oldest first.
    pub fn release(
        &mut self,
        now: Moment,
        id: FetchId,
        count: usize,
        limit: u32,
    ) -> Vec<Waiter<R>> {
        let Some(fetch) = self
            .all
            .get_mut(id)
            .filter(|fetch| !fetch.waiters.is_empty())
        else {
            return Vec::new();
        };
        let leaving: Vec<_> = fetch
            .waiters
            .drain(..count.min(fetch.waiters.len()))
            .collect();
        for fingerprint in leaving.iter().filter_map(|(_, waiter)| waiter.fingerprint) {
            fetch.later_fingerprints.remove(&fingerprint);
        }
        if fetch.waiters.is_empty() {
            self.without_waiters.insert(id);
        }
        fetch.update_fullness(now, limit, &self.published);
        leaving
            .into_iter()
            .map(|waiter| self.forget(waiter))
            .collect()
    }

    fn forget(&mut self, (arrival, waiter): (Arrival, Waiter<R>)) -> Waiter<R> {
        self.queue.remove(arrival);
        if let Some(fingerprint) = waiter.fingerprint {
            self.published.withdraw_waiter(fingerprint);
        }
        waiter
    }

    pub fn end(&mut self, id: FetchId) -> Option<(Fetch<R>, Vec<Waiter<R>>)> {
        let mut fetch = self.all.remove(id)?;
        fetch.withdraw(&self.published);
        self.without_waiters.remove(&id);
        let waiters = fetch
            .waiters
            .drain(..)
            .map(|waiter| self.forget(waiter))
            .collect();
        Some((fetch, waiters))
    }

    /// Reopens the full fetches that have room under a new limit.
    pub fn apply_limit(&mut self, now: Moment, limit: u32) {
        for fetch in self
            .all
            .values_mut()
            .filter(|fetch| fetch.full_at.is_some())
        {
            fetch.update_fullness(now, limit, &self.published);
        }
    }

    pub fn flush(&mut self, scope: &Scope) {
        // A running fetch keeps the old upstreams, and an alias may lead it to any zone.
        let has_new_upstreams = matches!(scope, Scope::Outdated(_));
        self.all
            .values_mut()
            .for_each(|fetch| fetch.saw_flush = true);
        for fetch in self
            .all
            .values_mut()
            .filter(|fetch| has_new_upstreams || scope.holds(fetch.key.name(), fetch.key.kind()))
        {
            fetch.is_flushed = true;
            fetch.withdraw(&self.published);
        }
    }

    /// The `limit` oldest fetches.
    pub fn list(&self, now: Moment, limit: usize) -> impl Iterator<Item = (FetchId, FetchEntry)> {
        let mut all = Vec::from_iter(&self.all.0);
        all.sort_unstable_by_key(|(id, _)| id);
        (all.into_iter().take(limit))
            .map(move |(id, fetch)| (*id, fetch.describe(now, &self.published)))
    }

    pub fn stats(&self) -> crate::report::Fetches {
        crate::report::Fetches {
            in_flight: self.all.0.len() as u64,
            total: self.begun,
            waiters: self.queue.len() as u64,
            ..Default::default()
        }
    }
}
