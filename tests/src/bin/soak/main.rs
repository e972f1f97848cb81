//! `cargo xtask soak`: every reply checked, under load, faults, kills and overload.

mod audit;
mod clients;
mod judge;
mod overload;
mod service;
mod turmoil;
mod zone;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Parser;
use lab::Link;

use service::Service;

/// A day.
const MOST_MINUTES: f64 = 1440.0;

#[derive(Parser)]
#[command(bin_name = "cargo xtask soak")]
struct Options {
    #[arg(long, hide = true)]
    daemon: PathBuf,
    /// How long to run, the last tenth of it in overload
    #[arg(long = "minutes", value_name = "N", default_value = "10", value_parser = minutes)]
    length: Duration,
    /// An earlier xdpdns binary, which runs first and leaves its pinned table
    #[arg(long, value_name = "FILE")]
    from: Option<PathBuf>,
    /// Decides the queries and the order of events [default: random]
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
}

fn minutes(text: &str) -> Result<Duration> {
    let minutes: f64 = text.parse()?;
    ensure!(
        minutes > 0.0 && minutes <= MOST_MINUTES,
        "it must be above 0 and at most {MOST_MINUTES}"
    );
    Ok(Duration::from_secs_f64(minutes * 60.0))
}

fn main() -> Result<()> {
    let Options {
        daemon,
        length,
        from,
        seed,
    } = Options::parse();
    let seed = seed.unwrap_or_else(rand::random);
    println!("Soak with --seed {seed}");
    lab::interrupt::catch()?;
    let link = Link::new()?;
    let mut service = Service::start(&link, &daemon, from.as_deref())?;
    turmoil::run(&link, &mut service, length - length / 10, seed)?;
    overload::run(&link, &mut service, length / 10, seed)?;
    println!("Passed.");
    Ok(())
}
