//! `cargo xtask fuzz`.

use std::fs;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use clap::ValueEnum;

use crate::cargo::{Profile, cargo};
use crate::process::Run;
use crate::setup::{self, Purpose};

/// Five times the test suite's largest run, so that a round takes seconds.
const FRAME_CASES: &str = "5000";

#[derive(Clone, Copy, ValueEnum)]
enum Target {
    Query,
    Reply,
    Control,
    Snapshot,
    List,
    /// A zone file
    Zone,
    Transfer,
    /// A PROXY header
    Proxy,
    /// Generated frames for the XDP program, compared with the daemon
    Frames,
}

#[derive(clap::Args)]
pub struct Options {
    /// Each in turn, if none is named
    target: Option<Target>,
    /// The time for each target
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
}

pub fn run(options: &Options) -> Result<()> {
    let chosen = options.target.map(|target| vec![target]);
    for target in chosen.unwrap_or_else(|| Target::value_variants().to_vec()) {
        match target {
            Target::Query => parser("query", options.seconds),
            Target::Reply => parser("reply", options.seconds),
            Target::Control => parser("control", options.seconds),
            Target::Snapshot => parser("snapshot", options.seconds),
            Target::List => parser("list", options.seconds),
            Target::Zone => parser("zone", options.seconds),
            Target::Proxy => parser("proxy", options.seconds),
            Target::Transfer => parser("transfer", options.seconds),
            Target::Frames => frames(options.seconds),
        }?;
    }
    Ok(())
}

fn parser(name: &str, seconds: u32) -> Result<()> {
    setup::ensure(&[Purpose::Fuzz])?;
    let corpus = Profile::Debug.path_of("corpus")?.join(name);
    fs::create_dir_all(&corpus)?;
    eprintln!("Fuzzing {name} for {seconds} s");
    // The parsers are safe Rust, so no sanitizer is needed, and with none stable Rust will do.
    cargo(&["fuzz", "run", "--fuzz-dir", "tests/fuzz", "--dev"])
        .args(["--sanitizer", "none", "parsers"])
        .arg(&corpus)
        .args(["--", "-timeout=10", "-verbosity=0", "-print_final_stats=1"])
        .arg(format!("-max_total_time={seconds}"))
        .env("XDPDNS_FUZZ_TARGET", name)
        .env("XDPDNS_FUZZ_CORPUS", &corpus)
        .run()
}

/// Runs the parity tests with one new seed after another.
fn frames(seconds: u32) -> Result<()> {
    let mut test = crate::test::prepare(&["XDPDNS_FUZZ_SEED", "XDPDNS_FUZZ_CASES"])?;
    test.args(["--test", "program", "--", "parity::"]);
    test.env("XDPDNS_FUZZ_CASES", FRAME_CASES);
    let end = Instant::now() + Duration::from_secs(seconds.into());
    while Instant::now() < end {
        let seed = SystemTime::UNIX_EPOCH.elapsed()?.as_millis().to_string();
        eprintln!("Frames with XDPDNS_FUZZ_SEED={seed} XDPDNS_FUZZ_CASES={FRAME_CASES}");
        test.env("XDPDNS_FUZZ_SEED", seed).run()?;
    }
    Ok(())
}
