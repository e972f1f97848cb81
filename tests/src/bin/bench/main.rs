//! `cargo xtask bench`: xdpdns beside other servers. docs/benchmarks.md has the method.

mod contender;
mod cores;
mod names;
mod napi;
mod report;
mod scenario;
mod search;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use clap::builder::{PossibleValue, PossibleValuesParser};

use cores::Cores;

/// Measures xdpdns beside other DNS servers. Progress goes to standard error, and the results to
/// standard output as Markdown.
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Options {
    /// What to measure; everything by default
    #[arg(value_name = "SCENARIO", value_parser = scenario_names())]
    scenarios: Vec<String>,
    /// How often each contender is measured
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// The length of one measurement
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=60))]
    seconds: u64,
    /// The xdpdns binary
    #[arg(long, hide = true)]
    daemon: PathBuf,
}

fn scenario_names() -> PossibleValuesParser {
    let names = scenario::ALL.iter();
    PossibleValuesParser::new(names.map(|s| PossibleValue::new(s.name).help(s.title)))
}

/// What every scenario is given.
pub struct Bench {
    pub rounds: u32,
    pub duration: Duration,
    pub daemon: PathBuf,
    pub cores: Cores,
}

fn main() -> Result<()> {
    let options = Options::parse();
    lab::interrupt::catch()?;
    let bench = Bench {
        rounds: options.rounds,
        duration: Duration::from_secs(options.seconds),
        daemon: options.daemon,
        cores: Cores::choose()?,
    };
    // Threads and processes inherit this, so nothing but the contender runs on the server's core.
    bench.cores.client.pin_this_thread()?;

    let chosen = |name| options.scenarios.iter().any(|wanted| wanted == name);
    for scenario in scenario::ALL {
        if options.scenarios.is_empty() || chosen(scenario.name) {
            eprintln!("{}", scenario.title);
            let table = (scenario.run)(&bench)?;
            println!("\n### {}\n\n{table}", scenario.title);
        }
    }
    println!(
        "Rounds: {}, of {} s each. Linux {} on {}.",
        options.rounds,
        options.seconds,
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
        cores::model()?,
    );
    Ok(())
}
