//! Debian's kernels, as `cargo xtask setup` leaves them for guests.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::Netns;

const FOLDER_VARIABLE: &str = "XDPDNS_GUESTS";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kernel {
    V6_1,
    V6_1Rt,
    V6_12,
    V6_12Rt,
    /// Runs the cross-built binary, and has no tools but BusyBox.
    V6_1Arm64,
}

impl Kernel {
    /// A tree with `vmlinuz` and `lib/modules`.
    pub(super) fn folder(self) -> Result<PathBuf> {
        prepared(match self {
            Self::V6_1 => "6.1-amd64",
            Self::V6_1Rt => "6.1-rt-amd64",
            Self::V6_12 => "6.12-amd64",
            Self::V6_12Rt => "6.12-rt-amd64",
            Self::V6_1Arm64 => "6.1-arm64",
        })
    }

    /// The emulator with its machine, and the kernel's name for the serial port.
    pub(super) fn emulator(self, netns: &Netns) -> Result<(Command, &'static str)> {
        let (part, program, machine, console) = match self {
            Self::V6_1Arm64 => ("qemu-arm64", "aarch64", ["virt", "cortex-a72"], "ttyAMA0"),
            _ => ("qemu-amd64", "x86_64", ["pc", "max"], "ttyS0"),
        };
        let usr = prepared(part)?.join("usr");
        let mut qemu = netns.command(usr.join(format!("bin/qemu-system-{program}")));
        qemu.env("QEMU_MODULE_DIR", usr.join("lib/x86_64-linux-gnu/qemu"));
        qemu.args(["-M", machine[0], "-cpu", machine[1]]);
        for firmware in ["share/qemu", "share/seabios"] {
            qemu.arg("-L").arg(usr.join(firmware));
        }
        Ok((qemu, console))
    }
}

/// Something that set-up has downloaded or built for guests.
pub(crate) fn prepared(name: &str) -> Result<PathBuf> {
    const ADVICE: &str = "use `cargo xtask test` or `cargo xtask guests`, on x86-64";
    let folder = env::var_os(FOLDER_VARIABLE)
        .with_context(|| format!("{FOLDER_VARIABLE} does not name the guests' folder; {ADVICE}"))?;
    let path = PathBuf::from(folder).join(name);
    ensure!(path.exists(), "{} is missing; {ADVICE}", path.display());
    Ok(path)
}
