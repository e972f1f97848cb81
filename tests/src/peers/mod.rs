//! Other DNS servers, each set up as a fast one-threaded cache in front of one upstream.

mod bind;
mod dnsdist;
mod dnsmasq;
mod knot;
pub mod nginx;
pub mod resolved;
mod unbound;

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::{Client, Netns, Output, Process, Query, wait_until};

pub use bind::BIND;
pub use dnsdist::{DNSDIST, DNSDIST_FAILOVER};
pub use dnsmasq::DNSMASQ;
pub use knot::KNOT;
pub use unbound::{UNBOUND, UNBOUND_FAILOVER};

/// Room for a burst, as each peer's tuning guide advises. The kernel's `net.core.rmem_max` may
/// allow less.
const SOCKET_BUFFER_BYTES: u32 = 4 << 20;

/// If set, every peer is the one in this root's `usr`, and not the machine's own.
pub static ROOT: OnceLock<PathBuf> = OnceLock::new();

/// Adds `program` to a `command` that runs its arguments, such as `env`.
fn add_program<'a>(command: &'a mut Command, program: &str) -> &'a mut Command {
    if let Some(root) = ROOT.get() {
        let script = r#"mount --bind "$0/usr" /usr && exec "$@""#;
        command
            .args(["unshare", "--mount", "sh", "-c", script])
            .arg(root);
    }
    command.arg(program)
}

/// What a peer's configuration is made from.
#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub listen: SocketAddr,
    pub upstream: SocketAddr,
}

/// How to run one kind of server.
#[derive(Debug)]
pub struct Peer {
    pub name: &'static str,
    program: &'static str,
    version_flag: &'static str,
    /// Keep it in the foreground. The path of the configuration follows them.
    arguments: &'static [&'static str],
    /// The text of the configuration, for a server that keeps its files in the given folder,
    /// with the given extra options.
    configuration: fn(&Settings, &Path, &str) -> String,
    /// The extra options to listen on this IPv6 address too.
    pub also_listen: fn(SocketAddr) -> String,
    /// The extra options for a cache that holds this many small answers, up to a million.
    pub room_for: fn(usize) -> String,
}

/// How to give a peer a second upstream to fail over to.
#[derive(Debug)]
pub struct Failover {
    pub peer: &'static Peer,
    /// The text that follows the peer's configuration.
    appendix: fn(SocketAddr) -> String,
}

impl Failover {
    /// As [`Peer::start`].
    pub fn start(
        &self,
        netns: &Netns,
        wrapper: &str,
        settings: &Settings,
        second: SocketAddr,
    ) -> Result<RunningPeer> {
        self.peer.launch(netns, wrapper, settings.listen, |folder| {
            (self.peer.configuration)(settings, folder, "") + &(self.appendix)(second)
        })
    }
}

/// A running peer, killed on drop.
#[derive(Debug)]
pub struct RunningPeer {
    pub process: Process,
    _folder: TempDir,
}

impl Peer {
    pub fn version(&self) -> Result<String> {
        let text =
            Output::of(add_program(&mut Command::new("env"), self.program).arg(self.version_flag))?
                .success()?;
        text.split_whitespace()
            .find(|word| word.starts_with(|c: char| c.is_ascii_digit()))
            .and_then(|version| version.split('-').next())
            .map(str::to_owned)
            .with_context(|| format!("{} printed no version", self.program))
    }

    /// Starts it through `wrapper`, such as `taskset -c 1`, and waits until it replies.
    pub fn start(&self, netns: &Netns, wrapper: &str, settings: &Settings) -> Result<RunningPeer> {
        self.start_with(netns, wrapper, settings, "")
    }

    /// The same, with `extra` among its global options, such as `clients-per-query 5;` for BIND.
    pub fn start_with(
        &self,
        netns: &Netns,
        wrapper: &str,
        settings: &Settings,
        extra: &str,
    ) -> Result<RunningPeer> {
        self.launch(netns, wrapper, settings.listen, |folder| {
            (self.configuration)(settings, folder, extra)
        })
    }

    /// Starts it with a whole configuration of the caller's own, made for the given folder.
    pub fn launch(
        &self,
        netns: &Netns,
        wrapper: &str,
        listen: SocketAddr,
        configuration: impl FnOnce(&Path) -> String,
    ) -> Result<RunningPeer> {
        // Knot Resolver keeps its cache in a file, and advises a tmpfs for it.
        let folder = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new())?;
        let file = folder.path().join("peer.conf");
        fs::write(&file, configuration(folder.path()))?;
        let mut command = netns.command("env");
        add_program(command.args(wrapper.split_whitespace()), self.program);
        command.args(self.arguments).arg(file);
        command.current_dir(folder.path());
        let mut process = Process::spawn(self.name, command)?;
        await_reply(netns, listen, &mut process)?;
        Ok(RunningPeer {
            process,
            _folder: folder,
        })
    }
}

fn await_reply(netns: &Netns, listen: SocketAddr, process: &mut Process) -> Result<()> {
    let client = Client::udp(netns, listen)?;
    wait_until("the peer to reply", || {
        process.ensure_running()?;
        // Until it listens, both steps can fail with "connection refused".
        let reply = client
            .send(&Query::a("ready.example.com"))
            .and_then(|()| client.receive_within(Duration::from_millis(200)));
        Ok(matches!(reply, Ok(Some(_))))
    })
}
