//! Remembers recently expired keys. A key that is fetched again soon after expiry is in steady demand,
//! even though its entry and hit count are gone.

use resolver_common::{key::KeyHash, time::Moment};

use crate::policy::{cpu_cache::preload, shard::Shard};

/// Colliding keys overwrite each other, so all shards together remember about this many.
const SLOTS: usize = 1 << 16;

/// Each slot holds the upper half of a key's hash and its expiry in seconds since boot.
#[derive(Debug)]
pub struct RecentlyExpired(Box<[[u32; 2]]>);

fn second(moment: Moment) -> u32 {
    moment.since(Moment::BOOT).as_secs() as u32
}

impl RecentlyExpired {
    pub fn new(shard: Shard) -> Self {
        Self(vec![[0; 2]; shard.share(SLOTS)].into())
    }

    fn slot(&self, hash: KeyHash) -> usize {
        hash.0 as usize % self.0.len()
    }

    pub fn preload(&self, hash: KeyHash) {
        preload(&self.0[self.slot(hash)]);
    }

    pub fn note(&mut self, hash: KeyHash, expired: Moment) {
        let slot = self.slot(hash);
        self.0[slot] = [(hash.0 >> 32) as u32, second(expired)];
    }

    pub fn is_within(&self, hash: KeyHash, now: Moment, seconds: u32) -> bool {
        let [half, expired] = self.0[self.slot(hash)];
        half == (hash.0 >> 32) as u32 && second(now).saturating_sub(expired) <= seconds
    }
}
