//! Which core does what, and how busy it is.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);
/// The unit of /proc/stat (proc_stat(5)).
pub const TICK: Duration = Duration::from_millis(10);
/// A core that is worked flat out reads above this share.
pub const FULL_CORE: f64 = 0.9;

#[derive(Debug, Clone, Copy)]
pub struct Core(usize);

#[derive(Debug, Clone, Copy)]
pub struct Cores {
    pub client: Core,
    pub server: Core,
}

impl Cores {
    /// The first two usable CPUs that are not threads of one core.
    pub fn choose() -> Result<Self> {
        let allowed = sched_getaffinity(THIS_THREAD)?;
        let mut cores = (0..CpuSet::count())
            .filter(|&cpu| allowed.is_set(cpu) == Ok(true))
            .map(Core);
        let client = cores.next().context("no CPU is usable")?;
        let server = cores
            .find(|core| core.siblings().is_none() || core.siblings() != client.siblings())
            .context("the benchmark needs two cores: one for the load and one for the server")?;
        Ok(Self { client, server })
    }
}

impl Core {
    fn siblings(self) -> Option<String> {
        let topology = format!("/sys/devices/system/cpu/cpu{}/topology", self.0);
        fs::read_to_string(topology + "/thread_siblings_list").ok()
    }

    pub fn pin(self, thread: Pid) -> Result<()> {
        let mut only = CpuSet::new();
        only.set(self.0)?;
        sched_setaffinity(thread, &only)
            .with_context(|| format!("cannot pin thread {thread} to CPU {}", self.0))
    }

    pub fn pin_this_thread(self) -> Result<()> {
        self.pin(THIS_THREAD)
    }

    /// A command prefix that keeps a program on this core.
    pub fn wrapper(self) -> String {
        format!("taskset -c {}", self.0)
    }

    /// Runs `work`, and returns with its result how long this core was busy meanwhile.
    ///
    /// That is the time that passed less the idle time, which a tickless kernel measures. It only
    /// samples the other states, and so can miss short softirqs.
    pub fn busy_during<T>(self, work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
        let (before, start) = (self.idle()?, Instant::now());
        let result = work()?;
        let (after, elapsed) = (self.idle()?, start.elapsed());
        Ok((result, elapsed.saturating_sub(after.saturating_sub(before))))
    }

    fn idle(self) -> Result<Duration> {
        let stat = fs::read_to_string("/proc/stat")?;
        let label = format!("cpu{} ", self.0);
        let line = stat.lines().find_map(|line| line.strip_prefix(&label));
        // proc_stat(5): user, nice, system, idle, iowait, irq, softirq, steal.
        let fields = line.unwrap_or_default().split_whitespace().take(8);
        let fields: Vec<u64> = fields.map(str::parse).collect::<Result<_, _>>()?;
        let idle = fields.get(3..5).context("/proc/stat lacks a CPU's line")?;
        Ok(TICK * idle.iter().sum::<u64>().try_into()?)
    }
}

pub fn model() -> Result<String> {
    let info = fs::read_to_string("/proc/cpuinfo")?;
    let line = info.lines().find(|line| line.starts_with("model name"));
    let model = line.and_then(|line| line.split_once(": "));
    Ok(model
        .map_or(std::env::consts::ARCH, |(_, name)| name)
        .into())
}
