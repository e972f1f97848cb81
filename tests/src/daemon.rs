//! The real `xdpdns` binary, run inside a namespace.

use std::fmt::Display;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::{Metrics, Netns, Output, PATIENCE, Process, wait_until};

pub(crate) const BINARY_VARIABLE: &str = "XDPDNS_BIN";
const CONFIG_FILE: &str = "xdpdns.toml";

/// The binary under test.
pub fn binary() -> Result<PathBuf> {
    let path = env::var_os(BINARY_VARIABLE).with_context(|| {
        format!("{BINARY_VARIABLE} does not name the xdpdns binary; use `cargo xtask test`")
    })?;
    Ok(path.into())
}

/// The arguments of `xdpdns run`.
#[derive(Debug, Clone)]
pub struct Launch {
    netns: Netns,
    binary: Option<PathBuf>,
    wrapper: Vec<String>,
    arguments: Vec<String>,
    config: Option<String>,
    control: Option<PathBuf>,
}

impl Launch {
    /// Runs this binary in place of [`binary`].
    pub fn binary(mut self, path: impl Into<PathBuf>) -> Self {
        self.binary = Some(path.into());
        self
    }

    /// Runs it through a command that ends in `exec`, such as `taskset -c 1`.
    pub fn through(mut self, wrapper: &str) -> Self {
        self.wrapper = wrapper.split_whitespace().map(str::to_owned).collect();
        self
    }

    pub fn flag(mut self, flag: &str, value: impl Display) -> Self {
        self.arguments.extend([flag.to_owned(), value.to_string()]);
        self
    }

    pub fn interface(self, name: &str) -> Self {
        self.flag("--interface", name)
    }

    pub fn listen(self, address: impl Display) -> Self {
        self.flag("--listen", address)
    }

    pub fn set(self, key: &str, value: impl Display) -> Self {
        self.flag("--set", format!("{key}={value}"))
    }

    /// Gives it a configuration file with this text.
    pub fn config(mut self, text: &str) -> Self {
        self.config = Some(text.to_owned());
        self
    }

    /// Puts its control socket here, and not in a folder of its own.
    pub fn control(mut self, path: impl Into<PathBuf>) -> Self {
        self.control = Some(path.into());
        self
    }

    /// Starts the daemon and waits until it is ready.
    pub fn start(self) -> Result<Daemon> {
        let mut daemon = self.spawn()?;
        wait_until("xdpdns to be ready", || {
            daemon.process.ensure_running()?;
            Ok(matches!(daemon.get("/ready"), Ok((200, _))))
        })?;
        Ok(daemon)
    }

    /// Starts the daemon and waits until it has started, whether or not it is ready.
    pub fn start_unready(self) -> Result<Daemon> {
        let mut daemon = self.spawn()?;
        wait_until("xdpdns to start", || {
            daemon.process.ensure_running()?;
            Ok(daemon.process.log().contains("ready; forwarding"))
        })?;
        Ok(daemon)
    }

    /// Expects it to give up with exit code 1, and returns what it said.
    pub fn failure(self) -> Result<String> {
        let mut daemon = self.spawn()?;
        let (status, log) = (daemon.process.wait()?, daemon.process.log());
        ensure!(status.code() == Some(1), "xdpdns: {status}\n{log}");
        Ok(log)
    }

    fn spawn(self) -> Result<Daemon> {
        // Daemons that share a namespace must not share a metrics port.
        static STARTED: AtomicU16 = AtomicU16::new(0);
        let port = 9153 + STARTED.fetch_add(1, Ordering::Relaxed);
        let metrics = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let binary = self.binary.map_or_else(binary, Ok)?;
        let folder = TempDir::new()?;
        let control = self
            .control
            .unwrap_or_else(|| folder.path().join("control.sock"));

        let mut command = self.netns.command("env");
        command.args(self.wrapper).arg(&binary).arg("run");
        command.arg("--control").arg(&control);
        command.args(["--set", &format!("metrics.listen={metrics}")]);
        command.args(self.arguments);
        if let Some(text) = self.config {
            let file = folder.path().join(CONFIG_FILE);
            fs::write(&file, text)?;
            command.arg("--config").arg(file);
        }
        Ok(Daemon {
            process: Process::spawn("xdpdns", command)?,
            netns: self.netns,
            binary,
            metrics,
            control,
            folder,
        })
    }
}

/// A running daemon, killed on drop.
#[derive(Debug)]
pub struct Daemon {
    pub process: Process,
    netns: Netns,
    binary: PathBuf,
    metrics: SocketAddr,
    control: PathBuf,
    folder: TempDir,
}

impl Daemon {
    /// The upstream is not optional, since without one the daemon would take the machine's own.
    pub fn launch(netns: &Netns, upstream: impl Display) -> Launch {
        Launch {
            netns: netns.clone(),
            binary: None,
            wrapper: Vec::new(),
            arguments: vec!["--upstream".to_owned(), upstream.to_string()],
            config: None,
            control: None,
        }
    }

    /// For a test that changes the servers. `config` names them, or the daemon runs
    /// [through](Launch::through) a mount namespace with a resolv.conf of the test's own.
    pub fn launch_with_servers_in(netns: &Netns, config: &str) -> Launch {
        Launch {
            arguments: Vec::new(),
            ..Self::launch(netns, "")
        }
        .config(config)
    }

    pub fn control_socket(&self) -> &Path {
        &self.control
    }

    /// Where the text from [`Launch::config`] is.
    pub fn config_file(&self) -> PathBuf {
        self.folder.path().join(CONFIG_FILE)
    }

    /// Runs a command such as `"cache flush --all"` against this daemon.
    pub fn cli(&self, arguments: &str) -> Result<Output> {
        let mut command = Command::new(&self.binary);
        command.arg("--control").arg(&self.control);
        Output::of(command.args(arguments.split_whitespace()))
    }

    /// What a command such as `"status"` prints with `--json`.
    pub fn json(&self, arguments: &str) -> Result<serde_json::Value> {
        Ok(serde_json::from_str(
            &self.cli(&format!("--json {arguments}"))?.success()?,
        )?)
    }

    /// The status and body of a page of the metrics listener.
    pub fn get(&self, path: &str) -> Result<(u16, String)> {
        let mut stream = self.netns.run(|| Ok(TcpStream::connect(self.metrics)?))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes())?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        let (head, body) = response.split_once("\r\n\r\n").context("no HTTP header")?;
        let status = head.split(' ').nth(1).context("no HTTP status")?;
        Ok((status.parse()?, body.to_owned()))
    }

    pub fn metrics(&self) -> Result<Metrics> {
        let (status, body) = self.get("/metrics")?;
        ensure!(status == 200, "/metrics gave status {status}");
        body.parse()
    }

    /// The warnings in `status`, if the metric counts any under `topic`.
    fn warnings_if_counted(&self, topic: &str) -> Result<Option<String>> {
        let count = self.metrics()?.sum("xdpdns_warnings", &[("topic", topic)]);
        let warnings = self.json("status")?["warnings"].take();
        let warnings: Vec<String> = serde_json::from_value(warnings)?;
        Ok((count > 0).then(|| warnings.join("\n")))
    }

    /// Waits until `status` warns in these words, and the metric counts a warning under `topic`.
    pub fn expect_warning(&self, topic: &str, words: &str) -> Result<()> {
        wait_until(&format!("the warning {words:?}"), || {
            Ok((self.warnings_if_counted(topic)?).is_some_and(|text| text.contains(words)))
        })
    }

    pub fn expect_no_warning(&self, topic: &str) -> Result<()> {
        wait_until(&format!("no warning about {topic}"), || {
            Ok(self.warnings_if_counted(topic)?.is_none())
        })
    }

    /// Waits until the log has these words. Lines are written a moment after what they tell of.
    pub fn expect_logged(&self, words: &str) -> Result<()> {
        wait_until(&format!("{words:?} in the log"), || {
            Ok(self.process.log().contains(words))
        })
    }

    /// Waits until `count` queries have ended this way, and fails if more have. A reply can reach
    /// its client before its query is counted.
    pub fn expect_queries(&self, path: &str, outcome: &str, count: u64) -> Result<()> {
        let what = format!("{count} queries with path {path} and outcome {outcome}");
        let read = || Ok(self.metrics()?.queries(path, outcome));
        let waited = wait_until(&what, || read().map(|counted| counted >= count));
        ensure!(
            waited.is_ok() && read()? == count,
            "expected {what}:\n{}",
            self.get("/metrics")?.1
        );
        Ok(())
    }
}
