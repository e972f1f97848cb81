//! Remembers which questions were lately answered by a rewrite: an alias of our own, or an RPZ zone's
//! records. Those answers are never cached, so this tells a repeated question from a new one, which
//! counts as a miss.

use resolver_common::key::KeyHash;

use super::Cache;
use crate::{policy::shard::Shard, wire::Key};

/// All shards together remember about this many.
const KEYS: usize = 1 << 14;
/// Enough that a few popular questions seldom push each other out.
const WAYS: usize = 4;
const NO_KEY: KeyHash = KeyHash(0);

/// Each bucket has the newest key first.
#[derive(Debug)]
pub struct Rewritten(Box<[[KeyHash; WAYS]]>);

impl Rewritten {
    pub fn new(shard: Shard) -> Self {
        Self(vec![[NO_KEY; WAYS]; shard.share(KEYS / WAYS)].into())
    }

    fn bucket(&self, key: &Key) -> usize {
        key.hash().0 as usize % self.0.len()
    }
}

impl Cache {
    pub fn was_rewritten(&self, key: &Key) -> bool {
        self.rewritten.0[self.rewritten.bucket(key)].contains(&key.hash())
    }

    /// Also tells the kernel, which would take the next such question for a miss.
    pub fn note_rewritten(&mut self, key: &Key) {
        let index = self.rewritten.bucket(key);
        let bucket = &mut self.rewritten.0[index];
        bucket.rotate_right(1);
        let old = std::mem::replace(&mut bucket[0], key.hash());
        if let Some(table) = self.entries.table() {
            table.key_filter().add(key.hash());
            if old != NO_KEY {
                table.key_filter().remove(old);
            }
        }
    }
}
