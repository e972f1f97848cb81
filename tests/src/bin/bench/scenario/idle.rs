//! What a daemon with a warm cache costs while nobody asks it anything.

use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Result, bail, ensure};
use lab::{Client, Process, interrupt};

use super::{Scenario, verdict};
use crate::Bench;
use crate::contender::{Contender, Server};
use crate::hits::memory::{MIB, Memory};
use crate::names;
use crate::report::{Table, median};
use crate::turns::in_turn;

pub const SCENARIO: Scenario = Scenario {
    name: "idle",
    title: "An idle daemon with 10,000 cached names",
    rounds: 1,
    seconds: 10,
    run,
};

const TARGET_MIB: f64 = 50.0;
const TARGET_CORE_PERCENT: f64 = 0.5;
/// How soon an interrupt is noticed.
const NAP: Duration = Duration::from_millis(100);

struct Rest {
    memory: Memory,
    core_percent: f64,
}

impl fmt::Display for Rest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (own, cpu) = (self.memory.mib(), self.core_percent);
        write!(f, "{own:.1} MiB, {cpu:.3}% of a core")
    }
}

fn run(bench: &Bench) -> Result<Table> {
    let rounds = in_turn(bench, &[Contender::Xdpdns], |_| measure(bench))?.remove(0);
    let (total, cpu) = (
        median(&rounds, |r| r.memory.mib()),
        median(&rounds, |r| r.core_percent),
    );
    let mut table = Table::new(&["Server", "Memory", "Of which maps", "Of a core"]);
    table.row([
        Contender::Xdpdns.name().into(),
        format!("{total:.1} MiB"),
        format!("{:.1} MiB", median(&rounds, |r| r.memory.maps as f64 / MIB)),
        format!("{cpu:.3}%"),
    ]);
    for (figure, target, unit) in [
        (total, TARGET_MIB, " MiB"),
        (cpu, TARGET_CORE_PERCENT, "% of a core"),
    ] {
        let (verdict, ratio) = (verdict(figure < target), figure / target);
        let note = format!("Target of under {target}{unit}: {verdict} ({ratio:.2}× the limit).");
        table.notes.push(note);
    }
    Ok(table)
}

fn measure(bench: &Bench) -> Result<Rest> {
    let rig = Contender::Xdpdns.start(bench, names::answer)?;
    let Server::Xdpdns(daemon) = &rig.server else {
        bail!("the server is not xdpdns");
    };
    let client = Client::udp(&rig.link.client.netns, rig.address())?;
    let (queries, _) = names::in_order_and_shuffled(names::NAMES);
    names::warm(&client, &queries, names::check_answer)?;

    let (before, start) = (cpu_time(&daemon.process)?, Instant::now());
    while start.elapsed() < bench.duration {
        interrupt::check()?;
        thread::sleep(NAP);
    }
    let used = cpu_time(&daemon.process)?.saturating_sub(before);
    let core_percent = used.div_duration_f64(start.elapsed()) * 1e2;
    let memory = Memory::of(daemon.process.id())?;
    ensure!(memory.maps > 0, "the daemon has no BPF map");
    Ok(Rest {
        memory,
        core_percent,
    })
}

/// Of all its threads, ended ones included, to the nanosecond.
fn cpu_time(process: &Process) -> Result<Duration> {
    let id = nix::unistd::Pid::from_raw(process.id().try_into()?);
    Ok(nix::time::clock_getcpuclockid(id)?.now()?.into())
}
