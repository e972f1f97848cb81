//! Changes the filter, pauses it, and explains what it does to a query.

use std::{
    net::IpAddr,
    sync::{Arc, atomic::Ordering::Release},
};

use resolver_common::{
    clients::Rights,
    counters::Outcome,
    filter::{Action, MAX_LISTS},
    key::KeyFields,
    time::Moment,
};

use super::Resolver;
use crate::{
    policy::{
        Cursor,
        filter::{Filter, Match, Reach, Ruling, Trigger},
        local::LocalAnswer,
    },
    report::{ExplainedRule, Explanation, Question, rcode_label, record_text},
    wire::{Answer, Key, Name, Transport, Ttls},
};

impl<R: Send> Resolver<R> {
    /// Holds predicted fetches back until the next [`set_filter`](Self::set_filter). A snapshot's patterns may
    /// be for names that it will block.
    pub fn await_filter(&self) {
        self.awaits_filter.store(true, Release);
    }

    /// New answers and misses follow it at once. Cached answers do once [`reclassify`](Self::reclassify)
    /// has gone from the returned cursor to the end.
    pub fn set_filter(&self, filter: &Arc<Filter>) -> Cursor {
        for cell in &self.shards {
            let shard = &mut *cell.state.lock();
            shard.filter = filter.clone();
            shard.cache.set_filter(filter.clone());
        }
        self.awaits_filter.store(false, Release);
        Cursor::default()
    }

    pub fn reclassify(&self, now: Moment, cursor: Cursor) -> Option<Cursor> {
        self.scan(cursor, |shard| shard.cache.reclassify(now, cursor))
    }

    /// As [`LocalNames::first_answer`](crate::policy::local::LocalNames::first_answer).
    pub fn local_answer(&self, key: &Key) -> Option<Answer<'static>> {
        let filter = self.shards[self.index_of(key)].state.lock().filter.clone();
        filter.local.first_answer(key)
    }

    pub fn pause_filter(&self, until: Moment) {
        self.limits.pause_filter(until);
    }

    pub fn filter_paused_until(&self) -> Moment {
        self.limits.filter_paused_until()
    }

    /// The queries that the daemon has blocked, by the index that their list had then.
    pub fn blocked_by_list(&self) -> [u64; MAX_LISTS] {
        let mut sums = [0; MAX_LISTS];
        for worker in &self.workers {
            sums.iter_mut()
                .zip(&worker.lock().counters.blocked)
                .for_each(|(sum, count)| *sum += count);
        }
        sums
    }

    /// What a query over UDP would get now. Nothing is fetched or counted. `upstreams` is left empty.
    pub fn explain(
        &self,
        now: Moment,
        kind: KeyFields,
        name: Name<'_>,
        client: Option<IpAddr>,
    ) -> Explanation {
        let key = Key::new(&self.seed, kind, name);
        let state = &self.shards[self.index_of(&key)].state;
        let is_stale_alias =
            (state.lock().cache.peek(now, &key)).is_some_and(|(served, _)| served.is_stale_alias());
        let renewed = is_stale_alias.then(|| self.renew_stale_alias(now, &key));
        self.with_shard(&mut self.worker(), self.index_of(&key), |shard| {
            let (filter, local) = (shard.filter, shard.filter.local.answer(&key));
            let (served, cache) = shard
                .cache
                .peek(now, &key)
                .filter(|_| local.is_none())
                .map(|(served, entry)| (renewed.unwrap_or(served), entry))
                .unzip();
            let found = filter
                .find_match(&key, client, served.as_ref().map(|served| &served.answer))
                .filter(|_| local.is_none());
            let overruled = (found.as_ref()).and_then(|found| filter.overruled_block(&key, found));
            let mut explanation = Explanation {
                question: Question::of(key.name(), kind),
                client,
                is_allowed: client.is_none_or(|client| {
                    shard.rules.clients.access.rights(client).has(Rights::QUERY)
                }),
                is_local: local.is_some(),
                rule: found.as_ref().map(|found| describe(filter, found)),
                important_would_win: overruled.is_some()
                    && found
                        .as_ref()
                        .is_some_and(|found| filter.yields_to_important(found)),
                overruled: overruled.map(|block| describe(filter, &block)),
                is_paused: now < shard.limits.filter_paused_until(),
                cache,
                zone: shard
                    .rules
                    .fetch_timeouts
                    .find(key.name(), kind)
                    .0
                    .unwrap_or(Name(&[0]))
                    .to_string(),
                upstreams: Vec::new(),
                outcome: String::new(),
                rcode: None,
                records: Vec::new(),
            };
            let ttls = served
                .as_ref()
                .map_or(Ttls::UNCHANGED, |served| served.ttls);
            let ruling = found
                .filter(|_| !explanation.is_paused)
                .map(|found| filter.enforce(&key, found, Transport::Udp, ttls));
            let aliases = |records| {
                Answer::from_records(
                    key.name(),
                    Answer::failure(resolver_common::dns::ExtendedError::NONE).summary,
                    &[records, Vec::new(), Vec::new()],
                )
            };
            // An alias's response code is its target's, which is not known here.
            let (outcome, answer, is_whole) = match (local, ruling, served) {
                _ if !explanation.is_allowed => (Outcome::Refused, None, false),
                (Some(LocalAnswer::Whole(answer)), ..) => (Outcome::Local, Some(answer), true),
                (Some(LocalAnswer::Alias(alias)), ..) | (_, Some(Ruling::Follow(alias)), _) => {
                    (alias.outcome(), aliases(alias.records), false)
                }
                (_, Some(Ruling::Reply(_, answer)), _) => {
                    (Outcome::Blocked, Some(answer.into_owned()), true)
                }
                (_, Some(Ruling::Drop(_)), _) => (Outcome::Blocked, None, false),
                (.., Some(served)) => (served.outcome, Some(served.answer.with_ttls(ttls)), true),
                (.., None) => (Outcome::Miss, None, false),
            };
            explanation.outcome = outcome.label().to_owned();
            if let Some(answer) = answer {
                explanation.rcode = is_whole.then(|| rcode_label(answer.rcode().0.into()));
                let records = answer.decoded(key.name());
                explanation.records = records
                    .iter()
                    .take(answer.summary.counts[0].into())
                    .map(record_text)
                    .collect();
            }
            explanation
        })
    }
}

fn describe(filter: &Filter, found: &Match<'_>) -> ExplainedRule {
    let (trigger, value) = match &found.trigger {
        Trigger::Name(name, Reach::Name) => ("name", Name(name).to_string()),
        Trigger::Name(name, Reach::Below) => ("below", Name(name).to_string()),
        Trigger::Name(name, Reach::Subtree) => ("subtree", Name(name).to_string()),
        Trigger::Pattern(rule) => ("pattern", rule.to_string()),
        Trigger::Client(prefix) => ("client", prefix.to_string()),
        Trigger::Address(prefix) => ("address", prefix.to_string()),
        Trigger::Rebinding(address) => ("rebinding", address.to_string()),
    };
    let action = match found.action {
        Action::Block => "block",
        Action::Allow => "allow",
        Action::NxDomain => "nxdomain",
        Action::NoData => "nodata",
        Action::Passthru => "passthru",
        Action::Drop => "drop",
        Action::TcpOnly => "tcp_only",
        Action::LocalData => "local_data",
    };
    ExplainedRule {
        list: filter.names[usize::from(found.list.0)].clone(),
        action: action.to_owned(),
        trigger: trigger.to_owned(),
        value,
        important: found.is_important(),
        alias: (!found.aliases.is_empty()).then(|| Name(&found.name).to_string()),
    }
}
