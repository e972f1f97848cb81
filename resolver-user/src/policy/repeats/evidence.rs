//! Weighs one interface's retries against its other queries.

use std::{collections::VecDeque, time::Duration};

use resolver_common::time::Moment;

use super::retries::Attempt;

/// The short window sees a new fault on a busy interface, and the long one a client that seldom asks.
const WINDOWS: [Duration; 3] = [Duration::from_secs(10), Duration::from_mins(1), MEMORY];
const MEMORY: Duration = Duration::from_mins(5);
/// More than one look-up makes.
const FEWEST_RETRIES: usize = 3;
/// When every reply is lost, at least half of the attempts are retries. An ordinary network causes a few
/// percent. The gap between the two shares keeps a warning from coming and going.
const WARN_PERCENT: usize = 20;
const CLEAR_PERCENT: usize = 10;
/// A warning ends on this much time without retries, or with few among [`FEWEST_TO_CLEAR`] attempts. It is
/// longer than a socket is followed, so a client that never stops is seen again by then.
const CALM_TIME: Duration = Duration::from_secs(15);
const FEWEST_TO_CLEAR: usize = 20;

#[derive(Debug, Default)]
pub struct Evidence {
    /// When each was made, the oldest first.
    first_attempts: VecDeque<Moment>,
    retries: VecDeque<Moment>,
    is_repeating: bool,
}

impl Evidence {
    pub fn add(&mut self, at: Moment, attempt: Attempt) {
        let times = match attempt {
            Attempt::First => &mut self.first_attempts,
            Attempt::Retry => &mut self.retries,
        };
        // Two CPUs may report out of order.
        times.push_back(times.back().map_or(at, |&last| last.max(at)));
    }

    pub fn is_empty(&self) -> bool {
        self.first_attempts.is_empty() && self.retries.is_empty()
    }

    /// Whether the interface's clients keep repeating queries.
    pub fn judge(&mut self, now: Moment) -> bool {
        for times in [&mut self.first_attempts, &mut self.retries] {
            while times.pop_front_if(|at| now.since(*at) > MEMORY).is_some() {}
        }
        if !self.is_calm(now) {
            self.is_repeating |= WINDOWS.into_iter().any(|window| {
                let (retries, attempts) = self.within(now, window);
                retries >= FEWEST_RETRIES && retries * 100 >= attempts * WARN_PERCENT
            });
        } else if self.is_repeating {
            *self = Self::default();
        }
        self.is_repeating
    }

    /// The retries, and all attempts.
    fn within(&self, now: Moment, window: Duration) -> (usize, usize) {
        let count = |times: &VecDeque<Moment>| {
            times.len() - times.partition_point(|&at| now.since(at) > window)
        };
        let retries = count(&self.retries);
        (retries, retries + count(&self.first_attempts))
    }

    fn is_calm(&self, now: Moment) -> bool {
        let (retries, attempts) = self.within(now, CALM_TIME);
        if attempts >= FEWEST_TO_CLEAR && retries * 100 < attempts * CLEAR_PERCENT {
            return true;
        }
        let mut latest = self.retries.iter().rev().take(FEWEST_RETRIES);
        let Some(&last) = latest.next() else {
            return true;
        };
        // Where retries have been far apart, a long pause means little.
        let pace = last.since(latest.next_back().copied().unwrap_or(last));
        now.since(last) > CALM_TIME.max(2 * pace)
    }
}
