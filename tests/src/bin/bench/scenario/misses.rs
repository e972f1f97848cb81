//! Answers a second on one core when every query is for a new name.

use std::net::Ipv4Addr;

use anyhow::{Context, Result, bail, ensure};
use hickory_proto::rr::RData;
use lab::peers::{DNSDIST, UNBOUND};
use lab::{Attached, Family, Link, Load, Netns, Pace, Program, Reply, ResponseCode};
use lab::{Upstream, wire_name};

use super::{Scenario, verdict};
use crate::Bench;
use crate::contender::{self, Contender, Rig};
use crate::hits::standings::judge_times;
use crate::names::{self, Name};
use crate::report::{Spread, Table, percent, thousands};
use crate::search::{self, LOWEST_RATE, Rates, Trial};
use crate::turns::{TURN, in_short_turns, turns_a_round};

pub const SCENARIO: Scenario = Scenario {
    name: "misses",
    title: "Cache misses a second on one core",
    rounds: 3,
    seconds: 2,
    run,
};

/// The first two use random source ports, and the others fixed ones.
static CONTENDERS: [Contender; 4] = [
    Contender::Xdpdns,
    Contender::Peer(&UNBOUND),
    Contender::Variant("xdpdns, trusted link"),
    Contender::Peer(&DNSDIST),
];
/// From one offered rate to the next.
const STEP: f64 = 1.2;
/// A server that answers less than this share of a probe is past its peak.
const OVERLOADED: f64 = 0.85;
/// Half of Linux's default ephemeral range.
const LEAST_PORTS: u64 = 14_000;
/// Of the queries, on one port. Fair draws from that range stay well below it.
const MOST_ON_ONE_PORT: f64 = 0.001;
/// In a short run, fair draws pass that share but not this count.
const BY_CHANCE: f64 = 10.0;

struct Measurement {
    pace: Pace,
    rates: Rates,
    failed: u64,
    busy: f64,
    queries_by_port: Vec<u64>,
}

/// The source ports that the upstream saw.
#[derive(Debug, Clone, Copy)]
struct Ports {
    queries: u64,
    distinct: u64,
    most_on_one: u64,
}

impl Ports {
    fn of(counts: &[u64]) -> Self {
        Self {
            queries: counts.iter().sum(),
            distinct: counts.iter().filter(|&&count| count > 0).count() as u64,
            most_on_one: counts.iter().copied().max().unwrap_or(0),
        }
    }

    /// A short run cannot show more ports than it has queries.
    fn are_spread(self) -> bool {
        self.distinct >= LEAST_PORTS.min(self.queries / 2)
            && self.most_on_one as f64 <= BY_CHANCE.max(self.queries as f64 * MOST_ON_ONE_PORT)
    }
}

impl Trial for Measurement {
    fn pace(&self) -> Pace {
        self.pace
    }

    fn rates(&self) -> Rates {
        self.rates
    }
}

fn ports_in(turns: &[Measurement]) -> Ports {
    let on_port = |port| turns.iter().map(|turn| turn.queries_by_port[port]).sum();
    Ports::of(&Vec::from_iter(
        (0..turns[0].queries_by_port.len()).map(on_port),
    ))
}

/// A contender whose upstream is an XDP program across a second veth.
struct Forwarder {
    rig: Rig,
    origin: Attached,
    _uplink: Link,
    names_used: u32,
}

impl Forwarder {
    fn start(bench: &Bench, contender: Contender) -> Result<Self> {
        let link = contender::link()?;
        let netns = &link.server.netns;
        let uplink = Link::between(&Netns::new()?, netns, 1)?;
        let origin = Program::Origin.attach(&uplink.server)?;
        let extra = match contender {
            Contender::Variant(_) => "upstream.trusted-link = true",
            _ => "",
        };
        let server = contender.serve(bench, &link, uplink.server.dns(Family::V4), extra)?;
        // Every rig has a scripted upstream, but no server is told of this one.
        let unused = Upstream::start(netns, names::answer)?;
        Ok(Self {
            rig: Rig::new(bench, link, unused, server)?,
            origin,
            _uplink: uplink,
            // From here on, nine million names have one length.
            names_used: 1_000_000,
        })
    }

    fn offer(&mut self, bench: &Bench, pace: Pace) -> Result<Measurement> {
        let Pace::PerSecond(rate) = pace else {
            bail!("a flood would use millions of names");
        };
        // A tenth more than the pace allows, so that the load never comes round.
        let count = (rate * TURN.as_secs_f64() * 1.1) as u32;
        let numbers = self.names_used..self.names_used + count;
        self.names_used = numbers.end;
        let queries: Vec<_> = numbers.map(|number| Name(number).query()).collect();
        let load = Load::new(&self.rig.link.client, self.rig.address(), &queries)?;

        let before = self.origin.queries_by_port()?;
        let outcome = self.rig.offer(bench.cores.server, &load, pace, TURN);
        self.rig.ensure_running()?;
        let (run, work) = outcome?;
        let mut counts = self.origin.queries_by_port()?;
        (counts.iter_mut().zip(before)).for_each(|(count, before)| *count -= before);
        let all_missed = run.sent <= count.into() && counts.iter().sum::<u64>() >= run.answered;
        ensure!(all_missed, "some queries were not cache misses");
        (run.samples.iter())
            .filter(|reply| reply.code() == ResponseCode::NoError)
            .try_for_each(check)?;
        Ok(Measurement {
            pace,
            rates: Rates {
                offered: run.sent_per_second(),
                answered: run.answered_per_second(),
            },
            failed: run.failed,
            busy: work.div_duration_f64(run.elapsed).min(1.0),
            queries_by_port: counts,
        })
    }

    /// Probes rising rates, and returns the one that got the most answers.
    fn first_pace(&mut self, bench: &Bench) -> Result<Pace> {
        let (mut rate, mut best, mut most) = (LOWEST_RATE, LOWEST_RATE, 0.0);
        // One slow probe may be a stall, so it takes two in a row to end the search.
        let mut overloads = 0;
        while overloads < 2 {
            let answered = self.offer(bench, Pace::PerSecond(rate))?.rates.answered;
            if answered > most {
                (best, most) = (rate, answered);
            }
            let is_overloaded = answered < rate * OVERLOADED;
            overloads = if is_overloaded { overloads + 1 } else { 0 };
            rate *= STEP;
        }
        Ok(Pace::PerSecond(best))
    }

    fn take_turn(&mut self, bench: &Bench, known: Option<Pace>) -> Result<Measurement> {
        let pace = known.map_or_else(|| self.first_pace(bench), Ok)?;
        let first = self.offer(bench, pace)?;
        // Only a stall of the sender makes the search ask for a flood.
        let best = search::improve(first, |next| {
            self.offer(bench, if next == Pace::Flood { pace } else { next })
        })?;
        ensure!(best.rates.answered > 0.0, "no query was answered");
        Ok(best)
    }
}

fn check(reply: &Reply) -> Result<()> {
    let name = &reply.message.queries.first().context("no question")?.name;
    let wire = wire_name(name.to_ascii().trim_end_matches('.'));
    let bytes = wire.into_iter().take_while(|&byte| byte != 0);
    let address = Ipv4Addr::from_bits(bytes.fold(0, lab_ebpf::fold_name));
    let right = matches!(&reply.message.answers[..], [record]
        if record.name == *name && record.data == RData::A(address.into()));
    ensure!(right, "a wrong answer:\n{}", reply.message);
    Ok(())
}

fn run(bench: &Bench) -> Result<Table> {
    let start = |contender| Forwarder::start(bench, contender);
    let results = in_short_turns(bench, &CONTENDERS, start, |forwarder, pace| {
        forwarder.take_turn(bench, pace)
    })?;
    tabulate(&results, turns_a_round(bench))
}

fn tabulate(results: &[Vec<Measurement>], turns_a_round: usize) -> Result<Table> {
    let ports = |turns: &[Measurement]| Vec::from_iter(turns.chunks(turns_a_round).map(ports_in));
    let mut table = Table::new(&[
        "Server",
        "Median",
        "Least",
        "Most",
        "Offered",
        "Errors",
        "Core busy",
        "Source ports",
        "Most on one port",
    ]);
    let mut medians = Vec::new();
    for (contender, turns) in CONTENDERS.iter().zip(results) {
        let of = |figure: fn(&Measurement) -> f64| Spread::of(turns.iter().map(figure));
        let answered = of(|m| m.rates.answered);
        let ports = ports(turns);
        let of_ports =
            |figure: fn(&Ports) -> u64| Spread::of(ports.iter().map(|p| figure(p) as f64));
        table.row([
            contender.name_and_version()?,
            thousands(answered.median),
            thousands(answered.least),
            thousands(answered.most),
            thousands(of(|m| m.rates.offered).median),
            turns.iter().map(|m| m.failed).sum::<u64>().to_string(),
            percent(of(|m| m.busy).median),
            of_ports(|ports| ports.distinct).least.to_string(),
            of_ports(|ports| ports.most_on_one).most.to_string(),
        ]);
        medians.push(answered.median);
    }
    table.notes.extend([
        judge_times("Unbound's rate", 1.5, medians[0] / medians[1]),
        judge_times(
            "dnsdist's rate, on a trusted link",
            1.0,
            medians[2] / medians[3],
        ),
    ]);
    table.notes.push(format!(
        "Target of {LEAST_PORTS} source ports or more, none with over {}% of the queries: {}.",
        MOST_ON_ONE_PORT * 1e2,
        verdict(ports(&results[0]).into_iter().all(Ports::are_spread))
    ));
    Ok(table)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_pool_of_ports_or_one_favourite_is_not_spread() {
        let mut counts = vec![4; 28_000];
        assert!(Ports::of(&counts).are_spread());
        assert!(!Ports::of(&[25; 4096]).are_spread());
        assert!(Ports::of(&[3, 1, 1, 1]).are_spread());
        counts[0] = 1000;
        assert!(!Ports::of(&counts).are_spread());
    }
}
