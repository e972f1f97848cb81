//! What a rule in Adblock's syntax matches, where that is more than a name and those below it.

use std::net::IpAddr;

use memchr::memmem;
use regex_automata::meta;
use regex_syntax::hir::{Class, Dot, Hir, HirKind, Look, Repetition};
use smallvec::SmallVec;

use super::Reach;
use crate::wire::Name;

/// In bytes of text. Four times the longest name.
pub const MAX_PATTERN_LEN: usize = 1024;
/// For one compiled expression, and for each thread's cache of it. One for names takes a few KiB.
const MAX_REGEX_BYTES: usize = 64 << 10;
/// Stands for each byte of a label that a host name cannot have, a dot too.
pub(super) const ODD_BYTE: u8 = b'?';

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum PatternError {
    #[error("the pattern is longer than {MAX_PATTERN_LEN} bytes")]
    TooLong,
    #[error("the regular expression compiles to more than {} KiB", MAX_REGEX_BYTES >> 10)]
    TooComplex,
    #[error("the list has reached its limit on patterns")]
    TooMany,
    #[error("not a regular expression that is supported: {0}")]
    Syntax(String),
}

/// A name or an address as patterns see it: in lower case, with a dot before each label and none at the end.
pub(super) struct Subject(SmallVec<[u8; 256]>);

impl Subject {
    pub fn of_name(name: Name<'_>) -> Self {
        let mut text = SmallVec::new();
        for label in name.labels() {
            text.push(b'.');
            text.extend(label.iter().copied().map(Self::byte_for));
        }
        Self(text)
    }

    pub fn of_address(address: IpAddr) -> Self {
        Self(format!(".{address}").bytes().collect())
    }

    pub fn byte_for(byte: u8) -> u8 {
        match byte {
            b'-' | b'_' => byte,
            _ if byte.is_ascii_alphanumeric() => byte.to_ascii_lowercase(),
            _ => ODD_BYTE,
        }
    }

    /// Without the first dot.
    pub fn text(&self) -> &[u8] {
        self.0.get(1..).unwrap_or_default()
    }
}

/// Where a glob's match must start.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Anchor {
    Name,
    Label,
    Anywhere,
}

/// Pieces of text, with anything between them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Glob {
    start: Anchor,
    /// In lower case, with one `*` between two pieces and none at either end.
    pieces: Box<[u8]>,
    is_to_end: bool,
}

impl Glob {
    /// `mask` is in lower case, and each `*` in it stands for any text.
    pub fn new(start: Anchor, mask: &[u8], is_to_end: bool) -> Self {
        let pieces = mask.split(|&byte| byte == b'*');
        let pieces = Vec::from_iter(pieces.filter(|piece| !piece.is_empty()));
        let is_open = |end: Option<&u8>| end.is_none_or(|&byte| byte == b'*');
        Self {
            start: if is_open(mask.first()) {
                Anchor::Anywhere
            } else {
                start
            },
            pieces: pieces.join(&b'*').into(),
            is_to_end: is_to_end && !is_open(mask.last()),
        }
    }

    /// The one that matches what a rule of the table does.
    pub(super) fn of_name(name: Name<'_>, reach: Reach) -> Self {
        let subject = Subject::of_name(name);
        match reach {
            Reach::Name => Self::new(Anchor::Name, subject.text(), true),
            Reach::Subtree => Self::new(Anchor::Label, subject.text(), true),
            Reach::Below => Self::new(Anchor::Anywhere, &subject.0, true),
        }
    }

    /// The name and reach of a rule that would match the same, if that text is a name.
    pub fn as_name(&self) -> Option<(&[u8], Reach)> {
        let whole = Some(&*self.pieces).filter(|text| self.is_to_end && !text.contains(&b'*'))?;
        match self.start {
            Anchor::Name => Some((whole, Reach::Name)),
            Anchor::Label => Some((whole, Reach::Subtree)),
            Anchor::Anywhere => Some((whole.strip_prefix(b".")?, Reach::Below)),
        }
    }

    fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces.split(|&byte| byte == b'*')
    }

    /// The earliest place for a piece leaves the most room for the others, so there is no backtracking.
    fn matches(&self, subject: &Subject) -> bool {
        let text = subject.text();
        let (mut pieces, mut from, mut anchor) = (self.pieces().peekable(), 0, self.start);
        while let Some(piece) = pieces.next() {
            let may_start_at = |start: usize| match anchor {
                Anchor::Name => start == 0,
                Anchor::Label => subject.0.get(start) == Some(&b'.'),
                Anchor::Anywhere => start >= from,
            };
            if self.is_to_end && pieces.peek().is_none() {
                return text
                    .strip_suffix(piece)
                    .is_some_and(|before| may_start_at(before.len()));
            }
            let start = match anchor {
                Anchor::Anywhere => memmem::find(&text[from..], piece).map(|offset| from + offset),
                _ => (0..text.len())
                    .find(|&start| may_start_at(start) && text[start..].starts_with(piece)),
            };
            let Some(start) = start else { return false };
            (from, anchor) = (start + piece.len(), Anchor::Anywhere);
        }
        true
    }

    fn expression(&self) -> Hir {
        let mut parts = vec![match self.start {
            Anchor::Name => Hir::look(Look::Start),
            Anchor::Label => Hir::alternation(vec![Hir::look(Look::Start), Hir::literal(*b".")]),
            Anchor::Anywhere => Hir::empty(),
        }];
        for (index, piece) in self.pieces().enumerate() {
            parts.extend((index > 0).then(any_text));
            parts.push(Hir::literal(piece));
        }
        parts.extend(self.is_to_end.then(|| Hir::look(Look::End)));
        Hir::concat(parts)
    }
}

pub(super) fn any_text() -> Hir {
    Hir::repetition(Repetition {
        min: 0,
        max: None,
        greedy: true,
        sub: Hir::dot(Dot::AnyByte).into(),
    })
}

/// Matches in a time that is linear in the name's length.
#[derive(Debug, Clone)]
pub struct Regex {
    source: Box<str>,
    expression: Hir,
    compiled: meta::Regex,
}

impl PartialEq for Regex {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Pattern {
    Glob(Glob),
    Regex(Box<Regex>),
    /// Matches that address in an answer, and no name.
    Address(IpAddr),
}

impl Pattern {
    /// Letter case is ignored.
    pub fn regex(source: &str) -> Result<Self, PatternError> {
        let mut parser = regex_syntax::ParserBuilder::new();
        parser
            .case_insensitive(true)
            .unicode(false)
            .utf8(false)
            .nest_limit(32);
        let expression = parser.build().parse(source).map_err(|error| {
            PatternError::Syntax(match error {
                regex_syntax::Error::Parse(error) => error.kind().to_string(),
                regex_syntax::Error::Translate(error) => error.kind().to_string(),
                other => other.to_string(),
            })
        })?;
        let config = meta::Config::new()
            .utf8_empty(false)
            .which_captures(regex_automata::nfa::thompson::WhichCaptures::Implicit)
            .nfa_size_limit(Some(MAX_REGEX_BYTES))
            .hybrid_cache_capacity(MAX_REGEX_BYTES)
            .onepass(false)
            .backtrack(false);
        let compiled = meta::Builder::new()
            .configure(config)
            .build_from_hir(&expression);
        let compiled = compiled.map_err(|error| match error.size_limit() {
            Some(_) => PatternError::TooComplex,
            None => PatternError::Syntax(error.to_string()),
        })?;
        Ok(Self::Regex(Box::new(Regex {
            source: source.into(),
            expression,
            compiled,
        })))
    }

    pub(super) fn matches(&self, subject: &Subject) -> bool {
        match self {
            Self::Glob(glob) => glob.matches(subject),
            Self::Regex(regex) => regex.compiled.is_match(subject.text()),
            Self::Address(_) => false,
        }
    }

    /// A regular expression that finds the same names, or `None` if there are none.
    pub(super) fn expression(&self) -> Option<Hir> {
        match self {
            Self::Glob(glob) => Some(glob.expression()),
            Self::Regex(regex) => Some(regex.expression.clone()),
            Self::Address(_) => None,
        }
    }

    /// Pieces of text that every match has.
    pub(super) fn literals(&self) -> Vec<Vec<u8>> {
        match self {
            Self::Glob(glob) => glob.pieces().map(Vec::from).collect(),
            Self::Regex(regex) => {
                let mut literals = vec![Vec::new()];
                add_literals(&regex.expression, &mut literals);
                literals
            }
            Self::Address(_) => Vec::new(),
        }
    }

    /// Whole labels that every match ends in, each with its dot before it. It may be empty.
    pub(super) fn fixed_suffix(&self) -> Vec<u8> {
        let ending = match self {
            Self::Glob(glob) if glob.is_to_end => {
                let starts_label = glob.start != Anchor::Anywhere && glob.pieces().count() == 1;
                let dot: &[u8] = if starts_label { b"." } else { b"" };
                [dot, glob.pieces().last().unwrap_or_default()].concat()
            }
            Self::Regex(regex) => match regex.expression.kind() {
                HirKind::Concat(parts) if parts.last() == Some(&Hir::look(Look::End)) => {
                    self.literals().into_iter().nth_back(1).unwrap_or_default()
                }
                _ => Vec::new(),
            },
            _ => Vec::new(),
        };
        ending
            .into_iter()
            .skip_while(|&byte| byte != b'.')
            .collect()
    }

    /// False for one that was written for URLs, and needs a byte such as `/`.
    pub(super) fn can_match_a_name(&self) -> bool {
        let is_in_names = |&byte: &u8| byte == b'.' || Subject::byte_for(byte) == byte;
        self.literals().iter().flatten().all(is_in_names)
    }

    /// Whether it spells out numbers and dots, and no letter: then it is meant for addresses.
    pub(super) fn is_for_addresses(&self) -> bool {
        let source = match self {
            Self::Glob(glob) => glob.pieces.to_vec(),
            Self::Regex(regex) => regex.source.replace("\\d", "").into_bytes(),
            Self::Address(_) => return true,
        };
        let starts_with_number = (source.iter())
            .find(|byte| !b"^(?:".contains(byte))
            .is_some_and(u8::is_ascii_digit);
        starts_with_number && source.contains(&b'.') && !source.iter().any(u8::is_ascii_alphabetic)
    }

    /// For a pattern that [is for addresses](Self::is_for_addresses). An address has no names above it, so
    /// `||` is its start.
    pub(super) fn matches_address(&self, address: IpAddr, subject: &Subject) -> bool {
        match self {
            Self::Address(own) => *own == address,
            Self::Glob(glob) if glob.start == Anchor::Label => {
                (glob.pieces().take(1)).all(|first| subject.text().starts_with(first))
                    && glob.matches(subject)
            }
            _ => self.matches(subject),
        }
    }

    /// The memory of what was compiled for it.
    pub(super) fn compiled_bytes(&self) -> usize {
        match self {
            Self::Regex(regex) => regex.compiled.memory_usage(),
            Self::Glob(_) | Self::Address(_) => 0,
        }
    }
}

/// Continues the last of `literals` with what `expression` must match, and starts a new one where that varies.
fn add_literals(expression: &Hir, literals: &mut Vec<Vec<u8>>) {
    let fixed = match expression.kind() {
        HirKind::Concat(parts) => {
            return parts.iter().for_each(|part| add_literals(part, literals));
        }
        HirKind::Capture(group) => return add_literals(&group.sub, literals),
        HirKind::Literal(literal) => Some(literal.0.to_vec()),
        // With case ignored, a letter is a class of two.
        HirKind::Class(Class::Bytes(class)) => {
            let bytes = class.iter().flat_map(|range| range.start()..=range.end());
            let mut matching = bytes.filter(|byte| !byte.is_ascii_uppercase());
            matching
                .next()
                .filter(|_| matching.next().is_none())
                .map(|byte| vec![byte])
        }
        _ => None,
    };
    match fixed.zip(literals.last_mut()) {
        Some((bytes, last)) => last.extend(bytes),
        None => literals.push(Vec::new()),
    }
}
