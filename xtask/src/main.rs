//! Set-up, tests, lint, demo and benchmarks of xdpdns.
//!
//! This crate builds before the BPF toolchain is installed, so it depends on no crate that embeds
//! an XDP program. The demo and the benchmarks are binaries of the `lab` crate.

mod bench;
mod cargo;
mod demo;
mod fuzz;
mod guests;
mod lint;
mod package;
mod process;
mod setup;
mod soak;
mod test;

use std::process::ExitCode;

use clap::Parser;

/// Tasks for working on xdpdns. Each first installs what it needs, after saying what.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install what is missing to build, lint, test and show xdpdns
    Setup(setup::Options),
    /// Run the daemon and its XDP program in a private network, and show a miss and hits
    Demo(demo::Options),
    /// Run every test, the kernel ones included
    Test(test::Options),
    /// Run the slow tests in virtual machines: more kernels, cards and bonds, and the package
    Guests(guests::Options),
    /// Check formatting and lints, for the host and for BPF
    Lint,
    /// Measure xdpdns beside other DNS servers
    Bench(bench::Options),
    /// Build a .deb, a tarball and an OCI image
    Package(package::Options),
    /// Check every reply under load, faults, kills and overload
    Soak(soak::Options),
    /// Fuzz the parsers and the XDP program
    Fuzz(fuzz::Options),
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Setup(options) => setup::run(&options),
        Task::Demo(options) => demo::run(&options),
        Task::Test(options) => test::run(&options),
        Task::Guests(options) => guests::run(&options),
        Task::Package(options) => package::run(&options),
        Task::Lint => lint::run(),
        Task::Bench(options) => bench::run(&options),
        Task::Soak(options) => soak::run(&options),
        Task::Fuzz(options) => fuzz::run(&options),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
