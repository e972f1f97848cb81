//! One shard's waiters in the order of their arrival.

use std::collections::VecDeque;

use super::{Arrival, FetchId};

/// A removed waiter leaves a gap, so that a removal writes to one cache line. Neither end is a gap.
#[derive(Debug, Default)]
pub struct WaiterQueue {
    waiters: VecDeque<(Arrival, Option<FetchId>)>,
    gaps: usize,
}

impl WaiterQueue {
    pub fn len(&self) -> usize {
        self.waiters.len() - self.gaps
    }

    /// `arrival` must be later than all others.
    pub fn push(&mut self, arrival: Arrival, fetch: FetchId) {
        self.waiters.push_back((arrival, Some(fetch)));
    }

    pub fn oldest(&self) -> Option<(Arrival, FetchId)> {
        let &(arrival, fetch) = self.waiters.front()?;
        Some((arrival, fetch?))
    }

    pub fn remove(&mut self, arrival: Arrival) {
        let Ok(index) = self.waiters.binary_search_by_key(&arrival, |&(at, _)| at) else {
            return;
        };
        self.gaps += usize::from(self.waiters[index].1.take().is_some());
        let is_gap = |(_, fetch): &mut (Arrival, Option<FetchId>)| fetch.is_none();
        while (self.waiters.pop_front_if(is_gap))
            .or_else(|| self.waiters.pop_back_if(is_gap))
            .is_some()
        {
            self.gaps -= 1;
        }
        if self.gaps > self.len() {
            self.waiters.retain(|(_, fetch)| fetch.is_some());
            self.gaps = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng, rngs::SmallRng};
    use resolver_common::key::KeyHash;

    use super::*;

    #[test]
    fn agrees_with_a_sorted_set_and_stays_at_most_twice_its_size() {
        let (mut queue, mut model) = (WaiterQueue::default(), BTreeSet::new());
        let mut rng = SmallRng::seed_from_u64(1);
        for time in 1..5000_u64 {
            let (arrival, hash) = (Arrival(time), KeyHash(time));
            queue.push(arrival, FetchId { arrival, hash });
            model.insert(arrival);
            for _ in 0..rng.random_range(0..6) {
                let leaving = Arrival(time.saturating_sub(rng.random_range(0..40)));
                queue.remove(leaving);
                model.remove(&leaving);
            }
            assert_eq!(queue.len(), model.len());
            assert_eq!(queue.oldest().map(|(at, _)| at), model.first().copied());
            assert!(queue.waiters.len() <= 2 * model.len());
        }
    }
}
