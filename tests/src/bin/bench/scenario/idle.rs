//! What a daemon with a warm cache costs while nobody asks it anything.

use std::time::{Duration, Instant};
use std::{fmt, fs, thread};

use anyhow::{Context, Result, bail, ensure};
use lab::{Client, Process, interrupt};

use super::{Scenario, verdict};
use crate::Bench;
use crate::contender::{Contender, Server, in_turn};
use crate::names;
use crate::report::{Table, median};

pub const SCENARIO: Scenario = Scenario {
    name: "idle",
    title: "An idle daemon with 10,000 cached names",
    rounds: 1,
    seconds: 10,
    run,
};

const TARGET_MIB: f64 = 20.0;
const TARGET_CORE_PERCENT: f64 = 0.5;
/// How soon an interrupt is noticed.
const NAP: Duration = Duration::from_millis(100);

/// In MiB.
#[derive(Debug, Default, PartialEq)]
struct Resident {
    own: f64,
    maps: f64,
}

struct Rest {
    resident: Resident,
    core_percent: f64,
}

impl fmt::Display for Rest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (own, cpu) = (self.resident.own, self.core_percent);
        write!(f, "{own:.1} MiB, {cpu:.3}% of a core")
    }
}

fn run(bench: &Bench) -> Result<Table> {
    let rounds = in_turn(bench, &[Contender::Xdpdns], |_| measure(bench))?.remove(0);
    let (own, cpu) = (
        median(&rounds, |r| r.resident.own),
        median(&rounds, |r| r.core_percent),
    );
    let mut table = Table::new(&["Server", "Beside the maps", "Mapped BPF pages", "Of a core"]);
    table.row([
        Contender::Xdpdns.name().into(),
        format!("{own:.1} MiB"),
        format!("{:.1} MiB", median(&rounds, |r| r.resident.maps)),
        format!("{cpu:.3}%"),
    ]);
    for (figure, target, unit) in [
        (own, TARGET_MIB, " MiB beside the maps"),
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
    let (queries, _) = names::in_order_and_shuffled();
    names::warm(&client, &queries, names::check_answer)?;

    let (before, start) = (cpu_time(&daemon.process)?, Instant::now());
    while start.elapsed() < bench.duration {
        interrupt::check()?;
        thread::sleep(NAP);
    }
    let used = cpu_time(&daemon.process)?.saturating_sub(before);
    let core_percent = used.div_duration_f64(start.elapsed()) * 1e2;
    let smaps = fs::read_to_string(format!("/proc/{}/smaps", daemon.process.id()))?;
    let resident = resident(&smaps)?;
    ensure!(resident.maps > 0.0, "the daemon has no BPF map mapped");
    Ok(Rest {
        resident,
        core_percent,
    })
}

/// Of all its threads, ended ones included, to the nanosecond.
fn cpu_time(process: &Process) -> Result<Duration> {
    let id = nix::unistd::Pid::from_raw(process.id().try_into()?);
    Ok(nix::time::clock_getcpuclockid(id)?.now()?.into())
}

/// Each mapping has a heading that ends in its file, then lines of `Key: value` (proc_pid_smaps(5)).
fn resident(smaps: &str) -> Result<Resident> {
    let (mut resident, mut is_map) = (Resident::default(), false);
    for line in smaps.lines() {
        let mut words = line.split_whitespace();
        match words.next() {
            Some("Rss:") => {
                let kib: f64 = words.next().context("an Rss has no figure")?.parse()?;
                let Resident { own, maps } = &mut resident;
                *(if is_map { maps } else { own }) += kib / 1024.0;
            }
            Some(key) if key.ends_with(':') => {}
            _ => is_map = line.ends_with("anon_inode:bpf-map"),
        }
    }
    Ok(resident)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_pages_of_bpf_maps_are_set_apart() {
        let smaps = "1000-2000 r-xp 0 fe:00 7 /usr/bin/xdpdns\nSize: 9000 kB\nRss: 1024 kB\n\
                     3000-4000 rw-s 0 00:10 9 anon_inode:bpf-map\nSize: 9000 kB\nRss: 8192 kB\n\
                     5000-6000 rw-p 0 00:00 0\nRss: 512 kB\n";
        let Resident { own, maps } = resident(smaps).unwrap();
        assert_eq!((own, maps), (1.5, 8.0));
    }
}
