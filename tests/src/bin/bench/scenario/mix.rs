//! Cache hits a second for traffic like that of stub resolvers.

use anyhow::Result;

use super::Scenario;
use crate::Bench;
use crate::contender::{Contender, EVERY_PEER};
use crate::hits::standings::{bars, fastest_peer, judge_share, judge_times, tabulate};
use crate::hits::{compare, mix};
use crate::report::Table;

pub const SCENARIO: Scenario = Scenario {
    name: "mix",
    title: "Cache hits a second on one core, realistic mix",
    rounds: 5,
    seconds: 2,
    run,
};

fn run(bench: &Bench) -> Result<Table> {
    let workload = mix::workload()?;
    let contenders = [&[Contender::Xdpdns][..], &EVERY_PEER].concat();
    let standings = compare(bench, &contenders, &workload)?;
    let (ours, peer) = (&standings[0], fastest_peer(&standings));
    let mut table = tabulate(&standings);
    table.bars = bars(&standings);
    table.notes.extend([
        mix::describe(&workload)?,
        judge_times("the fastest peer", 5.0, ours.rate() / peer),
        judge_share("of hits in the kernel", 0.99, ours.in_kernel()),
    ]);
    Ok(table)
}
