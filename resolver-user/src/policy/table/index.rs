//! Writes the index: a cuckoo hash table in which each key has two buckets.

use resolver_common::{
    index::{Bucket, HitMark, Slot, Span, Tag, WAYS, first_bucket},
    key::KeyHash,
    record::RecordLocation,
    shared::Shared,
};

use crate::{
    memory::Memory,
    policy::{cpu_cache::preload, shard::Shard},
};

/// The most slots moved for one insertion. Two reach a hundred buckets, and fill the index to over 90%.
const MAX_MOVES: usize = 2;

/// The buckets that all shards start with: a quarter of a megabyte, for 14,000 keys.
const SMALL_SPAN: u32 = 4096;

#[derive(Debug)]
pub struct Index {
    buckets: Memory<Bucket>,
    span: Span,
    /// The span that the index moves to when `span` fills. `None` if there is no further move.
    large_span: Option<Span>,
    /// The next bucket whose marks are collected.
    cursor: usize,
}

/// One slot and its mark.
#[derive(Clone, Copy)]
struct Way<'a> {
    bucket: u32,
    slot: &'a Shared<u64>,
    mark: &'a Shared<u8>,
}

impl Way<'_> {
    fn slot(self) -> Slot {
        Slot(self.slot.get())
    }

    fn fill(self, tag: Tag, place: RecordLocation) {
        self.slot.set(self.slot().filled(tag, place).0);
    }

    /// Reads and clears the mark. A hit between the two is lost, which is fine for an estimate of
    /// demand.
    fn take_mark(self) -> HitMark {
        let mark = HitMark(self.mark.get());
        if mark.0 != 0 {
            self.mark.set(0);
        }
        mark
    }
}

impl Index {
    /// Builds the index in this shard's part of `buckets`.
    pub fn new(buckets: Memory<Bucket>, shard: Shard) -> Self {
        let all = buckets.len() as u32;
        let span = |all| {
            let part = shard.part(all);
            Span::new(part.start, part.len() as u32)
        };
        let (span, large_span) = match all >= 8 * SMALL_SPAN {
            true => (span(0..SMALL_SPAN), Some(span(SMALL_SPAN..all))),
            false => (span(0..all), None),
        };
        Self {
            buckets,
            span,
            large_span,
            cursor: 0,
        }
    }

    pub fn span(&self) -> Span {
        self.span
    }

    /// The buckets in use.
    pub fn len(&self) -> usize {
        self.span.buckets() as usize
    }

    /// Whether it is time to [`grow`](Self::grow): while the small span is at most half full, nearly
    /// every key is in its first bucket.
    pub fn is_outgrown(&self, keys: u64) -> bool {
        self.large_span.is_some() && keys * 2 >= (self.len() * WAYS) as u64
    }

    /// Copies every slot to the large span, has `announce` tell the program, and only then empties
    /// the small one. Returns the places whose keys found no slot.
    pub fn grow(
        &mut self,
        hash_of: impl Fn(RecordLocation) -> KeyHash,
        announce: impl FnOnce(Span),
    ) -> Vec<RecordLocation> {
        let small = self.span;
        let ways = (0..small.buckets()).flat_map(|bucket| self.ways(bucket));
        let keys: Vec<_> = ways
            .filter(|way| !way.slot().is_empty())
            .map(|way| (way.slot().place(), way.mark.get()))
            .collect();
        self.span = self.large_span.take().unwrap_or(small);
        let mut without_slot = Vec::new();
        for (place, mark) in keys {
            let hash = hash_of(place);
            match self
                .insert(hash, place)
                .then(|| self.find(hash, place))
                .flatten()
            {
                Some(way) => way.mark.set(mark),
                None => without_slot.push(place),
            }
        }
        announce(self.span);
        for slot in self.buckets[small.first() as usize..][..small.buckets() as usize]
            .iter()
            .flat_map(|bucket| &bucket.slots)
        {
            slot.set(Slot(slot.get()).emptied().0);
        }
        without_slot
    }

    fn ways(&self, bucket: u32) -> impl Iterator<Item = Way<'_>> + Clone {
        let Bucket { slots, marks } = &self.buckets[(self.span.first() + bucket) as usize];
        (0..WAYS).map(move |way| Way {
            bucket,
            slot: &slots[way],
            mark: &marks[way],
        })
    }

    /// The key's candidate slots, in the order that the XDP program checks them.
    fn ways_of(&self, hash: KeyHash) -> impl Iterator<Item = Way<'_>> + Clone {
        let [first, second] = self.buckets_of(hash);
        self.ways(first).chain(self.ways(second))
    }

    fn buckets_of(&self, hash: KeyHash) -> [u32; 2] {
        let first = first_bucket(hash, self.len() as u32);
        [first, Tag::of(hash).other_bucket(first, self.len() as u32)]
    }

    pub fn preload(&self, hash: KeyHash) {
        for bucket in self.buckets_of(hash) {
            preload(&self.buckets[(self.span.first() + bucket) as usize]);
        }
    }

    fn find(&self, hash: KeyHash, place: RecordLocation) -> Option<Way<'_>> {
        self.ways_of(hash)
            .find(|way| way.slot().tag() == Tag::of(hash) && way.slot().place() == place)
    }

    /// The XDP program follows only the first slot with a key's tag, so tags must be unique in its
    /// buckets.
    fn with_same_tag(&self, hash: KeyHash) -> Option<Way<'_>> {
        self.ways_of(hash)
            .find(|way| way.slot().tag() == Tag::of(hash))
    }

    /// The only record that can be the key's. It may be that of another key with the same tag.
    pub fn place_of(&self, hash: KeyHash) -> Option<RecordLocation> {
        self.with_same_tag(hash).map(|way| way.slot().place())
    }

    pub fn insert(&mut self, hash: KeyHash, place: RecordLocation) -> bool {
        if self.with_same_tag(hash).is_some() {
            return false;
        }
        let free = (self.ways_of(hash).find(|way| way.slot().is_empty())).or_else(|| {
            (0..MAX_MOVES)
                .find_map(|moves| self.ways_of(hash).find(|&way| self.move_aside(way, moves)))
        });
        free.inspect(|way| {
            way.take_mark();
            way.fill(Tag::of(hash), place);
        })
        .is_some()
    }

    /// Copies a slot to its other bucket, moving up to `further` more slots to make room there.
    fn move_aside(&self, from: Way<'_>, further: usize) -> bool {
        let slot = from.slot();
        let other = slot.tag().other_bucket(from.bucket, self.len() as u32);
        let is_free = |&way: &Way<'_>| match further {
            0 => way.slot().is_empty(),
            _ => self.move_aside(way, further - 1),
        };
        (self
            .ways(other)
            .filter(|_| other != from.bucket)
            .find(is_free))
        .inspect(|to| {
            to.mark.set(from.mark.get());
            to.fill(slot.tag(), slot.place());
        })
        .is_some()
    }

    /// The records that block the insertion of `hash`. Removing any one of them makes room.
    pub fn blocking_records(&self, hash: KeyHash) -> impl Iterator<Item = RecordLocation> {
        let has_same_tag = self.with_same_tag(hash).is_some();
        (self.ways_of(hash).map(Way::slot))
            .filter(move |slot| !has_same_tag || slot.tag() == Tag::of(hash))
            .map(Slot::place)
    }

    pub fn repoint(&mut self, hash: KeyHash, from: RecordLocation, to: RecordLocation) {
        if let Some(way) = self.find(hash, from) {
            way.fill(Tag::of(hash), to);
            // Clear the flag, so that the new record signals its own expiry.
            way.mark.set(way.mark.get() & !HitMark::EXPIRING.0);
        }
    }

    pub fn take_hits(&mut self, hash: KeyHash, place: RecordLocation) -> u32 {
        self.find(hash, place)
            .map_or(0, |way| way.take_mark().hits())
    }

    /// Returns the hits on the slot's mark.
    pub fn remove(&mut self, hash: KeyHash, place: RecordLocation) -> u32 {
        self.find(hash, place).map_or(0, |way| {
            way.slot.set(way.slot().emptied().0);
            way.take_mark().hits()
        })
    }

    pub fn collect(
        &mut self,
        buckets: usize,
        mut limit: usize,
        mut hit: impl FnMut(RecordLocation, u32),
    ) {
        for _ in 0..buckets.min(self.len()) {
            for way in self
                .ways(self.cursor as u32)
                .filter(|way| way.mark.get() != 0)
            {
                let hits = way.take_mark().hits();
                if !way.slot().is_empty() {
                    hit(way.slot().place(), hits);
                    limit = limit.saturating_sub(1);
                }
            }
            self.cursor = if self.cursor + 1 == self.len() {
                0
            } else {
                self.cursor + 1
            };
            if limit == 0 {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use resolver_common::key::scramble;

    use super::*;

    const ONLY: Shard = Shard { index: 0, count: 1 };

    #[test]
    fn an_index_takes_every_key_up_to_nine_tenths_of_its_slots() {
        let mut index = Index::new(Memory::private(1000).unwrap(), ONLY);
        let keys = (1..=6300).map(|number| {
            (
                KeyHash(scramble(number)),
                RecordLocation::from_bits(number as u32),
            )
        });
        assert!(keys.clone().all(|(hash, place)| index.insert(hash, place)));
        assert!(
            keys.clone()
                .all(|(hash, place)| index.find(hash, place).is_some())
        );
        for (hash, place) in keys {
            index.remove(hash, place);
        }
        assert!(
            (0..1000)
                .flat_map(|bucket| index.ways(bucket))
                .all(|way| way.slot().is_empty())
        );
    }

    #[test]
    fn of_two_keys_with_one_tag_the_first_stands_in_the_way() {
        let mut index = Index::new(Memory::private(1).unwrap(), ONLY);
        assert!(index.insert(KeyHash(u64::MAX), RecordLocation::from_bits(1)));
        assert!(index.insert(KeyHash(8), RecordLocation::from_bits(2)));
        assert!(!index.insert(KeyHash(9), RecordLocation::from_bits(3)));
        assert!(
            index
                .blocking_records(KeyHash(9))
                .all(|place| place == RecordLocation::from_bits(2))
        );
    }
}
