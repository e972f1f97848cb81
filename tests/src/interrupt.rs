//! Ctrl-C as an error, so that a long run unwinds and leaves no file behind.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

static ARRIVED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From now on the signals that would end the process only make [`check`] fail.
pub fn catch() -> Result<()> {
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, ARRIVED.clone())?;
    }
    Ok(())
}

pub fn check() -> Result<()> {
    ensure!(!ARRIVED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}
