//! One fetch, and whether it takes more clients.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
};

use futures_util::future::AbortHandle;
use resolver_common::{time::Moment, waits::Fingerprint};

use super::published::PublishedWaits;
use crate::{
    policy::{Client, alias::Alias, cache::Prefetch, zones::Zone},
    report::{FetchEntry, Question},
    wire::{Key, Query},
};

/// A client that waits for a fetch. `R` is the handle for replying to it.
#[derive(Debug)]
pub struct Waiter<R> {
    pub query: Query<'static>,
    pub client: Client,
    pub reply_to: R,
    /// Identifies retransmissions of this query. Set only for UDP.
    pub fingerprint: Option<Fingerprint>,
    /// The aliases of our own that led from its name to the fetch's.
    pub alias: Option<Box<Alias>>,
}

/// Orders waiters and fetches across shards: the arrival time in nanoseconds, raised where needed to be
/// later than the previous arrival on the same thread and in the same shard.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Arrival(pub u64);

#[derive(Debug)]
pub struct Fetch<R> {
    pub key: Arc<Key>,
    /// Cancels the upstream work when the answer is no longer wanted.
    pub abort: AbortHandle,
    pub began: Moment,
    /// The reason for the prefetch, or `None` if a client started the fetch.
    pub prefetch: Option<Prefetch>,
    /// When its first client came.
    pub first_asked: Option<Moment>,
    /// Set if the name had an answer just before the fetch. Until this time the fetch counts as a
    /// renewal, for which `clients-per-query` is lifted.
    pub renews_until: Option<Moment>,
    pub(super) deadline: Moment,
    /// The zone whose `fetches-per-zone` it counts for.
    pub zone: Option<Zone>,
    pub(super) waiters: VecDeque<(Arrival, Waiter<R>)>,
    /// Those of the waiters that joined after another. Most fetches have none, and allocate nothing.
    pub(super) later_fingerprints: HashSet<Fingerprint>,
    /// Its name was flushed after it began, so its answer goes only to those already waiting.
    pub is_flushed: bool,
    /// Whether any flush, of any name, happened after the fetch began.
    pub saw_flush: bool,
    /// The `clients-per-query` value at which the fetch became full, if it is full.
    pub(super) full_at: Option<u32>,
    /// Whether the fetch is published to the XDP program as full.
    pub(super) is_published: bool,
    /// Clients dropped, apart from those still counted in the published waits.
    pub(super) drops: u64,
}

impl<R> Fetch<R> {
    pub fn new(now: Moment, key: Arc<Key>, abort: AbortHandle, deadline: Moment) -> Self {
        Self {
            key,
            abort,
            began: now,
            first_asked: None,
            renews_until: None,
            prefetch: None,
            deadline,
            zone: None,
            waiters: VecDeque::with_capacity(1),
            later_fingerprints: HashSet::new(),
            is_flushed: false,
            saw_flush: false,
            full_at: None,
            is_published: false,
            drops: 0,
        }
    }

    pub fn waiters(&self) -> usize {
        self.waiters.len()
    }

    pub(super) fn has_waiter(&self, client: Fingerprint) -> bool {
        let first = self.waiters.front();
        first.is_some_and(|(_, waiter)| waiter.fingerprint == Some(client))
            || self.later_fingerprints.contains(&client)
    }

    fn all_drops(&self, published: &PublishedWaits) -> u64 {
        self.drops
            + if self.is_published {
                published.drops(self.key.hash())
            } else {
                0
            }
    }

    /// A fetch that has dropped a client stays full until it ends, whatever becomes of the limit.
    pub(super) fn update_fullness(&mut self, now: Moment, limit: u32, published: &PublishedWaits) {
        let full_at = (limit != 0 && self.waiters.len() >= limit as usize).then_some(limit);
        // The XDP program can drop clients until the fetch is withdrawn, so withdraw it and then count
        // again.
        if full_at.is_none() && self.all_drops(published) == 0 {
            self.withdraw(published);
        }
        if self.all_drops(published) == 0 {
            self.full_at = full_at;
        }
        // A fetch without waiters is only renewing stale data. New clients get that from the cache, and
        // must not be dropped.
        if self.full_at.is_none() || self.is_flushed || self.waiters.is_empty() {
            self.withdraw(published);
        } else if !self.is_published {
            self.is_published = published.publish_full(now, self.key.hash(), self.deadline);
        }
    }

    pub(super) fn withdraw(&mut self, published: &PublishedWaits) {
        if std::mem::take(&mut self.is_published) {
            self.drops += published.withdraw_full(self.key.hash());
        }
    }

    /// The limit at which the fetch dropped a client, if it did. Call only after it has ended.
    pub fn spilled_at(&self) -> Option<u32> {
        self.full_at.filter(|_| self.drops > 0)
    }

    pub(super) fn describe(&self, now: Moment, published: &PublishedWaits) -> FetchEntry {
        FetchEntry {
            question: Question::of(self.key.name(), self.key.kind()),
            age_seconds: now.since(self.began).as_secs_f64(),
            waiters: self.waiters.len() as u64,
            drops: self.all_drops(published),
        }
    }
}
