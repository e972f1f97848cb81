//! Finds entries by the hashes of their keys.
//!
//! A hash table with linear probing. A general one would be on the heap, and would double under churn
//! alone, as removed elements leave marks. This one is between a quarter and three quarters full.

use bytemuck::{Pod, Zeroable};
use rand::{RngExt, rngs::SmallRng};
use resolver_common::key::KeyHash;

use crate::{memory::MappedVec, policy::table::EntryId};

/// One page.
const LEAST_CELLS: usize = 512;

/// Holds half of the hash, so that resizing need not read each entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
struct Cell {
    half_hash: u32,
    /// One more than the index of the entry's ID. Zero in an empty cell.
    number: u32,
}

impl Cell {
    fn new(hash: KeyHash, id: EntryId) -> Self {
        Self {
            half_hash: hash.0 as u32,
            number: id.index() as u32 + 1,
        }
    }

    fn id(self) -> Option<EntryId> {
        Some(EntryId::new(self.number.checked_sub(1)? as usize))
    }
}

#[derive(Debug, Default)]
pub struct KeyIndex {
    /// None, or a power of two.
    cells: MappedVec<Cell>,
    len: usize,
}

impl KeyIndex {
    /// Each position once, going round from the one at which `start` belongs.
    fn positions_from(&self, start: usize) -> impl Iterator<Item = usize> + use<> {
        let count = self.cells.len();
        (0..count).map(move |step| (start + step) & (count - 1))
    }

    fn position(&self, half_hash: u32, is_it: impl Fn(Cell) -> bool) -> usize {
        (self.positions_from(half_hash as usize))
            .find(|&position| is_it(self.cells[position]))
            .expect("the index has each entry that was inserted, and an empty cell")
    }

    /// The entries whose keys may have this hash.
    #[inline]
    pub fn candidates(&self, hash: KeyHash) -> impl Iterator<Item = EntryId> {
        let (cells, half_hash) = (&*self.cells, hash.0 as u32);
        (self.positions_from(half_hash as usize))
            .map_while(|position| Some((cells[position].half_hash, cells[position].id()?)))
            .filter_map(move |(other, id)| (other == half_hash).then_some(id))
    }

    /// Every entry once, from a random one on. Their order is that of their hashes, and so is random too.
    pub fn shuffled(&self, rng: &mut SmallRng) -> impl Iterator<Item = EntryId> + use<'_> {
        (self.positions_from(rng.random::<u32>() as usize))
            .filter_map(|position| self.cells[position].id())
    }

    pub fn insert(&mut self, hash: KeyHash, id: EntryId) {
        self.len += 1;
        if self.len * 4 > self.cells.len() * 3 {
            self.resize(LEAST_CELLS.max(self.cells.len() * 2));
        }
        self.place(Cell::new(hash, id));
    }

    fn place(&mut self, cell: Cell) {
        let position = self.position(cell.half_hash, |other| other.id().is_none());
        self.cells[position] = cell;
    }

    fn resize(&mut self, count: usize) {
        let old = std::mem::take(&mut self.cells);
        self.cells.grow(count).fill(Cell::zeroed());
        (old.iter().filter(|cell| cell.id().is_some())).for_each(|&cell| self.place(cell));
    }

    pub fn renumber(&mut self, hash: KeyHash, old: EntryId, new: EntryId) {
        let cell = Cell::new(hash, old);
        let position = self.position(cell.half_hash, |other| other == cell);
        self.cells[position] = Cell::new(hash, new);
    }

    pub fn remove(&mut self, hash: KeyHash, id: EntryId) {
        let (removed, mask) = (Cell::new(hash, id), self.cells.len() - 1);
        let mut gap = self.position(removed.half_hash, |other| other == removed);
        // A search stops at a gap, so each later cell whose search would pass this one moves into it.
        for position in self.positions_from(gap + 1) {
            let cell = self.cells[position];
            let distance_from = |earlier: usize| position.wrapping_sub(earlier) & mask;
            if cell.id().is_none() {
                break;
            } else if distance_from(cell.half_hash as usize) >= distance_from(gap) {
                self.cells[gap] = cell;
                gap = position;
            }
        }
        self.cells[gap] = Cell::zeroed();
        self.len -= 1;
        if self.len * 4 < self.cells.len() && self.cells.len() > LEAST_CELLS {
            self.resize(self.cells.len() / 2);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn each_entry_is_found_while_the_index_grows_and_shrinks() {
        let (mut rng, mut index) = (SmallRng::seed_from_u64(11), KeyIndex::default());
        let mut hashes: Vec<KeyHash> = Vec::new();
        for adding_share in [0.8, 0.5, 0.1] {
            for _ in 0..6000 {
                if hashes.is_empty() || rng.random_bool(adding_share) {
                    // Few enough that some repeat, and crowd both ends of the cells.
                    let hash = KeyHash(rng.random_range(-3000..3000_i64) as u64);
                    index.insert(hash, EntryId::new(hashes.len()));
                    hashes.push(hash);
                } else {
                    let id = EntryId::new(rng.random_range(..hashes.len()));
                    index.remove(hashes.swap_remove(id.index()), id);
                    if let Some(&moved) = hashes.get(id.index()) {
                        index.renumber(moved, EntryId::new(hashes.len()), id);
                    }
                }
            }
            assert_eq!(index.shuffled(&mut rng).count(), hashes.len());
            assert!(index.cells.len() <= LEAST_CELLS.max(4 * hashes.len()));
            for (number, &hash) in hashes.iter().enumerate() {
                assert!(index.candidates(hash).any(|id| id.index() == number));
            }
        }
    }
}
