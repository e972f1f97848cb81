//! What a change to the XDP program costs a hit.

use anyhow::{Context, Result, ensure};
use aya::programs::{TestRun, TestRunOptions, Xdp};
use lab::{Client, Link, Program, Query, interrupt};

use super::{Scenario, passing::runnable};
use crate::Bench;
use crate::contender::{Contender, Rig};
use crate::names;
use crate::report::Table;

pub const SCENARIO: Scenario = Scenario {
    name: "baseline",
    title: "The XDP program's time for a hit, beside the build that --baseline names",
    rounds: 10,
    seconds: 1,
    run,
};

const XDP_TX: u32 = 3;
const XDP_PASS: u32 = 2;

/// A program, and what it must say to the frames that are made for its link.
struct Subject {
    link: Link,
    program: Xdp,
    interface: u32,
    frames: Vec<Vec<u8>>,
    verdict: u32,
    nanoseconds: Vec<u128>,
}

fn run(bench: &Bench) -> Result<Table> {
    let (in_order, shuffled) = names::in_order_and_shuffled(names::NAMES);
    let start = |contender: Contender| {
        let rig = contender.start(bench, names::answer)?;
        let client = Client::udp(&rig.link.client.netns, rig.address())?;
        names::warm(&client, &in_order, names::check_answer).map(|()| rig)
    };
    let rigs: [Rig; 2] = [start(Contender::Xdpdns)?, start(Contender::Baseline)?];
    let bare = Link::new()?;
    let _empty = Program::Pass.attach(&bare.server)?;
    let mut subjects = [
        Subject::new(&rigs[0].link, &shuffled, XDP_TX)?,
        Subject::new(&rigs[1].link, &shuffled, XDP_TX)?,
        Subject::new(&bare, &shuffled, XDP_PASS)?,
    ];
    // In short turns, so that all meet the same state of the machine.
    for _ in 0..bench.rounds {
        for turn in 0..shuffled.len().div_ceil(TURN) {
            interrupt::check()?;
            subjects
                .iter_mut()
                .try_for_each(|subject| subject.take_turn(turn))?;
        }
    }
    let [ours, baseline, empty] = subjects.map(Subject::typical_time);
    let mut table = Table::new(&["Program", "Beyond an empty program", "To the baseline"]);
    for (contender, time) in [(Contender::Xdpdns, ours), (Contender::Baseline, baseline)] {
        let ratio = (time - empty) / (baseline - empty);
        table.row([
            contender.name().to_owned(),
            format!("{:.0} ns", time - empty),
            format!("{ratio:.2}×"),
        ]);
    }
    Ok(table)
}

const TURN: usize = 1000;

impl Subject {
    fn new(link: &Link, queries: &[Query], verdict: u32) -> Result<Self> {
        let shown = link
            .server
            .netns
            .ip(&format!("-json link show {}", link.server.interface))?;
        let shown: serde_json::Value = serde_json::from_str(&shown)?;
        let octets = shown[0]["address"]
            .as_str()
            .context("no MAC address")?
            .split(':');
        let mac: Vec<u8> = octets
            .map(|octet| u8::from_str_radix(octet, 16))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            link: link.clone(),
            program: runnable(&link.server)?,
            interface: shown[0]["ifindex"]
                .as_u64()
                .context("no index")?
                .try_into()?,
            frames: Vec::from_iter(
                queries
                    .iter()
                    .map(|query| frame(link, &mac, &query.bytes())),
            ),
            verdict,
            nanoseconds: Vec::new(),
        })
    }

    /// One frame a call, since a repeat would be given the reply.
    fn take_turn(&mut self, turn: usize) -> Result<()> {
        self.link.server.netns.run(|| {
            for frame in self.frames.iter().skip(turn * TURN).take(TURN) {
                let xdp_md = [0, frame.len() as u32, 0, self.interface, 0, 0].map(u32::to_ne_bytes);
                let result = self.program.test_run(TestRunOptions {
                    data_in: Some(frame),
                    ctx_in: Some(xdp_md.as_flattened()),
                    ..TestRunOptions::default()
                })?;
                ensure!(
                    result.return_value == self.verdict,
                    "a query was not a kernel hit"
                );
                self.nanoseconds.push(result.duration.as_nanos());
            }
            Ok(())
        })
    }

    /// The mean of the middle half, which is finer than the clock's steps.
    fn typical_time(mut self) -> f64 {
        self.nanoseconds.sort_unstable();
        let quarter = self.nanoseconds.len() / 4;
        let middle = &self.nanoseconds[quarter..3 * quarter];
        middle.iter().sum::<u128>() as f64 / middle.len() as f64
    }
}

/// Over IPv4, without a UDP checksum.
fn frame(link: &Link, server_mac: &[u8], query: &[u8]) -> Vec<u8> {
    let udp_len = 8 + query.len() as u16;
    let [from, to] = [link.client.v4, link.server.v4].map(|address| address.to_bits());
    let halves = |address: u32| [(address >> 16) as u16, address as u16];
    let mut ip = [
        &[0x4500, 20 + udp_len, 0, 0, 0x4011, 0][..],
        &halves(from),
        &halves(to),
    ]
    .concat();
    let sum: u32 = ip.iter().copied().map(u32::from).sum();
    ip[5] = !((sum % 0xffff) as u16);
    let words = [&[0x0200, 0, 2, 0x0800][..], &ip, &[40_000, 53, udp_len, 0]].concat();
    let headers = words.iter().flat_map(|word| word.to_be_bytes());
    [server_mac, &Vec::from_iter(headers), query].concat()
}
