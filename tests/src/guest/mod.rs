//! Debian's kernels in QEMU. A guest's only links are taps in a namespace of its own.
//!
//! The CPU is emulated, so a guest shows behaviour and never speed.

mod card;
mod initramfs;
pub(crate) mod kernel;

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

pub use self::card::Card;
pub use self::kernel::Kernel;
use crate::{Netns, Process, wait_for};

/// How long a guest may be silent. Only a failing test waits it out.
const SILENCE_LIMIT: Duration = Duration::from_mins(5);
/// The bridge that joins a guest's taps. It has 10.53.0.2 and fd53::2.
pub const BRIDGE: &str = "outside";

/// A guest that has yet to boot.
#[derive(Debug, Clone)]
pub struct Machine {
    kernel: Kernel,
    cards: Vec<Card>,
    programs: Vec<PathBuf>,
    files: Vec<PathBuf>,
    has_systemd: bool,
}

impl Machine {
    /// Cards of one driver are named in this order, from `eth0`.
    pub fn new(kernel: Kernel, cards: &[Card]) -> Self {
        Self {
            kernel,
            cards: cards.to_vec(),
            programs: Vec::new(),
            files: Vec::new(),
            has_systemd: false,
        }
    }

    /// Puts a program of this machine in `/tools`, beside `xdpdns`.
    pub fn program(mut self, path: PathBuf) -> Self {
        self.programs.push(path);
        self
    }

    /// Puts a file in `/payload`.
    pub fn file(mut self, path: PathBuf) -> Self {
        self.files.push(path);
        self
    }

    /// Boots a Debian 12 that has systemd and no xdpdns. Its disk lasts until the guest is dropped.
    pub fn with_systemd(mut self) -> Self {
        self.has_systemd = true;
        self
    }

    pub fn boot(self) -> Result<Guest> {
        let (folder, netns) = (TempDir::new()?, Netns::new()?);
        let image = initramfs::build(folder.path(), self.kernel, &self.programs, &self.files)?;
        let (mut qemu, console) = self.kernel.emulator(&netns)?;
        let socket = folder.path().join("shell");
        // With a thread for each CPU, QEMU 7.2 can crash a guest as it boots.
        let fixed = "-accel tcg,thread=single -smp 2 -m 1024 -nodefaults -display none \
                     -serial stdio -device virtio-serial-pci -device virtconsole,chardev=shell \
                     -device virtio-rng-pci";
        qemu.args(fixed.split_whitespace());
        qemu.arg("-chardev");
        qemu.arg(format!(
            "socket,id=shell,server=on,path={}",
            socket.display()
        ));
        qemu.arg("-kernel")
            .arg(self.kernel.folder()?.join("vmlinuz"));
        qemu.arg("-initrd").arg(image).arg("-append");
        qemu.arg(format!(
            "console={console} quiet net.ifnames=0 cryptomgr.notests no_timer_check"
        ));
        for (slot, card) in self.cards.iter().enumerate() {
            qemu.args(card.arguments(slot));
        }
        if self.has_systemd {
            let disk = kernel::prepared("debian-12")?.join("disk");
            qemu.arg("-drive");
            qemu.arg(format!(
                "file={},format=raw,if=virtio,snapshot=on",
                disk.display()
            ));
        }
        let mut qemu = Process::spawn("the guest", qemu)?;
        let shell = wait_for("QEMU to start", || {
            qemu.ensure_running()?;
            Ok(UnixStream::connect(&socket).ok())
        })?;
        shell.set_read_timeout(Some(SILENCE_LIMIT))?;
        let guest = Guest {
            netns,
            shell,
            _qemu: qemu,
            _folder: folder,
        };
        guest.read_output().context("the guest did not boot")?;
        guest.join_taps(&self.cards)?;
        Ok(guest)
    }
}

/// A running guest, killed on drop.
#[derive(Debug)]
pub struct Guest {
    /// Where its taps are.
    pub netns: Netns,
    shell: UnixStream,
    _qemu: Process,
    _folder: TempDir,
}

impl Guest {
    fn join_taps(&self, cards: &[Card]) -> Result<()> {
        let ip = |arguments: String| self.netns.ip(&arguments).map(drop);
        ip(format!("link add {BRIDGE} up type bridge mcast_snooping 0"))?;
        ip(format!("link set {BRIDGE} address 02:00:00:53:00:02"))?;
        ip(format!("address add 10.53.0.2/24 dev {BRIDGE}"))?;
        ip(format!("address add fd53::2/64 nodad dev {BRIDGE}"))?;
        (cards.iter().enumerate())
            .filter_map(|(slot, card)| card.tap(slot))
            .try_for_each(|tap| ip(format!("link set {tap} up master {BRIDGE}")))
    }

    /// Runs one line in the guest's shell. Returns whether it succeeded, and what it printed.
    pub fn try_sh(&self, line: &str) -> Result<(bool, String)> {
        writeln!(&self.shell, "{}", line.replace('\n', " "))?;
        self.read_output().with_context(|| format!("in `{line}`"))
    }

    /// What a line printed, if it succeeded.
    pub fn sh(&self, line: &str) -> Result<String> {
        let (succeeded, output) = self.try_sh(line)?;
        ensure!(succeeded, "`{line}` failed in the guest:\n{output}");
        Ok(output)
    }

    /// Returns when the shell is back.
    pub fn reboot(&self) -> Result<()> {
        writeln!(&self.shell, "exec systemctl reboot")?;
        self.read_output().map(drop)
    }

    fn read_output(&self) -> Result<(bool, String)> {
        // The guest says nothing after the status, so the buffer is empty when it is dropped.
        let mut output = String::new();
        for line in BufReader::new(&self.shell).split(b'\n') {
            let line = line.with_context(|| format!("the guest fell silent after:\n{output}"))?;
            let line = String::from_utf8_lossy(&line);
            if let Some(status) = line.strip_prefix("@@ ") {
                return Ok((status.trim() == "0", output.trim_end().to_owned()));
            }
            output.extend([&*line, "\n"]);
        }
        anyhow::bail!("QEMU ended after:\n{output}")
    }
}
