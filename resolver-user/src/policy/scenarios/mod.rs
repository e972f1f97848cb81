//! The resolver on a simulated clock, with the test as its clients, upstream and kernel.

mod behind_a_cache;
mod blocking;
mod caching;
mod failures;
mod kernel;
mod made_up;
mod prediction;
mod prefetch;
mod rates;
mod sources;
mod stale_aliases;
mod storms;
mod table;
mod threads;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures_util::future::AbortHandle;
use hickory_proto::{
    op::{Message, ResponseCode},
    rr::Record,
};
use resolver_common::{counters::Outcome, key::scramble, time::Moment};

use super::{
    filter::{Filter, RuleSet},
    local::LocalNames,
    *,
};
use crate::{
    config::{Config, Sources},
    memory::Memory,
    report::Stats,
    wire::{Answer, Key, Request, Response, Transport, samples::*},
};

struct Sim {
    now: Moment,
    /// What the wall clock read at boot.
    booted: Duration,
    resolver: Resolver<Client>,
    maps: Maps,
    aborts: Vec<(FetchId, AbortHandle)>,
    /// The fetches in flight, oldest first.
    fetches: Vec<(FetchId, Key)>,
    /// Replies sent to clients that waited for a fetch.
    replies: Vec<(Client, Message)>,
    events: u64,
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn config(settings: &[&str]) -> Config {
    let set = settings
        .iter()
        .map(|setting| setting.parse().unwrap())
        .collect();
    Sources {
        set,
        ..Sources::default()
    }
    .load()
    .unwrap()
}

/// `add_rules` fills each list that `settings` has.
fn filter_of(settings: &[&str], add_rules: impl Fn(&mut RuleSet)) -> Arc<Filter> {
    let config = config(settings);
    let local = Arc::new(LocalNames::new(&config, &[]));
    let rules_of = |_: &str| {
        let mut rules = RuleSet::new(seed());
        add_rules(&mut rules);
        Some(rules)
    };
    let filter = Filter::empty(seed()).next(&config, local, rules_of, Memory::private);
    filter.unwrap().into()
}

fn encoded(text: &str) -> Box<[u8]> {
    crate::wire::Name::encode(&name(text))
}

fn client(port: u16) -> Client {
    Client {
        address: SocketAddr::from(([10, 0, 0, 1], port)),
        transport: Transport::Udp,
    }
}

fn answer_of(
    key: &Key,
    code: ResponseCode,
    answers: Vec<Record>,
    authorities: Vec<Record>,
) -> Answer<'static> {
    match Request::new(key).read(&response(key, code, answers, authorities).to_vec().unwrap()) {
        Ok(Response::Answer(answer)) => answer,
        other => panic!("{other:?}"),
    }
}

impl Sim {
    fn new(settings: &[&str]) -> Self {
        let config = config(&[&["xdp.cache-size=1MiB"], settings].concat());
        let geometry = geometry(config.xdp.cache_size.bytes(), seed());
        let table = TableMaps {
            buckets: Memory::private(geometry.buckets as usize).unwrap(),
            pages: Memory::private(geometry.pages as usize).unwrap(),
            key_filter: Memory::private(1).unwrap(),
            settings: Memory::private(1).unwrap(),
        };
        let maps = Maps {
            table: Some(table),
            ..Maps::private(seed()).unwrap()
        };
        let mut sim = Self {
            now: Moment::BOOT + secs(1000),
            // The simulation starts at midnight.
            booted: secs(20_000 * 86_400 - 1000),
            resolver: Resolver::new(Rules::new(&config).unwrap(), maps.clone()),
            maps,
            aborts: Vec::new(),
            fetches: Vec::new(),
            replies: Vec::new(),
            events: 0,
        };
        sim.tick();
        sim
    }

    /// Installs the rules and local names of `settings`.
    fn set_filter(&mut self, settings: &[&str]) {
        self.set_filter_with_lists(settings, |_| {});
    }

    fn set_filter_with_lists(&mut self, settings: &[&str], add_rules: impl Fn(&mut RuleSet)) {
        let mut next = Some(self.resolver.set_filter(&filter_of(settings, add_rules)));
        while let Some(cursor) = next {
            next = self.resolver.reclassify(self.now, cursor);
        }
    }

    fn tick(&mut self) {
        self.resolver
            .tick(self.now, self.booted + self.now.since(Moment::BOOT));
    }

    fn collect(&mut self) {
        for action in self.resolver.take_actions() {
            match action {
                Action::Fetch(FetchRequest { id, key, abort }) => {
                    self.fetches.push((id, Key::clone(&key)));
                    self.aborts.push((id, abort.handle()));
                }
                Action::Reply(client, reply) => self
                    .replies
                    .push((client, Message::from_vec(&reply).unwrap())),
            }
        }
        for (id, _) in self.aborts.extract_if(.., |(_, abort)| abort.is_aborted()) {
            self.fetches.retain(|(other, _)| *other != id);
        }
        if self.fetches.is_empty() {
            self.aborts.clear();
        }
    }

    /// Returns the reply too, if it came at once.
    fn send(&mut self, client: Client, query: &Message) -> (Step, Option<Message>) {
        let mut out = Vec::new();
        let step = self.resolver.query(
            self.now,
            client,
            &query.to_vec().unwrap(),
            || client,
            &mut out,
        );
        self.collect();
        (step, Message::from_vec(&out).ok())
    }

    /// Sends a query from a new client.
    fn ask(&mut self, name: &str) -> Option<Message> {
        self.events += 1;
        self.send(client(self.events as u16 | 0x8000), &query(name))
            .1
    }

    /// Whether the kernel answers, as far as its table goes.
    fn ask_kernel(&mut self, name: &str) -> bool {
        self.events += 1;
        let random = scramble(self.events) as u32;
        let signals = kernel::hit(
            self.maps.table.as_ref().unwrap(),
            self.now,
            &key(&query(name)),
            random,
        );
        signals
            .iter()
            .flatten()
            .for_each(|&signal| self.resolver.signal(self.now, signal));
        self.collect();
        signals.is_some()
    }

    /// Ends the oldest fetch with these records.
    fn respond(&mut self, code: ResponseCode, answers: Vec<Record>, authorities: Vec<Record>) {
        let (id, key) = self.fetches.remove(0);
        self.resolver.finish(
            self.now,
            id,
            Ok(answer_of(&key, code, answers, authorities)),
        );
        self.collect();
    }

    /// Ends the oldest fetch with one address.
    fn answer(&mut self, ttl: u32) {
        let owner = self.fetches[0].1.name().to_string();
        self.respond(ResponseCode::NoError, vec![a(&owner, ttl, 1)], vec![]);
    }

    /// Ends the oldest fetch as a silent upstream would.
    fn time_out(&mut self) {
        self.fail(Failure::Upstream(
            resolver_common::dns::ExtendedError::NO_REACHABLE_AUTHORITY,
        ));
    }

    fn fail(&mut self, failure: Failure) {
        let (id, _) = self.fetches.remove(0);
        self.resolver.finish(self.now, id, Err(failure));
        self.collect();
    }

    /// Asks the kernel, then the daemon, then an upstream that answers at once. Returns whether
    /// the kernel answered.
    fn resolve(&mut self, name: &str, ttl: u32) -> bool {
        let in_kernel = self.ask_kernel(name);
        if !in_kernel && self.ask(name).is_none() {
            self.answer(ttl);
            self.replies.clear();
        }
        in_kernel
    }

    /// Lets time pass, tick by tick.
    fn wait(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            self.now = end.min(self.now + Resolver::<Client>::TICK);
            self.tick();
        }
        self.collect();
    }

    /// Lets time pass with one tick at its end.
    fn skip(&mut self, span: Duration) {
        self.now = self.now + span;
        self.tick();
        self.collect();
    }

    fn flush(&mut self, scope: &Scope) -> u64 {
        let (mut next, mut removed) = (Some(self.resolver.begin_flush(scope)), 0);
        while let Some(cursor) = next {
            next = self.resolver.flush(self.now, scope, cursor, &mut removed);
        }
        removed
    }

    fn stats(&self) -> Stats {
        self.resolver.stats(self.now)
    }

    fn count(&self, outcome: Outcome) -> u64 {
        self.stats().queries.daemon.get(outcome.label())
    }
}
