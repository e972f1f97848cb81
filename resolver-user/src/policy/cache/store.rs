//! The bytes of the entries that the daemon holds, packed into memory that can be given back.
//!
//! Blocks are added at the end, and a removed one leaves a hole. Once the holes are a sixteenth of the
//! rest, a *pass* slides the blocks down over them, a few at a time, and then cuts off the end. So memory
//! follows what is held, whatever the sizes of the answers and whichever threads bring them.

use bytemuck::{Pod, Zeroable};

use crate::{memory::MappedVec, policy::table::EntryId};

const WORD: usize = size_of::<u64>();
/// A pass starts when there is one word of holes for this many in use.
const USED_PER_HOLE: usize = 16;
/// Holes of less than a page are not worth a pass.
const LEAST_HOLES: usize = 4096 / WORD;
/// A pass advances by this many words for each that is added, so the store grows by 3% meanwhile.
const PASS_SPEED: usize = 32;
/// What the largest answer owes, which bounds one step.
const MOST_OWED: usize = (64 << 10) / WORD * PASS_SPEED;

/// Where a block starts, in words.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Offset(pub u32);

/// A block's first word.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Label {
    /// The index of its entry's ID, or `HOLE`.
    owner: u32,
    /// Including this one.
    words: u32,
}

const HOLE: u32 = u32::MAX;

/// The blocks before `packed` have been slid down, and those from `next` on have not.
#[derive(Debug, Clone, Copy, Default)]
struct Pass {
    packed: usize,
    next: usize,
}

#[derive(Debug, Default)]
pub struct Store {
    words: MappedVec<u64>,
    /// The words that are not holes.
    used: usize,
    pass: Option<Pass>,
    /// The words that the pass should advance, for those that were added.
    owed: usize,
}

impl Store {
    /// The most that may be held. With the holes, that leaves an [`Offset`] well within its 31 bits.
    pub const MAX_BYTES: u64 = 8 << 30;

    fn label(&self, start: usize) -> Label {
        bytemuck::cast(self.words[start])
    }

    fn set_label(&mut self, start: usize, owner: u32, words: u32) {
        self.words[start] = bytemuck::cast(Label { owner, words });
    }

    /// Adds a block that holds `parts`, one after the other.
    pub fn add(&mut self, owner: EntryId, parts: &[&[u8]]) -> Offset {
        let bytes: usize = parts.iter().map(|part| part.len()).sum();
        let (start, words) = (self.words.len(), 1 + bytes.div_ceil(WORD));
        let mut rest: &mut [u8] = bytemuck::cast_slice_mut(&mut self.words.grow(words)[1..]);
        for part in parts {
            let filled;
            (filled, rest) = rest.split_at_mut(part.len());
            filled.copy_from_slice(part);
        }
        self.set_label(start, owner.index() as u32, words as u32);
        self.used += words;
        self.owed = MOST_OWED.min(self.owed + words * PASS_SPEED);
        Offset(start as u32)
    }

    /// A block's bytes, and whatever follows them. This reads nothing yet.
    #[inline]
    pub fn bytes_from(&self, block: Offset) -> &[u8] {
        bytemuck::cast_slice(&self.words[block.0 as usize + 1..])
    }

    /// Overwrites the first bytes of a block.
    pub fn overwrite(&mut self, block: Offset, bytes: &[u8]) {
        let old: &mut [u8] = bytemuck::cast_slice_mut(&mut self.words[block.0 as usize + 1..]);
        old[..bytes.len()].copy_from_slice(bytes);
    }

    pub fn set_owner(&mut self, block: Offset, owner: EntryId) {
        let start = block.0 as usize;
        self.set_label(start, owner.index() as u32, self.label(start).words);
    }

    pub fn remove(&mut self, block: Offset) {
        let start = block.0 as usize;
        let words = self.label(start).words;
        self.set_label(start, HOLE, words);
        self.used -= words as usize;
        if self.used == 0 {
            self.words.truncate(0);
            self.pass = None;
        } else if start + words as usize == self.words.len()
            && self.pass.is_none_or(|pass| pass.next <= start)
        {
            // As when a new answer has moved on to the kernel's table.
            self.words.truncate(start);
        }
    }

    /// Closes holes, with the work that is owed and `extra_bytes` more. Calls `moved` for each block that
    /// has a new offset. Returns whether more is left to do.
    pub fn compact(&mut self, extra_bytes: usize, mut moved: impl FnMut(EntryId, Offset)) -> bool {
        let effort = std::mem::take(&mut self.owed) + extra_bytes / WORD;
        if self.pass.is_none() && !self.has_many_holes() {
            return self.words.release();
        }
        let mut pass = self.pass.take().unwrap_or_default();
        let end = self.words.len().min(pass.next + effort);
        while pass.next < end {
            let Label { owner, words } = self.label(pass.next);
            let block = pass.next..pass.next + words as usize;
            pass.next = block.end;
            if owner != HOLE {
                if block.start != pass.packed {
                    self.words.copy_within(block, pass.packed);
                    moved(EntryId::new(owner as usize), Offset(pass.packed as u32));
                }
                pass.packed += words as usize;
            }
        }
        if pass.next < self.words.len() {
            self.pass = Some(pass);
            return true;
        }
        self.words.truncate(pass.packed);
        self.words.release() || self.has_many_holes()
    }

    fn has_many_holes(&self) -> bool {
        self.words.len() - self.used > self.used / USED_PER_HOLE + LEAST_HOLES
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn blocks_keep_their_bytes_and_holes_stay_few_through_any_sizes() {
        const CAPACITY: usize = 1 << 20;
        let (mut rng, mut store) = (SmallRng::seed_from_u64(7), Store::default());
        let mut blocks: Vec<(Offset, Vec<u8>)> = Vec::new();
        let remove = |store: &mut Store, blocks: &mut Vec<(Offset, Vec<u8>)>, index: usize| {
            let (block, bytes) = blocks.swap_remove(index);
            assert_eq!(store.bytes_from(block)[..bytes.len()], bytes);
            store.remove(block);
            if let Some(&(moved, _)) = blocks.get(index) {
                store.set_owner(moved, EntryId::new(index));
            }
        };
        for (count, longest) in [(30_000, 100), (500, 20_000), (10_000, 1200)] {
            for _ in 0..count {
                let bytes = vec![rng.random(); rng.random_range(1..longest)];
                blocks.push((store.add(EntryId::new(blocks.len()), &[&bytes]), bytes));
                while store.used * WORD > CAPACITY {
                    let index = rng.random_range(..blocks.len());
                    remove(&mut store, &mut blocks, index);
                }
                store.compact(0, |owner, block| blocks[owner.index()].0 = block);
                assert!(store.words.resident_bytes() < CAPACITY * 114 / 100);
            }
        }
        while blocks.len() > 10 {
            remove(&mut store, &mut blocks, 0);
        }
        while store.compact(4096, |owner, block| blocks[owner.index()].0 = block) {}
        assert!(store.words.resident_bytes() < CAPACITY / 4);
        (0..10).for_each(|_| remove(&mut store, &mut blocks, 0));
    }
}
