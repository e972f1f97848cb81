//! What the cache is keyed on, and its hash.

use bytemuck::{Pod, Zeroable};

/// The number of 64-bit words needed for the longest name.
pub const NAME_WORDS: usize = 32;

/// The cache key apart from the name's bytes: QTYPE, QCLASS, name length, DO and CD, in the low 42 bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct KeyFields(u64);

impl KeyFields {
    pub const BITS: u32 = 42;

    /// `tail` is the question's type and class as they stand in the message.
    #[inline(always)]
    pub const fn new(
        tail: [u8; 4],
        name_len: u8,
        dnssec_ok: bool,
        checking_disabled: bool,
    ) -> Self {
        Self(
            u32::from_le_bytes(tail) as u64
                | (name_len as u64) << 32
                | (dnssec_ok as u64) << 40
                | (checking_disabled as u64) << 41,
        )
    }

    #[inline(always)]
    pub const fn from_bits(word: u64) -> Self {
        Self(word & ((1 << Self::BITS) - 1))
    }

    #[inline(always)]
    pub const fn bits(self) -> u64 {
        self.0
    }

    #[must_use]
    pub const fn with_name_len(self, len: u8) -> Self {
        Self::new(self.tail(), len, self.dnssec_ok(), self.checking_disabled())
    }

    pub const fn tail(self) -> [u8; 4] {
        (self.0 as u32).to_le_bytes()
    }

    pub const fn record_type(self) -> u16 {
        (self.0 as u16).swap_bytes()
    }

    pub const fn class(self) -> u16 {
        ((self.0 >> 16) as u16).swap_bytes()
    }

    #[inline(always)]
    pub const fn name_len(self) -> usize {
        (self.0 >> 32) as u8 as usize
    }

    #[inline(always)]
    pub const fn name_words(self) -> usize {
        // Not `div_ceil`, which BPF does with a branch.
        (self.name_len() + 7) >> 3
    }

    #[inline(always)]
    pub const fn dnssec_ok(self) -> bool {
        self.0 >> 40 & 1 != 0
    }

    pub const fn checking_disabled(self) -> bool {
        self.0 >> 41 & 1 != 0
    }
}

/// Lowers the ASCII letters among eight bytes of a name (RFC 4343). A label's length is at most
/// 63, so it is never taken for a letter.
#[inline(always)]
pub const fn lowercase(word: u64) -> u64 {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let low = word & (0x7f * EACH);
    let from_a = low + (0x80 - b'A' as u64) * EACH;
    let past_z = low + (0x7f - b'Z' as u64) * EACH;
    word | (from_a & !past_z & !word & (0x80 * EACH)) >> 2
}

/// Random words that key the hash, so that nobody can choose names that collide.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Seed {
    pub kind: u64,
    pub name: [u64; NAME_WORDS],
}

impl Seed {
    /// `name` is in lower case, and padded with zeroes to whole words.
    pub fn hash(&self, kind: KeyFields, name: impl Iterator<Item = u64>) -> KeyHash {
        let start = Hasher::EMPTY.with(kind.bits(), self.kind);
        name.zip(self.name)
            .fold(start, |hasher, (word, seed)| hasher.with(word, seed))
            .finish()
    }
}

/// NH, the universal hash of UMAC (RFC 4418 §5.2.2). It needs one multiplication a word, and none
/// wider than BPF has.
#[derive(Debug, Clone, Copy)]
pub struct Hasher(u64);

impl Hasher {
    pub const EMPTY: Self = Self(0);

    #[inline(always)]
    #[must_use]
    pub const fn with(self, word: u64, seed: u64) -> Self {
        let low = (word as u32).wrapping_add(seed as u32);
        let high = ((word >> 32) as u32).wrapping_add((seed >> 32) as u32);
        Self(self.0.wrapping_add(low as u64 * high as u64))
    }

    #[inline(always)]
    pub const fn finish(self) -> KeyHash {
        KeyHash(scramble(self.0))
    }
}

/// Mixes every bit of `word` into the whole result. The mapping is one-to-one.
#[inline(always)]
pub const fn scramble(word: u64) -> u64 {
    // 2^64 divided by the golden ratio: odd, and without a pattern in its bits.
    const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
    let word = (word ^ word >> 32).wrapping_mul(MULTIPLIER);
    let word = (word ^ word >> 29).wrapping_mul(MULTIPLIER);
    word ^ word >> 32
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct KeyHash(pub u64);

/// Maps evenly spread `bits` to `0..count` without a division.
#[inline(always)]
pub const fn reduce(bits: u32, count: u32) -> u32 {
    ((bits as u64 * count as u64) >> 32) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ascii_letters_are_lowered_whatever_their_neighbours() {
        for byte in 0..=255u8 {
            for neighbour in [0, b'A', b'Z', 0x7f, 0xff] {
                let bytes = [neighbour, byte, neighbour, byte, byte, 0, neighbour, byte];
                let lowered = lowercase(u64::from_le_bytes(bytes)).to_le_bytes();
                assert_eq!(lowered, bytes.map(|byte| byte.to_ascii_lowercase()));
            }
        }
    }

    #[test]
    fn a_kind_gives_back_its_parts() {
        let kind = KeyFields::new([0, 65, 0, 1], 255, true, false);
        assert_eq!(
            (kind.record_type(), kind.class(), kind.name_len()),
            (65, 1, 255)
        );
        assert_eq!((kind.dnssec_ok(), kind.checking_disabled()), (true, false));
        assert_eq!(kind.name_words(), NAME_WORDS);
    }

    #[test]
    fn numbered_names_spread_evenly() {
        let seed = Seed {
            kind: scramble(99),
            name: core::array::from_fn(|i| scramble(i as u64 + 1)),
        };
        let mut buckets = [0u32; 64];
        for number in 0..64_000u64 {
            let word = u64::from_le_bytes(format!("{number:08}").as_bytes().try_into().unwrap());
            let hash = seed.hash(
                KeyFields::new([0, 1, 0, 1], 8, false, false),
                [word].into_iter(),
            );
            buckets[reduce(hash.0 as u32, 64) as usize] += 1;
        }
        assert!(
            buckets.iter().all(|count| (850..1150).contains(count)),
            "{buckets:?}"
        );
    }
}
