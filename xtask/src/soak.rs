//! `cargo xtask soak`.

use std::ffi::OsString;

use anyhow::Result;

use crate::cargo::{Profile, run_in_lab};
use crate::setup::{self, Purpose};

#[derive(clap::Args)]
pub struct Options {
    /// Run debug builds, which are slower but check for overflow. Give it first.
    #[arg(long)]
    debug: bool,
    /// [--minutes N] [--from FILE] [--seed S]
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

pub fn run(options: &Options) -> Result<()> {
    setup::ensure(&[Purpose::Soak])?;
    let profile = if options.debug {
        Profile::Debug
    } else {
        Profile::Release
    };
    run_in_lab("soak", profile, &options.arguments)
}
