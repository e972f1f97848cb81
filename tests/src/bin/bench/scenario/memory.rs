//! Resident memory while the default cache is filled with answers of changing sizes, shrunk and flushed.

use std::ops::Range;

use anyhow::{Result, bail, ensure};
use lab::{Answer, Client, Query, Record, Request, ResponseCode, wait_until};

use super::{Scenario, verdict};
use crate::Bench;
use crate::contender::{Contender, Server};
use crate::hits::memory::{MIB, Memory};
use crate::names::{self, Name};
use crate::report::Table;

pub const SCENARIO: Scenario = Scenario {
    name: "memory",
    title: "Memory with a full cache of 256 MiB",
    rounds: 1,
    seconds: 1,
    run,
};

const CACHE_MIB: u64 = 256;
const LOWERED_MIB: u64 = 64;
const TARGET_FACTOR: f64 = 1.15;
/// The fixed amounts of docs/scaling.md. With XDP, they include the default table and the other maps.
const CONTENDERS: [(Contender, f64); 2] = [(Contender::Xdpdns, 46.0), (Contender::Sockets, 16.0)];
/// Names that one client asks for, between two readings. The next client has another port, and so may
/// reach another thread.
const BATCH: usize = 10_000;

/// New names that are enough to fill the cache.
struct Filling {
    label: &'static str,
    names: Range<u32>,
    /// The addresses in each answer, in turn.
    addresses: &'static [u8],
}

const FILLINGS: [Filling; 3] = [
    Filling {
        label: "Full of small answers",
        names: 0..2_000_000,
        addresses: &[1],
    },
    Filling {
        label: "Then of mixed ones",
        names: 2_000_000..2_800_000,
        addresses: &[1, 2, 4, 16, 64],
    },
    Filling {
        label: "Then of large ones",
        names: 2_800_000..3_200_000,
        addresses: &[70],
    },
];

fn answer(request: &Request) {
    let number = Name::parse(&request.name()).map_or(0, |name| name.0);
    let filling = FILLINGS.iter().find(|f| f.names.contains(&number));
    let count = filling.map_or(1, |f| f.addresses[number as usize % f.addresses.len()]);
    let records = (0..count).map(|host| Record::address(names::TTL, [198, 18, 0, host]));
    request.reply(&Answer::new(records));
}

struct Reading {
    label: String,
    /// What the cache may hold at this point.
    cache_mib: u64,
    mib: f64,
}

fn run(bench: &Bench) -> Result<Table> {
    let mut table = Table::new(&["Server", "Cache", "Memory", "Limit"]);
    let mut worst: f64 = 0.0;
    for (contender, fixed) in CONTENDERS {
        for reading in measure(bench, contender)? {
            let limit = TARGET_FACTOR * reading.cache_mib as f64 + fixed;
            worst = worst.max(reading.mib / limit);
            table.row([
                contender.name().into(),
                reading.label,
                format!("{:.0} MiB", reading.mib),
                format!("{limit:.0} MiB"),
            ]);
        }
    }
    table.notes.push(format!(
        "Target of {TARGET_FACTOR} times the cache plus the fixed amount: {} ({worst:.2}× the limit).",
        verdict(worst <= 1.0)
    ));
    Ok(table)
}

fn measure(bench: &Bench, contender: Contender) -> Result<Vec<Reading>> {
    let settings = format!("cache.size = '{CACHE_MIB}MiB'\nprocess.threads = 4");
    let rig = contender.start_with(bench, &settings, answer)?;
    let Server::Xdpdns(daemon) = &rig.server else {
        bail!("the server is not xdpdns");
    };
    let memory = || Memory::of(daemon.process.id()).map(Memory::mib);
    let used = || anyhow::Ok(daemon.metrics()?.sum("xdpdns_cache_used_bytes", &[]));
    let mut readings = Vec::new();
    let mut note = |label: &str, cache_mib, mib| {
        eprintln!("  {}: {label}: {mib:.1} MiB", contender.name());
        readings.push(Reading {
            label: label.into(),
            cache_mib,
            mib,
        });
    };
    for filling in &FILLINGS {
        let mut peak: f64 = 0.0;
        for first in filling.names.clone().step_by(BATCH) {
            let batch = (first..filling.names.end).take(BATCH);
            let queries: Vec<Query> = batch.map(|n| Name(n).query().edns(1232)).collect();
            let client = Client::udp(&rig.link.client.netns, rig.address())?;
            names::warm(&client, &queries, |reply| {
                ensure!(reply.code() == ResponseCode::NoError, "{}", reply.message);
                Ok(())
            })?;
            peak = peak.max(memory()?);
        }
        let filled = used()? as f64 / MIB;
        ensure!(
            filled > 0.99 * CACHE_MIB as f64,
            "only {filled} MiB are used"
        );
        note(filling.label, CACHE_MIB, peak);
    }
    (daemon.cli(&format!("config set cache.size={LOWERED_MIB}MiB"))?).success()?;
    wait_until("the cache to shrink", || Ok(used()? <= LOWERED_MIB << 20))?;
    note(
        &format!("Lowered to {LOWERED_MIB} MiB"),
        LOWERED_MIB,
        memory()?,
    );
    daemon.cli("cache flush --all")?.success()?;
    note("Flushed", 0, memory()?);
    Ok(readings)
}
