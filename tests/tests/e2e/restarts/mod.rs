//! Daemons that end and begin, and a host that changes under them.

mod adoption;
mod attachment;
mod hooks;
mod interfaces;
mod logs;
mod multipath;
mod patterns;
mod privileges;
mod snapshots;

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use anyhow::{Context, Result};
use lab::{Daemon, Launch, Link, Mount, Signal, wait_until};

use crate::site::{Script, Site, native};

const PIN_DIR: &str = "xdpdns";
/// The user `nobody`, and its group.
const NOBODY: u32 = 65534;

/// A site whose daemon can be started again, with a file system that only its daemons see.
struct Service {
    site: Site,
    launch: Launch,
    mount: Mount,
}

impl Service {
    fn new(
        mount: Mount,
        script: impl Script,
        shape: impl FnOnce(Launch, &Link, &Mount) -> Launch,
    ) -> Result<Self> {
        let mut kept = None;
        let site = Site::new(script, |launch, link| {
            let launch = shape(launch.through(&mount.wrapper()), link, &mount);
            kept.insert(launch).clone()
        })?;
        let launch = kept.context("no launch")?;
        Ok(Self {
            site,
            launch,
            mount,
        })
    }

    /// With `xdp.keep-attached`.
    fn pinned(script: impl Script) -> Result<Self> {
        Self::new(Mount::bpf()?, script, keeping)
    }

    fn stop(&mut self, signal: Signal) -> Result<()> {
        stop(&mut self.site.daemon, signal)
    }

    fn start(&mut self) -> Result<()> {
        self.start_with(|launch| launch)
    }

    fn start_with(&mut self, change: impl FnOnce(Launch) -> Launch) -> Result<()> {
        self.site.daemon = change(self.launch.clone()).start()?;
        Ok(())
    }

    fn is_attached(&self) -> Result<bool> {
        self.site.link.server.netns.has_xdp("server0")
    }

    fn has_pins(&self) -> bool {
        fs::read_dir(self.mount.outside(PIN_DIR)).is_ok_and(|mut pins| pins.next().is_some())
    }

    fn expect_log(&self, words: &str) -> Result<()> {
        self.site.daemon.expect_logged(words)
    }
}

fn keeping(launch: Launch, link: &Link, pins: &Mount) -> Launch {
    native(launch, link)
        .set("xdp.keep-attached", true)
        .set("xdp.pin-dir", pins.inside(PIN_DIR))
}

fn stop(daemon: &mut Daemon, signal: Signal) -> Result<()> {
    daemon.process.signal(signal)?;
    let status = daemon.process.wait()?;
    assert_eq!(status.success(), signal != Signal::SIGKILL, "{status}");
    Ok(())
}

fn expect_readiness(daemon: &Daemon, status: u16) -> Result<()> {
    wait_until(&format!("/ready to give {status}"), || {
        Ok(daemon.get("/ready")?.0 == status)
    })
}

/// Calls `ask` over and over, with a rising number, while `work` runs. `work` gets a way to wait
/// for a hundred more calls. Returns how many there were.
pub fn under_load(
    ask: impl Fn(usize) -> Result<()> + Sync,
    work: impl FnOnce(&dyn Fn() -> Result<()>) -> Result<()>,
) -> Result<usize> {
    /// Also ends the load if `work` panics.
    struct Finish<'a>(&'a AtomicBool);
    impl Drop for Finish<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (calls, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        let load = scope.spawn(|| {
            while !is_over.load(Relaxed) {
                ask(calls.load(Relaxed))?;
                calls.fetch_add(1, Relaxed);
                // Leaves the cores to the daemon that is starting.
                thread::sleep(std::time::Duration::from_micros(200));
            }
            anyhow::Ok(())
        });
        let finish = Finish(&is_over);
        let worked = work(&|| {
            let goal = calls.load(Relaxed) + 100;
            wait_until("more queries", || {
                Ok(load.is_finished() || calls.load(Relaxed) >= goal)
            })
        });
        drop(finish);
        load.join().expect("every reply is right").and(worked)
    })?;
    Ok(calls.into_inner())
}
