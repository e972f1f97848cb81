//! What a stream of TLS handshakes with a costly key does to misses over UDP.

use std::fmt;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use lab::Certificate;

use super::Scenario;
use super::encrypted::{CONTENDERS, options};
use crate::Bench;
use crate::contender::{self, Rig};
use crate::names;
use crate::report::{Table, median, percent, percentile};
use crate::stream::{Outcome, Stream};
use crate::turns::in_turn;

pub const SCENARIO: Scenario = Scenario {
    name: "handshakes",
    title: "Misses over UDP during a stream of TLS handshakes with an RSA-4096 key",
    rounds: 1,
    seconds: 4,
    run,
};

/// Each starts its next handshake as soon as the last is answered.
const CLIENTS: usize = 64;
const MISSES_A_SECOND: u32 = 100;
/// What a stub resolver waits. A lost query counts as this.
const PATIENCE: Duration = Duration::from_secs(5);

struct Measurement {
    /// The median and the 99th percentile, in milliseconds.
    misses: [f64; 2],
    handshakes_a_second: f64,
    busy: f64,
}

impl fmt::Display for Measurement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:.1} ms a miss, {:.0} handshakes a second",
            self.misses[0], self.handshakes_a_second
        )
    }
}

fn run(bench: &Bench) -> Result<Table> {
    let authority = Certificate::authority()?;
    let served = authority.issue_with_key(&[Certificate::HOST], "rsa:4096")?;
    let hello = authority.client_hello("dot")?;
    // Every link has the same addresses.
    let server = contender::link()?.server.dns(lab::Family::V4);
    let results = in_turn(bench, &CONTENDERS, |contender| {
        let mut rig =
            contender.start_with(bench, &options(contender, server, &served), names::answer)?;
        let measurement = measure(bench, &rig, &hello)?;
        rig.ensure_running().map(|()| measurement)
    })?;
    let mut table = Table::new(&[
        "Server",
        "Median miss",
        "99th percentile",
        "Handshakes a second",
        "Core busy",
    ]);
    for (contender, rounds) in CONTENDERS.iter().zip(&results) {
        let milliseconds = |index: usize| format!("{:.1} ms", median(rounds, |m| m.misses[index]));
        table.row([
            contender.name_and_version()?,
            milliseconds(0),
            milliseconds(1),
            format!("{:.0}", median(rounds, |m| m.handshakes_a_second)),
            percent(median(rounds, |m| m.busy)),
        ]);
    }
    Ok(table)
}

fn measure(bench: &Bench, rig: &Rig, hello: &[u8]) -> Result<Measurement> {
    let misses = Stream {
        client: rig.separate_client()?,
        count: (bench.duration * MISSES_A_SECOND).as_secs().try_into()?,
        per_second: MISSES_A_SECOND,
        patience: PATIENCE,
    };
    let (answered, is_over, server) = (
        AtomicU32::new(0),
        AtomicBool::new(false),
        rig.address().ip(),
    );
    // The server has signed by the time that it sends anything, so the client need not go on.
    let shake = || {
        let mut stream = TcpStream::connect_timeout(&(server, 853).into(), PATIENCE)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(hello)?;
        stream.read_exact(&mut [0])
    };
    let (outcomes, handshakes, work, elapsed) = rig.link.client.netns.run(|| {
        thread::scope(|scope| {
            for _ in 0..CLIENTS {
                scope.spawn(|| {
                    while !is_over.load(Relaxed) {
                        answered.fetch_add(shake().is_ok().into(), Relaxed);
                    }
                });
            }
            let start = Instant::now();
            let asked = bench.cores.server.busy_during(|| misses.run());
            is_over.store(true, Relaxed);
            asked.map(|(outcomes, work)| (outcomes, answered.load(Relaxed), work, start.elapsed()))
        })
    })?;
    let latencies = Vec::from_iter(outcomes.iter().map(|outcome| match *outcome {
        Outcome::Answered(latency) => latency,
        Outcome::Failed(_) | Outcome::Lost => PATIENCE,
    }));
    Ok(Measurement {
        misses: [50, 99].map(|share| percentile(latencies.clone(), share).as_secs_f64() * 1e3),
        handshakes_a_second: f64::from(handshakes) / elapsed.as_secs_f64(),
        busy: work.div_duration_f64(elapsed).min(1.0),
    })
}
