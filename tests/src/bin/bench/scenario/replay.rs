//! Popular and rare names behind a slow upstream: how many queries wait, and at what cost.

use std::time::Duration;

use anyhow::{Context, Result};
use lab::Client;
use lab::peers::{BIND, KNOT, UNBOUND};

use super::{Scenario, verdict};
use crate::Bench;
use crate::contender::Contender;
use crate::replay::origin::{DELAY, Origin, TTLS};
use crate::replay::play::{Exchange, Fate, GIVE_UP, PER_SECOND, Track, play};
use crate::report::{self, Table};

pub const SCENARIO: Scenario = Scenario {
    name: "replay",
    title: "A replay of popular and rare names behind a slow upstream",
    rounds: 1,
    seconds: 60,
    run,
};

/// xdpdns first, then its peers, each with the option that gives it its standard prefetch.
static CONTENDERS: [(Contender, &str); 4] = [
    (Contender::Xdpdns, ""),
    // With a steady delay Unbound's timeout closes in on it, and repeats would add to its count.
    (
        Contender::Peer(&UNBOUND),
        "prefetch: yes\ninfra-cache-min-rtt: 1000",
    ),
    (Contender::Peer(&BIND), "prefetch 2 9;"),
    (
        Contender::Peer(&KNOT),
        "modules.load('predict')\npredict.config({ period = 0 })",
    ),
];
const TARGET_UPSTREAM_RATIO: f64 = 1.25;

/// One contender's measured queries, over all rounds.
#[derive(Default)]
struct Tally {
    exchanges: Vec<Exchange>,
    upstream: usize,
}

impl Tally {
    fn count(&self, fate: Fate) -> usize {
        self.exchanges.iter().filter(|e| e.fate == fate).count()
    }

    fn waits(&self) -> usize {
        self.exchanges.len() - self.count(Fate::Cached)
    }

    fn latency(&self, percentile: usize) -> Duration {
        let latencies = self.exchanges.iter().map(|e| e.latency).collect();
        report::percentile(latencies, percentile)
    }
}

fn run(bench: &Bench) -> Result<Table> {
    let mut tallies = CONTENDERS.map(|_| Tally::default());
    for round in 1..=bench.rounds {
        let (rounds, seconds) = (bench.rounds, bench.duration.as_secs());
        eprintln!(
            "  round {round}/{rounds}  all at once: {seconds} s to warm, {seconds} s measured"
        );
        measure(bench, round.into(), &mut tallies)?;
    }
    tabulate(bench, &tallies)
}

fn measure(bench: &Bench, seed: u64, tallies: &mut [Tally]) -> Result<()> {
    let (mut rigs, mut tracks) = (Vec::new(), Vec::new());
    for (contender, prefetch) in CONTENDERS {
        let (server, origin) = (contender.name(), Origin::new(bench.ranking));
        let upstream = origin.clone();
        let rig = contender
            .start_with(bench, prefetch, move |request| upstream.serve(request))
            .with_context(|| format!("cannot start {server}"))?;
        tracks.push(Track {
            server,
            client: Client::udp(&rig.link.client.netns, rig.address())?,
            origin,
        });
        rigs.push(rig);
    }
    let half = (bench.duration * PER_SECOND).as_secs().try_into()?;
    let ranks = bench.ranking.draw(2 * half, seed)?;
    let names = bench.ranking.names();
    let sequence: Vec<_> = ranks.iter().map(|rank| names[rank.0].as_str()).collect();
    let played = play(&tracks, &sequence);
    rigs.iter_mut().try_for_each(|rig| rig.ensure_running())?;
    for ((tally, track), exchanges) in tallies.iter_mut().zip(&tracks).zip(played?) {
        tally.exchanges.extend(&exchanges[half..]);
        tally.upstream += track.origin.queries_since(exchanges[half].sent);
    }
    Ok(())
}

fn tabulate(bench: &Bench, tallies: &[Tally; 4]) -> Result<Table> {
    let mut table = Table::new(&[
        "Server",
        "Waits",
        "Share that waited",
        "99th percentile",
        "Upstream queries",
    ]);
    let asked = tallies[0].exchanges.len();
    table.notes.push(format!(
        "{asked} queries over {} names, with TTLs of {} s in equal parts. The upstream takes {DELAY:?}.",
        bench.ranking.names().len(),
        TTLS.map(|ttl| ttl.to_string()).join(", "),
    ));
    for ((contender, _), tally) in CONTENDERS.iter().zip(tallies) {
        table.row([
            contender.name_and_version()?,
            tally.waits().to_string(),
            format!("{:.2}%", 1e2 * tally.waits() as f64 / asked as f64),
            format!("{:.1} ms", tally.latency(99).as_secs_f64() * 1e3),
            tally.upstream.to_string(),
        ]);
        if let lost @ 1.. = tally.count(Fate::Unanswered) {
            table.notes.push(format!(
                "{}: {lost} of its waits got an error, or no answer within {GIVE_UP:?}.",
                contender.name()
            ));
        }
    }
    let counts = tallies.each_ref().map(|t| (t.waits(), t.upstream));
    table.notes.push(judge(counts));
    Ok(table)
}

/// Takes each contender's waits and upstream queries. Of peers with equal waits, the thriftier counts.
fn judge(counts: [(usize, usize); 4]) -> String {
    let best = (2..counts.len()).fold(1, |best, i| if counts[i] < counts[best] { i } else { best });
    let ((waits, upstream), (peer_waits, peer_upstream)) = (counts[0], counts[best]);
    let thrifty = upstream as f64 <= TARGET_UPSTREAM_RATIO * peer_upstream as f64;
    format!(
        "Target of fewer waits than every peer, for at most {TARGET_UPSTREAM_RATIO} times the \
         upstream queries of the peer with the fewest: {} (against {}: {waits} waits to \
         {peer_waits}, and {upstream} upstream queries to {peer_upstream}).",
        verdict(waits < peer_waits && thrifty),
        CONTENDERS[best].0.name(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_target_is_judged_against_the_peer_with_the_fewest_waits() {
        let judge = |ours| judge([ours, (20, 50), (10, 100), (10, 200)]);
        assert!(judge((9, 125)).contains(": met (against BIND"));
        assert!(judge((9, 126)).contains(": missed"));
        assert!(judge((10, 100)).contains(": missed"));
    }
}
