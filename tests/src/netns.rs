//! Network namespaces without a name: a descriptor holds each, so none outlives its run.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::{panic, thread};

use anyhow::{Context, Result};
use aya::programs::{SchedClassifier, TcAttachType};
use nix::sched::{CloneFlags, setns, unshare};

use crate::process::Output;

/// A private network namespace with its loopback up. Clones refer to the same one.
#[derive(Debug, Clone)]
pub struct Netns(Arc<File>);

impl Netns {
    pub fn new() -> Result<Self> {
        let netns = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context(
                "cannot create a network namespace: this needs root; use `cargo xtask test`",
            )?;
            // Duplicate address detection would hold back every IPv6 address for a second.
            fs::write("/proc/sys/net/ipv6/conf/default/accept_dad", "0")
                .context("cannot configure IPv6: is it enabled in this kernel?")?;
            Ok(Self(Arc::new(File::open("/proc/thread-self/ns/net")?)))
        })?;
        netns.ip("link set lo up")?;
        Ok(netns)
    }

    /// Runs `work` on a thread inside the namespace. Sockets and threads it makes stay inside.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&*self.0, CloneFlags::CLONE_NEWNET).context("cannot enter a namespace")?;
            work()
        })
    }

    /// For `nsenter --net=PATH` and `ip link set … netns PATH`. Valid while `self` lives.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()).into()
    }

    /// A command that will run inside the namespace.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", self.path().display()));
        command.arg("--").arg(program);
        command
    }

    /// Runs `program` with arguments split at white space, and returns what it printed.
    pub fn exec(&self, program: &str, arguments: &str) -> Result<String> {
        Output::of(self.command(program).args(arguments.split_whitespace()))?.success()
    }

    pub fn ip(&self, arguments: &str) -> Result<String> {
        self.exec("ip", arguments)
    }

    /// Sets a `net.*` key, such as `net.ipv4.ip_forward`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        anyhow::ensure!(key.starts_with("net."), "{key} is not private to a network");
        let path = format!("/proc/sys/{}", key.replace('.', "/"));
        self.run(|| fs::write(&path, value).with_context(|| format!("cannot set {key}")))
    }

    /// How many programs are on the tcx ingress hook of `interface`.
    pub fn tc_programs(&self, interface: &str) -> Result<usize> {
        let query = || SchedClassifier::query_tcx(interface, TcAttachType::Ingress);
        self.run(|| Ok(query()?.1.len()))
    }

    /// Whether an XDP program is attached to `interface`.
    pub fn has_xdp(&self, interface: &str) -> Result<bool> {
        let link = self.ip(&format!("link show {interface}"))?;
        Ok(link.contains("prog/xdp"))
    }
}

pub(crate) fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|e| panic::resume_unwind(e))
}
