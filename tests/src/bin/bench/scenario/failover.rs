//! A steady stream of misses while the first upstream fails and comes back: what clients notice.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use lab::peers::{DNSDIST_FAILOVER, Failover, UNBOUND_FAILOVER};
use lab::{Client, interrupt};

use super::{Scenario, verdict};
use crate::Bench;
use crate::contender::Contender;
use crate::outage::{Fault, Outage};
use crate::report::{Table, percent};
use crate::stream::{Outcome, Stream};

pub const SCENARIO: Scenario = Scenario {
    name: "failover",
    title: "A stream of misses while the first upstream fails and comes back",
    rounds: 1,
    // Longer than a client waits, so that no server can sit the fault out.
    seconds: 10,
    run,
};

/// xdpdns first, then its peers.
static CONTENDERS: [Option<&Failover>; 3] =
    [None, Some(&DNSDIST_FAILOVER), Some(&UNBOUND_FAILOVER)];
/// Light enough that latency comes from timers and not from queues.
const PER_SECOND: u32 = 200;
/// Time for each server to learn the round trip, and so to shorten its timeout.
const SETTLE: Duration = Duration::from_secs(2);
/// The time just before the fault in which the first upstream's share is counted.
const WATCH: Duration = Duration::from_secs(1);
/// Unbound picks at random, so it gives the first upstream about half.
const LEAST_SHARE: f64 = 0.25;
/// The default timeout of resolv.conf(5).
const GIVE_UP: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Harm {
    lost: usize,
    failed: usize,
    /// A lost query counts as [`GIVE_UP`].
    worst: Duration,
}

impl Harm {
    fn of<'a>(trials: impl IntoIterator<Item = &'a Trial>) -> Self {
        let mut harm = Self::default();
        for outcome in trials.into_iter().flat_map(|trial| &trial.outcomes) {
            harm.lost += usize::from(*outcome == Outcome::Lost);
            harm.failed += usize::from(matches!(outcome, Outcome::Failed(_)));
            harm.worst = harm.worst.max(match *outcome {
                Outcome::Answered(latency) | Outcome::Failed(latency) => latency,
                Outcome::Lost => GIVE_UP,
            });
        }
        harm
    }
}

/// One process through one fault.
struct Trial {
    contender: usize,
    fault: Fault,
    outcomes: Vec<Outcome>,
    share_before: f64,
    used_again_after: Option<Duration>,
}

fn contender(index: usize) -> Contender {
    CONTENDERS[index].map_or(Contender::Xdpdns, |setup| Contender::Peer(setup.peer))
}

fn run(bench: &Bench) -> Result<Table> {
    let mut trials = Vec::new();
    for round in 1..=bench.rounds {
        let (rounds, seconds) = (bench.rounds, bench.duration.as_secs());
        eprintln!("  round {round}/{rounds}  all at once: {seconds} s down, {seconds} s back");
        trials.extend(measure(bench)?);
    }
    tabulate(&trials)
}

/// Each fault gets a new process, since one that has seen a fault may shun that upstream.
fn measure(bench: &Bench) -> Result<Vec<Trial>> {
    let cases = (0..CONTENDERS.len()).flat_map(|index| Fault::ALL.map(|fault| (index, fault)));
    let length = SETTLE + WATCH + 2 * bench.duration;
    let (mut outages, mut streams) = (Vec::new(), Vec::new());
    for (index, fault) in cases.clone() {
        let outage = Outage::prepare(bench, CONTENDERS[index], fault)
            .with_context(|| format!("cannot start {}", contender(index).name()))?;
        streams.push(Stream {
            client: Client::udp(&outage.rig.link.client.netns, outage.rig.address())?,
            count: (length * PER_SECOND).as_secs().try_into()?,
            per_second: PER_SECOND,
            patience: GIVE_UP,
        });
        outages.push(outage);
    }
    let (moments, results) = thread::scope(|scope| {
        let clients: Vec<_> = streams.iter().map(|s| scope.spawn(|| s.run())).collect();
        let moments = disrupt(&mut outages, bench.duration);
        (
            moments,
            Vec::from_iter(clients.into_iter().map(|c| c.join())),
        )
    });
    let mut trials = Vec::new();
    for (((index, fault), outage), (result, (began, ended))) in cases
        .zip(&mut outages)
        .zip(results.into_iter().zip(moments?))
    {
        outage.rig.ensure_running()?;
        let name = contender(index).name();
        let outcomes = result.map_err(|_| anyhow!("a client panicked"))?;
        let (share_before, used_again_after) = usage(&outage.take_arrivals(), began, ended)
            .with_context(|| format!("cannot measure {name}, {}", fault.name()))?;
        trials.push(Trial {
            contender: index,
            fault,
            outcomes: outcomes.with_context(|| format!("cannot measure {name}"))?,
            share_before,
            used_again_after,
        });
    }
    Ok(trials)
}

/// Returns when each fault had begun, and when it was about to end.
fn disrupt(outages: &mut [Outage], length: Duration) -> Result<Vec<(Instant, Instant)>> {
    pause(SETTLE + WATCH)?;
    let begin = |outage: &mut Outage| outage.begin().map(|()| Instant::now());
    let began: Vec<_> = outages.iter_mut().map(begin).collect::<Result<_>>()?;
    pause(length)?;
    let end = |(outage, began): (&mut Outage, _)| {
        let ended = Instant::now();
        outage.end().map(|()| (began, ended))
    };
    outages.iter_mut().zip(began).map(end).collect()
}

fn pause(length: Duration) -> Result<()> {
    let start = Instant::now();
    while let Some(left) = length.checked_sub(start.elapsed()) {
        interrupt::check()?;
        thread::sleep(left.min(POLL));
    }
    Ok(())
}

/// The first upstream's share of the stream before the fault, and how long after it the next
/// query came. Fails unless the fault hit an upstream in use, and silenced it.
fn usage(arrivals: &[Instant], began: Instant, ended: Instant) -> Result<(f64, Option<Duration>)> {
    let within = |from, to| arrivals.iter().filter(|&&at| from <= at && at < to).count();
    let share = within(began - WATCH, began) as f64 / (WATCH * PER_SECOND).as_secs_f64();
    ensure!(
        share >= LEAST_SHARE,
        "the first upstream had only {} of the queries before its fault",
        percent(share)
    );
    // It may still read what was queued when the fault began.
    ensure!(
        within(began + (ended - began) / 2, ended) == 0,
        "the first upstream got queries during its fault"
    );
    let next = arrivals.iter().find(|&&at| at >= ended);
    Ok((share.min(1.0), next.map(|&at| at - ended)))
}

fn latency(worst: Duration) -> String {
    if worst < GIVE_UP {
        format!("{:.1} ms", worst.as_secs_f64() * 1e3)
    } else {
        format!("over {GIVE_UP:?}")
    }
}

fn tabulate(trials: &[Trial]) -> Result<Table> {
    let mut table = Table::new(&[
        "Server",
        "First upstream",
        "Its share before",
        "Queries",
        "Lost",
        "Failed",
        "Worst latency",
        "Used again after",
    ]);
    let of = |index| trials.iter().filter(move |trial| trial.contender == index);
    for fault in Fault::ALL {
        for index in 0..CONTENDERS.len() {
            let rounds = || of(index).filter(|trial| trial.fault == fault);
            let harm = Harm::of(rounds());
            let slowest = rounds().try_fold(Duration::ZERO, |slowest, trial| {
                Some(slowest.max(trial.used_again_after?))
            });
            table.row([
                contender(index).name_and_version()?,
                fault.name().into(),
                percent(rounds().map(|t| t.share_before).fold(1.0, f64::min)),
                rounds()
                    .map(|t| t.outcomes.len())
                    .sum::<usize>()
                    .to_string(),
                harm.lost.to_string(),
                harm.failed.to_string(),
                latency(harm.worst),
                slowest.map_or("not yet".into(), |d| format!("{:.1} s", d.as_secs_f64())),
            ]);
        }
    }
    table.notes.push(judge([0, 1, 2].map(|i| Harm::of(of(i)))));
    Ok(table)
}

/// Takes each contender's harm over both faults.
fn judge([ours, one, other]: [Harm; 3]) -> String {
    let best = one.worst.min(other.worst);
    format!(
        "Target of no query lost or failed: {} ({} lost, {} failed).\n\n\
         Target of a lower worst-case latency than either peer: {} ({} against {}).",
        verdict(ours.lost + ours.failed == 0),
        ours.lost,
        ours.failed,
        verdict(ours.worst < best),
        latency(ours.worst),
        latency(best),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_loss_or_failure_or_a_tie_with_either_peer_misses_a_target() {
        let harm = |lost, failed, worst| Harm {
            lost,
            failed,
            worst: Duration::from_millis(worst),
        };
        let judge = |ours| judge([ours, harm(9, 0, 5000), harm(0, 0, 200)]);
        assert!(!judge(harm(0, 0, 199)).contains("missed"));
        assert!(judge(harm(1, 0, 199)).contains("failed: missed"));
        assert!(judge(harm(0, 1, 199)).contains("failed: missed"));
        assert!(judge(harm(0, 0, 200)).contains("peer: missed"));
    }

    #[test]
    fn a_fault_counts_only_if_it_silences_an_upstream_in_use() {
        let start = Instant::now();
        let (began, ended) = (start + WATCH, start + 5 * WATCH);
        let usage =
            |before, later| usage(&[vec![start; before], vec![later]].concat(), began, ended);
        assert_eq!(usage(100, ended + WATCH).unwrap(), (0.5, Some(WATCH)));
        assert!(usage(49, ended).is_err());
        assert!(usage(100, ended - WATCH).is_err());
    }
}
