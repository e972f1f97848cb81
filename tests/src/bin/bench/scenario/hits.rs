//! Cache hits a second on one core.

use std::fmt;
use std::time::Duration;

use anyhow::{Result, ensure};
use lab::peers::{DNSDIST, UNBOUND};
use lab::{Client, Load, Pace};

use super::Scenario;
use crate::Bench;
use crate::contender::{Contender, Rig, Server, in_turn};
use crate::cores::FULL_CORE;
use crate::names;
use crate::report::{Spread, Table, percent, thousands};
use crate::search::{self, Rates};

pub const SCENARIO: Scenario = Scenario {
    name: "hits",
    title: "Cache hits a second on one core",
    rounds: 5,
    seconds: 3,
    run,
};

static CONTENDERS: [Contender; 4] = [
    Contender::Xdpdns,
    Contender::Peer(&DNSDIST),
    Contender::Peer(&UNBOUND),
    Contender::Reflector,
];
/// Long enough to fill a socket's buffer, so that overload shows.
const PROBE: Duration = Duration::from_millis(300);

struct Measurement {
    rates: Rates,
    pace: Pace,
    /// The share of the time that the server's core was at work.
    busy: f64,
    /// The share of its own core that the sender got.
    sender_share: f64,
    checked: usize,
}

impl Measurement {
    fn sender_was_the_limit(&self) -> bool {
        let flat_out = match self.pace {
            Pace::PerSecond(rate) => self.rates.offered < rate * FULL_CORE,
            Pace::Flood => true,
        };
        flat_out && (self.rates.kept_up() || self.busy < FULL_CORE)
    }
}

impl fmt::Display for Measurement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [answered, offered] = [self.rates.answered, self.rates.offered].map(thousands);
        let busy = percent(self.busy);
        write!(
            f,
            "{answered:>7} of {offered:>7} a second, core {busy} busy"
        )
    }
}

fn run(bench: &Bench) -> Result<Table> {
    let results = in_turn(bench, &CONTENDERS, |contender| take_turn(bench, contender))?;
    tabulate(&results)
}

fn take_turn(bench: &Bench, contender: Contender) -> Result<Measurement> {
    let mut rig = contender.start(bench, names::answer)?;
    let result = measure(bench, &rig);
    rig.ensure_running()?;
    result
}

fn measure(bench: &Bench, rig: &Rig) -> Result<Measurement> {
    let check = match rig.server {
        Server::Program { .. } => names::check_question,
        Server::Xdpdns(_) | Server::Peer(_) => names::check_answer,
    };
    let (in_order, shuffled) = names::in_order_and_shuffled();
    let load = Load::new(&rig.link.client, rig.address(), &shuffled)?;
    let client = Client::udp(&rig.link.client.netns, rig.address())?;
    names::warm(&client, &in_order, check)?;
    let fetched = names::fetches(&rig.upstream);

    let offer = |pace, duration| -> Result<Measurement> {
        let (run, work) = rig.offer(bench.cores.server, &load, pace, duration)?;
        ensure!(run.failed == 0, "{} replies were errors", run.failed);
        run.samples.iter().try_for_each(check)?;
        Ok(Measurement {
            rates: Rates {
                offered: run.sent_per_second(),
                answered: run.answered_per_second(),
            },
            pace,
            busy: work.div_duration_f64(run.elapsed).min(1.0),
            sender_share: run.sender_time.div_duration_f64(run.elapsed),
            checked: run.samples.len(),
        })
    };
    let pace = search::best_pace(|pace| Ok(offer(pace, PROBE)?.rates))?;
    let mut best = offer(pace, bench.duration)?;
    while let Some(pace) = search::faster(best.pace, best.rates) {
        let next = offer(pace, bench.duration)?;
        if next.rates.answered <= best.rates.answered {
            break;
        }
        best = next;
    }

    ensure!(best.checked > 0, "too few answers came to check any");
    ensure!(
        names::fetches(&rig.upstream) == fetched,
        "some queries were not cache hits"
    );
    Ok(best)
}

fn tabulate(results: &[Vec<Measurement>]) -> Result<Table> {
    let answered = |rounds: &[Measurement]| Spread::of(rounds.iter().map(|m| m.rates.answered));
    let fastest_peer = (CONTENDERS.iter().zip(results))
        .filter(|(contender, _)| matches!(contender, Contender::Peer(_)))
        .map(|(_, rounds)| answered(rounds).median)
        .fold(0.0, f64::max);

    let mut table = Table::new(&[
        "Server",
        "Median",
        "Least",
        "Most",
        "To fastest peer",
        "Offered",
        "Core busy",
    ]);
    for (contender, rounds) in CONTENDERS.iter().zip(results) {
        let spread = answered(rounds);
        table.row([
            contender.name_and_version()?,
            thousands(spread.median),
            thousands(spread.least),
            thousands(spread.most),
            format!("{:.2}×", spread.median / fastest_peer),
            thousands(Spread::of(rounds.iter().map(|m| m.rates.offered)).median),
            percent(Spread::of(rounds.iter().map(|m| m.busy)).median),
        ]);
        let limited = rounds.iter().filter(|m| m.sender_was_the_limit()).count();
        if limited > 0 {
            table.notes.push(format!(
                "{}: the load generator was the limit in {limited} of {} rounds, so the figure \
                 is a lower bound.",
                contender.name(),
                rounds.len()
            ));
        }
    }
    if results.iter().flatten().any(|m| m.sender_share < FULL_CORE) {
        table.notes.push(super::DISTURBED.into());
    }
    let checked: usize = results.iter().flatten().map(|m| m.checked).sum();
    let note = format!("All {checked} sampled replies were right.");
    table.notes.push(note);
    Ok(table)
}
