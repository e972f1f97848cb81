//! The Internet checksum (RFC 1071), over words in memory order.

use bytemuck::{Pod, Zeroable};

/// A running one's-complement sum of up to 64 KiB. Byte order does not matter to it (RFC 1071 §2B), so
/// words are added as they are loaded and the result is stored the same way.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Sum(u64);

impl Sum {
    /// Adds up to eight bytes that start at an even offset.
    #[inline(always)]
    #[must_use]
    pub const fn with(self, word: u64) -> Self {
        WordSum::after(self).with(word).finish()
    }

    #[inline(always)]
    #[must_use]
    pub const fn plus(self, other: Self) -> Self {
        Self(self.0.wrapping_add(other.0))
    }

    #[inline(always)]
    pub const fn fold(self) -> u16 {
        let sum = (self.0 >> 16) + (self.0 & 0xffff);
        let sum = (sum >> 16) + (sum & 0xffff);
        ((sum >> 16) + sum) as u16
    }

    /// Whether the bytes, their checksum field included, are intact.
    #[inline(always)]
    pub const fn is_valid(self) -> bool {
        // They are if the sum is a multiple of 65,535. Multiplying by its inverse modulo 2^64 maps exactly
        // the multiples to the smallest numbers.
        const INVERSE: u64 = 0x0001_0001_0001_0001_u64.wrapping_neg();
        self.0.wrapping_mul(INVERSE).wrapping_sub(1) < u64::MAX / 0xffff
    }

    #[inline(always)]
    pub const fn checksum(self) -> u16 {
        !self.fold()
    }

    /// In UDP, zero means that there is no checksum (RFC 768).
    #[inline(always)]
    pub const fn udp_checksum(self) -> u16 {
        match self.checksum() {
            0 => 0xffff,
            checksum => checksum,
        }
    }
}

/// A [`Sum`] in the form that is cheapest to add whole words to, since BPF has no carry flag.
#[derive(Debug, Clone, Copy)]
pub struct WordSum {
    /// Of the words, modulo 2^64.
    total: u64,
    /// Of their upper halves. The sum of the lower halves follows from the two.
    upper: u64,
}

impl WordSum {
    #[inline(always)]
    pub const fn after(sum: Sum) -> Self {
        Self {
            total: sum.0,
            upper: 0,
        }
    }

    #[inline(always)]
    #[must_use]
    pub const fn with(self, word: u64) -> Self {
        Self {
            total: self.total.wrapping_add(word),
            upper: self.upper.wrapping_add(word >> 32),
        }
    }

    #[inline(always)]
    pub const fn finish(self) -> Sum {
        Sum(self
            .total
            .wrapping_sub(self.upper << 32)
            .wrapping_add(self.upper))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_rfc_1071_sums_as_printed() {
        let word = u64::from_le_bytes([0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]);
        let sum = Sum::default().with(word);
        assert_eq!(sum.fold().to_le_bytes(), [0xdd, 0xf2]);
        assert!(sum.with(sum.checksum().into()).is_valid());
    }

    #[test]
    fn sums_of_any_length_agree_with_adding_sixteen_bits_at_a_time() {
        let patterns: [fn(u64) -> u64; 3] = [|_| 0, |_| u64::MAX, crate::key::scramble];
        for pattern in patterns {
            let (mut words, mut expected) = (WordSum::after(Sum::default()), 0u16);
            for word in (0..8192).map(pattern) {
                words = words.with(word);
                for part in bytemuck::cast::<_, [u16; 4]>(word) {
                    let (sum, carry) = expected.overflowing_add(part);
                    expected = sum + u16::from(carry);
                }
                let sum = words.finish();
                assert_eq!((sum.fold(), sum.is_valid()), (expected, expected == 0xffff));
                assert!(sum.with(sum.checksum().into()).is_valid());
                assert!(!sum.with(u64::from(sum.checksum() ^ 1)).is_valid());
            }
        }
    }

    #[test]
    fn a_udp_checksum_is_never_zero() {
        let sum = Sum::default().with(u64::MAX);
        assert_eq!((sum.checksum(), sum.udp_checksum()), (0, 0xffff));
    }
}
