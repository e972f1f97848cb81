//! A list's rules that the table cannot hold: patterns, addresses, and rules with conditions or `$badfilter`.

use std::{collections::HashMap, net::IpAddr};

use hickory_proto::rr::RecordType;
use smallvec::SmallVec;

use super::{Pattern, PatternError, Verdict, pattern::Subject};
use crate::wire::Name;

/// For one list. Lists of addresses come closest, with about 100,000.
const MAX_RULES: usize = 500_000;
/// For one list's regular expressions together, which is room for several hundred.
const MAX_COMPILED_BYTES: usize = 8 << 20;
/// The most patterns that share a piece, or that have none. This bounds the work for one name.
const MAX_SHARING: usize = 2_000;

/// Four bytes that every match of a pattern has.
type Piece = [u8; 4];

/// What `$dnstype` and `$denyallow` say. Each part is sorted.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Conditions {
    /// Empty means all but `other_types`.
    pub types: Vec<RecordType>,
    pub other_types: Vec<RecordType>,
    /// In wire format. The rule leaves these alone, and all below them.
    pub other_names: Vec<Box<[u8]>>,
}

impl Conditions {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    fn admit_type(&self, record_type: RecordType) -> bool {
        match self.types.is_empty() {
            true => !self.other_types.contains(&record_type),
            false => self.types.contains(&record_type),
        }
    }

    fn admit_name(&self, name: Name<'_>) -> bool {
        let is_other = |suffix: Name<'_>| {
            (self
                .other_names
                .binary_search_by(|other| (**other).cmp(suffix.0)))
            .is_ok()
        };
        !name.suffixes().any(is_other)
    }
}

#[derive(Debug, Clone)]
pub struct PatternRule {
    /// As it was written, for `explain`.
    pub text: Box<str>,
    pub pattern: Pattern,
    pub conditions: Conditions,
    pub verdict: Verdict,
    /// If so, it does nothing but disable the rules that are otherwise like it.
    pub is_badfilter: bool,
}

/// Each pattern is filed under one of its pieces, so a name is compared only with those whose piece it has.
#[derive(Debug, Clone, Default)]
struct Index {
    by_piece: HashMap<Piece, Vec<u32>>,
    /// A bit for each piece's [`bit_of`], which spares most names the map.
    pieces: Vec<u64>,
    without_piece: Vec<u32>,
}

fn bit_of(piece: Piece) -> (usize, u64) {
    let hash = u32::from_le_bytes(piece).wrapping_mul(0x9e37_79b1) >> u16::BITS;
    (hash as usize / 64, 1 << (hash % 64))
}

impl Index {
    fn add(&mut self, pattern: &Pattern, place: u32) -> Result<(), PatternError> {
        let literals = pattern.literals();
        let pieces = literals
            .iter()
            .flat_map(|text| text.array_windows().copied());
        // A piece with a dot, such as `.com`, is likely to be in many names.
        let cost = |piece: &Piece| {
            self.by_piece.get(piece).map_or(0, Vec::len) + 4 * usize::from(piece.contains(&b'.'))
        };
        let sharing = match pieces.min_by_key(cost) {
            Some(piece) => {
                let (word, bit) = bit_of(piece);
                self.pieces.resize((1 << u16::BITS) / 64, 0);
                self.pieces[word] |= bit;
                self.by_piece.entry(piece).or_default()
            }
            None => &mut self.without_piece,
        };
        if sharing.len() == MAX_SHARING {
            return Err(PatternError::TooMany);
        }
        sharing.push(place);
        Ok(())
    }

    /// The places of the patterns that may match, each once.
    fn candidates(&self, subject: &Subject) -> impl Iterator<Item = u32> {
        let mut known = SmallVec::<[Piece; 8]>::new();
        for &piece in subject.text().array_windows() {
            let (word, bit) = bit_of(piece);
            if self.pieces.get(word).is_some_and(|word| word & bit != 0) && !known.contains(&piece)
            {
                known.push(piece);
            }
        }
        let filed = known
            .into_iter()
            .filter_map(|piece| self.by_piece.get(&piece));
        filed.flatten().chain(&self.without_piece).copied()
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct PatternSet {
    rules: Vec<PatternRule>,
    for_names: Index,
    for_addresses: Index,
    by_address: HashMap<IpAddr, Vec<u32>>,
    has_address_rules: bool,
    compiled_bytes: usize,
}

impl PatternSet {
    pub fn rules(&self) -> &[PatternRule] {
        &self.rules
    }

    pub fn has_address_rules(&self) -> bool {
        self.has_address_rules
    }

    pub fn add(&mut self, rule: PatternRule) -> Result<(), PatternError> {
        let compiled_bytes = self.compiled_bytes + rule.pattern.compiled_bytes();
        if self.rules.len() == MAX_RULES || compiled_bytes > MAX_COMPILED_BYTES {
            return Err(PatternError::TooMany);
        }
        let (place, is_for_addresses) = (self.rules.len() as u32, rule.pattern.is_for_addresses());
        match &rule.pattern {
            Pattern::Address(address) => {
                let sharing = self.by_address.entry(*address).or_default();
                if sharing.len() == MAX_SHARING {
                    return Err(PatternError::TooMany);
                }
                sharing.push(place);
            }
            pattern if is_for_addresses => self.for_addresses.add(pattern, place)?,
            pattern => self.for_names.add(pattern, place)?,
        }
        self.has_address_rules |= is_for_addresses;
        self.compiled_bytes = compiled_bytes;
        self.rules.push(rule);
        Ok(())
    }

    /// The patterns of the rules that can keep a name from being blocked.
    pub fn sparing(&self) -> impl Iterator<Item = &Pattern> {
        let rules = self
            .rules
            .iter()
            .filter(|rule| rule.verdict.is_exception || rule.is_badfilter);
        rules.map(|rule| &rule.pattern)
    }

    pub fn matching_name(
        &self,
        name: Name<'_>,
        subject: &Subject,
        record_type: RecordType,
    ) -> impl Iterator<Item = &PatternRule> {
        // A pattern of numbers matches names too, such as those that hosting firms make of addresses.
        let places = self
            .for_names
            .candidates(subject)
            .chain(self.for_addresses.candidates(subject));
        places
            .map(|place| &self.rules[place as usize])
            .filter(move |rule| {
                rule.conditions.admit_type(record_type)
                    && rule.pattern.matches(subject)
                    && rule.conditions.admit_name(name)
            })
    }

    /// As in AdGuard's engine, a rule with `$denyallow` matches no address.
    pub fn matching_address(
        &self,
        address: IpAddr,
        subject: &Subject,
        record_type: RecordType,
    ) -> impl Iterator<Item = &PatternRule> {
        let exact = self.by_address.get(&address).into_iter().flatten().copied();
        let places = exact.chain(self.for_addresses.candidates(subject));
        places
            .map(|place| &self.rules[place as usize])
            .filter(move |rule| {
                rule.conditions.admit_type(record_type)
                    && rule.conditions.other_names.is_empty()
                    && rule.pattern.matches_address(address, subject)
            })
    }
}
