//! `cargo xtask lint`.

use std::env::consts::ARCH;

use anyhow::Result;
use ebpf_toolchain::Toolchain;

use crate::cargo::{Profile, cargo, workspace};
use crate::process::Run;
use crate::setup::{self, Purpose};

/// The crates whose code the host's compiler does not see.
const BPF_PACKAGES: [&str; 2] = ["resolver-ebpf", "lab-ebpf"];
const DENY_WARNINGS: [&str; 3] = ["--", "-D", "warnings"];

pub fn run() -> Result<()> {
    setup::ensure(&[Purpose::Lint])?;
    cargo(&["fmt", "--all", "--check"]).run()?;
    cargo(&["check", "--locked", "--workspace"]).run()?;
    cargo(&["clippy", "--locked", "--workspace", "--all-targets"])
        .args(DENY_WARNINGS)
        .run()?;
    Toolchain::find()?
        .cargo("clippy", ARCH)
        .current_dir(workspace())
        .args(BPF_PACKAGES.iter().flat_map(|name| ["--package", name]))
        // Another compiler than the host's: keep its files apart.
        .arg("--target-dir")
        .arg(Profile::Debug.path_of("bpf-lint")?)
        .args(DENY_WARNINGS)
        .run()
}
