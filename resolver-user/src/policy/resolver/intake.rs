//! The way of a query through the daemon: access, rate limit, the cache, local names, then the filter.

use std::sync::atomic::Ordering::Relaxed;

use resolver_common::{
    clients::Rights,
    counters::{Outcome, RateLimit},
    dns::{ExtendedError, Rcode},
    key::scramble,
    time::Moment,
};

use super::{
    Action, Client, Resolver, Step,
    miss::Eviction,
    pending::{PendingQuery, Progress},
    shards::{LockedShard, Worker},
};
use crate::{
    policy::{
        cache::{Hit, Served},
        cpu_cache::{Preload, preload_lock},
        fetches::Waiter,
        filter::{EntryClass, Ruling},
        local::LocalAnswer,
    },
    wire::{Answer, Fault, Key, Query, Rejection, Ttls},
};

/// A client's message, with its key if it is a query.
#[derive(Debug)]
pub struct Parsed<'a>(Result<(Query<'a>, Key), Option<Rejection<'a>>>);

impl<R: Send> Resolver<R> {
    /// Also starts to load the lock that the query needs.
    pub fn parse<'a>(&self, message: &'a [u8]) -> Parsed<'a> {
        Parsed(Query::parse(message).map(|query| {
            let key = query.key(&self.seed);
            preload_lock(&self.shards[self.index_of(&key)].state);
            (query, key)
        }))
    }

    /// Starts to load the cache entries of a batch's `upcoming` messages. Call it before each message is
    /// [handled](Self::handle), with those after it. A message's pointer is loaded two turns before its
    /// answer, so that it has arrived by then.
    pub fn preload<'a, 'b: 'a>(&self, upcoming: impl Iterator<Item = &'a Parsed<'b>>) {
        for (parsed, step) in upcoming.step_by(2).zip([Preload::Answer, Preload::Pointer]) {
            if let Ok((_, key)) = &parsed.0
                && let Some(shard) = self.shards[self.index_of(key)].state.try_lock()
            {
                shard.cache.preload(key.hash(), step);
            }
        }
    }

    /// [Parses](Self::parse) a message and [handles](Self::handle) it.
    pub fn query(
        &self,
        now: Moment,
        client: Client,
        message: &[u8],
        reply_to: impl FnOnce() -> R,
        out: &mut Vec<u8>,
    ) -> Step {
        self.handle(now, client, self.parse(message), reply_to, out)
    }

    /// Takes one message from a client. A reply that is ready now is appended to `out`.
    pub fn handle(
        &self,
        now: Moment,
        client: Client,
        parsed: Parsed<'_>,
        reply_to: impl FnOnce() -> R,
        out: &mut Vec<u8>,
    ) -> Step {
        let worker = &mut *self.worker();
        let rights = worker.rules.clients.access.rights(client.address.ip());
        let (query, mut key) = match parsed.0 {
            Ok(parsed) => parsed,
            Err(None) => {
                return worker
                    .counters
                    .end(now, client, None, Outcome::Malformed, None);
            }
            Err(Some(rejection)) => {
                return self.reject(worker, now, client, rejection, rights, out);
            }
        };
        let mut pending = PendingQuery {
            now,
            query,
            client,
            rights,
            alias: None,
            has_missed: false,
            out,
        };
        pending.query.keepalive = pending
            .query
            .keepalive
            .map(|_| self.keepalive.load(Relaxed));
        pending.query.rotates = worker.rules.clients.rotates;
        if !rights.has(Rights::QUERY) {
            let refusal = Answer::bare(Rcode::REFUSED.flags(), ExtendedError::PROHIBITED);
            return pending.reply(
                &mut worker.counters,
                Outcome::Refused,
                &refusal,
                Ttls::UNCHANGED,
            );
        }
        if let Some(step) = pending.limit_rate(
            RateLimit::Queries,
            &worker.rules,
            &self.limits,
            &mut worker.counters,
        ) {
            return step;
        }
        if pending.query.edns.is_some_and(|edns| edns.wants_nsid) {
            pending
                .query
                .nsid
                .clone_from(&worker.rules.clients.identity);
        }
        self.resolve(worker, &mut key, &mut pending, &mut Some(reply_to))
    }

    /// Takes `reply_to` if the query has to wait.
    fn resolve(
        &self,
        worker: &mut Worker<R>,
        key: &mut Key,
        pending: &mut PendingQuery<'_>,
        reply_to: &mut Option<impl FnOnce() -> R>,
    ) -> Step {
        // An RPZ alias may lead to a local one, and that to the upstreams. So this runs at most three times.
        loop {
            if let Some(alias) = &pending.alias {
                *key = alias.key(&self.seed, key.kind());
            }
            let mut eviction = None;
            let mut progress = self.with_shard(worker, self.index_of(key), |shard| {
                shard.serve(key, pending, reply_to, (self, &mut eviction))
            });
            if let Some(eviction) = eviction {
                self.evict(worker, pending.now, eviction);
            }
            if let Progress::StaleAlias = progress {
                let served = self.renew_stale_alias(pending.now, key);
                progress = self.with_shard(worker, self.index_of(key), |shard| {
                    pending.respond(
                        shard.counters,
                        shard.active_filter(pending.now),
                        key,
                        &served,
                    )
                });
            }
            if let Progress::Ended(step) = progress {
                return step;
            }
        }
    }

    /// Resolves the alias that a rule gave a waiter in place of its answer.
    pub(super) fn redirect(&self, worker: &mut Worker<R>, now: Moment, waiter: Waiter<R>) {
        let Waiter {
            query,
            client,
            reply_to,
            alias,
            ..
        } = waiter;
        let (mut key, mut reply, mut reply_to) =
            (query.key(&self.seed), Vec::new(), Some(|| reply_to));
        let rights = worker.rules.clients.access.rights(client.address.ip());
        let mut pending = PendingQuery {
            now,
            query,
            client,
            rights,
            alias,
            has_missed: true,
            out: &mut reply,
        };
        self.resolve(worker, &mut key, &mut pending, &mut reply_to);
        worker
            .actions
            .extend(reply_to.map(|reply_to| Action::Reply(reply_to(), reply)));
    }

    fn reject(
        &self,
        worker: &mut Worker<R>,
        now: Moment,
        client: Client,
        mut rejection: Rejection<'_>,
        rights: Rights,
        out: &mut Vec<u8>,
    ) -> Step {
        if let Some(step) = self.take_notify(&mut worker.counters, now, client, &rejection, out) {
            return step;
        }
        if !rights.has(Rights::QUERY) {
            rejection.fault = Fault::Prohibited;
        } else if let Some(query) = rejection.query.clone() {
            let mut pending = PendingQuery {
                now,
                query,
                client,
                rights,
                alias: None,
                has_missed: false,
                out,
            };
            if let Some(step) = pending.limit_rate(
                RateLimit::Queries,
                &worker.rules,
                &self.limits,
                &mut worker.counters,
            ) {
                return step;
            }
        }
        let rcode = rejection.reply().map(|reply| {
            out.extend(reply);
            rejection.fault.response_code().into()
        });
        worker.counters.end(
            now,
            client,
            rejection.query.as_ref(),
            rejection.fault.outcome(),
            rcode,
        )
    }
}

impl<R: Send> LockedShard<'_, R> {
    fn serve(
        &mut self,
        key: &Key,
        pending: &mut PendingQuery<'_>,
        reply_to: &mut Option<impl FnOnce() -> R>,
        eviction: (&Resolver<R>, &mut Option<Eviction>),
    ) -> Progress {
        let (now, filter) = (pending.now, self.active_filter(pending.now));
        let random = scramble(self.counters.outcomes.iter().sum());
        if let Some(Hit {
            served,
            ttl,
            is_due,
            class,
        }) = self.cache.hit(now, key, random)
        {
            if served.is_stale_alias() {
                // No rule has judged this client yet, so it vouches for nothing.
                self.learn(now, key, ttl, EntryClass::Clean);
                return Progress::StaleAlias;
            }
            let ruling = pending.ruling(
                filter.filter(|filter| filter.concerns(class)),
                key,
                Some(&served),
            );
            // A blocked query starts no prefetch.
            if let Some(progress) = pending.enforce(self.counters, ruling) {
                return progress;
            }
            let progress = pending.serve(self.counters, &served);
            if is_due {
                self.refresh(now, key);
            }
            self.learn(now, key, ttl, class);
            return progress;
        }
        let ruling = match self.filter.local.answer(key) {
            Some(LocalAnswer::Whole(answer)) => return self.serve_local(key, pending, answer),
            Some(LocalAnswer::Alias(alias)) => Ruling::Follow(alias),
            None => pending.ruling(filter, key, None),
        };
        // The other rulings are alike for any name. The kernel carries them out too, and counts no miss.
        let is_rewrite = match &ruling {
            Ruling::Reply(_, answer) => answer.summary.error == ExtendedError::FORGED_ANSWER,
            other => matches!(other, Ruling::Follow(_)),
        };
        if is_rewrite && !self.cache.was_rewritten(key) {
            if let Some(limited) = pending.limit_misses(self.rules, self.limits, self.counters) {
                return limited;
            }
            self.cache.note_rewritten(key);
        }
        (pending.enforce(self.counters, ruling))
            .unwrap_or_else(|| self.miss(now, key, pending, reply_to, eviction))
    }

    /// A local answer that is not cached yet is a miss like any other, as it is to the kernel.
    fn serve_local(
        &mut self,
        key: &Key,
        pending: &mut PendingQuery<'_>,
        answer: Answer<'_>,
    ) -> Progress {
        if let Some(limited) = pending.limit_misses(self.rules, self.limits, self.counters) {
            return limited;
        }
        self.cache.store_local(pending.now, key, &answer);
        let served = Served {
            answer,
            ttls: Ttls::UNCHANGED,
            outcome: Outcome::Local,
        };
        pending.serve(self.counters, &served)
    }
}
