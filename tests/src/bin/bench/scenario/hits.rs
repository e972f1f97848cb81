//! Cache hits a second on one core.

use anyhow::Result;

use super::Scenario;
use crate::Bench;
use crate::contender::{Contender, EVERY_PEER, Mode};
use crate::hits::standings::{bars, fastest_peer, judge_share, judge_times, tabulate};
use crate::hits::{compare, workload::Workload};
use crate::names::NAMES;
use crate::report::Table;

pub const SCENARIO: Scenario = Scenario {
    name: "hits",
    title: "Cache hits a second on one core, 10,000 names",
    rounds: 3,
    seconds: 2,
    run,
};

fn run(bench: &Bench) -> Result<Table> {
    let ours = [
        Contender::Xdpdns,
        Contender::InMode(Mode::Auto),
        Contender::InMode(Mode::Generic),
        Contender::Sockets,
    ];
    let contenders = [
        &ours[..],
        &[Contender::DnsdistXsk],
        &EVERY_PEER,
        &[Contender::Reflector],
    ]
    .concat();
    let standings = compare(bench, &contenders, &Workload::uniform(NAMES))?;
    let [kernel, default, generic, sockets, reflector] =
        [0, 1, 2, 3, contenders.len() - 1].map(|i| standings[i].rate());
    let peer = fastest_peer(&standings);
    let peer_on_sockets = (standings.iter())
        .filter(|standing| matches!(standing.contender, Contender::Peer(_)))
        .map(|standing| standing.rate())
        .fold(0.0, f64::max);
    let mut table = tabulate(&standings);
    table.bars = bars(&standings);
    table.notes.extend([
        judge_times("the fastest peer", 7.0, kernel / peer),
        judge_share("of the reflector", 0.8, kernel / reflector),
        judge_times("the fastest peer on sockets alone", 1.3, sockets / peer),
        judge_times(
            "the fastest peer with default settings",
            3.0,
            default / peer,
        ),
        judge_times("generic XDP with default settings", 1.0, default / generic),
        format!(
            "On sockets alone, it has {:.2}× the rate of the fastest peer on sockets.",
            sockets / peer_on_sockets
        ),
    ]);
    Ok(table)
}
