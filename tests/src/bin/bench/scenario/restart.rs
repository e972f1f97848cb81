//! A steady stream of hits across `kill -9` and a restart: what clients and the upstream notice.

use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Result, anyhow, ensure};
use lab::peers::{DNSDIST, KNOT, Settings, UNBOUND};
use lab::{Client, Family, Mount, Upstream};

use super::{Scenario, verdict};
use crate::Bench;
use crate::contender::{self, Contender, Rig, Server};
use crate::names::{self, Name};
use crate::report::Table;
use crate::stream::{Outcome, Stream};
use crate::turns::in_turn;

pub const SCENARIO: Scenario = Scenario {
    name: "restart",
    title: "A stream of hits across kill -9 and a restart",
    rounds: 1,
    seconds: 4,
    run,
};

/// The upstream remembers 20,000 requests, and each name may be fetched twice.
const NAMES: u16 = 8000;
/// systemd's default `RestartSec`.
const DOWN: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(1);
/// "Port unreachable" would end the stream with an error, where a lost query is to be counted.
const NO_ICMP: &str = "add table ip quiet ; \
    add chain ip quiet output { type filter hook output priority 0 ; } ; \
    add rule ip quiet output icmp type destination-unreachable drop";

#[derive(Debug, Clone, Copy, Default)]
struct Harm {
    queries: usize,
    lost: usize,
    refetches: usize,
    back_after: Duration,
}

impl Harm {
    fn and(self, other: Self) -> Self {
        Self {
            queries: self.queries + other.queries,
            lost: self.lost + other.lost,
            refetches: self.refetches + other.refetches,
            back_after: self.back_after.max(other.back_after),
        }
    }
}

impl fmt::Display for Harm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} lost, {} refetched", self.lost, self.refetches)
    }
}

fn run(bench: &Bench) -> Result<Table> {
    let contenders = [
        Contender::Variant("xdpdns, keep-attached"),
        Contender::Peer(&DNSDIST),
        Contender::Peer(&UNBOUND),
        Contender::Peer(&KNOT),
    ];
    let rounds = in_turn(bench, &contenders, |contender| measure(bench, contender))?;
    let total = |rounds: Vec<Harm>| rounds.into_iter().fold(Harm::default(), Harm::and);
    let harms: Vec<_> = rounds.into_iter().map(total).collect();
    let mut table = Table::new(&["Server", "Queries", "Lost", "Refetches", "Back after"]);
    for (contender, harm) in contenders.iter().zip(&harms) {
        table.row([
            contender.name_and_version()?,
            harm.queries.to_string(),
            harm.lost.to_string(),
            harm.refetches.to_string(),
            format!("{} ms", harm.back_after.as_millis()),
        ]);
    }
    table.notes.push(judge(harms[0]));
    Ok(table)
}

fn measure(bench: &Bench, contender: Contender) -> Result<Harm> {
    let (link, pins) = (contender::link()?, Mount::bpf()?);
    let (netns, listen) = (&link.server.netns, link.server.dns(Family::V4));
    netns.exec("nft", NO_ICMP)?;
    let upstream = Upstream::start(netns, names::answer)?;
    let settings = Settings {
        listen,
        upstream: upstream.address(),
    };
    let wrapper = bench.cores.server.wrapper();
    // Knot Resolver's cache is a file, which outlives its process.
    let cache = tempfile::TempDir::new_in("/dev/shm")?;
    let lasting_cache = format!("cache.open(48 * MB, 'lmdb://{}')", cache.path().display());
    let start = || match contender {
        Contender::Peer(peer) if peer.name == KNOT.name => peer
            .start_with(netns, &wrapper, &settings, &lasting_cache)
            .map(Server::Peer),
        Contender::Peer(peer) => peer.start(netns, &wrapper, &settings).map(Server::Peer),
        _ => contender::xdpdns(bench, &link, settings.upstream)
            .through(&format!("{} {wrapper}", pins.wrapper()))
            .set("xdp.keep-attached", true)
            .set("xdp.pin-dir", pins.inside("xdpdns"))
            .start()
            .map(Server::Xdpdns),
    };
    let rig = Rig::new(bench, link.clone(), upstream, start()?)?;
    let stream = Stream {
        client: Client::udp(&link.client.netns, listen)?,
        count: NAMES,
        per_second: (u64::from(NAMES) / bench.duration.as_secs()).try_into()?,
        patience: PATIENCE,
    };
    let queries: Vec<_> = (0..NAMES)
        .map(|number| Name(number.into()).query())
        .collect();
    names::warm(&stream.client, &queries, names::check_answer)?;
    let warming = names::fetches(&rig.upstream);

    thread::scope(|scope| {
        let (began, client) = (Instant::now(), scope.spawn(|| stream.run()));
        thread::sleep(bench.duration / 4);
        let killed = Instant::now();
        // Dropping a server sends it SIGKILL.
        drop(rig.server);
        thread::sleep(DOWN);
        let _server = start()?;
        let back_after = killed.elapsed();
        ensure!(
            began.elapsed() < bench.duration,
            "the stream ended before the server was back; raise --seconds"
        );
        let outcomes = client
            .join()
            .map_err(|_| anyhow!("the client panicked"))??;
        let is_lost = |outcome: &&Outcome| !matches!(outcome, Outcome::Answered(_));
        Ok(Harm {
            queries: outcomes.len(),
            lost: outcomes.iter().filter(is_lost).count(),
            refetches: names::fetches(&rig.upstream) - warming,
            back_after,
        })
    })
}

fn judge(ours: Harm) -> String {
    let verdict = verdict(ours.lost + ours.refetches == 0);
    format!("Target of no query lost and no refetch: {verdict} ({ours}).")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_loss_or_one_refetch_misses_the_target() {
        let judge = |lost, refetches| {
            judge(Harm {
                lost,
                refetches,
                ..Harm::default()
            })
        };
        assert!(judge(0, 0).contains(": met"));
        assert!(judge(1, 0).contains(": missed"));
        assert!(judge(0, 1).contains(": missed"));
    }
}
