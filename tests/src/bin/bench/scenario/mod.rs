//! One file a scenario.

pub mod baseline;
mod bulk;
mod dnstap;
mod encrypted;
mod failover;
mod filter;
mod growth;
mod handshakes;
pub mod hits;
mod idle;
mod latency;
mod memory;
mod million;
mod misses;
pub mod mix;
mod passing;
pub mod replay;
mod restart;
mod storm;
mod tcp;
mod threads;

use anyhow::Result;

use crate::Bench;
use crate::report::Table;

pub struct Scenario {
    pub name: &'static str,
    pub title: &'static str,
    /// Unless the command line says otherwise.
    pub rounds: u32,
    pub seconds: u64,
    pub run: fn(&Bench) -> Result<Table>,
}

pub const ALL: &[Scenario] = &[
    hits::SCENARIO,
    bulk::SCENARIO,
    mix::SCENARIO,
    million::SCENARIO,
    memory::SCENARIO,
    filter::SCENARIO,
    storm::SCENARIO,
    replay::SCENARIO,
    failover::SCENARIO,
    tcp::SCENARIO,
    encrypted::SCENARIO,
    handshakes::SCENARIO,
    dnstap::SCENARIO,
    restart::SCENARIO,
    misses::SCENARIO,
    latency::SCENARIO,
    threads::SCENARIO,
    growth::SCENARIO,
    passing::SCENARIO,
    idle::SCENARIO,
    baseline::SCENARIO,
];

pub const DISTURBED: &str =
    "Other work took part of the sender's core: repeat this on an idle machine.";

pub fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "missed" }
}
