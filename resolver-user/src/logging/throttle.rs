//! A bound on how often a line is written.

use std::time::Duration;

use resolver_common::time::Moment;

/// Lets one line through for each interval, and counts the rest.
#[derive(Debug, Clone)]
pub struct Throttle {
    interval: Duration,
    last: Option<Moment>,
    suppressed: u64,
}

impl Throttle {
    pub const fn new(interval: Duration) -> Self {
        Self {
            interval,
            last: None,
            suppressed: 0,
        }
    }

    /// If the line may be written now, how many were suppressed since it last was.
    pub fn admit(&mut self, now: Moment) -> Option<u64> {
        if self
            .last
            .is_some_and(|last| now.since(last) < self.interval)
        {
            self.suppressed += 1;
            return None;
        }
        self.last = Some(now);
        Some(std::mem::take(&mut self.suppressed))
    }
}

impl Default for Throttle {
    /// Often enough to show that a fault lasts, and at most 8,640 lines a day.
    fn default() -> Self {
        Self::new(Duration::from_secs(10))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_throttle_admits_one_line_an_interval_and_counts_the_rest() {
        let start = Moment::BOOT;
        let mut throttle = Throttle::new(Duration::from_secs(10));
        let admitted = [0, 1, 9, 10, 19, 60, 70]
            .map(|second| throttle.admit(start + Duration::from_secs(second)));
        assert_eq!(
            admitted,
            [Some(0), None, None, Some(2), None, Some(1), Some(0)]
        );
    }
}
