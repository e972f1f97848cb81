//! A flood for one name whose upstream is silent: what it costs, and who still gets answers.

use std::fmt;

use anyhow::{Result, ensure};
use lab::peers::{BIND, DNSDIST, UNBOUND};
use lab::{Load, Pace, Query};

use super::{Scenario, verdict};
use crate::Bench;
use crate::contender::{Contender, Rig};
use crate::cores::{FULL_CORE, TICK};
use crate::healthy::{Healthy, Score, Scores};
use crate::names;
use crate::report::{Spread, Table, median, percent, thousands};
use crate::turns::in_turn;

pub const SCENARIO: Scenario = Scenario {
    name: "storm",
    title: "A storm for one name whose upstream is silent",
    rounds: 1,
    // One whole cycle of xdpdns: a fetch that times out, then the second of remembered failure.
    seconds: 5,
    run,
};

/// xdpdns first, then its peers.
static CONTENDERS: [Contender; 4] = [
    Contender::Xdpdns,
    Contender::Peer(&BIND),
    Contender::Peer(&UNBOUND),
    Contender::Peer(&DNSDIST),
];
/// No other name that reaches the upstream starts with a label of this length.
const LABEL: &str = "silent";
/// Low enough for a socket server to read most of it, and high enough that the 10 ms steps of the
/// kernel's idle time hardly show.
const COSTING_RATE: f64 = 100_000.0;
/// The heavy storm, over what the cheapest peer's cost says one core can take. Batching makes a
/// query cheaper under more load, so a smaller margin would not saturate it.
const OVERLOAD: f64 = 2.0;
const TARGET_TIMES_CHEAPER: f64 = 5.0;
const TARGET_ANSWERED: f64 = 0.999;
const HEADINGS: &[&str] = &[
    "Server",
    "CPU a storm query",
    "Heavy storm",
    "Core busy",
    "Warm answered",
    "Cold answered",
    "All answered",
];

/// What a storm did to the server's core.
#[derive(Debug, Clone, Copy)]
struct Strain {
    offered: f64,
    busy: f64,
    seconds_per_query: f64,
    sender_share: f64,
}

impl fmt::Display for Strain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (offered, busy) = (thousands(self.offered), percent(self.busy));
        let cost = microseconds(self.seconds_per_query);
        write!(f, "{offered:>7} a second, {cost} each, core {busy} busy")
    }
}

struct Survival {
    strain: Strain,
    scores: Scores,
}

impl fmt::Display for Survival {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [warm, cold] = [self.scores.warm, self.scores.cold].map(answered);
        write!(f, "{}; answered {warm} warm, {cold} cold", self.strain)
    }
}

fn run(bench: &Bench) -> Result<Table> {
    eprintln!(" The storm alone");
    let light = |rig: &Rig| strain(bench, rig, &storm(rig)?, COSTING_RATE);
    let costs = with_each(bench, &CONTENDERS, light)?;
    let link_costs = with_each(bench, &[Contender::Dropper], light)?;
    let rate = OVERLOAD / cheapest_peer(&costs);
    eprintln!(" {} a second, beside healthy clients", thousands(rate));
    let survivals = with_each(bench, &CONTENDERS, |rig| {
        let load = storm(rig)?;
        let healthy = Healthy::prepare(rig, bench.duration)?;
        let (strain, scores) = healthy.ask_during(|| strain(bench, rig, &load, rate))?;
        Ok(Survival { strain, scores })
    })?;
    let mut table = tabulate(&costs, &survivals)?;
    let mut reference = vec![
        Contender::Dropper.name().into(),
        microseconds(cost(&link_costs[0])),
    ];
    reference.resize(HEADINGS.len(), String::new());
    table.row(reference);
    Ok(table)
}

fn with_each<T: fmt::Display>(
    bench: &Bench,
    contenders: &[Contender],
    measure: impl Fn(&Rig) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    in_turn(bench, contenders, |contender| {
        let mut rig = contender.start(bench, names::answer)?;
        let result = measure(&rig);
        rig.ensure_running()?;
        result
    })
}

fn storm(rig: &Rig) -> Result<Load> {
    // dnsdist forwards the whole storm, which would crowd its cold queries out of the upstream.
    rig.upstream
        .ignore_first_labels_of(LABEL.len().try_into()?)?;
    let query = Query::a(&format!("{LABEL}.example.org"));
    // An odd factor visits every ID once, out of order.
    let ids = (0..=u16::MAX).map(|number| number.wrapping_mul(40_503));
    let queries: Vec<_> = ids.map(|id| query.clone().id(id)).collect();
    Load::from_many_ports(&rig.link.client, rig.address(), &queries)
}

fn strain(bench: &Bench, rig: &Rig, load: &Load, rate: f64) -> Result<Strain> {
    let core = bench.cores.server;
    let (run, work) = rig.offer(core, load, Pace::PerSecond(rate), bench.duration)?;
    ensure!(run.answered == 0, "a name that has no answer got one");
    Ok(Strain {
        offered: run.sent_per_second(),
        busy: work.div_duration_f64(run.elapsed).min(1.0),
        // Less work than one tick can read as none.
        seconds_per_query: work.max(TICK).as_secs_f64() / run.sent as f64,
        sender_share: run.sender_time.div_duration_f64(run.elapsed),
    })
}

fn cost(rounds: &[Strain]) -> f64 {
    median(rounds, |strain| strain.seconds_per_query)
}

fn cheapest_peer(costs: &[Vec<Strain>]) -> f64 {
    Spread::of(costs[1..].iter().map(|rounds| cost(rounds))).least
}

fn microseconds(seconds: f64) -> String {
    format!("{:.2} µs", seconds * 1e6)
}

/// Rounded down, so that a miss never reads as the target.
fn answered(score: Score) -> String {
    let hundredths = u64::from(score.answered) * 10_000 / u64::from(score.asked);
    format!("{}.{:02}%", hundredths / 100, hundredths % 100)
}

fn healthy(rounds: &[Survival]) -> Score {
    Score::total(rounds.iter().flat_map(|s| [s.scores.warm, s.scores.cold]))
}

fn tabulate(costs: &[Vec<Strain>], survivals: &[Vec<Survival>]) -> Result<Table> {
    let mut table = Table::new(HEADINGS);
    let mut saturated = true;
    for ((contender, costs), rounds) in CONTENDERS.iter().zip(costs).zip(survivals) {
        let busy = median(rounds, |s| s.strain.busy);
        table.row([
            contender.name_and_version()?,
            microseconds(cost(costs)),
            thousands(median(rounds, |s| s.strain.offered)),
            percent(busy),
            answered(Score::total(rounds.iter().map(|s| s.scores.warm))),
            answered(Score::total(rounds.iter().map(|s| s.scores.cold))),
            answered(healthy(rounds)),
        ]);
        saturated &= busy >= FULL_CORE || matches!(contender, Contender::Xdpdns);
        if median(costs, |strain| strain.busy) >= FULL_CORE {
            table.notes.push(format!(
                "{}: even the light storm filled its core, so its CPU time is a lower bound.",
                contender.name()
            ));
        }
    }
    if costs.iter().flatten().any(|s| s.sender_share < FULL_CORE) {
        table.notes.push(super::DISTURBED.into());
    }
    let times = cheapest_peer(costs) / cost(&costs[0]);
    table.notes.push(judge_cost(times));
    table
        .notes
        .push(judge_answers(healthy(&survivals[0]), saturated));
    Ok(table)
}

fn judge_cost(times: f64) -> String {
    format!(
        "Target of {TARGET_TIMES_CHEAPER} times less CPU than the best peer: {} ({times:.2}×).",
        verdict(times >= TARGET_TIMES_CHEAPER)
    )
}

fn judge_answers(score: Score, peers_saturated: bool) -> String {
    let met = score.share() >= TARGET_ANSWERED;
    let verdict = if met && !peers_saturated {
        "not shown, since a peer had CPU to spare"
    } else {
        verdict(met)
    };
    format!(
        "Target of {:.1}% answered in a storm that saturates the peers: {verdict} ({} of {}).",
        TARGET_ANSWERED * 1e2,
        score.answered,
        score.asked
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_met_only_at_its_figure_and_with_the_peers_saturated() {
        let score = |answered| Score {
            asked: 5000,
            answered,
        };
        assert!(judge_cost(5.0).contains(": met"));
        assert!(judge_cost(4.9).contains(": missed"));
        assert!(judge_answers(score(4995), true).contains(": met"));
        assert!(judge_answers(score(4994), true).contains(": missed"));
        assert!(judge_answers(score(5000), false).contains(": not shown"));
    }
}
