//! The heaviest keys of a stream, in bounded memory.

use std::collections::BTreeMap;

/// Far more than a screen shows. In a flood of unique keys, one that has a thousandth of the
/// stream still comes twice between two prunings, and so outlives them.
pub(super) const CAPACITY: usize = 4096;
/// A key is forgotten when this much of one query is left of it.
const FORGOTTEN: f64 = 0.02;

pub(super) struct Busiest<K> {
    weights: BTreeMap<K, f64>,
    /// With that of the keys that were pruned.
    total: f64,
}

impl<K> Default for Busiest<K> {
    fn default() -> Self {
        Self {
            weights: BTreeMap::new(),
            total: 0.0,
        }
    }
}

impl<K: Ord> Busiest<K> {
    pub fn add(&mut self, key: K, weight: f64) {
        if self.weights.len() >= CAPACITY {
            let mut all: Vec<_> = std::mem::take(&mut self.weights).into_iter().collect();
            all.sort_by(|one, other| other.1.total_cmp(&one.1));
            self.weights = all.into_iter().take(CAPACITY / 2).collect();
        }
        *self.weights.entry(key).or_default() += weight;
        self.total += weight;
    }

    pub fn decay(&mut self, factor: f64) {
        self.total *= factor;
        self.weights.retain(|_, weight| {
            *weight *= factor;
            *weight > FORGOTTEN
        });
    }

    /// Each key with its share of the stream, heaviest first.
    pub fn ranked(&self) -> Vec<(&K, f64)> {
        let mut all: Vec<_> = (self.weights.iter())
            .map(|(key, weight)| (key, weight / self.total))
            .collect();
        all.sort_by(|one, other| other.1.total_cmp(&one.1));
        all
    }
}
