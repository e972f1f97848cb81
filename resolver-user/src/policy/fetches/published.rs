//! Publishes waiters and full fetches to the XDP program.

use resolver_common::{
    key::KeyHash,
    time::Moment,
    waits::{Fingerprint, Waits},
};

use crate::memory::Memory;

#[derive(Debug)]
pub struct PublishedWaits(pub Memory<Waits>);

impl PublishedWaits {
    pub fn publish_waiter(&self, now: Moment, waiter: Fingerprint, until: Moment) {
        if let Some(entry) = self.0[0]
            .waiters(waiter)
            .iter()
            .find(|entry| entry.is_free(now))
        {
            entry.post(waiter.0, until);
        }
    }

    pub fn withdraw_waiter(&self, waiter: Fingerprint) {
        for entry in self.0[0].waiters(waiter) {
            entry.withdraw(waiter.0);
        }
    }

    /// Publishes the key's fetch as full. Returns false if its slot is taken.
    pub fn publish_full(&self, now: Moment, key: KeyHash, until: Moment) -> bool {
        let slot = self.0[0].full_fetch(key);
        let has_room = slot.entry.is_free(now);
        if has_room {
            slot.drops.set(0);
            slot.entry.post(key.0, until);
        }
        has_room
    }

    /// The clients that the program has dropped since the fetch was posted.
    pub fn drops(&self, key: KeyHash) -> u64 {
        self.0[0].full_fetch(key).drops.get()
    }

    /// Returns the [`drops`](Self::drops).
    pub fn withdraw_full(&self, key: KeyHash) -> u64 {
        if self.0[0].full_fetch(key).entry.withdraw(key.0) {
            self.drops(key)
        } else {
            0
        }
    }
}
