//! Child processes that cannot outlive the run that started them.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::sync::mpsc::{Sender, channel};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::daemon::BINARY_VARIABLE;
use crate::{wait_for, wait_until};

/// What a finished command left.
#[derive(Debug)]
pub struct Output {
    command: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Runs `command` to its end.
    pub fn of(command: &mut Command) -> Result<Self> {
        die_with_thread(command);
        let output = command
            .output()
            .with_context(|| format!("cannot run {command:?}; try `cargo xtask setup`"))?;
        Ok(Self {
            command: format!("{command:?}"),
            status: output.status,
            stdout: String::from_utf8_lossy(&output.stdout).into(),
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        })
    }

    /// The standard output, if the command succeeded.
    pub fn success(self) -> Result<String> {
        let Self {
            command,
            status,
            stdout,
            stderr,
        } = self;
        ensure!(status.success(), "{command}: {status}\n{stdout}{stderr}");
        Ok(stdout)
    }
}

/// A running child, killed on drop.
#[derive(Debug)]
pub struct Process {
    name: String,
    child: Child,
    log: NamedTempFile,
}

impl Process {
    /// Starts `command` with both of its outputs going to the log.
    pub fn spawn(name: &str, mut command: Command) -> Result<Self> {
        let log = NamedTempFile::new()?;
        command.stdin(Stdio::null());
        command.stdout(log.as_file().try_clone()?);
        command.stderr(log.as_file().try_clone()?);
        die_with_thread(&mut command);
        let (done, result) = channel();
        PARENT.send((command, done))?;
        let child = result
            .recv()?
            .with_context(|| format!("cannot start {name}"))?;
        let name = name.to_owned();
        Ok(Self { name, child, log })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// All that it has printed so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap_or_default()).into()
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.ensure_running()?;
        Ok(kill(Pid::from_raw(self.id().try_into()?), signal)?)
    }

    /// Sends SIGSTOP, and returns once every thread has stopped.
    pub fn freeze(&mut self) -> Result<()> {
        self.signal(Signal::SIGSTOP)?;
        wait_until("the process to stop", || {
            let mut threads = fs::read_dir(format!("/proc/{}/task", self.id()))?.flatten();
            Ok(threads.all(|thread| {
                fs::read_to_string(thread.path().join("status"))
                    .is_ok_and(|status| status.contains("T (stopped)"))
            }))
        })
    }

    /// Fails with the log if the process has ended.
    pub fn ensure_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => anyhow::bail!("{} ended with {status}:\n{}", self.name, self.log()),
            None => Ok(()),
        }
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        let what = format!("{} to end", self.name);
        wait_for(&what, || Ok(self.child.try_wait()?))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        // A test that returns an error is not panicking, so in a test run print always: the harness
        // shows the output of failed tests only.
        if thread::panicking() || std::env::var_os(BINARY_VARIABLE).is_some() {
            eprintln!("--- log of {} ---\n{}", self.name, self.log());
        }
    }
}

type Request = (Command, Sender<io::Result<Child>>);

/// The parent-death signal comes when the parent *thread* ends, so one lasting thread starts
/// every [`Process`].
static PARENT: LazyLock<Sender<Request>> = LazyLock::new(|| {
    let (requests, inbox) = channel::<Request>();
    thread::spawn(move || {
        for (mut command, done) in inbox {
            let _ = done.send(command.spawn());
        }
    });
    requests
});

#[expect(
    unsafe_code,
    reason = "only the child can ask for a parent-death signal"
)]
fn die_with_thread(command: &mut Command) {
    // SAFETY: the closure makes one system call and neither allocates nor locks.
    unsafe { command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGKILL)?)) };
}
