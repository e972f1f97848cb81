//! File systems in a mount namespace without a name, so that none outlives its run.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use tempfile::TempDir;

use crate::netns::on_own_thread;

/// Only a command that runs through [`Self::wrapper`] sees it.
#[derive(Debug)]
pub struct Mount {
    namespace: File,
    root: File,
    point: TempDir,
}

impl Mount {
    pub fn bpf() -> Result<Self> {
        Self::new("bpf", "mode=0755")
    }

    /// A BPF file system that is also at `/sys/fs/bpf`, for a program that looks nowhere else.
    pub fn bpf_in_place() -> Result<Self> {
        let new = Self::bpf()?;
        let bind = format!(
            "{} mount --bind {} /sys/fs/bpf",
            new.wrapper(),
            new.inside("")
        );
        crate::Output::of(std::process::Command::new("env").args(bind.split(' ')))?.success()?;
        Ok(new)
    }

    pub fn tmpfs(bytes: usize) -> Result<Self> {
        Self::new("tmpfs", &format!("size={bytes}"))
    }

    fn new(kind: &str, options: &str) -> Result<Self> {
        let point = TempDir::new()?;
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNS).context("cannot create a mount namespace")?;
            // Otherwise the new mount would spread to the machine's own namespace.
            let private = MsFlags::MS_REC | MsFlags::MS_PRIVATE;
            mount(None::<&str>, "/", None::<&str>, private, None::<&str>)?;
            mount(
                Some(kind),
                point.path(),
                Some(kind),
                MsFlags::empty(),
                Some(options),
            )
            .with_context(|| format!("cannot mount a {kind} file system"))?;
            Ok(Self {
                namespace: File::open("/proc/thread-self/ns/mnt")?,
                root: File::open(point.path())?,
                point,
            })
        })
    }

    /// For [`Launch::through`](crate::Launch::through).
    pub fn wrapper(&self) -> String {
        let (process, namespace) = (std::process::id(), self.namespace.as_raw_fd());
        format!("nsenter --mount=/proc/{process}/fd/{namespace} --wd=. --")
    }

    /// The path of `name` for a command in the namespace.
    pub fn inside(&self, name: &str) -> String {
        self.point.path().join(name).display().to_string()
    }

    /// The path of `name` for this process.
    pub fn outside(&self, name: &str) -> PathBuf {
        format!("/proc/self/fd/{}/{name}", self.root.as_raw_fd()).into()
    }
}
