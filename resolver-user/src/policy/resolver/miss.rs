//! A query that the cache cannot answer: it waits for a fetch, unless a limit forbids that.

use std::{sync::Arc, time::Duration};

use futures_util::future::AbortHandle;
use resolver_common::{counters::Outcome, time::Moment, waits::Fingerprint};

use super::{
    Action, Client, FetchRequest, Resolver, Step,
    limits::FetchLimit,
    pending::{PendingQuery, Progress},
    shards::{LockedShard, Worker},
};
use crate::{
    policy::{
        FetchId,
        cache::Prefetch,
        cpu_cache::preload_for_writing,
        fetches::{Fetch, Waiter},
        zones::registrable_domain,
    },
    wire::{Key, Transport},
};

/// The client response timer of RFC 8767 §5.
const STALE_ANSWER_TIMEOUT: Duration = Duration::from_millis(1800);

/// How long `clients-per-query` is lifted for a renewal. Longer than nearly any recursion, and short
/// enough that a dead upstream ties up few clients.
const RENEWAL_TIME: Duration = Duration::from_secs(1);

/// What to evict for a new client above 90% of `recursive-clients`. The victim may be in any shard, so
/// it is evicted after the client's own shard is unlocked.
#[derive(Debug, Clone, Copy)]
pub(super) enum Eviction {
    /// The oldest fetch that nobody waits for.
    WithoutWaiters,
    OldestWaiter,
}

impl<R: Send> Resolver<R> {
    pub(super) fn evict(&self, worker: &mut Worker<R>, now: Moment, eviction: Eviction) {
        let index = match eviction {
            Eviction::WithoutWaiters => self.shard_with(|cell| &cell.oldest_without_waiters),
            Eviction::OldestWaiter => self.shard_with(|cell| &cell.oldest_waiter),
        };
        let Some(index) = index else {
            // Another thread has taken the last fetch without waiters.
            if matches!(eviction, Eviction::WithoutWaiters) {
                self.evict(worker, now, Eviction::OldestWaiter);
            }
            return;
        };
        self.with_shard(worker, index, |shard| match eviction {
            Eviction::WithoutWaiters => {
                let oldest = shard.fetches.without_waiters().next();
                oldest.into_iter().for_each(|id| shard.cancel(id));
            }
            Eviction::OldestWaiter => shard.evict_oldest(now),
        });
    }

    fn has_spare_fetch_outside(&self, index: usize) -> bool {
        let mut others = self.shards.iter().filter(|cell| cell.shard.index != index);
        others.any(|cell| cell.oldest_without_waiters.get().is_some())
    }
}

impl<R: Send> LockedShard<'_, R> {
    pub(super) fn miss(
        &mut self,
        now: Moment,
        key: &Key,
        pending: &mut PendingQuery<'_>,
        reply_to: &mut Option<impl FnOnce() -> R>,
        (resolver, eviction): (&Resolver<R>, &mut Option<Eviction>),
    ) -> Progress {
        preload_for_writing(&resolver.shards[self.shard.index]);
        let Client { address, transport } = pending.client;
        let fingerprint = (transport == Transport::Udp).then(|| {
            Fingerprint::new(
                self.cache.seed(),
                key.hash(),
                address.ip().into(),
                address.port(),
                pending.query.id,
            )
        });
        if fingerprint.is_some_and(|client| self.fetches.is_waiting(key, client)) {
            return Progress::Ended(pending.drop(self.counters, Outcome::Duplicate));
        }
        if let Some(limited) = pending.limit_misses(self.rules, self.limits, self.counters) {
            return limited;
        }
        let (running, load) = (self.fetches.find(key), self.load());
        if transport == Transport::Udp
            && let Some(id) = running
            && self
                .fetches
                .drop_if_full(now, id, self.limit_of(now, id, load))
        {
            return Progress::Ended(pending.drop(self.counters, Outcome::OverLimit));
        }

        let most = self.rules.limits.recursive_clients as usize;
        *eviction = (load * 10 > most * 9).then(|| {
            let has_spare_fetch = self.fetches.without_waiters().any(|id| Some(id) != running)
                || resolver.has_spare_fetch_outside(self.shard.index);
            if has_spare_fetch {
                Eviction::WithoutWaiters
            } else {
                Eviction::OldestWaiter
            }
        });
        let freed = usize::from(matches!(eviction, Some(Eviction::WithoutWaiters)));
        let fetch = match running {
            _ if load >= most + freed => Err(FetchLimit::RecursiveClients),
            Some(id) => Ok(id),
            None => self.start_fetch(now, key, None).ok_or(FetchLimit::PerZone),
        };
        match fetch {
            Ok(id) => {
                if let Some(reply_to) = reply_to.take() {
                    let waiter = Waiter {
                        query: pending.query.clone().into_owned(),
                        client: pending.client,
                        reply_to: reply_to(),
                        fingerprint,
                        alias: pending.alias.take(),
                    };
                    self.join(now, key, id, waiter, self.limit_of(now, id, load));
                }
                Progress::Ended(Step::Waiting)
            }
            Err(limit) => {
                // A client refused by `fetches-per-zone` adds no load, so nothing is evicted for it.
                eviction.take_if(|_| limit == FetchLimit::PerZone);
                self.count_limit(now, limit, key);
                let (filter, fallback) = (
                    self.active_filter(now),
                    self.cache.stale_or_servfail(now, key),
                );
                if fallback.is_stale_alias() {
                    return Progress::StaleAlias;
                }
                pending.respond(self.counters, filter, key, &fallback)
            }
        }
    }

    fn join(&mut self, now: Moment, key: &Key, id: FetchId, waiter: Waiter<R>, limit: u32) {
        let is_first = self
            .fetches
            .get(id)
            .is_some_and(|fetch| fetch.waiters() == 0);
        if is_first && self.cache.stale(now, key).is_some() {
            self.stale_deadlines
                .push_back((now + STALE_ANSWER_TIMEOUT, id));
        }
        let arrival = self.arrival(now);
        self.fetches.join(now, id, (arrival, waiter), limit);
    }

    /// How many clients may wait for a fetch now. Zero is any number.
    ///
    /// A popular name has no answer while the upstream's own cache renews it. The clients that pile up
    /// meanwhile are legitimate, so the limit is lifted for [`RENEWAL_TIME`].
    fn limit_of(&self, now: Moment, id: FetchId, load: usize) -> u32 {
        let is_renewing = self.fetches.get(id).and_then(|fetch| fetch.renews_until) > Some(now);
        let has_room = load * 2 < self.rules.limits.recursive_clients as usize;
        if is_renewing && has_room {
            0
        } else {
            self.limits.clients_per_query()
        }
    }

    /// `None` if the zone has no room for another fetch.
    pub(super) fn start_fetch(
        &mut self,
        now: Moment,
        key: &Key,
        prefetch: Option<Prefetch>,
    ) -> Option<FetchId> {
        let (zone, &timeout) = self.rules.fetch_timeouts.find(key.name(), key.kind());
        // Prefetches leave the last fifth of a zone's fetches to clients.
        let zone = match self.rules.limits.fetches_per_zone {
            0 => None,
            limit => {
                let zone = zone.unwrap_or_else(|| registrable_domain(key.name()));
                Some(
                    self.limits
                        .zones
                        .lock()
                        .enter(zone, limit - prefetch.map_or(0, |_| limit / 5))?,
                )
            }
        };
        let ((handle, abort), shared_key) = (AbortHandle::new_pair(), Arc::new(key.clone()));
        let mut fetch = Fetch::new(now, shared_key.clone(), handle, now + timeout);
        (fetch.prefetch, fetch.zone) = (prefetch, zone);
        fetch.renews_until = self
            .cache
            .had_answer_lately(now, key)
            .then(|| now + RENEWAL_TIME);
        let arrival = self.arrival(now);
        let id = self.fetches.begin(arrival, fetch);
        self.actions.push(Action::Fetch(FetchRequest {
            id,
            key: shared_key,
            abort,
        }));
        Some(id)
    }
}
