//! `cargo xtask demo`.

use std::ffi::OsString;

use anyhow::Result;

use crate::cargo::{Profile, run_in_lab};
use crate::setup::{self, Purpose};

#[derive(clap::Args)]
pub struct Options {
    /// Stay up until Ctrl-C, and print a dig line to try
    #[arg(long)]
    keep: bool,
}

pub fn run(options: &Options) -> Result<()> {
    setup::ensure(&[Purpose::Demo])?;
    let arguments = Vec::from_iter(options.keep.then(|| OsString::from("--keep")));
    run_in_lab("demo", Profile::Debug, &arguments)
}
