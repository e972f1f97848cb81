//! The keys that have expired lately. One that is fetched again soon is in steady demand, though no
//! entry is left to show it.

use resolver_common::{key::KeyHash, time::Moment};

/// A later key overwrites an earlier one, so this is about how many are remembered.
const SLOTS: usize = 1 << 16;

/// Half of a hash, and the second of expiry.
#[derive(Debug)]
pub struct Departed(Box<[[u32; 2]]>);

fn second(moment: Moment) -> u32 {
    moment.since(Moment::BOOT).as_secs() as u32
}

impl Departed {
    pub fn new() -> Self {
        Self(vec![[0; 2]; SLOTS].into())
    }

    pub fn note(&mut self, hash: KeyHash, expired: Moment) {
        self.0[hash.0 as usize % SLOTS] = [(hash.0 >> 32) as u32, second(expired)];
    }

    pub fn is_within(&self, hash: KeyHash, now: Moment, seconds: u32) -> bool {
        let [half, expired] = self.0[hash.0 as usize % SLOTS];
        half == (hash.0 >> 32) as u32 && second(now).saturating_sub(expired) <= seconds
    }
}
