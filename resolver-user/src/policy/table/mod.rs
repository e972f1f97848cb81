//! The daemon's side of the answer table that the XDP program reads.
//!
//! A record is written to free memory and then published in the index. It leaves the index before
//! its memory is freed.

mod arena;
mod index;

use std::num::NonZeroU32;

use rand::rngs::SmallRng;
use resolver_common::{
    index::{Bucket, Span},
    key::{KeyHash, Seed},
    key_filter::CachedKeyFilter,
    record::{Head, Page, RecordLocation},
    settings::{Geometry, Settings},
};

use self::{arena::Arena, index::Index};
use super::shard::Shard;
use crate::{
    memory::Memory,
    report::Occupancy,
    wire::{Key, Name},
};

/// Divides `bytes` between index and records. With a seventh, the index is 86% full when all
/// records are of the smallest size class.
pub fn geometry(bytes: u64, seed: Seed) -> Geometry {
    let index_bytes = bytes / 7;
    Geometry {
        seed,
        buckets: (index_bytes / size_of::<Bucket>() as u64) as u32,
        pages: ((bytes - index_bytes) / size_of::<Page>() as u64) as u32,
    }
}

/// The number of the cache entry that owns a record, which changes as other entries are removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct EntryId(NonZeroU32);

impl EntryId {
    pub fn new(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    pub fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// A record before it is written.
pub struct Record {
    pub hash: KeyHash,
    pub head: Head,
    /// The name, then the sections.
    pub body: Vec<u64>,
}

/// A record in the table.
#[derive(Debug, Clone, Copy)]
pub struct RecordRef<'a> {
    pub head: Head,
    pub name: Name<'a>,
    pub sections: &'a [u8],
}

/// Which part of the table has no room for a record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Full {
    Arena,
    Index,
}

/// The maps of the whole table. They start as zeroes.
#[derive(Debug, Clone)]
pub struct TableMaps {
    pub buckets: Memory<Bucket>,
    pub pages: Memory<Page>,
    pub key_filter: Memory<CachedKeyFilter>,
    /// Where each shard publishes its span of the index.
    pub settings: Memory<Settings>,
}

impl TableMaps {
    pub(super) fn bytes(&self) -> u64 {
        (size_of_val(&*self.buckets) + size_of_val(&*self.pages)) as u64
    }

    /// The index of the shard, among `count`, whose pages hold `place`.
    pub(super) fn shard_of(&self, place: RecordLocation, count: usize) -> usize {
        (place.page() as usize / (self.pages.len() / count)).min(count - 1)
    }
}

/// One shard's part of the table.
#[derive(Debug)]
pub struct Table {
    shard: Shard,
    index: Index,
    arena: Arena,
    key_filter: Memory<CachedKeyFilter>,
    settings: Memory<Settings>,
}

/// Tells the program where the shard's keys are.
fn announce(settings: &Settings, shard: Shard, span: Span) {
    let cells = settings.spans.iter().skip(shard.index).step_by(shard.count);
    cells.for_each(|cell| cell.set(span.0));
}

impl Table {
    pub(super) fn new(maps: TableMaps, shard: Shard) -> Self {
        let TableMaps {
            buckets,
            pages,
            key_filter,
            settings,
        } = maps;
        let (index, own_pages) = (
            Index::new(buckets, shard),
            shard.part(0..pages.len() as u32),
        );
        announce(&settings[0], shard, index.span());
        Self {
            shard,
            index,
            settings,
            arena: Arena::new(pages, own_pages),
            key_filter,
        }
    }

    /// The cached-key filter, which counts every key in the cache, whether in the table or not.
    pub(super) fn key_filter(&self) -> &CachedKeyFilter {
        &self.key_filter[0]
    }

    pub(super) fn has_room(&self, words: usize) -> bool {
        self.arena.has_room(words)
    }

    /// Moves the index to its large span if that is due. Returns the entries that have lost their slot
    /// by that, and are to be withdrawn.
    pub(super) fn grow(&mut self, seed: &Seed) -> Vec<EntryId> {
        if !self.index.is_outgrown(self.arena.occupancy().entries) {
            return Vec::new();
        }
        let hash_of = |place| {
            let record = self.arena.read(place);
            seed.hash(record.head.shape.kind(), record.name.words())
        };
        let without_slot = self.index.grow(hash_of, |span| {
            announce(&self.settings[0], self.shard, span)
        });
        without_slot
            .into_iter()
            .filter_map(|place| self.arena.owner(place))
            .collect()
    }

    /// Publishes `record`, atomically replacing the key's `previous` record.
    pub(super) fn publish(
        &mut self,
        owner: EntryId,
        record: &Record,
        previous: Option<RecordLocation>,
    ) -> Result<RecordLocation, Full> {
        let place = self
            .arena
            .allocate(record.head.shape.words(), owner)
            .ok_or(Full::Arena)?;
        let head: &[u64] = bytemuck::cast_slice(std::slice::from_ref(&record.head));
        self.arena
            .write(place, head.iter().chain(&record.body).copied());
        match previous {
            Some(previous) => {
                self.index.repoint(record.hash, previous, place);
                self.arena.free(previous);
            }
            None if self.index.insert(record.hash, place) => {}
            None => {
                self.arena.free(place);
                return Err(Full::Index);
            }
        }
        Ok(place)
    }

    /// Returns the hits that had not been collected.
    pub(super) fn withdraw(&mut self, hash: KeyHash, place: RecordLocation) -> u32 {
        let hits = self.index.remove(hash, place);
        self.arena.free(place);
        hits
    }

    /// Returns the hits that had not been collected.
    pub(super) fn take_hits(&mut self, hash: KeyHash, place: RecordLocation) -> u32 {
        self.index.take_hits(hash, place)
    }

    #[inline]
    pub(super) fn read(&self, place: RecordLocation) -> RecordRef<'_> {
        self.arena.read(place)
    }

    pub(super) fn preload_index(&self, hash: KeyHash) {
        self.index.preload(hash);
    }

    /// Returns whether the index has a record for `hash`.
    pub(super) fn preload_record(&self, hash: KeyHash) -> bool {
        let place = self.index.place_of(hash);
        place.inspect(|&place| self.arena.preload(place)).is_some()
    }

    /// The owner of the key's record.
    pub(super) fn find(&self, key: &Key) -> Option<EntryId> {
        let place = self.index.place_of(key.hash())?;
        let record = self.read(place);
        self.owner(place)
            .filter(|_| record.head.shape.kind() == key.kind() && record.name == key.name())
    }

    pub(super) fn owner(&self, place: RecordLocation) -> Option<EntryId> {
        self.arena.owner(place)
    }

    pub(super) fn set_owner(&mut self, place: RecordLocation, owner: EntryId) {
        self.arena.set_owner(place, owner);
    }

    /// Eviction candidates: withdrawing any one of them makes room for `record`.
    pub(super) fn eviction_candidates(
        &self,
        record: &Record,
        full: Full,
        rng: &mut SmallRng,
    ) -> Vec<EntryId> {
        match full {
            Full::Arena => self.arena.sample(record.head.shape.words(), rng),
            Full::Index => (self
                .index
                .blocking_records(record.hash)
                .filter_map(|place| self.arena.owner(place)))
            .collect(),
        }
    }

    /// The owners of the records in a random page, and how many records of `record`'s size a page
    /// holds.
    pub(super) fn candidate_page(
        &self,
        record: &Record,
        rng: &mut SmallRng,
    ) -> (Vec<EntryId>, usize) {
        let words = record.head.shape.words();
        (self.arena.sample_page(rng), arena::records_per_page(words))
    }

    /// Reports and clears the hit marks in up to `buckets` buckets, resuming where the last call
    /// stopped. Stops early after `limit` marks.
    pub(super) fn collect_hits(
        &mut self,
        buckets: usize,
        limit: usize,
        mut hit: impl FnMut(EntryId, u32),
    ) {
        self.index.collect(buckets, limit, |place, hits| {
            if let Some(owner) = self.arena.owner(place) {
                hit(owner, hits);
            }
        });
    }

    pub(super) fn buckets(&self) -> usize {
        self.index.len()
    }

    pub(super) fn occupancy(&self) -> Occupancy {
        self.arena.occupancy()
    }
}
