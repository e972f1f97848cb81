//! A query on its way to its reply.

use resolver_common::{
    clients::Rights,
    counters::{Outcome, RateLimit},
    dns::{ExtendedError, Flags},
    rate::Admission,
    time::Moment,
};

use super::{Client, Step, counters::QueryCounters, limits::GlobalLimits};
use crate::{
    policy::{
        Rules,
        alias::Alias,
        cache::Served,
        filter::{Filter, Ruling},
    },
    wire::{Answer, Key, Query, Transport, Ttls},
};

/// How far one shard could take a query.
#[derive(Debug, Clone, Copy)]
pub(super) enum Progress {
    Ended(Step),
    /// It has a new alias, whose target is to be resolved.
    Redirected,
    /// Its answer is a [stale alias](Served::is_stale_alias), whose targets are to be looked up.
    StaleAlias,
}

/// A query that has not been answered yet, and where its reply goes.
pub(super) struct PendingQuery<'a> {
    pub now: Moment,
    pub query: Query<'a>,
    pub client: Client,
    pub rights: Rights,
    /// Set while the target of an alias of our own is being resolved.
    pub alias: Option<Box<Alias>>,
    /// Whether it has been charged to `rate-limit.misses`, which happens at most once.
    pub has_missed: bool,
    pub out: &'a mut Vec<u8>,
}

impl PendingQuery<'_> {
    pub fn reply(
        &mut self,
        counters: &mut QueryCounters,
        outcome: Outcome,
        answer: &Answer<'_>,
        ttls: Ttls,
    ) -> Step {
        self.query
            .reply(answer, ttls, self.client.transport, self.out);
        counters.end(
            self.now,
            self.client,
            Some(&self.query),
            outcome,
            Some(answer.rcode().0.into()),
        )
    }

    /// The filter's ruling. A query is rewritten at most once, so an alias's target is not filtered.
    pub fn ruling<'f>(
        &self,
        filter: Option<&'f Filter>,
        key: &Key,
        served: Option<&Served<'_>>,
    ) -> Ruling<'f> {
        match filter.filter(|_| self.alias.is_none()) {
            Some(filter) => filter.rule(
                key,
                self.client,
                served.map(|served| (&served.answer, served.ttls)),
            ),
            None => Ruling::Serve,
        }
    }

    /// Carries out any ruling but [`Ruling::Serve`].
    pub fn enforce(
        &mut self,
        counters: &mut QueryCounters,
        ruling: Ruling<'_>,
    ) -> Option<Progress> {
        let (list, step) = match ruling {
            Ruling::Serve => return None,
            Ruling::Follow(alias) => return Some(self.follow(*alias)),
            Ruling::Drop(list) => (list, self.drop(counters, Outcome::Blocked)),
            Ruling::Reply(list, answer) => (
                list,
                self.reply(counters, Outcome::Blocked, &answer, Ttls::UNCHANGED),
            ),
        };
        counters.blocked[usize::from(list.0)] += 1;
        Some(Progress::Ended(step))
    }

    pub fn follow(&mut self, alias: Alias) -> Progress {
        self.alias = Some(Box::new(match self.alias.take() {
            Some(earlier) => earlier.then(alias),
            None => alias,
        }));
        Progress::Redirected
    }

    /// Replies with `served`, after any aliases of our own that led to it.
    pub fn serve(&mut self, counters: &mut QueryCounters, served: &Served<'_>) -> Progress {
        let Some(alias) = self.alias.take() else {
            return Progress::Ended(self.reply(
                counters,
                served.outcome,
                &served.answer,
                served.ttls,
            ));
        };
        if let Some(list) = alias.list {
            counters.blocked[usize::from(list.0)] += 1;
        }
        let (outcome, answer) = (
            alias.outcome(),
            alias.complete(self.query.name(), &served.answer, served.ttls),
        );
        Progress::Ended(self.reply(counters, outcome, &answer, Ttls::UNCHANGED))
    }

    /// Replies with `served`, unless the filter rules otherwise.
    pub fn respond(
        &mut self,
        counters: &mut QueryCounters,
        filter: Option<&Filter>,
        key: &Key,
        served: &Served<'_>,
    ) -> Progress {
        let ruling = self.ruling(filter, key, Some(served));
        self.enforce(counters, ruling)
            .unwrap_or_else(|| self.serve(counters, served))
    }

    pub fn drop(&self, counters: &mut QueryCounters, outcome: Outcome) -> Step {
        counters.end(self.now, self.client, Some(&self.query), outcome, None)
    }

    /// As [`limit_rate`](Self::limit_rate), for a question that the cache cannot answer.
    pub fn limit_misses(
        &mut self,
        rules: &Rules,
        limits: &GlobalLimits,
        counters: &mut QueryCounters,
    ) -> Option<Progress> {
        if std::mem::replace(&mut self.has_missed, true) {
            return None;
        }
        (self.limit_rate(RateLimit::Misses, rules, limits, counters)).map(Progress::Ended)
    }

    /// Drops or truncates a query that is over its client's rate limit. TCP is exempt: limited clients
    /// are told to retry over it, and its source cannot be forged.
    pub fn limit_rate(
        &mut self,
        limit: RateLimit,
        rules: &Rules,
        limits: &GlobalLimits,
        counters: &mut QueryCounters,
    ) -> Option<Step> {
        let Client {
            address,
            transport: Transport::Udp,
        } = self.client
        else {
            return None;
        };
        let over_rate = &mut counters.over_rate[limit as usize];
        match limits.rates.admit(
            self.now,
            &rules.clients,
            limit,
            address.ip(),
            self.rights,
            over_rate,
        ) {
            Admission::Within => None,
            Admission::Drop => Some(self.drop(counters, Outcome::RateLimited)),
            Admission::Slip => {
                let truncated = Answer::bare(Flags::TRUNCATED, ExtendedError::NONE);
                Some(self.reply(counters, Outcome::RateLimited, &truncated, Ttls::UNCHANGED))
            }
        }
    }
}
