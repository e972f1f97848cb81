//! Moves a veth's receive work to the server's core.
//!
//! Left alone, a veth receives in a softirq on the core that sent, and an XDP server would run on
//! the load generator's core for free.

use std::collections::HashSet;
use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use lab::{End, Link};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::Pid;

use crate::cores::Core;

/// The kernel thread that receives for the server's end.
pub struct NapiThread(Pid);

impl NapiThread {
    /// Call it once any XDP program is attached, since attaching can replace the NAPI instance.
    pub fn start(link: &Link, core: Core) -> Result<Self> {
        // Without an XDP program a veth uses NAPI only with GRO, and only for a peer without TSO.
        link.server.offload("gro on")?;
        link.client.offload("tso off")?;

        let others = threads_of(&link.server)?;
        make_threaded(&link.server).context("cannot switch on threaded NAPI (Linux 5.13)")?;
        let ours: Vec<_> = (&threads_of(&link.server)? - &others).into_iter().collect();
        let [thread] = ours[..] else {
            bail!(
                "found {} new NAPI threads, not one: does a PID namespace hide kernel threads?",
                ours.len()
            );
        };
        core.pin(thread)?;
        Ok(Self(thread))
    }

    /// Has it interrupt the server, as the softirq that it stands for does. Under a flood of UDP
    /// that would starve a socket server, which the kernel too prevents, so this is only for TCP.
    pub fn preempt_server(&self) -> Result<()> {
        let mut chrt = std::process::Command::new("chrt");
        let status = chrt
            .args(["--fifo", "--pid", "1", &self.0.to_string()])
            .status();
        anyhow::ensure!(
            status.context("cannot run chrt")?.success(),
            "cannot raise the NAPI thread's priority"
        );
        Ok(())
    }

    pub fn cpu_time(&self) -> Result<Duration> {
        let path = format!("/proc/{}/schedstat", self.0);
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
        let nanoseconds = text.split(' ').next().unwrap_or_default().parse()?;
        Ok(Duration::from_nanos(nanoseconds))
    }
}

/// sysfs shows the interfaces of whoever mounted it, so the thread mounts one of its own.
fn make_threaded(end: &End) -> Result<()> {
    const NONE: Option<&str> = None;
    end.netns.run(|| {
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)?;
        mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NONE)?;
        let switch = format!("/sys/class/net/{}/threaded", end.interface);
        Ok(fs::write(switch, "1")?)
    })
}

/// NAPI threads of all interfaces of this name, in any namespace.
fn threads_of(end: &End) -> Result<HashSet<Pid>> {
    let prefix = format!("napi/{}-", end.interface);
    let processes = fs::read_dir("/proc")?.flatten();
    let threads = processes.filter_map(|entry| {
        let id = entry.file_name().to_str()?.parse().ok()?;
        let name = fs::read_to_string(entry.path().join("comm")).ok()?;
        name.starts_with(&prefix).then_some(Pid::from_raw(id))
    });
    Ok(threads.collect())
}
