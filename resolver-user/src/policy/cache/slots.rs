//! What the daemon keeps for every entry, by its ID: where the rest of it is, and how much it is used.

use bytemuck::{Pod, Zeroable};
use resolver_common::record::RecordLocation;

use super::{store::Offset, usage::Usage};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Home {
    /// `ttl` is the answer's original TTL, which a record does not have.
    Table { place: RecordLocation, ttl: u32 },
    /// In the daemon's own store.
    Own(Offset),
}

impl Home {
    pub const MAX_TTL: u32 = (1 << 24) - 1;
}

#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct EntrySlot {
    /// A record's location, or an offset counted from `FIRST_OWN`.
    home: u32,
    ttl: [u8; 3],
    pub usage: Usage,
}

// With a million small answers, each byte here is 1% of all memory.
const _: () = assert!(size_of::<EntrySlot>() == 12);

impl EntrySlot {
    const FIRST_OWN: u32 = 1 << RecordLocation::BITS;

    #[inline]
    pub fn home(&self) -> Home {
        let [low, middle, high] = self.ttl;
        match self.home {
            bits @ ..Self::FIRST_OWN => Home::Table {
                place: RecordLocation::from_bits(bits),
                ttl: u32::from_le_bytes([low, middle, high, 0]),
            },
            bits => Home::Own(Offset(bits - Self::FIRST_OWN)),
        }
    }

    pub fn set_home(&mut self, home: Home) {
        self.home = match home {
            Home::Table { place, ttl } => {
                let [ttl @ .., _] = ttl.to_le_bytes();
                self.ttl = ttl;
                place.bits()
            }
            Home::Own(block) => Self::FIRST_OWN + block.0,
        };
    }
}
