//! A distribution of latencies.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Steps of 1, 2.5 and 5, from a cache on the same host up to a client's usual timeout.
const BOUNDS_SECONDS: [f64; 15] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0,
];

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Histogram {
    count: u64,
    sum_seconds: f64,
    buckets: Vec<Bucket>,
}

/// How many samples took at most `le_seconds`. Buckets are cumulative, as in Prometheus.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Bucket {
    pub le_seconds: f64,
    pub count: u64,
}

impl Default for Histogram {
    fn default() -> Self {
        Self {
            count: 0,
            sum_seconds: 0.0,
            buckets: BOUNDS_SECONDS
                .map(|le_seconds| Bucket {
                    le_seconds,
                    count: 0,
                })
                .into(),
        }
    }
}

impl Histogram {
    pub fn record(&mut self, latency: Duration) {
        let seconds = latency.as_secs_f64();
        self.count += 1;
        self.sum_seconds += seconds;
        for bucket in &mut self.buckets {
            bucket.count += u64::from(seconds <= bucket.le_seconds);
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn sum_seconds(&self) -> f64 {
        self.sum_seconds
    }

    pub fn buckets(&self) -> &[Bucket] {
        &self.buckets
    }

    /// The first bucket that holds this share of the samples. `None` if there are no samples, or
    /// if that takes some that are slower than the last bucket.
    pub fn quantile(&self, share: f64) -> Option<&Bucket> {
        let rank = (self.count as f64 * share).max(1.0);
        self.buckets
            .iter()
            .find(|bucket| bucket.count as f64 >= rank)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_on_a_bound_counts_in_that_bucket_and_all_above() {
        let mut histogram = Histogram::default();
        histogram.record(Duration::from_millis(1));
        for bucket in histogram.buckets() {
            assert_eq!(bucket.count, u64::from(bucket.le_seconds >= 0.001));
        }
    }

    #[test]
    fn quantiles_name_the_bucket_that_holds_them() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.quantile(0.5), None);
        for millis in [2, 2, 40, 60_000] {
            histogram.record(Duration::from_millis(millis));
        }
        let bound = |share| histogram.quantile(share).map(|bucket| bucket.le_seconds);
        assert_eq!(
            [bound(0.5), bound(0.75), bound(0.99)],
            [Some(0.0025), Some(0.05), None]
        );
    }
}
