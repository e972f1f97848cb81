//! Ends waits: with an answer, a failure or stale data, or by eviction at `recursive-clients`.

use std::sync::Arc;

use resolver_common::{clients::Rights, counters::Outcome, dns::ExtendedError, time::Moment};

use super::{
    Action, Resolver,
    limits::FetchLimit,
    pending::{PendingQuery, Progress},
    shards::{Deferred, LockedShard},
};
use crate::{
    policy::{
        FetchId,
        cache::{Origin, Served},
        cpu_cache::preload_for_writing,
        fetches::{Fetch, Waiter},
        shard::Shard,
    },
    wire::{Answer, Key, Ttls},
};

/// Why a fetch has no answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    /// The upstreams were asked, and none gave an answer.
    Upstream(ExtendedError),
    /// As `Upstream`, but by a reply without a question. That is easier to forge, and so is not cached.
    WithoutQuestion(ExtendedError),
    /// No upstream had room under `fetches-per-server`. That says nothing about the name.
    OverQuota,
}

impl<R: Send> Resolver<R> {
    /// Ends a fetch. Its answer is in the cache and the table before any client is sent it.
    pub fn finish(&self, now: Moment, id: FetchId, result: Result<Answer<'_>, Failure>) {
        let index = Shard::index_of(id.hash, self.shards.len());
        preload_for_writing(&self.shards[index]);
        let has_limit_risen = self.with_shard(&mut self.worker(), index, |shard| {
            shard.finish(now, id, result)
        });
        if has_limit_risen {
            self.apply_clients_per_query(now);
        }
    }
}

impl<R: Send> LockedShard<'_, R> {
    fn end(&mut self, id: FetchId) -> Option<(Fetch<R>, Vec<Waiter<R>>)> {
        let (fetch, waiters) = self.fetches.end(id)?;
        if let Some(zone) = &fetch.zone {
            self.limits.zones.lock().leave(zone);
        }
        Some((fetch, waiters))
    }

    /// Returns whether `clients-per-query` has risen.
    fn finish(&mut self, now: Moment, id: FetchId, result: Result<Answer<'_>, Failure>) -> bool {
        let Some((fetch, waiters)) = self.end(id) else {
            return false;
        };
        let (key, clients) = (&*fetch.key, waiters.len() as u32);
        let is_delivered = result.is_ok() && clients > 0;
        let (mut is_kept, mut has_limit_risen) = (false, false);
        let served = match result {
            Ok(mut answer) => {
                // An alias may lead to a name that was flushed meanwhile.
                let is_flushed = fetch.is_flushed || fetch.saw_flush && answer.is_chain();
                let origin = if is_flushed {
                    Origin::FlushedFetch
                } else {
                    Origin::Fetch { clients }
                };
                let admitted = self.cache.admit(now, key, &mut answer, origin);
                is_kept = admitted.is_kept;
                self.learn_from_fetch(now, key, fetch.first_asked, &answer, admitted.ttl);
                has_limit_risen = fetch.spilled_at().is_some_and(|full_at| {
                    self.limits
                        .tune(|tuner| tuner.raise_after_spill(now, full_at, &self.rules.limits))
                });
                Served {
                    answer,
                    ttls: Ttls::UNCHANGED,
                    outcome: Outcome::Miss,
                }
            }
            Err(failure @ (Failure::Upstream(error) | Failure::WithoutQuestion(error))) => {
                match failure {
                    _ if fetch.is_flushed => {}
                    Failure::Upstream(_) => self.cache.note_failure(now, key, error, clients),
                    _ => drop(self.cache.back_off(now, key)),
                }
                self.cache
                    .stale(now, key)
                    .map_or(Served::failure(error, Outcome::Miss), Served::into_owned)
            }
            Err(Failure::OverQuota) => {
                self.count_limit(now, FetchLimit::PerServer, key);
                self.cache.back_off(now, key);
                self.cache.stale_or_servfail(now, key).into_owned()
            }
        };
        match fetch.prefetch {
            Some(reason) if is_delivered => self.cache.prefetches.used[reason as usize] += 1,
            Some(reason) if is_kept => self.cache.note_prefetch(now, key, reason),
            Some(reason) => self.cache.prefetches.wasted[reason as usize] += 1,
            None => {}
        }
        self.answer(now, key, waiters, &served);
        has_limit_risen
    }

    pub(super) fn answer(
        &mut self,
        now: Moment,
        key: &Key,
        waiters: Vec<Waiter<R>>,
        served: &Served<'_>,
    ) {
        if served.is_stale_alias() {
            let deferred = Deferred::StaleAlias(key.clone().into(), waiters);
            return self.deferred.push((now, deferred));
        }
        let filter = self.active_filter(now);
        for Waiter {
            query,
            client,
            reply_to,
            alias,
            ..
        } in waiters
        {
            let (mut reply, rights) = (Vec::new(), Rights::QUERY);
            let mut pending = PendingQuery {
                now,
                query,
                client,
                rights,
                alias,
                has_missed: true,
                out: &mut reply,
            };
            if let Progress::Ended(_) = pending.respond(self.counters, filter, key, served) {
                self.actions.push(Action::Reply(reply_to, reply));
            } else {
                let waiter = Waiter {
                    query: pending.query.into_owned(),
                    client,
                    reply_to,
                    fingerprint: None,
                    alias: pending.alias,
                };
                self.deferred.push((now, Deferred::Redirect(waiter)));
            }
        }
    }

    fn key_of(&self, id: FetchId) -> Option<Arc<Key>> {
        self.fetches.get(id).map(|fetch| fetch.key.clone())
    }

    /// Serves stale data to the waiters of fetches past their stale deadline. The fetches go on, to
    /// renew it.
    pub(super) fn serve_overdue_stale(&mut self, now: Moment) {
        while let Some((_, id)) = self.stale_deadlines.pop_front_if(|(due, _)| *due <= now) {
            if let Some(key) = self.key_of(id)
                && let Some(stale) = self.cache.stale(now, &key).map(Served::into_owned)
            {
                let waiters =
                    self.fetches
                        .release(now, id, usize::MAX, self.limits.clients_per_query());
                self.cache.serve_stale(now, &key, waiters.len() as u32);
                self.answer(now, &key, waiters, &stale);
            }
        }
    }

    /// Evicts the oldest waiter with stale data or SERVFAIL, and cancels its fetch if no other client
    /// waits.
    pub(super) fn evict_oldest(&mut self, now: Moment) {
        let Some((id, key)) = self
            .fetches
            .oldest()
            .and_then(|(_, id)| Some((id, self.key_of(id)?)))
        else {
            return;
        };
        let waiters = self
            .fetches
            .release(now, id, 1, self.limits.clients_per_query());
        self.count_limit(now, FetchLimit::RecursiveClients, &key);
        let served = self.cache.stale_or_servfail(now, &key).into_owned();
        self.answer(now, &key, waiters, &served);
        if self
            .fetches
            .get(id)
            .is_some_and(|fetch| fetch.waiters() == 0)
        {
            self.cancel(id);
        }
    }

    /// Aborts a fetch, which must have no waiters.
    pub(super) fn cancel(&mut self, id: FetchId) {
        let Some((fetch, _)) = self.end(id) else {
            return;
        };
        fetch.abort.abort();
        if let Some(reason) = fetch.prefetch {
            self.cache.prefetches.wasted[reason as usize] += 1;
        }
    }
}
