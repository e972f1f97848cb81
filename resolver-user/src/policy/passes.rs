//! Detects when the XDP program passes too many queries to the daemon for a reason other than a miss.

use std::time::Duration;

use resolver_common::{
    counters::{Counters, PASS_SLOTS, PassReason},
    time::Moment,
};

/// A window lasts until it has both this time and [`FEWEST_QUERIES`], so that somebody who tries
/// the server by hand is warned too.
const SHORTEST_WINDOW: Duration = Duration::from_secs(5);
const FEWEST_QUERIES: u64 = 20;
/// A reason's counter must rise in this many readings of a window, so that one burst does not warn.
const FEWEST_RISES: u32 = 3;
/// Real traffic has well under 1% of odd or oversized queries. The gap between the two shares keeps
/// a warning from coming and going.
const WARN_PERCENT: u64 = 20;
const CLEAR_PERCENT: u64 = 10;

#[derive(Debug, Default)]
pub struct PassWatch {
    window: Option<Window>,
    warned: Vec<PassReason>,
}

#[derive(Debug)]
struct Window {
    start: Moment,
    first: Counters,
    last_passed: [u64; PASS_SLOTS],
    rises: [u32; PASS_SLOTS],
}

impl Window {
    fn new(start: Moment, first: &Counters) -> Self {
        Self {
            start,
            first: *first,
            last_passed: first.passed,
            rises: [0; PASS_SLOTS],
        }
    }
}

fn queries(counters: &Counters) -> u64 {
    counters.outcomes.iter().chain(&counters.passed).sum()
}

impl PassWatch {
    /// At the end of a window, returns the reasons to warn of, each with its percentage.
    pub fn observe(&mut self, now: Moment, counters: &Counters) -> Option<Vec<(PassReason, u64)>> {
        let window = self
            .window
            .get_or_insert_with(|| Window::new(now, counters));
        for (slot, rises) in window.rises.iter_mut().enumerate() {
            *rises += u32::from(counters.passed[slot] > window.last_passed[slot]);
        }
        window.last_passed = counters.passed;
        let total = queries(counters).saturating_sub(queries(&window.first));
        if total < FEWEST_QUERIES || now.since(window.start) < SHORTEST_WINDOW {
            return None;
        }
        let judge = |&reason: &PassReason| {
            let slot = reason as usize;
            let percent =
                counters.passed[slot].saturating_sub(window.first.passed[slot]) * 100 / total;
            let is_high = match reason {
                PassReason::Miss | PassReason::Expired | PassReason::Filter => false,
                _ if self.warned.contains(&reason) => percent >= CLEAR_PERCENT,
                _ => percent >= WARN_PERCENT && window.rises[slot] >= FEWEST_RISES,
            };
            is_high.then_some((reason, percent))
        };
        let found: Vec<_> = PassReason::ALL.iter().filter_map(judge).collect();
        self.warned = found.iter().map(|&(reason, _)| reason).collect();
        self.window = Some(Window::new(now, counters));
        Some(found)
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    struct Traffic(PassWatch, Counters, Moment);

    impl Traffic {
        /// The counters are an earlier daemon's, as with `xdp.keep-attached`.
        fn new() -> Self {
            let mut traffic = Self(PassWatch::default(), Counters::zeroed(), Moment::BOOT);
            traffic.1.passed = [1_000_000; _];
            traffic.0.observe(Moment::BOOT, &traffic.1);
            traffic
        }

        /// Runs `seconds` of this traffic per second, and returns the last verdict.
        fn run(
            &mut self,
            seconds: u32,
            hits: u64,
            reason: PassReason,
            passed: u64,
        ) -> Option<Vec<(PassReason, u64)>> {
            let second = |_| {
                self.1.outcomes[0] += hits;
                self.1.passed[reason as usize] += passed;
                self.2 = self.2 + Duration::from_secs(1);
                self.0.observe(self.2, &self.1)
            };
            Vec::from_iter((0..seconds).filter_map(second)).pop()
        }
    }

    const ODD: PassReason = PassReason::UnusualAddress;

    #[test]
    fn a_steady_share_is_warned_of_until_it_has_halved() {
        let mut traffic = Traffic::new();
        assert_eq!(traffic.run(5, 85, ODD, 15), Some(vec![]));
        assert_eq!(traffic.run(5, 0, ODD, 100), Some(vec![(ODD, 100)]));
        assert_eq!(traffic.run(5, 85, ODD, 15), Some(vec![(ODD, 15)]));
        assert_eq!(traffic.run(5, 95, ODD, 5), Some(vec![]));
    }

    #[test]
    fn misses_and_one_burst_are_no_fault() {
        let mut traffic = Traffic::new();
        assert_eq!(traffic.run(5, 0, PassReason::Miss, 1000), Some(vec![]));
        traffic.run(1, 0, ODD, 1000);
        assert_eq!(traffic.run(4, 1, ODD, 0), Some(vec![]));
    }

    #[test]
    fn a_trickle_is_judged_once_it_adds_up() {
        let mut traffic = Traffic::new();
        assert_eq!(traffic.run(19, 0, ODD, 1), None);
        assert_eq!(traffic.run(1, 0, ODD, 1), Some(vec![(ODD, 100)]));
    }
}
