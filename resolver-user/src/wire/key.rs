//! The key of a cache entry or a fetch.

use std::{fmt, iter};

use hickory_proto::rr;
use resolver_common::key::{KeyFields, KeyHash, NAME_WORDS, Seed, lowercase};

use super::DomainName;

/// A well-formed name without compression, as it stands in a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Name<'a>(pub &'a [u8]);

impl<'a> Name<'a> {
    /// `None` unless `bytes` are a whole name of the length that `kind` says.
    pub fn checked(kind: KeyFields, bytes: &'a [u8]) -> Option<Self> {
        (bytes.len() == kind.name_len()
            && super::records::name_end(bytes, 0) == Some((bytes.len(), false)))
        .then_some(Self(bytes))
    }

    /// The name itself, then each of its parents down to the root.
    pub fn suffixes(self) -> impl Iterator<Item = Name<'a>> {
        iter::successors(Some(self), |name| {
            let len = usize::from(*name.0.first()?);
            name.0.get(1 + len..).filter(|_| len > 0).map(Name)
        })
    }

    /// The labels, without the empty root label.
    pub fn labels(self) -> impl Iterator<Item = &'a [u8]> {
        self.suffixes()
            .filter_map(|name| name.0.get(1..=usize::from(*name.0.first()?)))
            .filter(|label| !label.is_empty())
    }

    /// The name as 64-bit words, the last one padded with zeroes.
    pub fn words(self) -> impl Iterator<Item = u64> {
        super::records::words(self.0)
    }

    pub fn decoded(self) -> rr::Name {
        rr::Name::from_labels(self.labels()).unwrap_or_default()
    }

    /// The bytes of `name` in lower case.
    pub fn encode(name: &rr::Name) -> Box<[u8]> {
        name.iter()
            .flat_map(|label| iter::once(label.len() as u8).chain(label.to_ascii_lowercase()))
            .chain([0])
            .collect()
    }
}

/// Escaped, as in a zone file.
impl fmt::Display for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        DomainName::from(self.decoded()).fmt(f)
    }
}

/// A name in lower case, a type, a class, DO and CD.
#[derive(Clone)]
pub struct Key {
    hash: KeyHash,
    kind: KeyFields,
    name: [u64; NAME_WORDS],
}

impl Key {
    /// `kind` holds the length of `name`.
    pub fn new(seed: &Seed, kind: KeyFields, name: Name<'_>) -> Self {
        let mut words = [0; NAME_WORDS];
        for (lowered, word) in words.iter_mut().zip(name.words()) {
            *lowered = lowercase(word);
        }
        let hash = seed.hash(kind, words[..kind.name_words()].iter().copied());
        Self {
            hash,
            kind,
            name: words,
        }
    }

    /// A key for a query that the daemon originates. Its hash is unseeded, so it is not for cache
    /// look-ups.
    pub fn own(name: &rr::Name, record_type: rr::RecordType) -> Self {
        let (name, [high, low]) = (Name::encode(name), u16::from(record_type).to_be_bytes());
        let kind = KeyFields::new([high, low, 0, 1], name.len() as u8, false, false);
        Self::new(&bytemuck::Zeroable::zeroed(), kind, Name(&name))
    }

    /// The same question about another name. Like [`own`](Self::own), not for cache look-ups.
    pub fn renamed(&self, name: Name<'_>) -> Self {
        let kind = self.kind.with_name_len(name.0.len() as u8);
        Self::new(&bytemuck::Zeroable::zeroed(), kind, name)
    }

    pub fn hash(&self) -> KeyHash {
        self.hash
    }

    pub fn kind(&self) -> KeyFields {
        self.kind
    }

    pub fn name(&self) -> Name<'_> {
        Name(&bytemuck::bytes_of(&self.name)[..self.kind.name_len()])
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.kind == other.kind && self.name() == other.name()
    }
}

impl Eq for Key {}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let record_type = type_label(self.kind.record_type());
        write!(f, "{} {record_type}", self.name())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The mnemonic of a type, or its generic form (RFC 3597 §5).
pub fn type_label(code: u16) -> String {
    match rr::RecordType::from(code) {
        rr::RecordType::Unknown(_) | rr::RecordType::ZERO => format!("TYPE{code}"),
        known => known.to_string(),
    }
}

/// The type that has this [`type_label`] or generic form, in upper case.
pub fn type_from_label(label: &str) -> Option<rr::RecordType> {
    let numbered = || label.strip_prefix("TYPE")?.parse().ok();
    // hickory writes OPT and IXFR, but does not read them.
    let unread = || (0..=u8::MAX.into()).find(|&code| type_label(code) == label);
    (label.parse().ok()).or_else(|| numbered().or_else(unread).map(rr::RecordType::from))
}
