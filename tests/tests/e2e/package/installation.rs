//! The package in a scratch root, and its daemon started much as the unit would start it.

use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use lab::{Launch, Process, wait_until};
use tempfile::TempDir;

use super::{printed, unit};

pub struct Installation {
    root: TempDir,
    pub deb: PathBuf,
    pub tarball: PathBuf,
}

/// The .deb, the tarball and the image, in a new folder.
pub fn make_packages() -> Result<(TempDir, [PathBuf; 3])> {
    let (folder, binary) = (TempDir::new()?, lab::binary()?);
    let mut package = Command::new(binary.with_file_name("xtask"));
    package.args(["package", "--fast", "--binary"]).arg(binary);
    let made = printed(package.arg("--out").arg(folder.path()))?;
    let made = Vec::from_iter(made.lines().map(PathBuf::from)).try_into();
    Ok((folder, made.ok().context("not three packages")?))
}

impl Installation {
    pub fn new() -> Result<Self> {
        let (root, [deb, tarball, _]) = make_packages()?;
        let installed = Self {
            root,
            deb: deb.clone(),
            tarball,
        };
        for folder in ["var/lib/dpkg", "run"] {
            fs::create_dir_all(installed.path(folder))?;
        }
        installed.dpkg("--install", deb)?;
        Ok(installed)
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.root.path().join(path)
    }

    /// The root has no other package, and no shell for the scripts.
    pub fn dpkg(&self, action: &str, package: impl AsRef<OsStr>) -> Result<()> {
        let mut dpkg = Command::new("dpkg");
        dpkg.arg("--root").arg(self.root.path());
        dpkg.arg("--log").arg(self.path("dpkg.log"));
        // A slim system is told to leave out manuals.
        dpkg.args([
            "--path-include=*",
            "--force-depends",
            "--force-script-chrootless",
        ]);
        printed(dpkg.arg(action).arg(package)).map(drop)
    }

    /// A process that holds a private mount namespace. In it the installed folders are in their
    /// places, read-only but for the unit's exceptions, and `/sys/fs/bpf` is as systemd mounts it.
    pub fn mount(&self) -> Result<Process> {
        let writable = unit::words("ReadWritePaths").map(|path| path.trim_start_matches('-'));
        let script = format!(
            "for folder in /etc /var/lib /run; do mount -n --bind .$folder $folder; done
             mount -n -t bpf -o mode=0700 bpf /sys/fs/bpf
             for folder in {}; do mount -n --bind $folder $folder; done
             for folder in /etc /var/lib /sys; do mount -n -o remount,bind,ro $folder; done
             echo mounted; exec sleep infinity",
            Vec::from_iter(writable).join(" ")
        );
        let mut unshare = Command::new("unshare");
        unshare.args(["--mount", "--propagation=private", "sh", "-ec", &script]);
        unshare.current_dir(&self.root);
        let mut holder = Process::spawn("the mount namespace", unshare)?;
        wait_until("the mounts", || {
            holder.ensure_running()?;
            Ok(holder.log().ends_with("mounted\n"))
        })?;
        let environment = "NOTIFY_SOCKET=/run/notify WATCHDOG_USEC=600000 WATCHDOG_PID=$$";
        let umask = String::from_iter(unit::words("UMask"));
        fs::write(
            self.path("start"),
            format!("umask {umask}; {environment} exec \"$@\""),
        )?;
        Ok(holder)
    }

    /// With the unit's flags and capabilities, and its system calls added to the file `trace`.
    pub fn as_service(&self, mounts: &Process, launch: Launch) -> Launch {
        let capabilities = unit::words("CapabilityBoundingSet");
        let capabilities = String::from_iter(capabilities.map(|name| name.replace("CAP_", ",+")));
        let wrapper = format!(
            "nsenter --mount=/proc/{}/ns/mnt sh {} strace -DfqA -e verbose=none -o {} \
             setpriv --no-new-privs --bounding-set=-all{}",
            mounts.id(),
            self.path("start").display(),
            self.path("trace").display(),
            capabilities.to_lowercase(),
        );
        let start = Vec::from_iter(unit::words("ExecStart"));
        assert_eq!(start[1], "run");
        let launch = launch.through(&wrapper).binary(self.path(&start[0][1..]));
        start[2..]
            .chunks(2)
            .fold(launch, |launch, pair| launch.flag(pair[0], pair[1]))
    }
}
