//! One shard of the cache. The answers of its entries most in demand are held in the kernel's table.

mod admit;
mod demand;
mod entries;
mod entry;
mod expiry;
mod failure;
mod filtering;
mod promotion;
mod recently_expired;
mod refresh;
mod scan;
mod served;
mod slots;
mod stored;
mod sweep;
mod usage;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use resolver_common::{
    key::{KeyHash, Seed},
    time::Moment,
};

pub use self::{
    admit::Origin,
    expiry::Expiry,
    refresh::Prefetch,
    scan::{Cursor, Scope},
    served::Served,
    stored::StoredAnswer,
    sweep::TICK,
};
use self::{
    entries::Entries,
    entry::{EntryRef, OwnEntry},
    recently_expired::RecentlyExpired,
    refresh::PrefetchCounts,
    sweep::ExpiryScan,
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

/// Entries sampled for each eviction. Even when half of the cache is popular, a flood of one-off names
/// then evicts a popular entry only once in 65,536 evictions.
const EVICTION_SAMPLES: usize = 16;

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
    used_bytes: u64,
    rules: CacheRules,
    evictions: u64,
    eviction_hand: usize,
    expiry_scan: ExpiryScan,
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

impl Cache {
    pub fn new(filter: Arc<Filter>, shard: Shard, rules: CacheRules, table: Option<Table>) -> Self {
        let seed = *filter.seed();
        Self {
            shard,
            seed,
            filter,
            entries: Entries::new(seed, table),
            used_bytes: 0,
            rules,
            evictions: 0,
            eviction_hand: 0,
            expiry_scan: ExpiryScan::default(),
            table_evictions: 0,
            promotion_queue: VecDeque::new(),
            recently_expired: RecentlyExpired::new(shard),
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

    fn entry(&self, key: &Key) -> Option<EntryRef<'_>> {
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

    /// This shard's share of `cache.size`.
    fn capacity_bytes(&self) -> u64 {
        self.rules.capacity_bytes / self.shard.count as u64
    }

    /// Looks up `key` and counts a hit. `None` if a fetch is needed.
    pub fn hit(&mut self, now: Moment, key: &Key, random: u64) -> Option<Hit<'_>> {
        let id = self.entries.find(key)?;
        let entry = self.entries.get(id);
        if entry.needs_fetch(now) {
            return None;
        }
        if entry.place.is_none() && !entry.awaits_promotion {
            self.offer_to_table(id);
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
        let entry = OwnEntry::new(key, answer, ttl, expires, self.filter.classify(key, answer));
        self.insert(now, key, entry, ttl, clients)
    }

    fn insert(
        &mut self,
        now: Moment,
        key: &Key,
        mut entry: OwnEntry,
        ttl: u32,
        clients: u32,
    ) -> bool {
        let (expires, cost) = (entry.expires(), entry.borrowed().cost());
        let previous = self.entries.find(key);
        // One answer may not push out much of a small cache.
        if ttl == 0 || cost > self.capacity_bytes().min(self.rules.capacity_bytes / 4) {
            if let Some(id) = previous {
                self.remove(now, id);
            }
            return false;
        }
        // After `cache.size` is lowered, the sweep evicts the excess gradually; one insertion must not.
        let ceiling = self.capacity_bytes().max(self.used_bytes);
        self.used_bytes += cost;
        let id = match previous {
            Some(id) => {
                self.replace(now, id, key, entry);
                id
            }
            None => {
                if self.recently_expired.is_within(key.hash(), now, ttl) {
                    entry.expect_hits_every(Duration::from_secs(ttl.into()));
                }
                self.entries.insert(key.hash(), entry)
            }
        };
        self.entries.usage_mut(id).add_demand(now, clients);
        self.expiry_scan.expect(expires);
        while self.used_bytes > ceiling && self.evict(now, Some(id)) {}
        if now < expires {
            self.publish_new(now, id);
        }
        true
    }

    /// The new answer inherits the key's demand, and expects the rate of hits that the old one had.
    fn replace(&mut self, now: Moment, id: EntryId, key: &Key, mut entry: OwnEntry) {
        let previous = self.entries.get(id);
        let life = Duration::from_secs(previous.age(now).into());
        self.used_bytes -= previous.cost();
        let last_hits = self.entries.take_hits(id, key.hash());
        let usage = self.entries.usage_mut(id);
        self.prefetches.add_final_hits(now, usage, last_hits);
        if let Some(interval) = usage.hit_interval(life) {
            entry.expect_hits_every(interval);
        }
        usage.renew(None);
        self.entries.replace(id, key.hash(), entry);
    }

    fn remove(&mut self, now: Moment, id: EntryId) {
        let (entry, mut usage) = (self.entries.get(id), self.entries.usage(id));
        let hash = entry.hash(&self.seed);
        if now >= entry.expires() && entry.data_ttl() > 0 {
            self.recently_expired.note(hash, entry.expires());
        }
        self.used_bytes -= entry.cost();
        let last_hits = self.entries.remove(id, hash);
        self.prefetches.add_final_hits(now, &mut usage, last_hits);
    }

    /// Evicts the least popular of a random sample of entries, never `spared`.
    fn evict(&mut self, now: Moment, spared: Option<EntryId>) -> bool {
        let extent = self.entries.extent();
        let candidate = |index| self.entries.id_at(index).filter(|&id| Some(id) != spared);
        // Random indexes mostly hit vacant slots once a few large answers have replaced many small ones.
        let draws = (0..EVICTION_SAMPLES * 16).map(|_| self.rng.random_range(..extent));
        let mut candidates: Vec<EntryId> =
            draws.filter_map(candidate).take(EVICTION_SAMPLES).collect();
        if candidates.is_empty() {
            let mut all = (self.eviction_hand..extent).chain(0..self.eviction_hand);
            candidates.extend(all.find_map(candidate));
            self.eviction_hand = candidates.first().map_or(0, |id| id.index());
        }
        let Some((least_in_demand, _)) = self.least_in_demand(now, candidates) else {
            return false;
        };
        self.evictions += u64::from(!self.entries.get(least_in_demand).needs_fetch(now));
        self.remove(now, least_in_demand);
        true
    }

    /// The lowest is evicted first.
    fn priority(&self, now: Moment, id: EntryId) -> f32 {
        if self.entries.get(id).needs_fetch(now) {
            -1.0
        } else {
            self.entries.usage(id).demand(now)
        }
    }

    fn least_in_demand(
        &self,
        now: Moment,
        ids: impl IntoIterator<Item = EntryId>,
    ) -> Option<(EntryId, f32)> {
        (ids.into_iter().map(|id| (id, self.priority(now, id))))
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
        let occupancy = self.entries.table()?.occupancy();
        Some(StoreStats {
            occupancy,
            evictions: self.table_evictions,
        })
    }
}
