//! `cargo xtask bench`: xdpdns beside other servers. docs/benchmarks.md has the method.

mod contender;
mod cores;
mod healthy;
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
    /// How often each contender is measured; each scenario has its own default
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: Option<u32>,
    /// The length of one measurement; each scenario has its own default
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=60))]
    seconds: Option<u64>,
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
    let cores = Cores::choose()?;
    // Threads and processes inherit this, so nothing but the contender runs on the server's core.
    cores.client.pin_this_thread()?;

    let chosen = |name| options.scenarios.iter().any(|wanted| wanted == name);
    for scenario in scenario::ALL {
        if options.scenarios.is_empty() || chosen(scenario.name) {
            eprintln!("{}", scenario.title);
            let bench = Bench {
                rounds: options.rounds.unwrap_or(scenario.rounds),
                duration: Duration::from_secs(options.seconds.unwrap_or(scenario.seconds)),
                daemon: options.daemon.clone(),
                cores,
            };
            let table = (scenario.run)(&bench)?;
            println!("\n### {}\n\n{table}", scenario.title);
            let seconds = bench.duration.as_secs();
            println!("Rounds: {}, of {seconds} s each.", bench.rounds);
        }
    }
    println!(
        "\nLinux {} on {}.",
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
        cores::model()?,
    );
    Ok(())
}
