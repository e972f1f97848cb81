//! A name, laid out for hashing its suffixes.

use resolver_common::{
    dns::{MAX_LABEL_LEN, MAX_NAME_LEN},
    key::Seed,
    rules::RuleHash,
};

use crate::wire::Name;

pub const MAX_LABELS: usize = MAX_NAME_LEN / 2;

/// Each byte that a listed name may have, in lower case. Zero for the others.
const LOWER_CASE: [u8; 256] = {
    let (mut table, mut index) = ([0; 256], 0);
    while index < table.len() {
        let byte = index as u8;
        if byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.') {
            table[index] = byte.to_ascii_lowercase();
        }
        index += 1;
    }
    table
};

#[derive(Debug)]
pub struct Labels {
    /// In wire format and lower case, with room to load a whole word at any label.
    bytes: [u8; MAX_NAME_LEN + 8],
    starts: [u8; MAX_LABELS],
    count: usize,
}

impl Default for Labels {
    fn default() -> Self {
        Self {
            bytes: [0; _],
            starts: [0; _],
            count: 0,
        }
    }
}

impl Labels {
    /// `name` is in lower case.
    pub fn of(name: Name<'_>) -> Self {
        let mut labels = Self::default();
        labels.bytes[..name.0.len()].copy_from_slice(name.0);
        for suffix in name.suffixes().filter(|suffix| suffix.0.len() > 1) {
            labels.starts[labels.count] = (name.0.len() - suffix.0.len()) as u8;
            labels.count += 1;
        }
        labels
    }

    /// Reads a name of letters, digits, dashes and underscores, with or without its final dot. Returns
    /// false for any other text.
    pub fn read(&mut self, text: &[u8]) -> bool {
        let text = text.strip_suffix(b".").unwrap_or(text);
        if text.len() + 2 > MAX_NAME_LEN {
            return false;
        }
        let mut is_valid = true;
        for (lowered, &byte) in self.bytes[1..].iter_mut().zip(text) {
            *lowered = LOWER_CASE[usize::from(byte)];
            is_valid &= *lowered != 0;
        }
        let mut start = 0;
        self.count = 0;
        for end in memchr::memchr_iter(b'.', text).chain([text.len()]) {
            if !(1..=MAX_LABEL_LEN.into()).contains(&(end - start)) {
                return false;
            }
            (self.bytes[start], self.starts[self.count]) = ((end - start) as u8, start as u8);
            (start, self.count) = (end + 1, self.count + 1);
        }
        self.bytes[start] = 0;
        is_valid
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// The name of the last `depth` labels, which must be at least one.
    pub fn suffix(&self, depth: usize) -> Name<'_> {
        let last = usize::from(self.starts[self.count - 1]);
        Name(
            &self.bytes
                [self.starts[self.count - depth].into()..last + usize::from(self.bytes[last]) + 2],
        )
    }

    /// The hashes of its suffixes, from its last label to the whole name.
    pub fn hashes(&self, seed: &Seed) -> impl Iterator<Item = RuleHash> {
        self.starts[..self.count]
            .iter()
            .rev()
            .scan(RuleHash::root(seed), |hash, &start| {
                let label = &self.bytes[start.into()..];
                let len = 1 + usize::from(label[0]);
                for offset in (0..len).step_by(8) {
                    *hash = hash.with(
                        seed,
                        u64::from_le_bytes(*label[offset..].first_chunk()?),
                        len - offset,
                    );
                }
                Some(*hash)
            })
    }

    pub fn hash(&self, seed: &Seed) -> RuleHash {
        self.hashes(seed).last().unwrap_or(RuleHash::root(seed))
    }
}
