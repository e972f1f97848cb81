//! Measures contenders one after another, so that a change in the machine's speed falls on them all.

use std::iter::zip;
use std::time::Duration;

use anyhow::{Context, Result};
use lab::{Pace, interrupt};

use crate::Bench;
use crate::contender::Contender;
use crate::report::thousands;
use crate::search::Trial;

/// Short beside the seconds over which a shared machine's speed changes.
pub const TURN: Duration = Duration::from_millis(250);

/// Measures each contender once a round, so that a slow minute of the machine falls on them all.
/// Returns the results of each.
pub fn in_turn<T: std::fmt::Display>(
    bench: &Bench,
    contenders: &[Contender],
    mut measure: impl FnMut(Contender) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    let mut results: Vec<_> = contenders.iter().map(|_| Vec::new()).collect();
    for round in 1..=bench.rounds {
        for (&contender, results) in contenders.iter().zip(&mut results) {
            eprint!("  round {round}/{}  {:<23}", bench.rounds, contender.name());
            let result = measure(contender);
            interrupt::check()?;
            let result = result.with_context(|| format!("cannot measure {}", contender.name()))?;
            eprintln!("{result}");
            results.push(result);
        }
    }
    Ok(results)
}

/// Starts all contenders anew for each round, and gives each one [`TURN`] after another. `measure` gets the
/// pace of the contender's last turn, if it had one. Returns each contender's turns, round after round.
pub fn in_short_turns<S, T: Trial>(
    bench: &Bench,
    contenders: &[Contender],
    start: impl Fn(Contender) -> Result<S>,
    measure: impl Fn(&mut S, Option<Pace>) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    let turns = turns_a_round(bench);
    let mut results: Vec<Vec<T>> = contenders.iter().map(|_| Vec::new()).collect();
    for round in 1..=bench.rounds {
        let started = contenders.iter().map(|&contender| {
            start(contender).with_context(|| format!("cannot start {}", contender.name()))
        });
        let mut started = started.collect::<Result<Vec<_>>>()?;
        for turn in 1..=turns {
            eprint!("  round {round}/{}, turn {turn}/{turns}:", bench.rounds);
            for ((contender, started), all) in zip(contenders, &mut started).zip(&mut results) {
                let measured = measure(started, all.last().map(T::pace));
                interrupt::check()?;
                let measured =
                    measured.with_context(|| format!("cannot measure {}", contender.name()))?;
                eprint!(" {:>7}", thousands(measured.rates().answered));
                all.push(measured);
            }
            eprintln!();
        }
    }
    Ok(results)
}

pub fn turns_a_round(bench: &Bench) -> usize {
    bench.duration.div_duration_f64(TURN).ceil() as usize
}
