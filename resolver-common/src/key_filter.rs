//! The cached-key filter: a counting Bloom filter, with one hash, of the keys in the daemon's cache.
//! The program uses it to tell a true miss from an answer that is cached but not in the kernel's table.

use bytemuck::Zeroable;

use crate::key::KeyHash;
use crate::shared::Shared;

/// Twice the entries of a full cache of the default size. More entries mean more false positives, so
/// more true misses are passed to the daemon.
const CELLS: usize = 1 << 22;

#[derive(Debug, Zeroable)]
#[repr(transparent)]
pub struct CachedKeyFilter([Shared<u8>; CELLS]);

impl CachedKeyFilter {
    #[inline(always)]
    pub fn cell(&self, hash: KeyHash) -> &Shared<u8> {
        &self.0[(hash.0 >> 20) as usize % CELLS]
    }

    #[inline(always)]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        self.cell(hash).get() != 0
    }

    pub fn add(&self, hash: KeyHash) {
        self.cell(hash).set(self.cell(hash).get().saturating_add(1));
    }

    /// A saturated counter is never decremented, since its true count is unknown.
    pub fn remove(&self, hash: KeyHash) {
        let count = self.cell(hash).get();
        if count != u8::MAX {
            self.cell(hash).set(count.saturating_sub(1));
        }
    }
}
