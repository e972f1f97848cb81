//! `cargo xtask bench`.

use std::ffi::OsString;

use anyhow::Result;

use crate::cargo::{Profile, run_in_lab};
use crate::setup::{self, Part, Purpose};

#[derive(clap::Args)]
pub struct Options {
    /// [SCENARIO]... [--rounds N] [--seconds S]; `-- --help` lists the scenarios
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

pub fn run(options: &Options) -> Result<()> {
    setup::ensure(&[Purpose::Bench])?;
    let peers = ["--peers".into(), Part::Peers.path()?.into()];
    run_in_lab(
        "bench",
        Profile::Release,
        &[&peers, &options.arguments[..]].concat(),
    )
}
