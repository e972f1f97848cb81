//! Hit rates side by side.

use anyhow::Result;

use super::Measurement;
use crate::chart::Bar;
use crate::contender::Contender;
use crate::cores::FULL_CORE;
use crate::report::{Spread, Table, percent, thousands};
use crate::scenario::{DISTURBED, verdict};

/// One contender's measurements: one for each round, or for each turn.
pub struct Standing {
    pub label: String,
    pub contender: Contender,
    measurements: Vec<Measurement>,
}

impl Standing {
    pub fn new(contender: Contender, measurements: Vec<Measurement>) -> Result<Self> {
        Ok(Self {
            label: contender.name_and_version()?,
            contender,
            measurements,
        })
    }

    pub fn rate(&self) -> f64 {
        self.spread(|m| m.rates.answered).median
    }

    /// The share of hits that xdpdns answered in the kernel, in its worst measurement.
    pub fn in_kernel(&self) -> f64 {
        self.spread(|m| m.in_kernel.unwrap_or(0.0)).least
    }

    /// Whether other work took the sender's core in over a quarter of the measurements.
    fn was_disturbed(&self) -> bool {
        let disturbed = (self.measurements.iter()).filter(|m| m.sender_share < FULL_CORE);
        disturbed.count() * 4 > self.measurements.len()
    }

    fn spread(&self, figure: fn(&Measurement) -> f64) -> Spread {
        Spread::of(self.measurements.iter().map(figure))
    }
}

pub fn fastest_peer(standings: &[Standing]) -> f64 {
    let is_peer = |s: &&Standing| s.contender.is_peer();
    let peers = standings.iter().filter(is_peer);
    peers.map(Standing::rate).fold(0.0, f64::max)
}

pub fn judge_times(what: &str, target: f64, ratio: f64) -> String {
    let verdict = verdict(ratio >= target);
    format!("Target of {target}× {what}: {verdict} ({ratio:.2}×).")
}

pub fn judge_share(what: &str, target: f64, share: f64) -> String {
    let (verdict, target) = (verdict(share >= target), percent(target));
    format!(
        "Target of {target} {what}: {verdict} ({:.2}%).",
        share * 1e2
    )
}

pub fn tabulate(standings: &[Standing]) -> Table {
    let mut table = Table::new(&[
        "Server",
        "Median",
        "Least",
        "Most",
        "To fastest peer",
        "In kernel",
        "Offered",
        "Core busy",
    ]);
    for standing in standings {
        let Standing {
            label,
            measurements,
            ..
        } = standing;
        let spread = standing.spread(|m| m.rates.answered);
        table.row([
            label.clone(),
            thousands(spread.median),
            thousands(spread.least),
            thousands(spread.most),
            format!("{:.2}×", spread.median / fastest_peer(standings)),
            match standing.contender {
                Contender::Xdpdns | Contender::InMode(_) => {
                    format!("{:.2}%", standing.in_kernel() * 1e2)
                }
                _ => String::new(),
            },
            thousands(standing.spread(|m| m.rates.offered).median),
            percent(standing.spread(|m| m.busy).median),
        ]);
        let limited = measurements
            .iter()
            .filter(|m| m.sender_was_the_limit())
            .count();
        if limited > 0 {
            table.notes.push(format!(
                "{label}: the load generator was the limit in {limited} of {} measurements, so the \
                 figure is a lower bound.",
                measurements.len()
            ));
        }
    }
    let all = || standings.iter().flat_map(|standing| &standing.measurements);
    if standings.iter().any(Standing::was_disturbed) {
        table.notes.push(DISTURBED.into());
    }
    let checked: usize = all().map(|m| m.checked).sum();
    let note = format!("All {checked} sampled replies were right.");
    table.notes.push(note);
    table
}

/// The servers, fastest first. The reflector is none.
pub fn bars(standings: &[Standing]) -> Vec<Bar> {
    let is_server = |s: &&Standing| !matches!(s.contender, Contender::Reflector);
    let bar = |standing: &Standing| Bar {
        label: standing.label.clone(),
        rate: standing.rate(),
        ours: !standing.contender.is_peer(),
    };
    let mut bars: Vec<_> = standings.iter().filter(is_server).map(bar).collect();
    bars.sort_by(|a, b| b.rate.total_cmp(&a.rate));
    bars
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_met_from_its_figure_on() {
        assert!(judge_times("it", 6.0, 6.0).contains(": met (6.00×)"));
        assert!(judge_times("it", 6.0, 5.99).contains(": missed"));
        assert!(judge_share("it", 0.99, 0.989).contains(": missed (98.90%)"));
    }
}
