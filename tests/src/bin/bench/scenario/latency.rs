//! How long a hit takes, as dnsperf sees it, at a load that every server bears easily.

use std::io::Write;
use std::time::Duration;
use std::{fmt, thread};

use anyhow::{Context, Result, bail, ensure};
use lab::peers::{BIND, DNSDIST, KNOT, UNBOUND};
use lab::{Client, Load, Process, Query, interrupt};
use tempfile::NamedTempFile;

use super::{Scenario, verdict};
use crate::Bench;
use crate::contender::{Contender, Rig};
use crate::names;
use crate::report::{Spread, Table, median, percentile, thousands};
use crate::search::{self, Rates};
use crate::turns::in_turn;

pub const SCENARIO: Scenario = Scenario {
    name: "latency",
    title: "Latency of hits at half the slowest peer's peak",
    rounds: 1,
    seconds: 2,
    run,
};

/// xdpdns first, then its peers.
static CONTENDERS: [Contender; 5] = [
    Contender::Xdpdns,
    Contender::Peer(&DNSDIST),
    Contender::Peer(&UNBOUND),
    Contender::Peer(&KNOT),
    Contender::Peer(&BIND),
];
/// Long enough to fill a socket's buffer, so that overload shows.
const PROBE: Duration = Duration::from_millis(250);
/// Below this share of the rate, a contender was measured under a lighter load than the others.
const FULL_RATE: f64 = 0.95;

struct Timing {
    rate: f64,
    median: Duration,
    tail: Duration,
    lost: usize,
}

impl fmt::Display for Timing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rate, Self { median, tail, .. }) = (thousands(self.rate), self);
        write!(f, "{rate:>7} a second, median {median:?}, 99% {tail:?}")
    }
}

fn run(bench: &Bench) -> Result<Table> {
    let mut slowest = f64::INFINITY;
    for &peer in &CONTENDERS[1..] {
        let peak = with_warm(bench, peer, |rig, queries| peak(bench, rig, queries))?;
        eprintln!("  peak of {:<14}{:>7}", peer.name(), thousands(peak));
        slowest = slowest.min(peak);
    }
    let rate = slowest / 2.0;
    let results = in_turn(bench, &CONTENDERS, |contender| {
        with_warm(bench, contender, |rig, queries| {
            dnsperf(rig, queries, rate, bench.duration)
        })
    })?;
    tabulate(&results, rate)
}

fn with_warm<T>(
    bench: &Bench,
    contender: Contender,
    measure: impl FnOnce(&Rig, &[Query]) -> Result<T>,
) -> Result<T> {
    let mut rig = contender.start(bench, names::answer)?;
    let (in_order, shuffled) = names::in_order_and_shuffled(names::NAMES);
    let client = Client::udp(&rig.link.client.netns, rig.address())?;
    names::warm(&client, &in_order, names::check_answer)?;
    let fetched = names::fetches(&rig.upstream);
    let result = measure(&rig, &shuffled);
    rig.ensure_running()?;
    let all_hits = names::fetches(&rig.upstream) == fetched;
    ensure!(all_hits, "some queries were not cache hits");
    result
}

fn peak(bench: &Bench, rig: &Rig, queries: &[Query]) -> Result<f64> {
    let load = Load::new(&rig.link.client, rig.address(), queries)?;
    let mut most = 0.0_f64;
    search::best_pace(|pace| {
        let (run, _) = rig.offer(bench.cores.server, &load, pace, PROBE)?;
        let (offered, answered) = (run.sent_per_second(), run.answered_per_second());
        most = most.max(answered);
        Ok(Rates { offered, answered })
    })?;
    Ok(most)
}

fn dnsperf(rig: &Rig, queries: &[Query], rate: f64, duration: Duration) -> Result<Timing> {
    let mut list = NamedTempFile::new()?;
    let lines: Vec<_> = queries.iter().map(|q| format!("{} A\n", q.name)).collect();
    list.write_all(lines.concat().as_bytes())?;
    let (server, seconds) = (rig.address().ip(), duration.as_secs());
    let arguments = format!("-v -s {server} -l {seconds} -Q {rate:.0} -t 1 -b 2048 -d");
    let mut command = rig.link.client.netns.command("dnsperf");
    command.args(arguments.split(' ')).arg(list.path());
    // Its report goes to a file: the reader of a pipe would compete for its core.
    let mut process = Process::spawn("dnsperf", command)?;
    thread::sleep(duration);
    let status = process.wait()?;
    interrupt::check()?;
    ensure!(status.success(), "dnsperf: {status}\n{}", process.log());
    read_report(&process.log(), duration)
}

/// With `-v`, each query gets a line: `> NOERROR name A 0.000042`, or `> T name A` if it was lost.
fn read_report(report: &str, duration: Duration) -> Result<Timing> {
    let (mut latencies, mut lost) = (Vec::new(), 0);
    for line in report.lines().filter_map(|line| line.strip_prefix("> ")) {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["NOERROR", _, _, seconds] => {
                let seconds = seconds.parse().context("dnsperf printed no latency")?;
                latencies.push(Duration::try_from_secs_f64(seconds)?);
            }
            ["T", ..] => lost += 1,
            _ => bail!("a reply was an error: {line}"),
        }
    }
    ensure!(!latencies.is_empty(), "dnsperf got no answer:\n{report}");
    Ok(Timing {
        rate: latencies.len() as f64 / duration.as_secs_f64(),
        median: percentile(latencies.clone(), 50),
        tail: percentile(latencies, 99),
        lost,
    })
}

fn tabulate(results: &[Vec<Timing>], rate: f64) -> Result<Table> {
    let mut table = Table::new(&["Server", "Median", "99th percentile", "Answered", "Lost"]);
    let mut figures = Vec::new();
    for (contender, rounds) in CONTENDERS.iter().zip(results) {
        let of = |figure: fn(&Timing) -> f64| median(rounds, figure);
        let pair = [of(|t| t.median.as_secs_f64()), of(|t| t.tail.as_secs_f64())];
        let [median, tail] = pair.map(|seconds| format!("{:.0} µs", seconds * 1e6));
        let lost: usize = rounds.iter().map(|timing| timing.lost).sum();
        let (name, answered) = (contender.name_and_version()?, of(|t| t.rate));
        table.row([name, median, tail, thousands(answered), lost.to_string()]);
        if answered < rate * FULL_RATE {
            table.notes.push(format!(
                "{}: it or dnsperf fell behind the rate of {} a second.",
                contender.name(),
                thousands(rate)
            ));
        }
        figures.push(pair);
    }
    for (index, what) in ["median", "99th percentile"].into_iter().enumerate() {
        let best_peer = Spread::of(figures[1..].iter().map(|pair| pair[index])).least;
        let ratio = figures[0][index] / best_peer;
        table.notes.push(format!(
            "Target of a {what} below every peer's: {} ({ratio:.2}× the best peer's).",
            verdict(ratio < 1.0)
        ));
    }
    Ok(table)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lost_queries_are_counted_and_an_error_reply_fails_the_run() {
        let second = Duration::from_secs(1);
        let report = "[Status] Sending\n> NOERROR a A 0.25\n> T b A\n> NOERROR c A 0.5\n";
        let timing = read_report(report, second).unwrap();
        assert_eq!((timing.median, timing.tail), (second / 4, second / 2));
        assert_eq!((timing.rate, timing.lost), (2.0, 1));
        assert!(read_report(&format!("{report}> SERVFAIL d A 0.1\n"), second).is_err());
    }
}
