//! What the daemon keeps for every entry, by its ID: where the rest of it is, and how much it is used.

use std::ops::{Index, IndexMut};

use resolver_common::record::RecordLocation;

use super::usage::Usage;
use crate::policy::table::EntryId;

/// Slots are allocated this many at a time. Growing one vector would leave its old memory as holes in the heap.
const CHUNK: usize = 128;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Home {
    Vacant,
    /// `ttl` is the answer's original TTL, which a record does not have.
    Table {
        place: RecordLocation,
        ttl: u32,
    },
    /// An index into the entries that the daemon holds.
    Own(usize),
}

impl Home {
    pub const MAX_TTL: u32 = (1 << 24) - 1;
}

#[derive(Debug, Clone, Copy)]
pub struct EntrySlot {
    /// A record's location, or an index counted from `FIRST_OWN`, or `VACANT`.
    home: u32,
    ttl: [u8; 3],
    pub usage: Usage,
}

// With a million small answers, each byte here is 1% of all memory.
const _: () = assert!(size_of::<EntrySlot>() == 12);

impl Default for EntrySlot {
    fn default() -> Self {
        Self {
            home: Self::VACANT,
            ttl: [0; 3],
            usage: Usage::default(),
        }
    }
}

impl EntrySlot {
    const FIRST_OWN: u32 = 1 << RecordLocation::BITS;
    const VACANT: u32 = u32::MAX;

    #[inline]
    pub fn home(&self) -> Home {
        let [low, middle, high] = self.ttl;
        match self.home {
            Self::VACANT => Home::Vacant,
            bits @ ..Self::FIRST_OWN => Home::Table {
                place: RecordLocation::from_bits(bits),
                ttl: u32::from_le_bytes([low, middle, high, 0]),
            },
            bits => Home::Own((bits - Self::FIRST_OWN) as usize),
        }
    }

    pub fn set_home(&mut self, home: Home) {
        self.home = match home {
            Home::Vacant => Self::VACANT,
            Home::Table { place, ttl } => {
                let [ttl @ .., _] = ttl.to_le_bytes();
                self.ttl = ttl;
                place.bits()
            }
            Home::Own(index) => Self::FIRST_OWN + index as u32,
        };
    }
}

#[derive(Debug, Default)]
pub struct Slots {
    #[expect(clippy::vec_box, reason = "a chunk must not move as the vector grows")]
    chunks: Vec<Box<[EntrySlot; CHUNK]>>,
    extent: usize,
    vacant: Vec<EntryId>,
}

impl Slots {
    pub fn in_use(&self) -> usize {
        self.extent - self.vacant.len()
    }

    /// One past the index of the highest ID ever used.
    pub fn extent(&self) -> usize {
        self.extent
    }

    /// The caller must give the slot a home.
    pub fn allocate(&mut self) -> EntryId {
        self.vacant.pop().unwrap_or_else(|| {
            if self.extent == self.chunks.len() * CHUNK {
                self.chunks.push(Box::new([EntrySlot::default(); CHUNK]));
            }
            self.extent += 1;
            EntryId::new(self.extent - 1)
        })
    }

    pub fn free(&mut self, id: EntryId) {
        self[id] = EntrySlot::default();
        self.vacant.push(id);
    }
}

impl Index<EntryId> for Slots {
    type Output = EntrySlot;

    fn index(&self, id: EntryId) -> &EntrySlot {
        &self.chunks[id.index() / CHUNK][id.index() % CHUNK]
    }
}

impl IndexMut<EntryId> for Slots {
    fn index_mut(&mut self, id: EntryId) -> &mut EntrySlot {
        &mut self.chunks[id.index() / CHUNK][id.index() % CHUNK]
    }
}
