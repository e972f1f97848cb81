//! dnstap: a log of whole queries and responses, for a collector.
//!
//! Like the text log, it belongs to the process. Whoever handles a query appends its messages to a
//! bounded queue, and a thread of its own writes them out, so no query waits for the collector.

mod file;
mod frames;
mod message;
mod output;
#[cfg(test)]
mod tests;
mod writer;

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result};
use parking_lot::{Condvar, Mutex};
use resolver_common::time::Moment;

use self::message::Exchange;
pub use self::message::Parties;
use crate::{
    clock,
    config::{Collector, DnstapConfig},
    report::DnstapStats,
};

/// Some 30,000 messages. As many again may be with the writer.
const QUEUE_BYTES: usize = 4 << 20;
/// The writer is woken early once this much is queued.
const BATCH_BYTES: usize = 64 << 10;

/// A query that the XDP program has ended.
#[derive(Debug)]
pub struct KernelQuery<'a> {
    pub at: Moment,
    pub client: SocketAddr,
    pub server: SocketAddr,
    pub query: &'a [u8],
    /// Empty if it was dropped.
    pub reply: &'a [u8],
}

/// The XDP program's side of dnstap.
pub trait KernelTap: Send {
    /// Records one query in `every`, or none for zero.
    fn sample(&mut self, every: u32);

    /// Hands the oldest record to `take`, and returns whether there was one.
    fn next(&mut self, take: &mut dyn FnMut(KernelQuery<'_>)) -> bool;
}

struct Shared {
    /// One query in this many is logged. Zero while dnstap is off.
    every: AtomicU32,
    state: Mutex<State>,
    changed: Condvar,
    kernel: Mutex<Option<Box<dyn KernelTap>>>,
    is_connected: AtomicBool,
    sent: AtomicU64,
    lost: AtomicU64,
}

struct State {
    /// Whole frames.
    queue: Vec<u8>,
    collector: Option<Collector>,
    is_stopping: bool,
    /// Started when dnstap is first turned on.
    writer: Option<JoinHandle<()>>,
}

static SHARED: Shared = Shared {
    every: AtomicU32::new(0),
    state: Mutex::new(State {
        queue: Vec::new(),
        collector: None,
        is_stopping: false,
        writer: None,
    }),
    changed: Condvar::new(),
    kernel: Mutex::new(None),
    is_connected: AtomicBool::new(false),
    sent: AtomicU64::new(0),
    lost: AtomicU64::new(0),
};

/// Must come before [`configure`].
pub fn add_kernel(kernel: impl KernelTap + 'static) {
    *SHARED.kernel.lock() = Some(Box::new(kernel));
}

/// Starts the writer's thread, if `config` needs it. Must come before [`configure`].
pub fn prepare(config: &DnstapConfig) -> Result<()> {
    let mut state = SHARED.state.lock();
    if config.to.is_some() && state.writer.is_none() {
        let writer = thread::Builder::new()
            .name("dnstap".into())
            .spawn(writer::run);
        state.writer = Some(writer.context("cannot start the thread for dnstap")?);
    }
    Ok(())
}

/// Every query that arrives after this returns is sampled by the new settings.
pub fn configure(config: &DnstapConfig) {
    SHARED.state.lock().collector.clone_from(&config.to);
    sample(if config.to.is_some() {
        config.sample
    } else {
        0
    });
    SHARED.changed.notify_one();
}

fn sample(every: u32) {
    SHARED.every.store(every, Relaxed);
    if let Some(kernel) = &mut *SHARED.kernel.lock() {
        kernel.sample(every);
    }
}

/// Writes what is queued and ends the stream. Blocks, for a few seconds at most.
pub fn finish() {
    sample(0);
    let mut state = SHARED.state.lock();
    state.is_stopping = true;
    let writer = state.writer.take();
    drop(state);
    SHARED.changed.notify_one();
    // A panic in the writer has ended the process already.
    drop(writer.map(JoinHandle::join));
}

/// Without what the XDP program has lost.
pub fn stats() -> DnstapStats {
    DnstapStats {
        connected: SHARED.is_connected.load(Relaxed),
        sent: SHARED.sent.load(Relaxed),
        lost: SHARED.lost.load(Relaxed),
    }
}

/// A logged query, whose response is logged too.
#[derive(Debug)]
pub struct Tapped(Box<Exchange>);

/// Logs a query, if dnstap is on and samples it.
#[inline]
pub fn query(parties: Parties, message: &[u8]) -> Option<Tapped> {
    match SHARED.every.load(Relaxed) {
        0 => None,
        // At random, since every second query may be for AAAA.
        every => {
            (every == 1 || rand::random_ratio(1, every)).then(|| Tapped::begin(parties, message))
        }
    }
}

impl Tapped {
    fn begin(parties: Parties, message: &[u8]) -> Self {
        let exchange = Exchange {
            parties,
            asked: clock::utc(),
        };
        enqueue(|queue| exchange.write_query(message, queue));
        Self(exchange.into())
    }

    /// An empty message means that the query was dropped.
    pub fn response(self, message: &[u8]) {
        if !message.is_empty() && SHARED.every.load(Relaxed) != 0 {
            let now = clock::utc();
            enqueue(|queue| self.0.write_response(now, message, queue));
        }
    }
}

fn enqueue(write: impl FnOnce(&mut Vec<u8>)) {
    let queue = &mut SHARED.state.lock().queue;
    let before = queue.len();
    if before >= QUEUE_BYTES {
        SHARED.lost.fetch_add(1, Relaxed);
        return;
    }
    write(queue);
    if before < BATCH_BYTES && queue.len() >= BATCH_BYTES {
        SHARED.changed.notify_one();
    }
}
