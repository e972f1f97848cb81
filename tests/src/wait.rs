//! Waiting for a condition, so that no test depends on the machine's speed.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

/// How long to wait for what should happen at once. Only a failing test waits it out, so it is
/// sized for a badly overloaded machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls `probe` until it gives a value. An error from it ends the wait.
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    loop {
        if let Some(value) = probe()? {
            return Ok(value);
        }
        let waited = start.elapsed();
        if waited > PATIENCE {
            bail!("gave up after {PATIENCE:?} of waiting for {what}");
        }
        sleep((waited / 4).clamp(Duration::from_millis(2), Duration::from_millis(100)));
    }
}

/// Polls `condition` until it holds.
pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(condition()?.then_some(())))
}
