//! The daemon's resolver in this process, without sockets. Every upstream answers at once.

use std::net::SocketAddr;

use anyhow::{Result, bail, ensure};
use lab::{Answer, Query};
use resolver_common::key::Seed;
use resolver_common::time::Moment;
use xdpdns::config::Sources;
use xdpdns::memory::Memory;
use xdpdns::policy::{Action, Client, Maps, Resolver, Rules, Step, TableMaps, geometry};
use xdpdns::wire::{self, Request, Response, Transport};

/// As many queries as the daemon reads at once.
pub const BATCH: usize = xdpdns::socket::BATCH;
/// Where the first label's digits are in a query.
const DIGITS: std::ops::Range<usize> = 13..13 + 16;

fn random_seed() -> Seed {
    Seed {
        kind: rand::random(),
        name: rand::random(),
    }
}

/// With a table that no program reads.
pub fn resolver(settings: &[&str]) -> Result<Resolver<()>> {
    xdpdns::memory::tune_allocator();
    let set = settings
        .iter()
        .map(|setting| setting.parse())
        .collect::<Result<_, _>>()?;
    let config = Sources {
        set,
        ..Sources::default()
    }
    .load()?;
    let seed = random_seed();
    let geometry = geometry(config.xdp.cache_size.bytes(), seed);
    let table = TableMaps {
        buckets: Memory::private(geometry.buckets as usize)?,
        pages: Memory::private(geometry.pages as usize)?,
        key_filter: Memory::private(1)?,
        settings: Memory::private(1)?,
    };
    let maps = Maps {
        table: Some(table),
        ..Maps::private(seed)?
    };
    Ok(Resolver::new(Rules::new(&config)?, maps))
}

/// One thread's client and upstream.
pub struct Driver<'a> {
    resolver: &'a Resolver<()>,
    query: Vec<u8>,
    batch: Vec<u8>,
    reply: Vec<u8>,
    answer: wire::Answer<'static>,
}

impl<'a> Driver<'a> {
    pub fn new(resolver: &'a Resolver<()>) -> Result<Self> {
        let query = Query::a(&format!("{}.example.com", "0".repeat(DIGITS.len()))).edns(1232);
        let bytes = query.bytes();
        let Ok(key) = wire::Query::parse(&bytes).map(|query| query.key(&random_seed())) else {
            bail!("the query does not parse");
        };
        let Response::Answer(answer) = Request::new(&key).read(&Answer::a(3600).to(&query))? else {
            bail!("the answer is not taken");
        };
        Ok(Self {
            resolver,
            query: bytes,
            batch: Vec::new(),
            reply: Vec::new(),
            answer,
        })
    }

    /// Asks for the names with these numbers as the daemon does for a batch, and expects `step` of each.
    pub fn ask(&mut self, now: Moment, names: impl Iterator<Item = u64>, step: Step) -> Result<()> {
        self.batch.clear();
        for name in names {
            for (place, digit) in self.query[DIGITS].iter_mut().enumerate() {
                *digit = b'a' + (name >> (4 * place) & 0xf) as u8;
            }
            self.batch.extend_from_slice(&self.query);
        }
        let client = Client {
            address: SocketAddr::from(([10, 0, 0, 1], 40_000)),
            transport: Transport::Udp,
        };
        let mut batch = self
            .batch
            .chunks(self.query.len())
            .map(|message| self.resolver.parse(message))
            .collect::<Vec<_>>()
            .into_iter();
        while let Some(message) = batch.next() {
            self.resolver.preload(batch.as_slice().iter());
            self.reply.clear();
            let taken = self
                .resolver
                .handle(now, client, message, || (), &mut self.reply);
            ensure!(taken == step, "a query was {taken:?} and not {step:?}");
        }
        Ok(())
    }

    /// Asks for names that are not cached, and then ends their fetches.
    pub fn miss(&mut self, now: Moment, names: std::ops::Range<u64>) -> Result<()> {
        self.ask(now, names.clone(), Step::Waiting)?;
        for action in self.resolver.take_actions() {
            if let Action::Fetch(order) = action {
                self.resolver.finish(now, order.id, Ok(self.answer.clone()));
            }
        }
        ensure!(
            self.resolver.take_actions().len() == names.count(),
            "a client got no reply"
        );
        Ok(())
    }
}
