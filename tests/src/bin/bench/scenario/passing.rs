//! What the XDP program costs a packet that is not for it, and what it costs a hit.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aya::programs::{ProgramInfo, TestRun, TestRunOptions, Xdp, loaded_programs};
use aya::sys::{Stats, enable_stats};
use lab::{Client, End, Family, Link, Load, Pace, Program, interrupt};

use super::{Scenario, verdict};
use crate::Bench;
use crate::contender::{Contender, Rig};
use crate::names;
use crate::report::{Spread, Table};

pub const SCENARIO: Scenario = Scenario {
    name: "passing",
    title: "The XDP program's time for a packet that is not DNS",
    rounds: 9,
    seconds: 1,
    run,
};

const TARGET_EXTRA_NS: f64 = 20.0;
/// Some tens of milliseconds a run.
const REPEAT: u32 = 2_000_000;
const XDP_PASS: u32 = 2;
const TCP: u8 = 6;
const UDP: u8 = 17;
const HTTPS_PORT: u16 = 443;
const SEGMENT_BYTES: u16 = 64;

fn run(bench: &Bench) -> Result<Table> {
    let rig = Contender::Xdpdns.start(bench, names::answer)?;
    let mut table = Table::new(&["Packet", "xdpdns", "Empty program", "Extra"]);
    let most = compare(bench, &rig.link, &mut table)?;
    table.notes.push(format!(
        "Target of at most {TARGET_EXTRA_NS} ns more than an empty program: {} \
         ({most:.0} ns at worst, {:.2}× the limit).",
        verdict(most <= TARGET_EXTRA_NS),
        most / TARGET_EXTRA_NS
    ));
    let hit = hit_time(bench, &rig)?.as_nanos();
    let verified = (program_on(&rig.link.server)?.verified_instruction_count())
        .context("the kernel reports verified instructions from Linux 5.16")?;
    table.notes.push(format!(
        "A hit among 10,000 names takes {hit} ns by the kernel's BPF statistics. \
         The verifier processed {verified} instructions, of the million it allows."
    ));
    Ok(table)
}

/// Adds a row for each kind of packet, and returns the largest extra time.
fn compare(bench: &Bench, link: &Link, table: &mut Table) -> Result<f64> {
    let _attached = Program::Pass.attach(&link.client)?;
    let (real, empty) = (runnable(&link.server)?, runnable(&link.client)?);
    let mut most = f64::MIN;
    for (name, family, protocol) in [
        ("TCP, IPv4", Family::V4, TCP),
        ("TCP, IPv6", Family::V6, TCP),
        ("UDP to another port, IPv4", Family::V4, UDP),
        ("UDP to another port, IPv6", Family::V6, UDP),
    ] {
        let frame = frame(link, family, protocol);
        let time = |program| link.server.netns.run(|| nanoseconds(program, &frame));
        let pairs = (0..bench.rounds).map(|_| Ok([time(&real)?, time(&empty)?]));
        let pairs: Vec<_> = pairs.collect::<Result<_>>()?;
        let [ours, least] = [0, 1].map(|index| Spread::of(pairs.iter().map(|p| p[index])).median);
        let figures = [ours, least, ours - least].map(|figure| format!("{figure:.0} ns"));
        table.row([&[name.to_owned()][..], &figures].concat());
        most = most.max(ours - least);
    }
    Ok(most)
}

fn program_on(end: &End) -> Result<ProgramInfo> {
    let link = end.netns.ip(&format!("link show {}", end.interface))?;
    let (_, rest) = link.split_once("prog/xdp id ").context("no XDP program")?;
    let id: u32 = rest.split_whitespace().next().unwrap_or("").parse()?;
    let found = loaded_programs().flatten().find(|info| info.id() == id);
    found.with_context(|| format!("the kernel lists no program {id}"))
}

pub fn runnable(end: &End) -> Result<Xdp> {
    let (info, name) = (program_on(end)?, end.interface.clone());
    let kind = aya_obj::programs::XdpAttachType::Interface;
    Ok(Xdp::from_program_info(info, name.into(), kind)?)
}

/// The kernel does not restore the frame between repeats, which is sound for one left unchanged.
fn nanoseconds(program: &Xdp, frame: &[u8]) -> Result<f64> {
    interrupt::check()?;
    let mut out = vec![0; frame.len()];
    let result = program.test_run(TestRunOptions {
        data_in: Some(frame),
        data_out: Some(&mut out),
        repeat: REPEAT,
        ..TestRunOptions::default()
    })?;
    let passed = result.return_value == XDP_PASS && out == frame;
    ensure!(passed, "the packet was not passed unchanged");
    Ok(result.duration.as_nanos() as f64)
}

/// For the server's own address, so that only its protocol or port sets it apart from a query.
/// Checksums are left zero: the program reads none before it knows that a packet is its own.
fn frame(link: &Link, family: Family, protocol: u8) -> Vec<u8> {
    let (ttl, length) = (64, SEGMENT_BYTES);
    let words: &[u16] = match family {
        Family::V4 => {
            let ttl_and_protocol = u16::from_be_bytes([ttl, protocol]);
            &[0x0800, 0x4500, 20 + length, 0, 0, ttl_and_protocol, 0]
        }
        Family::V6 => &[
            0x86dd,
            0x6000,
            0,
            length,
            u16::from_be_bytes([protocol, ttl]),
        ],
    };
    let mut frame = vec![2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2];
    frame.extend(words.iter().flat_map(|word| word.to_be_bytes()));
    for end in [&link.client, &link.server] {
        match end.address(family) {
            IpAddr::V4(address) => frame.extend(address.octets()),
            IpAddr::V6(address) => frame.extend(address.octets()),
        }
    }
    let end = frame.len() + usize::from(length);
    frame.extend([40_000, HTTPS_PORT, length].map(u16::to_be_bytes).concat());
    frame.resize(end, 0);
    frame
}

fn hit_time(bench: &Bench, rig: &Rig) -> Result<Duration> {
    let (in_order, shuffled) = names::in_order_and_shuffled(names::NAMES);
    let load = Load::new(&rig.link.client, rig.address(), &shuffled)?;
    let client = Client::udp(&rig.link.client.netns, rig.address())?;
    names::warm(&client, &in_order, names::check_answer)?;

    let _statistics = enable_stats(Stats::RunTime)?;
    let before = program_on(&rig.link.server)?;
    let (run, _) = rig.offer(bench.cores.server, &load, Pace::Flood, bench.duration)?;
    let after = program_on(&rig.link.server)?;
    run.samples.iter().try_for_each(names::check_answer)?;
    let runs = (after.run_count() - before.run_count()).try_into()?;
    let each = (after.run_time() - before.run_time()).checked_div(runs);
    each.context("the kernel counted no run of the program")
}
