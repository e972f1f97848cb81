//! The main phase: one disturbance after another, under the mixed load.

use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use lab::{Link, interrupt, wait_until};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

use crate::audit::{Mark, audit};
use crate::{
    clients::{Clients, WAYS},
    service::Service,
    zone,
};

const STEP: Duration = Duration::from_millis(300);
const USUAL_FAULT_PERCENT: u64 = 2;
/// What the allocator may yet take for a new peak of fetches and connections.
const MEMORY_SLACK_KIB: u64 = 4096;
/// Connections from clients, and connections and lasting ports to the upstream, which may or may not be open.
const DESCRIPTOR_SLACK: usize = 32;

#[derive(Debug, Clone, Copy)]
enum Event {
    Calm,
    Storm,
    Faults,
    Reload,
    Flush,
    NewList,
}

struct Turmoil<'a> {
    service: &'a mut Service,
    clients: &'a Clients,
    random: StdRng,
}

pub fn run(link: &Link, service: &mut Service, length: Duration, seed: u64) -> Result<()> {
    let (clients, mut random) = (&Clients::default(), StdRng::seed_from_u64(seed));
    let authority = &service.authority.clone();
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for way in WAYS {
            let random = StdRng::from_rng(&mut random);
            threads.push(scope.spawn(move || clients.run(link, authority, way, random)));
        }
        let result = Turmoil {
            service,
            clients,
            random,
        }
        .play(length);
        clients.is_over.store(true, Relaxed);
        let mut verdicts = threads
            .into_iter()
            .map(|t| t.join().expect("no client panics"));
        verdicts.try_for_each(|verdict| verdict).and(result)
    })?;
    let tally = clients.judge.tally();
    let hits = service.daemon.metrics()?.queries("xdp", "hit");
    println!(
        "{} queries: {} right answers, {} truncated, {} blocked, {} SERVFAIL; {hits} kernel hits",
        tally.sent, tally.answers, tally.truncated, tally.blocked, tally.failures
    );
    ensure!(
        hits > 0 && tally.blocked > 0 && tally.answers > tally.failures,
        "too few answers to prove anything"
    );
    Ok(())
}

impl Turmoil<'_> {
    /// Kills come in the first third only, so that one daemon lives long enough to show a leak.
    fn play(&mut self, length: Duration) -> Result<()> {
        let (start, mut mark, mut kills) = (Instant::now(), Mark::default(), 0);
        while kills == 0 || start.elapsed() < length / 3 {
            self.round()?;
            (mark, _) = audit(self.service, self.clients, mark)?;
            // So that the kill finds the daemon at work.
            sleep(STEP);
            self.service.kill_and_restart(
                STEP * self.random.random_range(0..4),
                ["tc", "native"][kills % 2],
            )?;
            self.clients.judge.note_new_daemon();
            kills += 1;
        }
        let mut footprint_at = |due| loop {
            self.round()?;
            let (_, footprint) = audit(self.service, self.clients, mark)?;
            if start.elapsed() >= due {
                return anyhow::Ok(footprint);
            }
        };
        let (warm, last) = (footprint_at(length / 2)?, footprint_at(length)?);
        println!(
            "{kills} kills, then from {} to {} KiB and from {} to {} descriptors",
            warm.kibibytes, last.kibibytes, warm.descriptors, last.descriptors
        );
        ensure!(
            last.kibibytes <= warm.kibibytes + MEMORY_SLACK_KIB,
            "memory grows"
        );
        // Sockets to the upstream outlive their fetches for a while.
        let _gate = self.clients.gate.write();
        wait_until("the descriptors to be given back", || {
            Ok(self.service.footprint()?.descriptors <= warm.descriptors + DESCRIPTOR_SLACK)
        })
    }

    /// Each event once, in any order.
    fn round(&mut self) -> Result<()> {
        let mut events = [
            Event::Calm,
            Event::Storm,
            Event::Faults,
            Event::Reload,
            Event::Flush,
            Event::NewList,
        ];
        events.shuffle(&mut self.random);
        for event in events {
            self.service.set_fault_percent(USUAL_FAULT_PERCENT);
            self.begin(event)?;
            sleep(STEP);
            self.clients.storm.store(0, Relaxed);
            interrupt::check()?;
            self.service.ensure_sound()?;
            ensure!(
                !self.clients.is_over.load(Relaxed),
                "a client found a fault"
            );
        }
        let answers = self.clients.judge.tally().answers;
        eprintln!("{:>5} s: {answers} right answers", zone::now().as_secs());
        Ok(())
    }

    fn begin(&mut self, event: Event) -> Result<()> {
        let (service, random) = (&*self.service, &mut self.random);
        match event {
            Event::Calm => {}
            Event::Storm => self.clients.storm.store(random.random(), Relaxed),
            Event::Faults => service.set_fault_percent(random.random_range(20..=100)),
            Event::Reload | Event::NewList if service.is_earlier_build => {}
            Event::Reload => service.reload(random.random(), random.random())?,
            Event::NewList => {
                let zone = format!("z{}.test", random.random_range(0..zone::ZONES));
                self.clients
                    .judge
                    .change_list(zone.clone(), || service.block_only(&zone))?;
            }
            Event::Flush => match random.random_range(0..8) {
                0 => service.cli("cache flush --all")?,
                zone => service.cli(&format!(
                    "cache flush --subtree z{}.test",
                    zone % zone::ZONES
                ))?,
            },
        }
        Ok(())
    }
}
