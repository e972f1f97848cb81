//! The lines on their way to standard error. One thread writes them, so a reader that has stalled
//! holds up nothing else.

use std::{
    collections::VecDeque,
    io::{self, Write},
    thread,
    time::Duration,
};

use parking_lot::{Condvar, Mutex};
use tracing::warn;

/// Some 8,000 lines.
const CAPACITY_BYTES: usize = 1 << 20;

struct Queue {
    lines: VecDeque<Box<[u8]>>,
    /// Of `lines`, and of the line that is being written.
    bytes: usize,
    lost: u64,
    /// How many of the lost lines the log itself has told of.
    reported: u64,
    has_writer: bool,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    lines: VecDeque::new(),
    bytes: 0,
    lost: 0,
    reported: 0,
    has_writer: false,
});
static FILLED: Condvar = Condvar::new();
static EMPTIED: Condvar = Condvar::new();

/// Takes one whole line in each write, as `tracing_subscriber` gives them.
pub(super) struct Enqueue;

impl Write for Enqueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = QUEUE.lock();
        if queue.bytes + line.len() > CAPACITY_BYTES {
            queue.lost += 1;
        } else {
            queue.bytes += line.len();
            queue.lines.push_back(line.into());
            FILLED.notify_one();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Starts the writer's thread. Capabilities belong to each thread, so drop privileges first.
pub fn start_writing() -> io::Result<()> {
    let mut queue = QUEUE.lock();
    if !queue.has_writer {
        (thread::Builder::new().name("log".into())).spawn(write_lines)?;
        queue.has_writer = true;
    }
    Ok(())
}

/// Waits at most `patience` for every line to be written, and returns whether they were.
pub fn flush(patience: Duration) -> bool {
    let is_empty = || QUEUE.lock().bytes == 0;
    if !is_empty() && start_writing().is_ok() {
        EMPTIED.wait_while_for(&mut QUEUE.lock(), |queue| queue.bytes > 0, patience);
    }
    is_empty()
}

/// The lines that found the queue full, or that standard error refused.
pub fn lost_lines() -> u64 {
    QUEUE.lock().lost
}

/// Whether lines have been lost since the writer last caught up.
pub fn is_losing_lines() -> bool {
    let queue = QUEUE.lock();
    queue.lost > queue.reported
}

fn write_lines() {
    loop {
        let mut queue = QUEUE.lock();
        FILLED.wait_while(&mut queue, |queue| queue.lines.is_empty());
        let line = queue.lines.pop_front().unwrap_or_default();
        drop(queue);

        let is_written = io::stderr().write_all(&line).is_ok();

        let mut queue = QUEUE.lock();
        queue.bytes -= line.len();
        queue.lost += u64::from(!is_written);
        if queue.bytes == 0 {
            EMPTIED.notify_all();
            let unreported = queue.lost - queue.reported;
            if is_written && unreported > 0 {
                queue.reported = queue.lost;
                drop(queue);
                warn!("lost {unreported} lines of the log, which standard error did not take");
            }
        }
    }
}
