//! Over TCP: hits a second, fairness beside a greedy client, and the cost of idle connections.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lab::Client;
use lab::peers::{DNSDIST, UNBOUND};

use super::{Scenario, verdict};
use crate::Bench;
use crate::contender::{Contender, Rig};
use crate::cores::FULL_CORE;
use crate::names;
use crate::report::{Table, median, percent, percentile, thousands};
use crate::tcp::idle;
use crate::tcp::pipeline::{Pipelines, Shape, Tape};
use crate::tcp::polite::Polite;
use crate::turns::in_turn;

pub const SCENARIO: Scenario = Scenario {
    name: "tcp",
    title: "TCP: hits a second, a greedy client, and idle connections",
    rounds: 3,
    seconds: 1,
    run,
};

/// xdpdns first, then its peers.
static CONTENDERS: [Contender; 3] = [
    Contender::Xdpdns,
    Contender::Peer(&DNSDIST),
    Contender::Peer(&UNBOUND),
];
const NOBODY: Shape = Shape {
    connections: 0,
    depth: 0,
};
/// Milliseconds of work for any server, so it never runs dry. The replies fit under xdpdns's soft
/// output limit, past which it would stop reading.
const GREEDY: Shape = Shape {
    connections: 1,
    depth: 4000,
};
/// Within Unbound's default of 10 connections.
const CROWD: Shape = Shape {
    connections: 8,
    depth: 128,
};
/// The polite client alone takes less of the server's core than this. Other work there raises the
/// latency alone, and so hides a slowdown.
const QUIET_CORE: f64 = 0.25;
const TARGET_SLOWDOWN: f64 = 2.0;
const TARGET_ORDINARY_SLOWDOWN: f64 = 3.0;
/// A polite client that gets fewer replies than this in a measurement has no 99th percentile.
const FEWEST_REPLIES: usize = 100;
const TARGET_KIB: f64 = 8.0;

struct Measurement {
    hits: f64,
    /// The share of the time that the server's core was at work, for the hits.
    busy: f64,
    /// While the kernel's receive work interrupts the server, and while it has to wait its turn.
    fairness: [Fairness; 2],
    checked: usize,
}

/// The polite client's 99th percentile, in microseconds. Infinite if it was starved.
#[derive(Debug, Clone, Copy)]
struct Fairness {
    alone: f64,
    beside: f64,
    alone_busy: f64,
    greedy_busy: f64,
}

impl fmt::Display for Fairness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { alone, beside, .. } = *self;
        match beside.is_finite() {
            true => write!(f, "{alone:.0} → {beside:.0} µs, {:.1}×", beside / alone),
            false => write!(f, "{alone:.0} µs → starved"),
        }
    }
}

impl fmt::Display for Measurement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (hits, [softirq, ordinary]) = (thousands(self.hits), self.fairness);
        write!(f, "{hits:>7} a second; {softirq}; {ordinary}")
    }
}

fn run(bench: &Bench) -> Result<Table> {
    let results = in_turn(bench, &CONTENDERS, |contender| {
        let extra = match contender {
            Contender::Peer(peer) if peer.name == DNSDIST.name => "setMaxTCPClientThreads(1)",
            _ => "",
        };
        let mut rig = contender.start_with(bench, extra, names::answer)?;
        let result = measure(bench, &rig);
        rig.ensure_running()?;
        result
    })?;
    eprintln!("  {} idle connections", idle::CONNECTIONS);
    let kib = idle::kib_each(bench).context("cannot measure idle connections")?;
    tabulate(&results, kib)
}

fn measure(bench: &Bench, rig: &Rig) -> Result<Measurement> {
    let (in_order, shuffled) = names::in_order_and_shuffled(names::NAMES);
    // Over TCP, since dnsdist caches each transport's answers apart.
    let client = Client::tcp(&rig.link.client.netns, rig.address())?;
    names::warm(&client, &in_order, names::check_answer)?;
    drop(client);
    let fetched = names::fetches(&rig.upstream);
    let tape = Tape::new(&shuffled)?;
    let share = |work: Duration| work.div_duration_f64(bench.duration).min(1.0);

    let mut checked = 0;
    let mut latency_beside = |shape| -> Result<_> {
        let polite = Polite::open(rig)?;
        let mut others = Pipelines::open(rig, &tape, shape)?;
        let ask = || polite.ask_for(bench.duration, &shuffled, &mut others);
        let (latencies, work) = bench.cores.server.busy_during(ask)?;
        checked += latencies.len() + others.finish()?;
        let tail = match latencies.len() {
            ..FEWEST_REPLIES => f64::INFINITY,
            _ => percentile(latencies, 99).as_secs_f64() * 1e6,
        };
        Ok((tail, share(work)))
    };
    let mut fairness = || -> Result<_> {
        let ((alone, alone_busy), (beside, greedy_busy)) =
            (latency_beside(NOBODY)?, latency_beside(GREEDY)?);
        Ok(Fairness {
            alone,
            beside,
            alone_busy,
            greedy_busy,
        })
    };
    let ordinary = fairness()?;
    rig.napi.preempt_server()?;
    let fairness = [fairness()?, ordinary];

    let mut crowd = Pipelines::open(rig, &tape, CROWD)?;
    let run = || crowd.run_until(Instant::now() + bench.duration);
    let ((), work) = bench.cores.server.busy_during(run)?;
    let hits = crowd.answered() as f64 / bench.duration.as_secs_f64();
    checked += crowd.finish()?;

    let all_hits = names::fetches(&rig.upstream) == fetched;
    ensure!(all_hits, "some queries were not cache hits");
    Ok(Measurement {
        hits,
        busy: share(work),
        fairness,
        checked,
    })
}

fn typical_fairness(rounds: &[Measurement]) -> [Fairness; 2] {
    [0, 1].map(|priority| Fairness {
        alone: median(rounds, |m| m.fairness[priority].alone),
        beside: median(rounds, |m| m.fairness[priority].beside),
        alone_busy: median(rounds, |m| m.fairness[priority].alone_busy),
        greedy_busy: median(rounds, |m| m.fairness[priority].greedy_busy),
    })
}

fn judge_fairness(fairness: Fairness, target: f64, priority: &str) -> String {
    let verdict = match fairness.alone_busy > QUIET_CORE {
        true => "not judged, since other work took the server's core: use an idle machine",
        false => verdict(fairness.beside <= target * fairness.alone),
    };
    format!(
        "Target: a greedy client slows a polite one's 99th percentile at most {target}×, {priority}. At {fairness} it is {verdict}."
    )
}

fn tabulate(results: &[Vec<Measurement>], kib: f64) -> Result<Table> {
    let (ours, peers) = results.split_first().context("no contender")?;
    let hits = |rounds: &Vec<Measurement>| median(rounds, |m| m.hits);
    let fastest_peer = peers.iter().map(hits).fold(0.0, f64::max);
    let mut table = Table::new(&[
        "Server",
        "Hits a second",
        "To fastest peer",
        "Core busy",
        "Polite client, softirq priority",
        "Polite client, ordinary priority",
    ]);
    for (contender, rounds) in CONTENDERS.iter().zip(results) {
        let [softirq, ordinary] = typical_fairness(rounds);
        let busy = median(rounds, |m| m.busy);
        table.row([
            contender.name_and_version()?,
            thousands(hits(rounds)),
            format!("{:.2}×", hits(rounds) / fastest_peer),
            percent(busy),
            softirq.to_string(),
            ordinary.to_string(),
        ]);
        for (busy, figure) in [(busy, "rate of hits"), (softirq.greedy_busy, "slowdown")] {
            if busy < FULL_CORE {
                table.notes.push(format!(
                    "{}: the load kept its core only {} busy, so its {figure} is a lower bound.",
                    contender.name(),
                    percent(busy)
                ));
            }
        }
    }
    let (speed, [softirq, ordinary]) = (hits(ours) / fastest_peer, typical_fairness(ours));
    let checked: usize = results.iter().flatten().map(|m| m.checked).sum();
    table.notes.extend([
        format!(
            "Target: at least the hits of the faster peer. At {speed:.2}× it is {}.",
            verdict(speed >= 1.0)
        ),
        judge_fairness(softirq, TARGET_SLOWDOWN, "at a softirq's priority"),
        judge_fairness(ordinary, TARGET_ORDINARY_SLOWDOWN, "at ordinary priorities"),
        format!(
            "Target: at most {TARGET_KIB} KiB for each of {} idle connections. At {kib:.2} KiB it \
             is {}.",
            idle::CONNECTIONS,
            verdict(kib <= TARGET_KIB)
        ),
        format!("All {checked} sampled replies were right."),
    ]);
    Ok(table)
}
