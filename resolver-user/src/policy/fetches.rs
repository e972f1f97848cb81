//! The fetches in flight, and the clients that wait for each.

use std::collections::BTreeMap;

use hashbrown::HashTable;
use resolver_common::key::KeyHash;

use super::{Client, Scope};
use crate::wire::{Key, Query};

/// Never reused, and rising with the time a fetch began.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FetchId(u64);

/// A client that waits for a fetch. `R` is the way back to it.
#[derive(Debug)]
pub struct Waiter<R> {
    pub query: Query<'static>,
    pub client: Client,
    pub route: R,
}

#[derive(Debug)]
pub struct Fetch<R> {
    pub key: Key,
    pub waiters: Vec<Waiter<R>>,
    /// Its name was flushed after it began, so its answer goes only to those already waiting.
    pub is_flushed: bool,
}

#[derive(Debug)]
pub struct Fetches<R> {
    all: BTreeMap<FetchId, Box<Fetch<R>>>,
    /// Those that can be joined.
    by_key: HashTable<(KeyHash, FetchId)>,
    begun: u64,
    waiters: usize,
}

impl<R> Fetches<R> {
    pub fn new() -> Self {
        Self {
            all: BTreeMap::new(),
            by_key: HashTable::new(),
            begun: 0,
            waiters: 0,
        }
    }

    pub fn find(&self, key: &Key) -> Option<FetchId> {
        let is_it =
            |&(hash, id): &(KeyHash, FetchId)| hash == key.hash() && self.all[&id].key == *key;
        self.by_key.find(key.hash().0, is_it).map(|&(_, id)| id)
    }

    pub fn begin(&mut self, key: Key) -> FetchId {
        let id = FetchId(self.begun);
        self.begun += 1;
        self.by_key
            .insert_unique(key.hash().0, (key.hash(), id), |(hash, _)| hash.0);
        self.all.insert(
            id,
            Box::new(Fetch {
                key,
                waiters: Vec::new(),
                is_flushed: false,
            }),
        );
        id
    }

    pub fn join(&mut self, id: FetchId, waiter: Waiter<R>) {
        if let Some(fetch) = self.all.get_mut(&id) {
            fetch.waiters.push(waiter);
            self.waiters += 1;
        }
    }

    pub fn end(&mut self, id: FetchId) -> Option<Box<Fetch<R>>> {
        let fetch = self.all.remove(&id)?;
        if let Ok(entry) = self
            .by_key
            .find_entry(fetch.key.hash().0, |&(_, other)| other == id)
        {
            entry.remove();
        }
        self.waiters -= fetch.waiters.len();
        Some(fetch)
    }

    pub fn flush(&mut self, scope: &Scope) {
        for fetch in self.all.values_mut() {
            fetch.is_flushed |= scope.holds(fetch.key.name());
        }
        self.by_key.retain(|(_, id)| !self.all[id].is_flushed);
    }

    pub fn waiters(&self) -> usize {
        self.waiters
    }

    pub fn stats(&self) -> crate::report::Fetches {
        crate::report::Fetches {
            in_flight: self.all.len() as u64,
            total: self.begun,
        }
    }
}
