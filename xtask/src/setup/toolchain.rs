//! Installs the compiler, the linker and the linters.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ebpf_toolchain::{Compiler, DEBIAN_CLIPPY, Missing};

use super::apt::Apt;
use crate::cargo::cargo;
use crate::process::{Run, is_installed};

/// Known to build with the oldest supported Rust, and to link our programs.
pub const LINKER_VERSION: &str = "0.13.0";
const DEBIAN_COMPILER: [&str; 2] = ["rustc-web", "libstd-rust-web-dev-bpf"];

/// A part of the host's Rust toolchain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Component {
    Rustfmt,
    Clippy,
}

impl Component {
    pub fn name(self) -> &'static str {
        match self {
            Self::Rustfmt => "rustfmt",
            Self::Clippy => "clippy",
        }
    }

    pub fn is_installed(self) -> bool {
        let subcommand = match self {
            Self::Rustfmt => "fmt",
            Self::Clippy => "clippy",
        };
        cargo(&[subcommand, "--version"]).printed().is_some()
    }

    pub fn install(self) -> Result<()> {
        rustup(&["component", "add", self.name()])
            .with_context(|| format!("cannot install {}", self.name()))
    }
}

fn rustup(arguments: &[&str]) -> Result<()> {
    ensure!(
        is_installed("rustup"),
        "rustup is not installed; get it from https://rustup.rs"
    );
    Command::new("rustup").args(arguments).run()
}

pub fn install_compiler(apt: &mut Apt) -> Result<()> {
    if apt.can_install(&DEBIAN_COMPILER)? {
        return apt.install(&DEBIAN_COMPILER);
    }
    eprintln!("Debian's rustc-web is not on offer, or would remove a package: using nightly Rust");
    // An installed nightly stays at its version: it only gains the component.
    let has_nightly = Compiler::Nightly.rustc().arg("-V").printed().is_some();
    if has_nightly {
        add_to_nightly("rust-src")
    } else {
        let minimal = ["--profile=minimal", "--component=rust-src"];
        rustup(&[["toolchain", "install", "nightly"].as_slice(), &minimal].concat())
    }
    .context("cannot install a Rust compiler for BPF")
}

fn add_to_nightly(component: &str) -> Result<()> {
    rustup(&["component", "add", "--toolchain=nightly", component])
}

/// The linker reads the compiler's bitcode, so it is built against the same LLVM.
pub fn install_linker(apt: &mut Apt) -> Result<()> {
    let compiler = Compiler::find().ok_or(Missing::Compiler)?;
    let description = compiler.rustc().arg("-vV").printed().unwrap_or_default();
    let llvm = llvm_major(&description).context("the compiler for BPF names no LLVM version")?;

    let on_path = Command::new("llvm-config").arg("--version").printed();
    if !on_path.is_some_and(|version| version.starts_with(&format!("{llvm}."))) {
        apt.install(&[&format!("llvm-{llvm}-dev"), &format!("libpolly-{llvm}-dev")])?;
    }
    let debian_llvm = PathBuf::from(format!("/usr/lib/llvm-{llvm}/bin"));
    let path = env::var_os("PATH").unwrap_or_default();
    let path = env::join_paths([debian_llvm].into_iter().chain(env::split_paths(&path)))?;

    eprintln!("Building bpf-linker, which takes about a minute");
    cargo(&["install", "bpf-linker", "--version", LINKER_VERSION])
        .args(["--locked", "--no-default-features", "--features"])
        .arg(format!("llvm-{llvm}"))
        .env("PATH", path)
        .run()
        .with_context(|| format!("cannot build bpf-linker; put one for LLVM {llvm} on PATH"))
}

fn llvm_major(description: &str) -> Option<u32> {
    let (_, version) = description.split_once("LLVM version: ")?;
    version.split('.').next()?.parse().ok()
}

pub fn has_bpf_clippy() -> bool {
    let mut clippy = match Compiler::find() {
        None => return false,
        Some(Compiler::Debian) => Command::new(DEBIAN_CLIPPY),
        Some(Compiler::Nightly) => {
            let mut rustup = Command::new("rustup");
            rustup.args(["run", "nightly", "cargo-clippy"]);
            rustup
        }
    };
    clippy.arg("--version").printed().is_some()
}

pub fn install_bpf_clippy(apt: &mut Apt) -> Result<()> {
    match Compiler::find().ok_or(Missing::Compiler)? {
        Compiler::Debian => apt.install(&["rust-web-clippy"]),
        Compiler::Nightly => add_to_nightly("clippy"),
    }
}

pub fn has_cargo_fuzz() -> bool {
    cargo(&["fuzz", "--version"]).printed().is_some()
}

pub fn install_cargo_fuzz() -> Result<()> {
    cargo(&["install", "cargo-fuzz", "--locked"]).run()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_llvm_version_is_read_from_the_compilers_description() {
        let description = "rustc 1.96.0\nrelease: 1.96.0\nLLVM version: 22.1.8\n";
        assert_eq!(llvm_major(description), Some(22));
        assert_eq!(llvm_major("rustc 1.96.0\n"), None);
    }
}
