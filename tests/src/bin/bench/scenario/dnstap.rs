//! What dnstap costs kernel hits, with the daemon writing to a file on the same core.

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use super::Scenario;
use crate::Bench;
use crate::contender::{Contender, Server};
use crate::hits::{Warm, workload::Workload};
use crate::names::NAMES;
use crate::report::{Table, median, percent, thousands};
use crate::turns::in_turn;

pub const SCENARIO: Scenario = Scenario {
    name: "dnstap",
    title: "Cache hits a second on one core, with dnstap",
    rounds: 3,
    seconds: 1,
    run,
};

const VARIANTS: [(&str, Option<u32>); 3] = [
    ("dnstap off", None),
    ("one query in 100", Some(100)),
    ("every query", Some(1)),
];

struct Measurement {
    hits: f64,
    /// Of the messages that were due, the share that was lost.
    lost: f64,
}

impl std::fmt::Display for Measurement {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{:>7} a second, {} of messages lost",
            thousands(self.hits),
            percent(self.lost)
        )
    }
}

fn run(bench: &Bench) -> Result<Table> {
    let (workload, contenders) = (
        Workload::uniform(NAMES),
        VARIANTS.map(|(name, _)| Contender::Variant(name)),
    );
    // All start from the rate that is best without dnstap.
    let mut pace = None;
    let results = in_turn(bench, &contenders, |contender| {
        let (_, sample) = VARIANTS
            .iter()
            .find(|(name, _)| *name == contender.name())
            .context("no such variant")?;
        let folder = TempDir::new()?;
        let config = sample.map(|sample| {
            format!(
                "dnstap = {{ to = 'file:{}/log', sample = {sample} }}",
                folder.path().display()
            )
        });
        let mut warm = Warm::start_with(bench, contender, &workload, &config.unwrap_or_default())?;
        let mut own_pace = pace;
        let hits = warm.measure(&mut own_pace)?.rates.answered;
        pace = pace.or(own_pace);
        let Server::Xdpdns(daemon) = &warm.rig.server else {
            bail!("this is not xdpdns");
        };
        let metrics = daemon.metrics()?;
        let [sent, lost] = ["sent", "lost"]
            .map(|name| metrics.sum(&format!("xdpdns_dnstap_{name}_total"), &[]) as f64);
        Ok(Measurement {
            hits,
            lost: lost / (sent + lost).max(1.0),
        })
    })?;
    let mut table = Table::new(&["Setting", "Hits a second", "To dnstap off", "Messages lost"]);
    for (contender, rounds) in contenders.iter().zip(&results) {
        let [hits, off] = [rounds, &results[0]].map(|rounds| median(rounds, |m| m.hits));
        table.row([
            contender.name().into(),
            thousands(hits),
            percent(hits / off),
            percent(median(rounds, |m| m.lost)),
        ]);
    }
    Ok(table)
}
