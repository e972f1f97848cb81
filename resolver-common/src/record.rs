//! A record of the answer table: a [`Head`], the name in lower case, then the reply's sections.
//! Name and sections are each padded with zeroes to whole words.

use core::num::NonZeroU32;

use bytemuck::{Pod, Zeroable};

use crate::dns::{ExtendedError, Flags};
use crate::filter::ListIndex;
use crate::key::KeyFields;
use crate::rotation::MAX_ADDRESSES;
use crate::shared::Shared;
use crate::time::Moment;

/// Small pages let memory move between size classes in small steps. Three of the largest records
/// still fit in one.
pub const PAGE_WORDS: usize = 512;

/// Holds records of one size class.
#[derive(Debug, Zeroable)]
#[repr(transparent)]
pub struct Page(pub [Shared<u64>; PAGE_WORDS]);

/// Where a record starts, in words from the start of the first page.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RecordLocation(NonZeroU32);

impl RecordLocation {
    /// Enough to address 4 GiB.
    pub const BITS: u32 = 29;

    pub const fn new(page: u32, word: usize) -> Self {
        Self::from_bits(page * PAGE_WORDS as u32 + word as u32)
    }

    #[inline(always)]
    pub const fn from_bits(bits: u32) -> Self {
        // Stored plus one, so that `Option<RecordLocation>` is no larger than `RecordLocation`.
        Self(NonZeroU32::MIN.saturating_add(bits & ((1 << Self::BITS) - 1)))
    }

    #[inline(always)]
    pub const fn bits(self) -> u32 {
        self.0.get() - 1
    }

    #[inline(always)]
    pub const fn page(self) -> u32 {
        self.bits() / PAGE_WORDS as u32
    }

    #[inline(always)]
    pub const fn word(self) -> usize {
        self.bits() as usize % PAGE_WORDS
    }
}

pub const HEAD_WORDS: usize = size_of::<Head>() / 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Head {
    pub shape: RecordLayout,
    pub lifetime: Lifetime,
    pub status: ReplyHeader,
}

/// When a record expires, in milliseconds, and for how many tenths of a second before that a hit asks the
/// daemon for a refresh. In one word, so that the record for one address and a short name fits a cache line.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Lifetime(u64);

impl Lifetime {
    /// The precision of the expiry.
    pub const EXPIRY_NANOS: u64 = 1_000_000;
    const WINDOW_NANOS: u64 = 100_000_000;
    /// Enough for 29 hours.
    const WINDOW_BITS: u32 = 20;
    const MAX_WINDOW: u64 = (1 << Self::WINDOW_BITS) - 1;

    /// Rounds so that the record expires no later, and is refreshed no sooner.
    pub fn new(expires: Moment, refresh_at: Moment) -> Self {
        let expiry = (expires.nanos() / Self::EXPIRY_NANOS).min(u64::MAX >> Self::WINDOW_BITS);
        let window = (expiry * Self::EXPIRY_NANOS).saturating_sub(refresh_at.nanos());
        Self(expiry << Self::WINDOW_BITS | (window / Self::WINDOW_NANOS).min(Self::MAX_WINDOW))
    }

    #[inline(always)]
    pub const fn expires(self) -> Moment {
        Moment::from_nanos((self.0 >> Self::WINDOW_BITS).wrapping_mul(Self::EXPIRY_NANOS))
    }

    #[inline(always)]
    pub const fn refresh_at(self) -> Moment {
        let window = (self.0 & Self::MAX_WINDOW) * Self::WINDOW_NANOS;
        Moment::from_nanos(self.expires().nanos().wrapping_sub(window))
    }
}

/// How a record stands with the filter. Always `Answer` in layout version 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RecordClass {
    /// No rule for a name or an address applies.
    Answer,
    /// The upstream's answer, for a name that some list has a rule for.
    Listed,
    /// The reply for an answer that is blocked for everyone, by an alias or an address in it.
    Blocked,
    Local,
}

/// From the lowest bit up: a record's [`KeyFields`], how many of its addresses are rotated or else which
/// list blocks it, the length of its sections, and its [`RecordClass`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct RecordLayout(u64);

impl RecordLayout {
    const LEN_SHIFT: u32 = 48;
    const LEN_BITS: u32 = 11;
    const CLASS_SHIFT: u32 = 62;

    pub const fn new(kind: KeyFields, sections_len: u16) -> Self {
        Self(kind.bits() | (sections_len as u64) << Self::LEN_SHIFT)
    }

    /// The first `count` of the record's [`TtlLink`]s must be those of the addresses, in order.
    #[must_use]
    pub const fn with_addresses(self, count: usize) -> Self {
        Self(self.0 | ((count & MAX_ADDRESSES) as u64) << KeyFields::BITS)
    }

    /// Any class but `Blocked`.
    #[must_use]
    pub const fn with_class(self, class: RecordClass) -> Self {
        Self(self.0 | (class as u64) << Self::CLASS_SHIFT)
    }

    #[must_use]
    pub const fn blocked_by(self, list: ListIndex) -> Self {
        self.with_addresses(list.0 as usize)
            .with_class(RecordClass::Blocked)
    }

    #[inline(always)]
    pub const fn class(self) -> RecordClass {
        match self.0 >> Self::CLASS_SHIFT {
            0 => RecordClass::Answer,
            1 => RecordClass::Listed,
            2 => RecordClass::Blocked,
            _ => RecordClass::Local,
        }
    }

    /// Only for the class `Blocked`.
    #[inline(always)]
    pub const fn blocking_list(self) -> ListIndex {
        ListIndex((self.0 >> KeyFields::BITS) as u8 & MAX_ADDRESSES as u8)
    }

    /// How many addresses are rotated. Always zero in records of layout version 1.
    #[inline(always)]
    pub const fn addresses(self) -> usize {
        match self.class() {
            RecordClass::Blocked => 0,
            _ => self.blocking_list().0 as usize,
        }
    }

    #[inline(always)]
    pub const fn kind(self) -> KeyFields {
        KeyFields::from_bits(self.0)
    }

    #[inline(always)]
    pub const fn sections_len(self) -> usize {
        (self.0 >> Self::LEN_SHIFT) as usize % (1 << Self::LEN_BITS)
    }

    /// Of the name and the sections.
    pub const fn body_words(self) -> usize {
        self.kind().name_words() + self.sections_len().div_ceil(8)
    }

    pub const fn words(self) -> usize {
        HEAD_WORDS + self.body_words()
    }
}

/// What a reply's header and OPT record need, and where its TTLs are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct ReplyHeader {
    /// The offset in the reply of the first [`TtlLink`], or zero if there is none. The top bit says
    /// that the TTLs do not count down.
    pub first_ttl: u16,
    pub error: ExtendedError,
    /// The low byte of the reply's [`Flags`]: the response code and AD.
    pub flags: u8,
    /// Records in the answer, authority and additional sections.
    pub counts: [u8; 3],
}

impl ReplyHeader {
    const FIXED_TTLS: u16 = 1 << 15;

    /// Stops the TTLs from counting down. Each [`TtlLink`]'s excess is then the whole TTL.
    #[must_use]
    pub const fn with_fixed_ttls(self) -> Self {
        Self {
            first_ttl: self.first_ttl | Self::FIXED_TTLS,
            ..self
        }
    }

    #[inline(always)]
    pub const fn counts_down(self) -> bool {
        self.first_ttl & Self::FIXED_TTLS == 0
    }

    #[inline(always)]
    pub const fn first_link(self) -> usize {
        (self.first_ttl & !Self::FIXED_TTLS) as usize
    }

    /// Whether this is expired data: it has the Stale Answer error, and answer or authority records.
    #[inline(always)]
    pub const fn is_stale(self) -> bool {
        self.error.0 == ExtendedError::STALE_ANSWER.0 && self.counts[0] | self.counts[1] != 0
    }

    /// A reply without records.
    #[inline(always)]
    pub const fn bare(flags: Flags, error: ExtendedError) -> Self {
        Self {
            first_ttl: 0,
            error,
            flags: flags.0 as u8,
            counts: [0; 3],
        }
    }
}

/// Stored in place of each TTL field, forming a linked list: by how much that TTL exceeds the smallest,
/// and the offset in the reply of the next TTL field, or zero after the last.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TtlLink(pub u32);

impl TtlLink {
    const OFFSET_BITS: u32 = 11;
    /// 24 days, which is past the highest `cache.max-ttl`.
    pub const MAX_EXCESS: u32 = u32::MAX >> Self::OFFSET_BITS;
    /// A reply of 1232 bytes has room for no more records.
    pub const MAX_COUNT: usize = 111;

    pub const fn new(excess: u32, next: u16) -> Self {
        Self(excess << Self::OFFSET_BITS | next as u32)
    }

    #[inline(always)]
    pub const fn excess(self) -> u32 {
        self.0 >> Self::OFFSET_BITS
    }

    #[inline(always)]
    pub const fn next(self) -> usize {
        (self.0 & ((1 << Self::OFFSET_BITS) - 1)) as usize
    }
}

#[cfg(test)]
mod tests {
    use core::time::Duration;

    use super::*;

    #[test]
    fn a_lifetime_ends_no_later_and_is_refreshed_no_sooner_than_asked() {
        let micros = |micros| Moment::BOOT + Duration::from_micros(micros);
        let stored = |expires, refresh_at| {
            let lifetime = Lifetime::new(expires, refresh_at);
            (lifetime.expires(), lifetime.refresh_at())
        };
        let (nine, four) = (micros(9_000_000), micros(4_000_000));
        assert_eq!(stored(nine, four), (nine, four));
        assert_eq!(stored(micros(9_000_999), micros(3_900_001)), (nine, four));
        assert_eq!(stored(nine, Moment::NEVER), (nine, nine));
        let week = Moment::BOOT + Duration::from_hours(7 * 24);
        assert_eq!(
            stored(week, four),
            (week, week - Duration::from_millis(104_857_500))
        );
    }
}
