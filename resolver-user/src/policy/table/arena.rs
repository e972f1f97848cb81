//! Hands out the memory for records. A page takes the size class of its first record, and is free
//! for any class again once it is empty.

use std::{collections::BTreeSet, ops::Range};

use rand::{RngExt, rngs::SmallRng, seq::IndexedRandom};
use resolver_common::record::{HEAD_WORDS, Head, PAGE_WORDS, Page, RecordLocation};

use super::{EntryId, RecordRef};
use crate::{memory::Memory, policy::cpu_cache::preload, report::Occupancy, wire::Name};

/// In words. The steps are finest where most answers are, and each size nearly divides a page.
const SIZES: [usize; 15] = [8, 9, 10, 12, 14, 16, 20, 25, 32, 42, 56, 73, 102, 128, 170];

/// Eviction candidates sampled at a time. The least popular of eight is in the bottom third 96 times in
/// 100.
const SAMPLES: usize = 8;

/// Counts from the first of the arena's own pages.
type PageNumber = u32;

#[derive(Debug)]
pub struct Arena {
    memory: Memory<Page>,
    /// The pages of `memory` that belong to this shard.
    own: Range<u32>,
    /// The pages that have ever been used.
    pages: Vec<PageUse>,
    empty: Vec<PageNumber>,
    classes: [SizeClass; SIZES.len()],
    records: u64,
    words: u64,
}

#[derive(Debug, Default)]
struct SizeClass {
    pages: Vec<PageNumber>,
    /// The pages with room for a record. Filling the lowest first lets the others empty.
    open: BTreeSet<PageNumber>,
}

#[derive(Debug, Default)]
struct PageUse {
    class: usize,
    /// Its position in its class's `pages`.
    rank: usize,
    owners: Box<[Option<EntryId>]>,
}

fn class_of(words: usize) -> usize {
    SIZES.partition_point(|&size| size < words)
}

pub fn records_per_page(words: usize) -> usize {
    SIZES
        .get(class_of(words))
        .map_or(0, |size| PAGE_WORDS / size)
}

impl Arena {
    pub fn new(memory: Memory<Page>, own: Range<u32>) -> Self {
        Self {
            memory,
            own,
            pages: Vec::new(),
            empty: Vec::new(),
            classes: Default::default(),
            records: 0,
            words: 0,
        }
    }

    pub fn has_room(&self, words: usize) -> bool {
        let has_free_page = !self.empty.is_empty() || self.pages.len() < self.own.len();
        (self.classes.get(class_of(words)))
            .is_some_and(|class| has_free_page || !class.open.is_empty())
    }

    pub fn allocate(&mut self, words: usize, owner: EntryId) -> Option<RecordLocation> {
        if !self.has_room(words) {
            return None;
        }
        let class = class_of(words);
        let page = match self.classes[class].open.first() {
            Some(&page) => page,
            None => self.open_page(class),
        };
        let owners = &mut self.pages[page as usize].owners;
        let position = owners.iter().position(Option::is_none)?;
        owners[position] = Some(owner);
        if owners[position..].iter().all(Option::is_some) {
            self.classes[class].open.remove(&page);
        }
        self.records += 1;
        self.words += SIZES[class] as u64;
        Some(RecordLocation::new(
            self.own.start + page,
            position * SIZES[class],
        ))
    }

    fn open_page(&mut self, class: usize) -> PageNumber {
        let page = self.empty.pop().unwrap_or_else(|| {
            self.pages.push(PageUse::default());
            self.pages.len() as PageNumber - 1
        });
        let SizeClass { pages, open } = &mut self.classes[class];
        let owners = vec![None; PAGE_WORDS / SIZES[class]].into();
        self.pages[page as usize] = PageUse {
            class,
            rank: pages.len(),
            owners,
        };
        pages.push(page);
        open.insert(page);
        page
    }

    pub fn free(&mut self, place: RecordLocation) {
        let number = place.page() - self.own.start;
        let page = &mut self.pages[number as usize];
        page.owners[place.word() / SIZES[page.class]] = None;
        self.records -= 1;
        self.words -= SIZES[page.class] as u64;
        let SizeClass { pages, open } = &mut self.classes[page.class];
        if page.owners.iter().any(Option::is_some) {
            open.insert(number);
            return;
        }
        let rank = std::mem::take(page).rank;
        open.remove(&number);
        pages.swap_remove(rank);
        if let Some(&moved) = pages.get(rank) {
            self.pages[moved as usize].rank = rank;
        }
        self.empty.push(number);
    }

    pub fn write(&mut self, place: RecordLocation, words: impl Iterator<Item = u64>) {
        for (cell, word) in self.memory[place.page() as usize].0[place.word()..]
            .iter()
            .zip(words)
        {
            cell.set(word);
        }
    }

    #[expect(unsafe_code, reason = "a record is read without a copy")]
    #[inline]
    pub fn read(&self, place: RecordLocation) -> RecordRef<'_> {
        let cells = &self.memory[place.page() as usize].0[place.word()..];
        let head: Head =
            bytemuck::cast::<[u64; HEAD_WORDS], _>(std::array::from_fn(|word| cells[word].get()));
        let shape = head.shape;
        let body = &cells[HEAD_WORDS..shape.words()];
        // SAFETY: the cells are plain words. The program never writes to a page, and the daemon writes to
        // this one only through this arena, which is borrowed.
        let bytes: &[u8] =
            unsafe { std::slice::from_raw_parts(body.as_ptr().cast(), size_of_val(body)) };
        let (name, sections) = bytes.split_at(shape.kind().name_words() * 8);
        RecordRef {
            head,
            name: Name(&name[..shape.kind().name_len()]),
            sections: &sections[..shape.sections_len()],
        }
    }

    /// Enough for a small record.
    pub fn preload(&self, place: RecordLocation) {
        preload(&self.memory[place.page() as usize].0[place.word()..][..SIZES[0]]);
    }

    pub fn owner(&self, place: RecordLocation) -> Option<EntryId> {
        let page = self
            .pages
            .get(place.page().checked_sub(self.own.start)? as usize)?;
        *page.owners.get(place.word() / SIZES[page.class])?
    }

    pub fn set_owner(&mut self, place: RecordLocation, owner: EntryId) {
        let page = &mut self.pages[(place.page() - self.own.start) as usize];
        page.owners[place.word() / SIZES[page.class]] = Some(owner);
    }

    /// The owners of a few random records in the size class for `words`.
    pub fn sample(&self, words: usize, rng: &mut SmallRng) -> Vec<EntryId> {
        let pages = self
            .classes
            .get(class_of(words))
            .map_or(&[][..], |class| &class.pages);
        (0..SAMPLES)
            .filter_map(|_| {
                *self.pages[*pages.choose(rng)? as usize]
                    .owners
                    .choose(rng)?
            })
            .collect()
    }

    /// The owners of all records in one random page.
    pub fn sample_page(&self, rng: &mut SmallRng) -> Vec<EntryId> {
        let page = self.pages.get(rng.random_range(0..self.own.len()));
        page.iter()
            .flat_map(|page| page.owners.iter().flatten().copied())
            .collect()
    }

    pub fn occupancy(&self) -> Occupancy {
        Occupancy {
            entries: self.records,
            used_bytes: self.words * 8,
            capacity_bytes: (self.own.len() * size_of::<Page>()) as u64,
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn live_records_never_overlap_and_all_memory_comes_back() {
        let mut rng = SmallRng::seed_from_u64(3);
        let mut arena = Arena::new(Memory::private(40).unwrap(), 10..30);
        let mut live: Vec<(RecordLocation, usize, usize)> = Vec::new();
        let check_and_free =
            |arena: &mut Arena, (place, words, number): (RecordLocation, usize, usize)| {
                assert_eq!(arena.owner(place), Some(EntryId::new(number)));
                let cells = &arena.memory[place.page() as usize].0[place.word()..][..words];
                assert!(cells.iter().all(|cell| cell.get() == number as u64));
                arena.free(place);
            };
        for number in 0..20_000 {
            let words = rng.random_range(4..=170);
            match arena.allocate(words, EntryId::new(number)) {
                Some(place) => {
                    arena.write(place, std::iter::repeat_n(number as u64, words));
                    live.push((place, words, number));
                }
                None => {
                    check_and_free(&mut arena, live.swap_remove(rng.random_range(..live.len())))
                }
            }
        }
        live.into_iter()
            .for_each(|record| check_and_free(&mut arena, record));
        assert_eq!((arena.occupancy().used_bytes, arena.empty.len()), (0, 20));
    }
}
