//! The way of a query through the daemon: access, cache, then a fetch.

use std::{net::SocketAddr, time::Duration};

use resolver_common::{
    clients::Rights,
    counters::{Outcome, SLOTS},
    dns::{ExtendedError, Rcode},
    key::Seed,
    time::Moment,
};

use super::{
    Access, Cursor, FetchId, Scope, Table, TooManyPrefixes,
    cache::Cache,
    fetches::{Fetches, Waiter},
};
use crate::{
    config::Config,
    report::{self, CacheListing, Stats},
    wire::{Answer, Fault, Key, Query, Rejection, Transport, TtlCaps, Ttls},
};

/// BIND's default for a busy server, and some megabytes of memory.
const MAX_WAITERS: usize = 10_000;

/// The settings that policy follows.
#[derive(Debug, Clone)]
pub struct Rules {
    pub access: Access,
    pub cache_bytes: u64,
    pub ttl_caps: TtlCaps,
}

impl Rules {
    pub fn new(config: &Config) -> Result<Self, TooManyPrefixes> {
        let seconds = |span: Duration| span.as_secs().try_into().unwrap_or(u32::MAX);
        Ok(Self {
            access: Access::new(
                config
                    .access
                    .allow
                    .iter()
                    .map(|&prefix| (prefix, Rights::QUERY)),
            )?,
            cache_bytes: config.cache.size.bytes(),
            ttl_caps: TtlCaps {
                positive: seconds(config.cache.max_ttl),
                negative: seconds(config.cache.max_negative_ttl),
            },
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Client {
    pub address: SocketAddr,
    pub transport: Transport,
}

/// What became of a query for now.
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
    /// Ask the upstreams, and call [`Resolver::finish`] whatever comes of it.
    Fetch(FetchId, Box<Key>),
    Reply(R, Vec<u8>),
}

/// The daemon's side of the counters that the program keeps too.
#[derive(Debug, Clone, Default)]
struct Counts {
    outcomes: [u64; SLOTS],
    /// By response code, up to BADVERS.
    responses: [u64; SLOTS + 1],
}

impl Counts {
    fn dropped(&mut self, outcome: Outcome) -> Step {
        self.outcomes[outcome as usize] += 1;
        Step::Dropped
    }

    fn replied(&mut self, outcome: Outcome, code: impl Into<u16>) -> Step {
        self.outcomes[outcome as usize] += 1;
        self.responses[usize::from(code.into()).min(SLOTS)] += 1;
        Step::Replied
    }
}

/// `R` is the way back to a client, of which policy knows nothing.
#[derive(Debug)]
pub struct Resolver<R> {
    rules: Rules,
    pub(super) cache: Cache,
    fetches: Fetches<R>,
    counts: Counts,
    actions: Vec<Action<R>>,
}

impl<R> Resolver<R> {
    /// How often [`tick`](Self::tick) is due.
    pub const TICK: Duration = Duration::from_millis(100);

    pub fn new(rules: Rules, seed: Seed, table: Option<Table>) -> Self {
        Self {
            cache: Cache::new(seed, rules.cache_bytes, table),
            rules,
            fetches: Fetches::new(),
            counts: Counts::default(),
            actions: Vec::new(),
        }
    }

    /// Takes one message from a client. A reply that is ready now is appended to `out`.
    pub fn query(
        &mut self,
        now: Moment,
        client: Client,
        message: &[u8],
        route: impl FnOnce() -> R,
        out: &mut Vec<u8>,
    ) -> Step {
        let is_allowed = self
            .rules
            .access
            .rights(client.address.ip())
            .has(Rights::QUERY);
        let query = match Query::parse(message) {
            Ok(query) => query,
            Err(None) => return self.counts.dropped(Outcome::Malformed),
            Err(Some(mut rejection)) => {
                if !is_allowed {
                    rejection.fault = Fault::Prohibited;
                }
                return self.reject(&rejection, out);
            }
        };
        let mut reply = |counts: &mut Counts, outcome, answer: &Answer<'_>, ttls| {
            query.reply(answer, ttls, client.transport, out);
            counts.replied(outcome, answer.rcode().0)
        };
        if !is_allowed {
            let refusal = Answer::bare(Rcode::REFUSED.flags(), ExtendedError::PROHIBITED);
            return reply(
                &mut self.counts,
                Outcome::Refused,
                &refusal,
                Ttls::UNCHANGED,
            );
        }
        let key = query.key(self.cache.seed());
        if let Some((answer, ttls)) = self.cache.hit(now, &key) {
            return reply(&mut self.counts, Outcome::Hit, &answer, ttls);
        }
        if self.fetches.waiters() >= MAX_WAITERS {
            let failure = Answer::failure(ExtendedError::OTHER);
            return reply(
                &mut self.counts,
                Outcome::Overloaded,
                &failure,
                Ttls::UNCHANGED,
            );
        }
        let id = self.fetches.find(&key).unwrap_or_else(|| {
            let id = self.fetches.begin(key.clone());
            self.actions.push(Action::Fetch(id, Box::new(key)));
            id
        });
        self.fetches.join(
            id,
            Waiter {
                query: query.into_owned(),
                client,
                route: route(),
            },
        );
        Step::Waiting
    }

    fn reject(&mut self, rejection: &Rejection<'_>, out: &mut Vec<u8>) -> Step {
        let outcome = rejection.fault.outcome();
        let Some(reply) = rejection.reply() else {
            return self.counts.dropped(outcome);
        };
        out.extend(reply);
        self.counts
            .replied(outcome, rejection.fault.response_code())
    }

    /// Counts datagrams that were unfit to be read.
    pub fn ignored(&mut self, datagrams: usize) {
        self.counts.outcomes[Outcome::Malformed as usize] += datagrams as u64;
    }

    /// Ends a fetch. Its answer is in the cache and the table before any client is sent it.
    pub fn finish(&mut self, now: Moment, id: FetchId, result: Result<Answer<'_>, ExtendedError>) {
        let Some(fetch) = self.fetches.end(id) else {
            return;
        };
        let mut answer = result.unwrap_or_else(Answer::failure);
        let ttl = answer.cap_ttls(fetch.key.kind(), self.rules.ttl_caps);
        if ttl > 0 && !fetch.is_flushed {
            self.cache
                .insert(now, &fetch.key, &answer, ttl, fetch.waiters.len() as u32);
        }
        for Waiter {
            query,
            client,
            route,
        } in fetch.waiters
        {
            let mut reply = Vec::new();
            query.reply(&answer, Ttls::UNCHANGED, client.transport, &mut reply);
            self.counts.replied(Outcome::Miss, answer.rcode().0);
            self.actions.push(Action::Reply(route, reply));
        }
    }

    pub fn tick(&mut self, now: Moment) {
        self.cache.sweep(now);
    }

    pub fn take_actions(&mut self) -> Vec<Action<R>> {
        std::mem::take(&mut self.actions)
    }

    /// Keeps the fetches in flight from bringing back what [`flush`](Self::flush) will remove.
    pub fn begin_flush(&mut self, scope: &Scope) -> Cursor {
        self.fetches.flush(scope);
        Cursor::default()
    }

    pub fn flush(&mut self, scope: &Scope, cursor: Cursor, removed: &mut u64) -> Option<Cursor> {
        self.cache.flush(scope, cursor, removed)
    }

    pub fn list(
        &self,
        now: Moment,
        scope: &Scope,
        cursor: Cursor,
        limit: usize,
        listing: &mut CacheListing,
    ) -> Option<Cursor> {
        self.cache.list(now, scope, cursor, limit, listing)
    }

    /// The figures that policy keeps.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats {
            cache: self.cache.stats(),
            table: self.cache.table_stats(),
            fetches: self.fetches.stats(),
            ..Stats::default()
        };
        stats.queries.daemon = report::Counts::outcomes(&self.counts.outcomes);
        stats.responses.daemon = report::Counts::rcodes(&self.counts.responses);
        stats
    }
}
