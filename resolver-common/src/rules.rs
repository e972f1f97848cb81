//! The rule table: the rules of all lists, in pages that never change once they are built.
//!
//! | Pages | Hold |
//! |---|---|
//! | 0 | The [`header`] |
//! | From 1 | The directory: for each bucket, 32 bits that give its first slot and its length |
//! | Then | The slots, one for each name or prefix that has a rule. No bucket crosses a page. |
//! | From `header::CLASS_PAGE` | The classes: each distinct combination of rules, once |
//! | From `header::AUTOMATON_PAGE` | The [`automaton`], if a pattern can spare a name |
//!
//! The top bits of a [`RuleHash`] choose the bucket. A slot holds the other bits, and its class in place
//! of those. So all 64 bits are compared, and a rule takes about ten bytes.

use bytemuck::{Pod, Zeroable};

use crate::address::Address;
use crate::filter::{ListRoles, ListSet, Matches};
use crate::key::{Seed, scramble};
use crate::record::{PAGE_WORDS, Page};

/// The places of the words of page 0.
pub mod header {
    /// The directory has two to the power of this many buckets.
    pub const BUCKET_BITS: usize = 0;
    pub const CLASS_PAGE: usize = 1;
    /// The lists that apply to every client.
    pub const EVERYONE: usize = 2;
    /// The RPZ zones that have rules for an answer's addresses.
    pub const ADDRESS_ZONES: usize = 3;
    /// The most labels that a rule's name has, or more where the program needs the hash of a canary name or a domain.
    pub const DEPTH: usize = 4;
    pub const ROOT_CLASS: usize = 5;
    /// Zero if there is no [`automaton`](super::automaton).
    pub const AUTOMATON_PAGE: usize = 6;
    /// A [`BlockAnswer`](crate::filter::BlockAnswer).
    pub const BLOCK_ANSWER: usize = 7;
    /// The lists whose exceptions beat every block.
    pub const TRUSTED: usize = 8;
    /// The hashes of the canary names.
    pub const CANARIES: [usize; 3] = [9, 10, 11];
    /// For each byte of a label, one byte: its symbol in the automaton.
    pub const SYMBOLS: usize = 16;
    /// For each [`BlockedReply`](crate::filter::BlockedReply), [`REPLY_WORDS`]: its `ReplyHeader`, its
    /// flags, the length of its sections, and the sections.
    pub const REPLIES: usize = 320;
    pub const REPLY_WORDS: usize = 10;
    /// A bit for each [`domain_bit`](super::automaton::domain_bit): whether the automaton may match a name there.
    pub const TOUCHED_DOMAINS: usize = 384;
    /// Differs from that of the table before.
    pub const SERIAL: usize = 63;
    /// For IPv4 and for IPv6: how many lengths the prefixes of clients have, then each, shortest first.
    pub const CLIENT_LENGTHS: [usize; 2] = [64, 128];
}

/// The most labels that a canary name has.
pub const CANARY_LABELS: usize = 3;

/// A finite automaton that reads a name from its last byte to its first, and tells whether a pattern may
/// spare it. Each state is a row of 16-bit numbers: the next state for each symbol.
pub mod automaton {
    use crate::record::PAGE_WORDS;

    /// The final states: no pattern spares the name, or only the daemon can tell.
    pub const UNTOUCHED: u16 = 0;
    pub const TOUCHED: u16 = 1;
    pub const START: u16 = 2;

    /// The symbols for the start of the name, and for the boundary between two labels.
    pub const END: usize = 0;
    pub const DOT: usize = 1;

    /// A *domain* is a name's last labels, this many.
    pub const DOMAIN_LABELS: usize = 2;
    pub const DOMAIN_WORDS: usize = 128;

    /// The word and the bit for a domain in `header::TOUCHED_DOMAINS`.
    #[inline(always)]
    pub const fn domain_bit(domain: super::RuleHash) -> (usize, u64) {
        (domain.0 as usize / 64 % DOMAIN_WORDS, 1 << (domain.0 % 64))
    }

    pub const ROW_LEN: usize = 64;
    pub const ROWS_PER_PAGE: usize = PAGE_WORDS * 4 / ROW_LEN;
}

/// A bucket has two to four slots on average, and the table is built again if one has more than this.
pub const MAX_BUCKET_LEN: usize = 24;
/// The low bits of a directory entry, which hold the bucket's length.
pub const LEN_BITS: u32 = 6;
/// For each of a class's two scopes: the lists in which the name overrides those above it, then its [`Matches`].
pub const SCOPE_WORDS: usize = 8;

/// A keyed hash of a name, or of a prefix. A name's follows from its parent's and its first label.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct RuleHash(pub u64);

/// What a prefix is compared with.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PrefixOf {
    Client = 1,
    Answer = 2,
}

impl RuleHash {
    #[inline(always)]
    pub const fn root(seed: &Seed) -> Self {
        Self(seed.kind)
    }

    /// Adds eight bytes of a label, which is in lower case and starts with its length. `left` is how many
    /// of its bytes were still to be added, and any beyond those are ignored.
    #[inline(always)]
    #[must_use]
    pub const fn with(self, seed: &Seed, word: u64, left: usize) -> Self {
        let word = if left < 8 {
            word & !(u64::MAX << (left * 8))
        } else {
            word
        };
        Self(scramble(self.0 ^ word).wrapping_add(seed.name[0]))
    }

    #[inline(always)]
    pub const fn of_prefix(seed: &Seed, of: PrefixOf, address: Address, len: u32) -> Self {
        let (high, low) = address.bits();
        let start = Self(seed.name[of as usize]);
        (start.with(seed, (address.is_v4() as u64) << 8 | len as u64, 8))
            .with(seed, high & !u64::MAX.unbounded_shr(len), 8)
            .with(
                seed,
                low & !u64::MAX.unbounded_shr(len.saturating_sub(64)),
                8,
            )
    }
}

/// Whether a rule is met at its own name, or at one below it. A prefix's rules are all `Exact`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scope {
    Exact,
    Below,
}

/// A class's number. Class zero has no rules.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClassId(pub u32);

/// One side's access to the table, and the look-ups that follow from it.
pub trait RuleTable {
    fn page(&self, number: u32) -> Option<&Page>;

    fn header_page(&self) -> &Page;

    /// `index` wraps at the end of the page.
    #[inline(always)]
    fn word(page: &Page, index: usize) -> u64 {
        page.0[Self::opaque(index) % PAGE_WORDS].get()
    }

    /// The program hides `value` from the compiler, which would otherwise merge a loop's two bounds into
    /// one that Linux 6.1 cannot prove.
    #[inline(always)]
    fn opaque(value: usize) -> usize {
        value
    }

    #[inline(always)]
    fn header(&self, index: usize) -> u64 {
        Self::word(self.header_page(), index)
    }

    #[inline(always)]
    fn roles(&self) -> ListRoles {
        ListRoles {
            everyone: ListSet(self.header(header::EVERYONE)),
            trusted: ListSet(self.header(header::TRUSTED)),
            address_zones: ListSet(self.header(header::ADDRESS_ZONES)),
        }
    }

    /// False if the [`automaton`] matches no name in this domain.
    #[inline(always)]
    fn may_touch(&self, domain: RuleHash) -> bool {
        let (word, bit) = automaton::domain_bit(domain);
        self.header(header::TOUCHED_DOMAINS + word) & bit != 0
    }

    /// The [`automaton`]'s symbol for a byte of a label.
    #[inline(always)]
    fn symbol(&self, byte: u8) -> usize {
        let word = self.header(header::SYMBOLS + usize::from(byte / 8));
        usize::from((word >> (byte % 8 * 8)) as u8)
    }

    /// The [`automaton`]'s next state.
    #[inline(always)]
    fn step(&self, state: u16, symbol: usize) -> u16 {
        let row = usize::from(state);
        let number = self.header(header::AUTOMATON_PAGE) as usize + row / automaton::ROWS_PER_PAGE;
        self.page(number as u32).map_or(automaton::TOUCHED, |page| {
            (Self::word(page, (row * automaton::ROW_LEN + symbol) / 4) >> (symbol % 4 * 16)) as u16
        })
    }

    #[inline(always)]
    fn find(&self, RuleHash(hash): RuleHash) -> Option<ClassId> {
        let bits = self.header(header::BUCKET_BITS) as u32;
        let bucket = hash.wrapping_shr(bits.wrapping_neg()) as usize;
        let directory = self.page(1 + (bucket / 2 / PAGE_WORDS) as u32)?;
        let entry = (Self::word(directory, bucket / 2) >> (bucket % 2 * 32)) as u32;
        let slots = self.page((entry >> LEN_BITS) / PAGE_WORDS as u32)?;
        let (start, len) = (entry as usize >> LEN_BITS, entry as usize % (1 << LEN_BITS));
        for index in 0..MAX_BUCKET_LEN {
            if Self::opaque(index) >= len {
                break;
            }
            let slot = Self::word(slots, start + index);
            if (slot ^ hash).wrapping_shl(bits) == 0 {
                return Some(ClassId(slot.wrapping_shr(bits.wrapping_neg()) as u32));
            }
        }
        None
    }

    /// Adds the rules of one name or prefix. The program does this in a function of its own.
    #[inline(always)]
    fn add_rules(&self, hash: RuleHash, scope: Scope, matches: &mut Matches) {
        if let Some(class) = self.find(hash) {
            self.add_class(class, scope, matches);
        }
    }

    /// Adds a class's rules to `matches`, which holds those of less specific names or prefixes.
    #[inline(always)]
    fn add_class(&self, class: ClassId, scope: Scope, matches: &mut Matches) {
        let first = (class.0 as usize * 2 + scope as usize) * SCOPE_WORDS;
        let number = self.header(header::CLASS_PAGE) as u32 + (first / PAGE_WORDS) as u32;
        if let Some(page) = self.page(number) {
            let set = |index| ListSet(Self::word(page, first + index));
            let specific = Matches {
                allow: set(1),
                block: set(2),
                important_allow: set(3),
                important_block: set(4),
                policy: [set(5), set(6), set(7)],
            };
            matches.add(&specific, set(0));
        }
    }

    /// Sets `matches` for a name of `labels` labels. `suffix(n)` is the hash of its last `n + 1`.
    /// Returns false, with a part of the rules, if that takes more than `MOST` look-ups.
    #[inline(always)]
    fn match_name<const MOST: usize>(
        &self,
        labels: usize,
        suffix: impl Fn(usize) -> RuleHash,
        matches: &mut Matches,
    ) -> bool {
        let scope = |depth| {
            if depth == labels {
                Scope::Exact
            } else {
                Scope::Below
            }
        };
        let deepest = labels.min(self.header(header::DEPTH) as usize);
        *matches = Matches::default();
        if let root @ 1.. = self.header(header::ROOT_CLASS) {
            self.add_class(ClassId(root as u32), scope(0), matches);
        }
        for index in 0..MOST {
            if Self::opaque(index) >= deepest {
                break;
            }
            self.add_rules(suffix(index), scope(index + 1), matches);
        }
        deepest <= MOST
    }

    /// As [`match_name`](Self::match_name), for a client.
    #[inline(always)]
    fn match_client<const MOST: usize>(
        &self,
        seed: &Seed,
        client: Address,
        matches: &mut Matches,
    ) -> bool {
        let [v4, v6] = header::CLIENT_LENGTHS;
        let first = if client.is_v4() { v4 } else { v6 };
        let count = self.header(first) as usize;
        *matches = Matches::default();
        for index in 0..MOST {
            if Self::opaque(index) >= count {
                break;
            }
            let len = self.header(first + 1 + index) as u32;
            self.add_rules(
                RuleHash::of_prefix(seed, PrefixOf::Client, client, len),
                Scope::Exact,
                matches,
            );
        }
        count <= MOST
    }
}
