//! Millions of blocked subtrees: their memory, their loading, and their cost to queries.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use lab::peers::{DNSMASQ, UNBOUND};
use lab::{Answer, Family, Query, ResponseCode};
use resolver_common::key::scramble;
use tempfile::TempDir;

use super::{Scenario, verdict};
use crate::Bench;
use crate::contender::{Contender, Rig, Server};
use crate::cores::TICK;
use crate::healthy::{Healthy, Score};
use crate::hits::Warm;
use crate::hits::memory::Memory;
use crate::hits::standings::{Standing, fastest_peer, judge_share, judge_times, tabulate};
use crate::hits::workload::{Workload, identified};
use crate::names;
use crate::report::{Spread, Table};
use crate::turns::in_turn;

pub const SCENARIO: Scenario = Scenario {
    name: "filter",
    title: "Blocked names a second on one core, with 2,000,000 rules",
    rounds: 3,
    seconds: 2,
    run,
};

const RULES: u64 = 2_000_000;
const MANY_RULES: u64 = 20_000_000;
/// No contender caches a blocked name, so each is as new when the load comes round.
const BLOCKED_NAMES: u64 = 500_000;
static CONTENDERS: [Contender; 3] = [
    Contender::Xdpdns,
    Contender::Peer(&UNBOUND),
    Contender::Peer(&DNSMASQ),
];

/// Of 20 characters, about the mean of published lists.
fn rule(number: u64) -> String {
    let bits = scramble(number + 1);
    format!("{bits:016x}.{}", ["com", "net", "org"][(bits % 3) as usize])
}

/// Writes the list as `contender` reads it, and returns its configuration.
fn write_list(folder: &TempDir, contender: Contender, rules: u64) -> Result<String> {
    let path = folder.path().join(format!("{}-{rules}", contender.name()));
    let (before, after, config) = match contender {
        Contender::Peer(peer) if peer.name == UNBOUND.name => (
            "local-zone: ",
            " always_nxdomain",
            format!("include: {path:?}"),
        ),
        Contender::Peer(_) => ("local=/", "/", format!("conf-file={}", path.display())),
        _ => (
            "||",
            "^",
            format!(
                "[filter]\nstate-dir = {:?}\n[[list]]\nname = 'ads'\nsource = {path:?}",
                folder.path()
            ),
        ),
    };
    let mut file = BufWriter::new(File::create(&path)?);
    (0..rules).try_for_each(|number| writeln!(file, "{before}{}{after}", rule(number)))?;
    file.flush()?;
    Ok(config)
}

/// Seconds of CPU time and bytes of memory, for a server that has just begun to answer.
fn usage(rig: &Rig) -> Result<[f64; 2]> {
    let stat = fs::read_to_string(format!("/proc/{}/stat", rig.process()?))?;
    // proc_pid_stat(5): utime and stime are the 12th and 13th fields after the name.
    let fields = stat.rsplit_once(") ").context("no name")?.1.split(' ');
    let ticks = fields
        .skip(11)
        .take(2)
        .map(str::parse::<u32>)
        .sum::<Result<u32, _>>()?;
    let memory = Memory::of(rig.process()?)?;
    // The rule table is a map that the daemon keeps no descriptor of.
    let table = match &rig.server {
        Server::Xdpdns(daemon) => daemon.metrics()?.sum("xdpdns_filter_table_bytes", &[]),
        _ => 0,
    };
    Ok([
        (TICK * ticks).as_secs_f64(),
        (memory.process + memory.maps + table) as f64,
    ])
}

/// What the list adds to a start: seconds, and bytes for each rule.
fn loading(bench: &Bench, contender: Contender, config: &str, rules: u64) -> Result<[f64; 2]> {
    eprintln!("  loading {rules} rules in {}", contender.name());
    let bare = usage(&contender.start(bench, names::answer)?)?;
    let loaded = usage(&contender.start_with(bench, config, names::answer)?)?;
    Ok([loaded[0] - bare[0], (loaded[1] - bare[1]) / rules as f64])
}

fn run(bench: &Bench) -> Result<Table> {
    let folder = TempDir::new()?;
    let blocked = |number| {
        Query::a(&format!(
            "www.n{number:06}.{}",
            rule(scramble(number) % RULES)
        ))
    };
    let workload = Workload {
        distinct: Vec::new(),
        stream: (0..BLOCKED_NAMES)
            .map(|number| (Family::V4, identified(blocked(number))))
            .collect(),
        answer: |_| Answer::empty(ResponseCode::NXDomain),
        fitted: false,
    };
    let (mut configs, mut loads, mut warm) = (Vec::new(), Vec::new(), Vec::new());
    for contender in CONTENDERS {
        let config = write_list(&folder, contender, RULES)?;
        loads.push(loading(bench, contender, &config, RULES)?);
        warm.push((
            contender.name(),
            Warm::start_with(bench, contender, &workload, &config)?,
            None,
        ));
        configs.push(config);
    }
    let results = in_turn(bench, &CONTENDERS, |contender| {
        let (_, warm, pace) = warm
            .iter_mut()
            .find(|(name, ..)| *name == contender.name())
            .context("not started")?;
        warm.measure(pace)
    })?;
    drop(warm);
    let standings = CONTENDERS
        .iter()
        .zip(results)
        .map(|(&contender, rounds)| Standing::new(contender, rounds));
    let standings = standings.collect::<Result<Vec<_>>>()?;
    let mut table = tabulate(&standings);
    table.column(
        "Loading",
        loads.iter().map(|[seconds, _]| format!("{seconds:.2} s")),
    );
    table.column(
        "Bytes a rule",
        loads.iter().map(|[_, bytes]| format!("{bytes:.1}")),
    );

    let [seconds, bytes] = loads[0];
    let (refreshes, score) = during_refreshes(bench, &configs[0])?;
    let many = write_list(&folder, Contender::Xdpdns, MANY_RULES)?;
    let [many_seconds, many_bytes] = loading(bench, Contender::Xdpdns, &many, MANY_RULES)?;
    let growth = many_seconds / seconds;
    table.notes.extend([
        format!("Target of at most 16 bytes a rule: {} ({bytes:.1}).", verdict(bytes <= 16.0)),
        judge_times("the faster peer's loading", 3.0, loads[1][0].min(loads[2][0]) / seconds),
        judge_times("the faster peer's blocked names", 4.0, standings[0].rate() / fastest_peer(&standings)),
        judge_share("of the hits without lists", 0.9, hits_beside_bare(bench, &configs[0])?),
        format!("Target of no query lost in a refresh: {} ({} of {} answered, over {refreshes} refreshes).", verdict(score.asked == score.answered), score.answered, score.asked),
        format!(
            "Target of linear growth to {MANY_RULES} rules: {} ({many_seconds:.2} s, or {growth:.1}×, and {many_bytes:.1} bytes a rule).",
            verdict(growth <= (MANY_RULES / RULES) as f64 && many_bytes <= bytes)
        ),
    ]);
    Ok(table)
}

/// The median ratio of pairs of measurements, one with the list and one without.
fn hits_beside_bare(bench: &Bench, config: &str) -> Result<f64> {
    let workload = Workload::uniform(names::NAMES);
    let start = |config| Warm::start_with(bench, Contender::Xdpdns, &workload, config);
    let (mut listed, mut bare, mut pace) = (start(config)?, start("")?, None);
    let pair =
        |_| Ok(listed.measure(&mut pace)?.rates.answered / bare.measure(&mut pace)?.rates.answered);
    Ok(Spread::of((0..bench.rounds).map(pair).collect::<Result<Vec<_>>>()?).median)
}

/// Hits and misses, while the list is loaded again and again on the same core.
fn during_refreshes(bench: &Bench, config: &str) -> Result<(u32, Score)> {
    const LENGTH: Duration = Duration::from_secs(4);
    let rig = Contender::Xdpdns.start_with(bench, config, names::answer)?;
    let Server::Xdpdns(daemon) = &rig.server else {
        bail!("this is not xdpdns");
    };
    let (refreshes, scores) = Healthy::prepare(&rig, LENGTH)?.ask_during(|| {
        let (start, mut refreshes) = (Instant::now(), 0);
        while start.elapsed() < LENGTH {
            daemon.cli("lists refresh")?.success()?;
            refreshes += 1;
        }
        Ok(refreshes)
    })?;
    Ok((refreshes, Score::total([scores.warm, scores.cold])))
}
