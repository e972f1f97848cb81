//! One shard of the cache. The answers of its entries most in demand are held in the kernel's table.

mod admit;
mod demand;
mod entry;
mod expiry;
mod failure;
mod filtering;
mod promotion;
mod recently_expired;
mod refresh;
mod scan;
mod stored;
mod sweep;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use hashbrown::HashTable;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use resolver_common::{
    key::{KeyHash, Seed},
    time::Moment,
};
use slab::Slab;

pub use self::{
    admit::Origin,
    entry::Served,
    expiry::Expiry,
    refresh::Prefetch,
    scan::{Cursor, Scope},
    stored::StoredAnswer,
    sweep::TICK,
};
use self::{entry::Entry, recently_expired::RecentlyExpired, refresh::PrefetchCounts};
use super::{
    CacheRules,
    filter::{EntryClass, Filter},
    shard::Shard,
    table::{EntryId, Table},
};
use crate::{
    report::{Occupancy, StoreStats},
    wire::{Answer, Key},
};

/// Entries sampled for each eviction. Even when half of the cache is popular, a flood of one-off names
/// then evicts a popular entry only once in 65,536 evictions.
const EVICTION_SAMPLES: usize = 16;

/// After this many hits on an answer, only one in [`HIT_SAMPLE`] is counted, for that many. Each count
/// takes the entry's cache line from the other threads.
const EXACT_HITS: u16 = 128;
const HIT_SAMPLE: u32 = 16;

#[derive(Debug)]
pub struct Cache {
    shard: Shard,
    seed: Seed,
    filter: Arc<Filter>,
    entries: Slab<Entry>,
    /// One past the highest slab index ever used.
    extent: usize,
    by_key: HashTable<KeyIndexEntry>,
    used_bytes: u64,
    rules: CacheRules,
    evictions: u64,
    eviction_hand: usize,
    expiry_hand: usize,
    table: Option<Table>,
    table_evictions: u64,
    /// Entries that were hit while the table had no room for them.
    promotion_queue: VecDeque<EntryId>,
    recently_expired: RecentlyExpired,
    pub prefetches: PrefetchCounts,
    rng: SmallRng,
}

#[derive(Debug)]
pub struct Hit<'a> {
    pub served: Served<'a>,
    /// The TTL that the data came with. Zero for a failure.
    pub ttl: u32,
    /// Whether the entry should be refreshed now.
    pub is_due: bool,
    pub class: EntryClass,
}

/// An element of `by_key`. Holds half of the hash, so that resizing need not read each entry.
#[derive(Debug, Clone, Copy)]
struct KeyIndexEntry {
    half_hash: u32,
    id: EntryId,
}

impl KeyIndexEntry {
    fn spread(half_hash: u32) -> u64 {
        u64::from(half_hash) << 32 | u64::from(half_hash)
    }

    fn hash_of(hash: KeyHash) -> u64 {
        Self::spread(hash.0 as u32)
    }
}

impl Cache {
    pub fn new(filter: Arc<Filter>, shard: Shard, rules: CacheRules, table: Option<Table>) -> Self {
        let seed = *filter.seed();
        Self {
            shard,
            seed,
            filter,
            entries: Slab::new(),
            extent: 0,
            by_key: HashTable::new(),
            used_bytes: 0,
            rules,
            evictions: 0,
            eviction_hand: 0,
            expiry_hand: 0,
            table,
            table_evictions: 0,
            promotion_queue: VecDeque::new(),
            recently_expired: RecentlyExpired::new(shard),
            prefetches: PrefetchCounts::default(),
            rng: SmallRng::seed_from_u64(seed.kind ^ shard.index as u64),
        }
    }

    pub fn set_rules(&mut self, rules: CacheRules) {
        self.rules = rules;
    }

    pub fn seed(&self) -> &Seed {
        &self.seed
    }

    fn find(&self, key: &Key) -> Option<EntryId> {
        let is_it = |pointer: &KeyIndexEntry| {
            self.entries[pointer.id.index()].has_key(key, self.table.as_ref())
        };
        self.by_key
            .find(KeyIndexEntry::hash_of(key.hash()), is_it)
            .map(|pointer| pointer.id)
    }

    /// This shard's share of `cache.size`.
    fn capacity_bytes(&self) -> u64 {
        self.rules.capacity_bytes / self.shard.count as u64
    }

    /// Looks up `key` and counts a hit. `None` if a fetch is needed.
    pub fn hit(&mut self, now: Moment, key: &Key, random: u64) -> Option<Hit<'_>> {
        let id = self.find(key)?;
        let entry = &mut self.entries[id.index()];
        if entry.needs_fetch(now) {
            return None;
        }
        let hits = match entry.hits {
            ..EXACT_HITS => 1,
            _ if random.is_multiple_of(HIT_SAMPLE.into()) => HIT_SAMPLE,
            _ => 0,
        };
        self.prefetches.add_hits(now, entry, hits);
        self.offer_to_table(id);
        let entry = &self.entries[id.index()];
        Some(Hit {
            served: entry.served(now, self.table.as_ref()),
            ttl: entry.data_ttl(),
            is_due: entry.is_due(now),
            class: entry.class,
        })
    }

    /// Stores an answer in place of any earlier one, and adds `clients` to its demand. A `ttl` of zero
    /// only removes the earlier one. Returns whether the answer was stored.
    fn store(
        &mut self,
        now: Moment,
        key: &Key,
        answer: &Answer<'_>,
        ttl: u32,
        expires: Expiry,
        clients: u32,
    ) -> bool {
        // The name may have become local since the answer was asked for.
        if self.filter.local.has(key) {
            return false;
        }
        let entry = Entry::new(key, answer, ttl, expires, self.filter.classify(key, answer));
        self.insert(now, key, entry, ttl, clients)
    }

    fn insert(&mut self, now: Moment, key: &Key, mut entry: Entry, ttl: u32, clients: u32) -> bool {
        let expires = entry.expiry();
        // One answer may not push out much of a small cache.
        if ttl == 0 || entry.cost() > self.capacity_bytes().min(self.rules.capacity_bytes / 4) {
            if let Some(id) = self.find(key) {
                self.remove(now, id);
            }
            return false;
        }
        // After `cache.size` is lowered, the sweep evicts the excess gradually; one insertion must not.
        let ceiling = self.capacity_bytes().max(self.used_bytes);
        self.used_bytes += entry.cost();
        let id = match self.find(key) {
            Some(id) => {
                let previous = &mut self.entries[id.index()];
                self.used_bytes -= previous.cost();
                let table = self.table.as_mut().zip(previous.place);
                let last_hits =
                    table.map_or(0, |(table, place)| table.take_hits(key.hash(), place));
                self.prefetches.add_final_hits(now, previous, last_hits);
                entry.inherit_from(now, previous);
                *previous = entry;
                id
            }
            None => {
                if self.recently_expired.is_within(key.hash(), now, ttl) {
                    entry.expect_hits_every(Duration::from_secs(ttl.into()));
                }
                let id = EntryId::new(self.entries.insert(entry));
                self.extent = self.extent.max(id.index() + 1);
                if let Some(table) = &self.table {
                    table.key_filter().add(key.hash());
                }
                let pointer = KeyIndexEntry {
                    half_hash: key.hash().0 as u32,
                    id,
                };
                let hash = |pointer: &KeyIndexEntry| KeyIndexEntry::spread(pointer.half_hash);
                self.by_key.insert_unique(hash(&pointer), pointer, hash);
                id
            }
        };
        self.entries[id.index()].demand.add(now, clients);
        while self.used_bytes > ceiling && self.evict(now, Some(id)) {}
        if now < expires.moment() {
            self.publish_new(now, id);
        }
        true
    }

    fn remove(&mut self, now: Moment, id: EntryId) {
        self.withdraw(now, id);
        let mut entry = self.entries.remove(id.index());
        self.prefetches.add_final_hits(now, &mut entry, 0);
        let hash = entry.hash(&self.seed, None);
        if now >= entry.expires() && entry.data_ttl() > 0 {
            self.recently_expired.note(hash, entry.expires());
        }
        if let Some(table) = &self.table {
            table.key_filter().remove(hash);
        }
        if let Ok(pointer) = self
            .by_key
            .find_entry(KeyIndexEntry::hash_of(hash), |pointer| pointer.id == id)
        {
            pointer.remove();
        }
        self.used_bytes -= entry.cost();
    }

    /// Evicts the least popular of a random sample of entries, never `spared`.
    fn evict(&mut self, now: Moment, spared: Option<EntryId>) -> bool {
        let is_candidate =
            |&index: &usize| Some(EntryId::new(index)) != spared && self.entries.contains(index);
        // Random indexes mostly hit vacant slab slots once a few large answers have replaced many small
        // ones.
        let draws = (0..EVICTION_SAMPLES * 16).map(|_| self.rng.random_range(..self.extent));
        let mut candidates: Vec<usize> =
            draws.filter(is_candidate).take(EVICTION_SAMPLES).collect();
        if candidates.is_empty() {
            candidates.extend(
                (self.eviction_hand..self.extent)
                    .chain(0..self.eviction_hand)
                    .find(is_candidate),
            );
            self.eviction_hand = candidates.first().copied().unwrap_or(0);
        }
        let candidates = candidates.into_iter().map(EntryId::new);
        let Some((least_in_demand, _)) = self.least_in_demand(now, candidates) else {
            return false;
        };
        self.evictions += u64::from(!self.entries[least_in_demand.index()].needs_fetch(now));
        self.remove(now, least_in_demand);
        true
    }

    fn least_in_demand(
        &self,
        now: Moment,
        ids: impl IntoIterator<Item = EntryId>,
    ) -> Option<(EntryId, f32)> {
        (ids.into_iter()
            .map(|id| (id, self.entries[id.index()].priority(now))))
        .min_by(|one, other| one.1.total_cmp(&other.1))
    }

    pub fn stats(&self) -> StoreStats {
        let occupancy = Occupancy {
            entries: self.entries.len() as u64,
            used_bytes: self.used_bytes,
            capacity_bytes: self.capacity_bytes(),
        };
        StoreStats {
            occupancy,
            evictions: self.evictions,
        }
    }

    pub fn table_stats(&self) -> Option<StoreStats> {
        let occupancy = self.table.as_ref()?.occupancy();
        Some(StoreStats {
            occupancy,
            evictions: self.table_evictions,
        })
    }
}
