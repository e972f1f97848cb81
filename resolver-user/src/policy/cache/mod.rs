//! One shard of the cache. The answers of its entries most in demand are held in the kernel's table.

mod admit;
mod demand;
mod entries;
mod entry;
mod eviction;
mod expiry;
mod failure;
mod filtering;
mod key_index;
mod promotion;
mod recently_expired;
mod refresh;
mod rewritten;
mod scan;
mod served;
mod slots;
mod store;
mod stored;
mod sweep;
mod usage;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use rand::{SeedableRng, rngs::SmallRng};
use resolver_common::{
    key::{KeyHash, Seed},
    time::Moment,
};

pub use self::{
    admit::Origin,
    expiry::Expiry,
    failure::Known,
    refresh::{KernelHit, Prefetch},
    scan::{Cursor, Scope},
    served::Served,
    stored::StoredAnswer,
    sweep::TICK,
};
use self::{
    entries::Entries, entry::Entry, eviction::Room, recently_expired::RecentlyExpired,
    refresh::PrefetchCounts, rewritten::Rewritten, sweep::ExpiryScan,
};
use super::{
    CacheRules,
    cpu_cache::{Preload, preload},
    filter::{EntryClass, Filter},
    shard::Shard,
    table::{EntryId, Table},
};
use crate::{
    report::{Occupancy, StoreStats},
    wire::{Answer, Key},
};

/// After this many hits on an answer, only one in [`HIT_SAMPLE`] is counted, for that many. Each count
/// takes the entry's cache line from the other threads.
const EXACT_HITS: u8 = 128;
const HIT_SAMPLE: u32 = 16;

#[derive(Debug)]
pub struct Cache {
    shard: Shard,
    seed: Seed,
    filter: Arc<Filter>,
    entries: Entries,
    /// By [`Room`].
    used_bytes: [u64; Room::ALL.len()],
    rules: CacheRules,
    evictions: u64,
    expiry_scan: ExpiryScan,
    table_evictions: u64,
    /// Entries that were hit while the table had no room for them.
    promotion_queue: VecDeque<EntryId>,
    recently_expired: RecentlyExpired,
    rewritten: Rewritten,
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

impl Cache {
    pub fn new(filter: Arc<Filter>, shard: Shard, rules: CacheRules, table: Option<Table>) -> Self {
        let seed = *filter.seed();
        Self {
            shard,
            seed,
            filter,
            entries: Entries::new(seed, table),
            used_bytes: [0; _],
            rules,
            evictions: 0,
            expiry_scan: ExpiryScan::default(),
            table_evictions: 0,
            promotion_queue: VecDeque::new(),
            recently_expired: RecentlyExpired::new(shard),
            rewritten: Rewritten::new(shard),
            prefetches: PrefetchCounts::default(),
            rng: SmallRng::seed_from_u64(seed.kind ^ shard.index as u64),
        }
    }

    pub fn set_rules(&mut self, rules: CacheRules) {
        self.rules = rules;
        // The stale window may have shrunk.
        self.expiry_scan.expect(Moment::BOOT);
    }

    pub fn seed(&self) -> &Seed {
        &self.seed
    }

    fn entry(&self, key: &Key) -> Option<Entry<'_>> {
        self.entries.find(key).map(|id| self.entries.get(id))
    }

    pub fn preload(&self, hash: KeyHash, step: Preload) {
        match step {
            Preload::Pointer => self.entries.preload_pointer(hash),
            Preload::Answer if self.entries.preload_answer(hash) => {}
            // The query will be a miss, which needs these.
            Preload::Answer => {
                self.recently_expired.preload(hash);
                if let Some(table) = self.entries.table() {
                    preload(table.key_filter().cell(hash));
                }
            }
        }
    }

    /// Looks up `key` and counts a hit. `None` if a fetch is needed.
    pub fn hit(&mut self, now: Moment, key: &Key, random: u64) -> Option<Hit<'_>> {
        let id = self.entries.find(key)?;
        let entry = self.entries.get(id);
        if entry.needs_fetch(now) {
            return None;
        }
        if entry.place.is_none() && !entry.awaits_promotion {
            self.offer_to_table(now, id);
        }
        let hits = match self.entries.usage(id).hits() {
            ..EXACT_HITS => 1,
            _ if random.is_multiple_of(HIT_SAMPLE.into()) => HIT_SAMPLE,
            _ => 0,
        };
        self.prefetches
            .add_hits(now, self.entries.usage_mut(id), hits);
        let entry = self.entries.get(id);
        Some(Hit {
            served: entry.served(now),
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

    fn insert(
        &mut self,
        now: Moment,
        key: &Key,
        mut entry: Entry<'_>,
        ttl: u32,
        clients: u32,
    ) -> bool {
        let (expires, cost, room) = (entry.expires(), entry.cost(), Room::of(&entry));
        let previous = self.entries.find(key);
        // One answer may not push out much of a small cache.
        if ttl == 0 || cost > self.capacity_bytes(room).min(self.rules.capacity_bytes / 4) {
            if let Some(id) = previous {
                self.remove(now, id);
            }
            return false;
        }
        // After `cache.size` is lowered, the sweep evicts the excess gradually; one insertion must not.
        let ceiling = self
            .capacity_bytes(room)
            .max(self.used_bytes[room as usize]);
        self.used_bytes[room as usize] += cost;
        let id = match previous {
            Some(id) => {
                self.replace(now, id, key, entry);
                id
            }
            None => {
                if self.recently_expired.is_within(key.hash(), now, ttl) {
                    entry.expect_hits_every(Duration::from_secs(ttl.into()));
                }
                self.entries.insert(key.hash(), &entry)
            }
        };
        self.entries.usage_mut(id).add_demand(now, clients);
        self.expiry_scan.expect(expires);
        let mut id = Some(id);
        while self.used_bytes[room as usize] > ceiling && self.evict(now, room, Some(key)) {
            // The entry may have taken over its victim's ID.
            id = None;
        }
        if now < expires
            && let Some(id) = id.or_else(|| self.entries.find(key))
        {
            self.publish_new(now, id);
        }
        self.entries.compact(0);
        true
    }

    /// The new answer inherits the key's demand, and expects the rate of hits that the old one had.
    fn replace(&mut self, now: Moment, id: EntryId, key: &Key, mut entry: Entry<'_>) {
        let previous = self.entries.get(id);
        let life = Duration::from_secs(previous.age(now).into());
        self.used_bytes[Room::of(&previous) as usize] -= previous.cost();
        let last_hits = self.entries.take_hits(id, key.hash());
        let usage = self.entries.usage_mut(id);
        self.prefetches.add_final_hits(now, usage, last_hits);
        if let Some(interval) = usage.hit_interval(life) {
            entry.expect_hits_every(interval);
        }
        usage.renew(None);
        self.entries.replace(id, key.hash(), entry);
    }

    /// The last entry takes over `id`.
    fn remove(&mut self, now: Moment, id: EntryId) {
        let (entry, mut usage) = (self.entries.get(id), self.entries.usage(id));
        let hash = entry.hash(&self.seed);
        if now >= entry.expires() && entry.data_ttl() > 0 {
            self.recently_expired.note(hash, entry.expires());
        }
        self.used_bytes[Room::of(&entry) as usize] -= entry.cost();
        let last_hits = self.entries.remove(id, hash);
        self.prefetches.add_final_hits(now, &mut usage, last_hits);
        if id.index() < self.entries.len() && self.entries.get(id).awaits_promotion {
            self.queue_for_promotion(id);
        }
    }

    pub fn stats(&self) -> StoreStats {
        let occupancy = Occupancy {
            entries: self.entries.len() as u64,
            used_bytes: self.used_bytes[Room::Fetched as usize],
            capacity_bytes: self.capacity_bytes(Room::Fetched),
        };
        StoreStats {
            occupancy,
            evictions: self.evictions,
        }
    }

    pub fn table_stats(&self) -> Option<StoreStats> {
        let occupancy = self.entries.table()?.occupancy();
        Some(StoreStats {
            occupancy,
            evictions: self.table_evictions,
        })
    }
}
