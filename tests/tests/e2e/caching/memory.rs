//! The daemon's resident memory follows `cache.size`.

use std::fs;

use anyhow::{Context, Result};
use lab::{Answer, Family, Launch, Link, Query, Record, RecordType, Request, wait_until};

use crate::site::{Site, native, on_sockets};

const MIB: u64 = 1 << 20;
const CACHE_SIZE: u64 = 4 * MIB;
/// What serving needs beside the cache, out of the manual's fixed amount for the process.
const WORKING_MEMORY: u64 = 2 * MIB;
/// Queries in flight.
const WINDOW: usize = 32;

/// A name's first label is the length of its text.
fn sized(request: &Request) {
    let length = request.name().split('.').next().map(str::parse);
    let text = vec![b'x'; length.and_then(Result::ok).unwrap_or(1)];
    request.reply(&Answer::new([Record::txt(3600, &text)]));
}

struct Gauge {
    site: Site,
    at_start: u64,
    names: usize,
}

/// Leaves out the program's file and the BPF maps, whose sizes are fixed.
fn anonymous_memory(site: &Site) -> Result<u64> {
    let rollup = fs::read_to_string(format!("/proc/{}/smaps_rollup", site.daemon.process.id()))?;
    let kib = (rollup.lines())
        .find_map(|line| line.strip_prefix("Anonymous:")?.strip_suffix("kB"))
        .context("no figure for anonymous memory")?;
    Ok(kib.trim().parse::<u64>()? << 10)
}

impl Gauge {
    fn start(path: fn(Launch, &Link) -> Launch) -> Result<Self> {
        let site = Site::new(sized, |launch, link| {
            path(launch, link)
                .set("cache.size", format!("{CACHE_SIZE}B"))
                .set("process.threads", 4)
        })?;
        let mut gauge = Self {
            site,
            at_start: 0,
            names: 0,
        };
        gauge.ask(1000, &[1])?;
        gauge.site.cli("cache flush --all")?;
        gauge.at_start = anonymous_memory(&gauge.site)?;
        Ok(gauge)
    }

    /// Asks for `count` new names, whose texts have each of `lengths` in turn.
    fn ask(&mut self, count: usize, lengths: &[usize]) -> Result<()> {
        // Each has a port of its own, so that they reach different threads.
        let clients = (0..WINDOW).map(|_| self.site.udp(Family::V4));
        let clients = clients.collect::<Result<Vec<_>>>()?;
        for _ in 0..count / WINDOW {
            for client in &clients {
                self.names += 1;
                let length = lengths[self.names % lengths.len()];
                let name = format!("{length}.n{}.test", self.names);
                client.send(&Query::new(&name, RecordType::TXT).edns(1232))?;
            }
            (clients.iter()).try_for_each(|client| client.receive().map(drop))?;
        }
        Ok(())
    }

    fn growth(&self) -> Result<u64> {
        Ok(anonymous_memory(&self.site)?.saturating_sub(self.at_start))
    }
}

fn bound(cache_size: u64) -> u64 {
    cache_size * 115 / 100 + WORKING_MEMORY
}

fn follows_the_cache(path: fn(Launch, &Link) -> Launch) -> Result<()> {
    let mut gauge = Gauge::start(path)?;
    for (count, lengths) in [
        (32_000, &[1][..]),
        (6_000, &[1100]),
        (12_000, &[1, 40, 100, 300, 1000]),
    ] {
        gauge.ask(count, lengths)?;
        let metrics = gauge.site.daemon.metrics()?;
        assert!(metrics.sum("xdpdns_cache_used_bytes", &[]) > CACHE_SIZE * 95 / 100);
        let growth = gauge.growth()?;
        assert!(growth <= bound(CACHE_SIZE), "{growth} with {lengths:?}");
    }
    gauge.site.cli("config set cache.size=1MiB")?;
    wait_until("memory to follow the lower size", || {
        Ok(gauge.growth()? <= bound(MIB))
    })?;
    gauge.site.cli("cache flush --all")?;
    let growth = gauge.growth()?;
    assert!(growth <= bound(0), "{growth} after a flush");
    Ok(())
}

#[test]
fn memory_follows_the_cache_with_xdp() -> Result<()> {
    follows_the_cache(native)
}

#[test]
fn memory_follows_the_cache_without_xdp() -> Result<()> {
    follows_the_cache(on_sockets)
}
