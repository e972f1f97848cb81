//! What each mode costs a TCP stream that shares its veth.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use lab::{Link, Upstream, interrupt};

use super::Scenario;
use crate::Bench;
use crate::contender::{Contender, Mode};
use crate::hits::standings::judge_share;
use crate::report::{Table, median, percent};

pub const SCENARIO: Scenario = Scenario {
    name: "bulk",
    title: "A TCP stream over a veth, with the program in each mode",
    rounds: 5,
    seconds: 1,
    run,
};

/// A round is cut into this many turns, so that a change in the machine's speed meets all modes alike.
const TURNS: u32 = 10;
const CHUNK_BYTES: usize = 256 << 10;
const MODES: [(Contender, &str); 4] = [
    (Contender::Sockets, "Nothing attached"),
    (Contender::InMode(Mode::Auto), "tc (the default)"),
    (Contender::InMode(Mode::Generic), "Generic XDP"),
    (Contender::Xdpdns, "Native XDP"),
];

/// GiB a second, towards the end that has the program.
fn rate(bench: &Bench, link: &Link, duration: Duration) -> Result<f64> {
    interrupt::check()?;
    let listener = (link.server.netns).run(|| Ok(TcpListener::bind((link.server.v4, 0))?))?;
    let address = listener.local_addr()?;
    let mut sender = (link.client.netns).run(|| Ok(TcpStream::connect(address)?))?;
    let (mut receiver, _) = listener.accept()?;
    let start = Instant::now();
    let bytes = thread::scope(|scope| {
        let sink = scope.spawn(move || {
            bench.cores.server.pin_this_thread()?;
            let (mut buffer, mut bytes) = (vec![0; CHUNK_BYTES], 0);
            loop {
                match receiver.read(&mut buffer)? {
                    0 => return anyhow::Ok(bytes),
                    read => bytes += read,
                }
            }
        });
        let chunk = vec![7; CHUNK_BYTES];
        while start.elapsed() < duration && sender.write_all(&chunk).is_ok() {}
        drop(sender);
        sink.join().expect("no thread panics")
    })?;
    Ok(bytes as f64 / f64::from(1 << 30) / start.elapsed().as_secs_f64())
}

fn run(bench: &Bench) -> Result<Table> {
    let start = |(contender, _): (Contender, _)| {
        let link = Link::new()?;
        // As a network plugin leaves it.
        link.client.offload("gro off")?;
        let upstream = Upstream::start(&link.server.netns, |_| {})?;
        let server = contender.serve(bench, &link, upstream.address(), "")?;
        Ok((link, upstream, server))
    };
    let sites = Result::<Vec<_>>::from_iter(MODES.map(start))?;
    let turn = |_| {
        let rates = sites
            .iter()
            .map(|(link, ..)| rate(bench, link, bench.duration / TURNS));
        Result::<Vec<_>>::from_iter(rates)
    };
    let turns = Result::<Vec<_>>::from_iter((0..bench.rounds * TURNS).map(turn))?;
    let share = |column: usize| median(&turns, |rates| rates[column] / rates[0]);
    let mut table = Table::new(&["Mode", "GiB a second", "To nothing attached"]);
    for (column, (_, name)) in MODES.into_iter().enumerate() {
        let rate = median(&turns, |rates| rates[column]);
        table.row([
            name.to_owned(),
            format!("{rate:.2}"),
            percent(share(column)),
        ]);
    }
    table.notes.push(judge_share(
        "of the rate with nothing attached",
        0.95,
        share(1),
    ));
    Ok(table)
}
