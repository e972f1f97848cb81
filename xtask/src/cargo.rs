//! Builds the workspace, always as the user.

use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::{Run, as_root};

#[derive(Clone, Copy)]
pub enum Profile {
    Debug,
    Release,
}

impl Profile {
    /// Where this profile's build of `binary` is: beside the folder that holds xtask itself.
    pub fn path_of(self, binary: &str) -> Result<PathBuf> {
        let xtask = env::current_exe().context("cannot find xtask's own path")?;
        let target = xtask.ancestors().nth(2);
        let target = target.context("xtask is not in a target folder; run `cargo xtask`")?;
        Ok(target.join(self.folder()).join(binary))
    }

    fn folder(self) -> &'static str {
        match self {
            Self::Debug => "debug",
            Self::Release => "release",
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Debug => "dev",
            Self::Release => "release",
        }
    }
}

pub fn workspace() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

pub fn cargo(arguments: &[&str]) -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    command.current_dir(workspace()).args(arguments);
    // `cargo run` describes xtask in these. Build scripts that watch them would run again
    // whenever the user alternates between a task and plain cargo.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(&name);
        }
    }
    command
}

/// Builds the daemon and the `lab` crate's `binary`, then becomes that binary, as root. Ctrl-C and
/// the exit status are then its own.
pub fn run_in_lab(binary: &str, profile: Profile, arguments: &[OsString]) -> Result<()> {
    cargo(&["build", "--locked", "--profile", profile.name()])
        .args(["--package", "resolver-user", "--bin", "xdpdns"])
        .args(["--package", "lab", "--bin", binary])
        .run()?;
    let error = as_root(profile.path_of(binary)?, &[])?
        .arg("--daemon")
        .arg(profile.path_of("xdpdns")?)
        .args(arguments)
        .exec();
    Err(error).with_context(|| format!("cannot run {binary}"))
}
