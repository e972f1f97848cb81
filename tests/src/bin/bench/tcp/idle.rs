//! What an idle connection costs the daemon.

use std::fs;

use anyhow::{Context, Result, ensure};
use lab::{Client, Daemon, Upstream, interrupt};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::Bench;
use crate::contender::{link, xdpdns};
use crate::names::{self, Name};

/// The default of `clients.max`.
pub const CONNECTIONS: u32 = 10_000;
/// More than the daemon's own reserve, since it inherits the limit.
const SPARE_FILES: u32 = 2_000;

/// The growth of the daemon's resident memory, in KiB for each connection.
pub fn kib_each(bench: &Bench) -> Result<f64> {
    raise_file_limit()?;
    let link = link()?;
    let upstream = Upstream::start(&link.server.netns, names::answer)?;
    let launch = xdpdns(bench, &link, upstream.address());
    let daemon = launch.set("clients.timeout", "0s").start()?;
    let (netns, address) = (&link.client.netns, link.server.dns(lab::Family::V4));
    // All ask for one name, so that the cache does not grow.
    let query = Name(0).query();
    names::check_answer(&Client::udp(netns, address)?.ask(&query)?)?;

    let before = resident_kib(&daemon)?;
    let open_one = |number| -> Result<Client> {
        interrupt::check()?;
        let client = Client::tcp(netns, address)?;
        let reply = client.ask(&query);
        names::check_answer(&reply.with_context(|| format!("connection {number} failed"))?)?;
        Ok(client)
    };
    let _clients: Vec<_> = (1..=CONNECTIONS).map(open_one).collect::<Result<_>>()?;
    let after = resident_kib(&daemon)?;

    let open = daemon.metrics()?.sum("xdpdns_tcp_connections_open", &[]);
    ensure!(
        open == u64::from(CONNECTIONS),
        "the daemon holds {open} connections, not {CONNECTIONS}"
    );
    Ok((after - before) / f64::from(CONNECTIONS))
}

fn raise_file_limit() -> Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let needed = u64::from(CONNECTIONS + SPARE_FILES);
    ensure!(
        hard >= needed,
        "the hard open-file limit is {hard}, and {needed} are needed: raise it with `ulimit -Hn`"
    );
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?)
}

/// `smaps_rollup` counts the pages, where `status` has an estimate.
fn resident_kib(daemon: &Daemon) -> Result<f64> {
    let text = fs::read_to_string(format!("/proc/{}/smaps_rollup", daemon.process.id()))?;
    let line = text.lines().find_map(|line| line.strip_prefix("Rss:"));
    let figure = line.and_then(|line| line.split_whitespace().next());
    Ok(figure.context("smaps_rollup has no Rss")?.parse()?)
}
