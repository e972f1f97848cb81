//! Lets others run between the turns of a connection that always has more to do.

use std::{cell::Cell, time::Duration};

use resolver_common::time::Moment;

use crate::clock;

/// Receiving a batch of packets takes less than this. A longer wait went to some other program.
const BRIEF: Duration = Duration::from_micros(500);
/// After such a wait, the CPU is kept for this many times as long, so yielding costs at most a tenth of it.
const KEEP_FACTOR: u32 = 9;

thread_local!(static KEEPS_CPU_UNTIL: Cell<Moment> = const { Cell::new(Moment::BOOT) });

/// Yields to the other tasks and, if the connection `is_backlogged`, to the other threads on this CPU.
///
/// Where the kernel receives packets in a thread (ksoftirqd, threaded NAPI), that thread would otherwise
/// wait out our time slice, and with it every other client's query.
pub(super) async fn end_turn(is_backlogged: bool) {
    if is_backlogged
        && let start = clock::now()
        && start >= KEEPS_CPU_UNTIL.get()
    {
        std::thread::yield_now();
        let now = clock::now();
        if now.since(start) > BRIEF {
            KEEPS_CPU_UNTIL.set(now + now.since(start) * KEEP_FACTOR);
        }
    }
    tokio::task::yield_now().await;
}
