//! `cargo xtask package`: a .deb and a tarball of the same files, and a container image.

mod deb;
mod image;
pub mod licences;
mod tree;

use std::env::consts::ARCH;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use nix::sys::stat::{Mode, umask};

use crate::cargo::{Profile, cargo};
use crate::process::Run;
use crate::setup::{self, Purpose};

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args)]
pub struct Options {
    /// Package this xdpdns, rather than build a release
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Where the packages go [default: target/release/package]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Compress quickly rather than well
    #[arg(long)]
    fast: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let binary = options.binary.clone().map_or_else(build_release, Ok)?;
    let out = options.out.clone();
    let out = out.map_or_else(|| Profile::Release.path_of("package"), Ok)?;
    // The modes of installed files must not depend on who packaged them.
    umask(Mode::S_IWGRP | Mode::S_IWOTH);
    fs::create_dir_all(&out).with_context(|| format!("cannot create {}", out.display()))?;
    let scratch = tempfile::tempdir()?;
    let name = format!("xdpdns-{VERSION}-{ARCH}-linux");
    let root = scratch.path().join(&name);
    tree::fill(&root, &binary)?;

    let level = if options.fast { 1 } else { 9 };
    let tarball = out.join(format!("{name}.tar.gz"));
    archive(scratch.path(), &name, &tarball, Some(level))?;
    let image = image::build(&root, &out, level)?;
    let deb = deb::build(&root, &out, level)?;
    for package in [deb, tarball, image] {
        println!("{}", package.display());
    }
    Ok(())
}

fn build_release() -> Result<PathBuf> {
    setup::ensure(&[Purpose::Package])?;
    cargo(&["build", "--locked", "--release", "--bin", "xdpdns"]).run()?;
    Profile::Release.path_of("xdpdns")
}

/// Compressed with gzip, if there is a `level`.
fn archive(parent: &Path, folder: &str, tarball: &Path, level: Option<u8>) -> Result<()> {
    Command::new("tar")
        .args([
            "--create",
            "--sort=name",
            "--owner=root:0",
            "--group=root:0",
        ])
        .args(level.map(|level| format!("--use-compress-program=gzip -n -{level}")))
        .arg("--file")
        .arg(tarball)
        .arg("--directory")
        .arg(parent)
        .arg(folder)
        .run()
}
