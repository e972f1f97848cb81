//! Cache hits a second with the default settings on a veth, as a pod gets them.

use anyhow::Result;

use super::{Scenario, hits::NAMES};
use crate::Bench;
use crate::contender::{Contender, EVERY_PEER, Mode};
use crate::hits::standings::{fastest_peer, judge_times, tabulate};
use crate::hits::{compare, workload::Workload};
use crate::report::Table;

pub const SCENARIO: Scenario = Scenario {
    name: "veth",
    title: "Cache hits a second on one core, with default settings on a veth",
    rounds: 5,
    seconds: 2,
    run,
};

fn run(bench: &Bench) -> Result<Table> {
    let ours = [Mode::Auto, Mode::Generic].map(Contender::InMode);
    let standings = compare(
        bench,
        &[&ours[..], &EVERY_PEER].concat(),
        &Workload::uniform(NAMES),
    )?;
    let [default, generic] = [0, 1].map(|index| standings[index].rate());
    let mut table = tabulate(&standings);
    table.notes.extend([
        judge_times("the fastest peer", 3.0, default / fastest_peer(&standings)),
        judge_times("generic XDP", 1.0, default / generic),
    ]);
    Ok(table)
}
