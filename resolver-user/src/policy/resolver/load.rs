//! The count that `recursive-clients` limits, kept so that misses far below the limit write nothing that
//! all threads share. It works as Linux's per-CPU counters do.

use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use thread_local::ThreadLocal;

/// While the load is low, a thread adds its changes to the total only once they amount to this.
const BATCH: isize = 64;

/// Aligned to have its own cache lines.
#[derive(Debug, Default)]
#[repr(align(128))]
struct Count(AtomicIsize);

#[derive(Debug, Default)]
pub struct Load {
    total: Count,
    /// Each thread's changes that are not in the total yet.
    pending: ThreadLocal<Count>,
    threads: AtomicIsize,
}

impl Load {
    /// Whether the load is surely under a quarter of `limit`. No decision changes below half of it.
    fn is_low(&self, limit: u32) -> bool {
        self.total.0.load(Relaxed) + self.threads.load(Relaxed) * BATCH < limit as isize / 4
    }

    /// Exact unless it is far below `limit`. Each thread may overshoot the limit by one.
    pub fn get(&self, limit: u32) -> usize {
        let pending = if self.is_low(limit) {
            0
        } else {
            self.pending.iter().map(|count| count.0.load(Relaxed)).sum()
        };
        usize::try_from(self.total.0.load(Relaxed) + pending).unwrap_or(0)
    }

    /// Applies the change in one shard's load.
    pub fn change(&self, before: usize, after: usize, limit: u32) {
        if before == after {
            return;
        }
        let Count(own) = self.pending.get_or(|| {
            self.threads.fetch_add(1, Relaxed);
            Count::default()
        });
        let pending = own.load(Relaxed) + after as isize - before as isize;
        if pending.abs() < BATCH && self.is_low(limit) {
            own.store(pending, Relaxed);
        } else {
            own.store(0, Relaxed);
            self.total.0.fetch_add(pending, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_exact_near_the_limit_whatever_an_idle_thread_has_pending() {
        let load = Load::default();
        std::thread::scope(|scope| drop(scope.spawn(|| load.change(0, 10, 1000))));
        for own in 0..990 {
            load.change(own, own + 1, 1000);
            let (exact, seen) = (own + 11, load.get(1000));
            assert!(
                seen == exact || seen < exact && exact < 250,
                "{seen} for {exact}"
            );
        }
    }
}
