//! The share of the threads' time that handshakes may take.

use std::{num::NonZeroU32, time::Duration};

use resolver_common::time::Moment;

/// Handshakes get one part in this many. The rest is always there for queries.
const SHARE: u32 = 2;
/// How far ahead of their share they may run. Timers count in milliseconds, so with less they could
/// not use all of it.
const BURST: Duration = Duration::from_millis(4);
/// Signing with an RSA key of 4,096 bits takes about a tenth of this. A step that seems longer was interrupted.
const LONGEST_STEP: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub struct HandshakeBudget {
    threads: NonZeroU32,
    /// When the time that has been spent will have been earned.
    earned: Moment,
}

impl HandshakeBudget {
    pub fn new(threads: NonZeroU32) -> Self {
        Self {
            threads,
            earned: Moment::BOOT,
        }
    }

    /// How many steps may run at once.
    pub fn concurrency(&self) -> u32 {
        self.threads.get().div_ceil(SHARE)
    }

    /// How long the next step has to wait.
    pub fn delay(&self, now: Moment) -> Duration {
        self.earned.since(now).saturating_sub(BURST)
    }

    pub fn spend(&mut self, started: Moment, ended: Moment) {
        let cost = ended.since(started).min(LONGEST_STEP);
        self.earned = self.earned.max(started) + cost * SHARE / self.threads.get();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs steps one after the other for ten seconds. Returns the percentage of that time which they took.
    fn busy_percent(threads: u32, step: Duration) -> u128 {
        let mut budget = HandshakeBudget::new(threads.try_into().unwrap());
        let (mut now, mut busy) = (Moment::BOOT, Duration::ZERO);
        while now < Moment::BOOT + Duration::from_secs(10) {
            now = now + budget.delay(now);
            budget.spend(now, now + step);
            (now, busy) = (now + step, busy + step);
        }
        busy.as_millis() / 100
    }

    #[test]
    fn an_endless_stream_of_handshakes_gets_half_of_the_threads() {
        for step in [Duration::from_micros(150), Duration::from_millis(8)] {
            assert_eq!((busy_percent(1, step), busy_percent(2, step)), (50, 100));
        }
    }

    #[test]
    fn a_step_that_was_interrupted_holds_the_next_up_only_briefly() {
        let mut budget = HandshakeBudget::new(NonZeroU32::MIN);
        let woken = Moment::BOOT + Duration::from_secs(3600);
        budget.spend(Moment::BOOT, woken);
        assert_eq!(budget.delay(woken), Duration::ZERO);
    }
}
