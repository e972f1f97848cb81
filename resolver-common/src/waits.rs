//! The published waits: which fetches are full and which clients are already waiting. The daemon
//! publishes them so that the program can drop the queries that the daemon would drop.
//!
//! Keys and clients are stored as 64-bit keyed hashes. A collision could only drop a query, never
//! answer it wrongly. An entry that finds no free slot is not published, and the daemon's own check
//! applies. The same goes for an entry that is overwritten when two shards write one slot at once.

use bytemuck::Zeroable;

use crate::address::Address;
use crate::key::{Hasher, KeyHash, Seed, scramble};
use crate::shared::Shared;
use crate::time::Moment;

/// Eight times the fetches that can be full at the default limits.
const FULL_SLOTS: usize = 8192;
/// With four ways each, three times the default `recursive-clients`.
const WAITER_BUCKETS: usize = 8192;
const WAYS: usize = 4;

#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Waits {
    full: [FullFetch; FULL_SLOTS],
    waiters: [[ExpiringHash; WAYS]; WAITER_BUCKETS],
}

impl Waits {
    #[inline(always)]
    pub fn full_fetch(&self, hash: KeyHash) -> &FullFetch {
        &self.full[(hash.0 >> 32) as usize % FULL_SLOTS]
    }

    #[inline(always)]
    pub fn waiters(&self, fingerprint: Fingerprint) -> &[ExpiringHash; WAYS] {
        &self.waiters[fingerprint.0 as usize % WAITER_BUCKETS]
    }
}

/// A published hash with an expiry time, after which the slot is free again.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct ExpiringHash {
    subject: Shared<u64>,
    until: Shared<u64>,
}

impl ExpiringHash {
    #[inline(always)]
    pub fn holds(&self, subject: u64, now: Moment) -> bool {
        self.subject.get() == subject && !self.is_free(now)
    }

    #[inline(always)]
    pub fn is_free(&self, now: Moment) -> bool {
        now.nanos() >= self.until.get()
    }

    pub fn post(&self, subject: u64, until: Moment) {
        self.subject.set(subject);
        self.until.set(until.nanos());
    }

    /// Clears the entry if it holds `subject`, and returns whether it did.
    pub fn withdraw(&self, subject: u64) -> bool {
        let is_it = self.subject.get() == subject;
        if is_it {
            self.until.set(0);
            self.subject.set(0);
        }
        is_it
    }
}

/// A fetch that takes no more UDP clients.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct FullFetch {
    pub entry: ExpiringHash,
    /// How many queries for this fetch the program has dropped.
    pub drops: Shared<u64>,
    _to_half_a_cache_line: u64,
}

/// Tells one client's query from all others: its address, port, ID and key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub u64);

impl Fingerprint {
    #[inline(always)]
    pub const fn new(seed: &Seed, key: KeyHash, client: Address, port: u16, id: u16) -> Self {
        let hasher = Hasher::EMPTY
            .with(client.0[0], seed.name[0])
            .with(client.0[1], seed.name[1])
            .with((port as u64) << 32 | id as u64, seed.name[2]);
        Self(scramble(hasher.finish().0 ^ key.0))
    }
}
