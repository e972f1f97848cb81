//! Cache hits a second, and memory, with far more names than a CPU's caches hold.

use std::time::Instant;

use anyhow::{Context, Result};
use lab::peers::{DNSDIST, KNOT, UNBOUND};

use super::{Scenario, verdict};
use crate::Bench;
use crate::contender::{Contender, EVERY_PEER};
use crate::hits::memory::{MIB, Memory};
use crate::hits::standings::{Standing, fastest_peer, judge_share, judge_times, tabulate};
use crate::hits::workload::Workload;
use crate::hits::{TABLE_BYTES_A_NAME, Warm};
use crate::report::Table;
use crate::turns::in_turn;

pub const SCENARIO: Scenario = Scenario {
    name: "million",
    title: "Cache hits a second on one core, and memory, 1,000,000 names",
    rounds: 3,
    seconds: 2,
    run,
};

fn run(bench: &Bench) -> Result<Table> {
    let (mut few, few_memory) = take_rounds(
        bench,
        Contender::Xdpdns,
        &Workload::uniform(crate::names::NAMES),
    )?;
    few.label += ", 10,000 names";
    let workload = Workload {
        fitted: true,
        ..Workload::uniform(bench.many_names)
    };
    let contenders = [&[Contender::Xdpdns][..], &EVERY_PEER].concat();
    let results = contenders.iter().map(|&c| take_rounds(bench, c, &workload));
    let (mut standings, mut memories): (Vec<_>, Vec<_>) = results.collect::<Result<_>>()?;
    let (ours, memory) = (standings[0].rate(), memories[0]);

    let mut notes = vec![
        format!(
            "With {} names, `xdp.cache-size` is {TABLE_BYTES_A_NAME} bytes a name, which just holds \
             them. The daemon has {:.0} MiB, and its maps {:.0} MiB.",
            bench.many_names,
            memory.process as f64 / MIB,
            memory.maps as f64 / MIB,
        ),
        judge_share("of our own rate at 10,000 names", 0.5, ours / few.rate()),
        judge_times("the fastest peer", 4.0, ours / fastest_peer(&standings)),
    ];
    for (contender, theirs) in contenders.iter().zip(&memories) {
        let (peer, ratio) = (contender.name(), memory.mib() / theirs.mib());
        if [UNBOUND.name, DNSDIST.name, KNOT.name].contains(&peer) {
            let verdict = verdict(ratio < 1.0);
            notes.push(format!(
                "Target of less memory than {peer}: {verdict} ({ratio:.2}×)."
            ));
        }
    }
    standings.push(few);
    memories.push(few_memory);
    let mut table = tabulate(&standings);
    let cells = memories.iter().map(|m| format!("{:.0} MiB", m.mib()));
    table.column("Memory", cells);
    table.notes.extend(notes);
    Ok(table)
}

/// All on one process, since warming takes far longer than a round.
fn take_rounds(bench: &Bench, contender: Contender, load: &Workload) -> Result<(Standing, Memory)> {
    let (name, start) = (contender.name(), Instant::now());
    eprint!("  warming {name} with {} names: ", load.distinct.len());
    let warm = Warm::start(bench, contender, load);
    let mut warm = warm.with_context(|| format!("cannot start {name}"))?;
    eprintln!("{:.1?}", start.elapsed());
    let mut pace = None;
    let rounds = in_turn(bench, &[contender], |_| warm.measure(&mut pace))?.remove(0);
    Ok((Standing::new(contender, rounds)?, warm.memory()?))
}
