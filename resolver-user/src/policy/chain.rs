//! Follows aliases, so that each name in a chain is answered by the upstreams of its own zone.

use hickory_proto::rr::RecordType;
use resolver_common::{
    dns::{ExtendedError, Flags, Rcode},
    key::KeyFields,
};

use super::ByZone;
use crate::wire::{Answer, Key, Name, Summary, UncompressedRecord, UncompressedSections};

/// The most follow-up queries for one CNAME chain. This is Unbound's `max-query-restarts`.
const MAX_RESTARTS: usize = 11;

/// What to do after an answer.
#[derive(Debug)]
pub enum Next {
    Ask(Box<Key>),
    Done(Answer<'static>),
    /// The chain is a loop, too long, or too large for a message.
    Broken,
}

/// The aliases that have been followed for one question.
#[derive(Debug)]
pub struct Chain<'a> {
    question: &'a Key,
    /// The CNAME and DNAME records followed so far, with their DNSSEC proofs.
    so_far: UncompressedSections,
    /// The aliases followed so far, in lower case.
    names: Vec<Box<[u8]>>,
    restarts: usize,
    is_authentic: bool,
    error: ExtendedError,
}

impl<'a> Chain<'a> {
    pub fn new(question: &'a Key) -> Self {
        Self {
            question,
            so_far: UncompressedSections::default(),
            names: Vec::new(),
            restarts: 0,
            is_authentic: true,
            error: ExtendedError::NONE,
        }
    }

    /// Takes the answer to `asked`: first the original question, then each [`Next::Ask`] in turn.
    pub fn follow<T>(&mut self, asked: &Key, answer: Answer<'static>, zones: &ByZone<T>) -> Next {
        let kind = asked.kind();
        if self.restarts == 0 && (wants_alias(kind) || !answer.is_chain()) {
            return Next::Done(answer);
        }
        let Some(records) = answer.uncompressed_records(asked.name()) else {
            return Next::Broken;
        };
        let (zone, _) = zones.find(asked.name(), kind);
        let first = self.names.len();
        let mut name = Box::from(asked.name().0);
        let mut has_left_zone = false;
        while !has_left_zone && let Some(target) = alias_of(Name(&name), &records[0]) {
            self.names.push(std::mem::replace(&mut name, target));
            if self.names.contains(&name) {
                return Next::Broken;
            }
            has_left_zone = zones.find(Name(&name), kind).0 != zone;
        }
        // A server that does not recurse stops at a name that it has no data for.
        let is_unfinished = self.names.len() > first
            && answer.rcode() == Rcode::NO_ERROR
            && answer.is_negative(kind)
            && !denies(&records[1], Name(&name));
        if !has_left_zone && !is_unfinished {
            return self.finish(answer, records, first);
        }
        self.restarts += 1;
        if self.restarts > MAX_RESTARTS {
            return Next::Broken;
        }
        self.keep_aliases(first, answer.summary, records);
        Next::Ask(asked.renamed(Name(&name)).into())
    }

    /// Keeps only the alias records and proofs for `names[first..]`. This upstream is not trusted for
    /// the rest of the chain.
    fn keep_aliases(
        &mut self,
        first: usize,
        summary: Summary,
        [answers, authorities, _]: UncompressedSections,
    ) {
        let names = || self.names[first..].iter().map(|name| Name(name));
        let is_link = |record: &UncompressedRecord| match record.subject() {
            RecordType::CNAME => names().any(|name| record.is_owned_by(name)),
            RecordType::DNAME => names()
                .flat_map(Name::suffixes)
                .any(|name| record.is_owned_by(name)),
            _ => false,
        };
        // An alias from a wildcard comes with proof that no closer name exists (RFC 4035 §3.1.3.3).
        let is_proof = |record: &UncompressedRecord| {
            matches!(record.subject(), RecordType::NSEC | RecordType::NSEC3)
        };
        let links = answers.into_iter().filter(is_link).collect();
        self.add(
            summary,
            [
                links,
                authorities.into_iter().filter(is_proof).collect(),
                Vec::new(),
            ],
        );
    }

    fn add(&mut self, summary: Summary, sections: UncompressedSections) {
        for (kept, more) in self.so_far.iter_mut().zip(sections) {
            let known = kept.len();
            for record in more {
                let is_same = |other: &UncompressedRecord| {
                    (&other.owner, other.record_type, &other.data)
                        == (&record.owner, record.record_type, &record.data)
                };
                if !kept[..known].iter().any(is_same) {
                    kept.push(record);
                }
            }
        }
        self.is_authentic &= summary.flags.has(Flags::AUTHENTIC_DATA);
        if summary.error != ExtendedError::NONE {
            self.error = summary.error;
        }
    }

    /// Assembles the whole answer. The response code is that of the last reply (RFC 6604 §3).
    fn finish(
        &mut self,
        last: Answer<'static>,
        mut records: UncompressedSections,
        earlier: usize,
    ) -> Next {
        if self.restarts == 0 {
            return Next::Done(last);
        }
        // The first `earlier` names were answered by other upstreams.
        let is_foreign = |record: &UncompressedRecord| {
            self.names[..earlier]
                .iter()
                .any(|name| record.is_owned_by(Name(name)))
        };
        records[0].retain(|record| !is_foreign(record));
        self.add(last.summary, records);
        let authentic = if self.is_authentic {
            Flags::AUTHENTIC_DATA
        } else {
            Flags::default()
        };
        let summary = Summary {
            flags: last.rcode().flags().with(authentic),
            error: self.error,
            ..last.summary
        };
        Answer::from_records(self.question.name(), summary, &self.so_far)
            .map_or(Next::Broken, Next::Done)
    }
}

/// For these types, an alias is itself the answer (RFC 1034 §4.3.2, RFC 4035 §2.5).
fn wants_alias(kind: KeyFields) -> bool {
    matches!(
        kind.record_type().into(),
        RecordType::CNAME | RecordType::ANY | RecordType::RRSIG | RecordType::NSEC
    )
}

/// The question's name, then each target that `answer` leads to, in lower case.
pub(super) fn names(question: &Key, answer: &Answer<'_>) -> Vec<Box<[u8]>> {
    let mut names = vec![Box::from(question.name().0)];
    if !wants_alias(question.kind())
        && let Some([answers, ..]) = answer.uncompressed_records(question.name())
    {
        while let Some(target) = names.last().and_then(|name| alias_of(Name(name), &answers))
            && !names.contains(&target)
        {
            names.push(target);
        }
    }
    names
}

/// The aliases of `old` as far as `target`, and then `rest`, which is the target's own answer. If that leads
/// back to an earlier name, it takes over from there.
pub(super) fn graft(
    question: &Key,
    old: &Answer<'_>,
    target: &Key,
    rest: Answer<'static>,
) -> Option<Answer<'static>> {
    let (mut kept, mut skipped) = (names(question, old), names(target, &rest));
    let (in_old, in_rest) = (kept.iter().enumerate())
        .find_map(|(index, name)| Some((index, skipped.iter().position(|other| other == name)?)))?;
    kept.truncate(in_old);
    skipped.truncate(in_rest);
    let mut chain = Chain {
        names: kept,
        restarts: 1,
        ..Chain::new(question)
    };
    chain.keep_aliases(0, old.summary, old.uncompressed_records(question.name())?);
    chain.names.extend(skipped);
    let records = rest.uncompressed_records(target.name())?;
    match chain.finish(rest, records, chain.names.len()) {
        Next::Done(answer) => Some(answer),
        Next::Ask(_) | Next::Broken => None,
    }
}

/// The CNAME target of `name`, in lower case.
pub(super) fn alias_of(name: Name<'_>, answers: &[UncompressedRecord]) -> Option<Box<[u8]>> {
    let is_it = |record: &&UncompressedRecord| {
        record.record_type == RecordType::CNAME && record.is_owned_by(name)
    };
    answers
        .iter()
        .find(is_it)
        .map(|alias| alias.data.to_ascii_lowercase().into())
}

/// Whether the authority section has the SOA of a zone that contains `name`. The SOA of the alias's
/// zone proves nothing about the target.
fn denies(authorities: &[UncompressedRecord], name: Name<'_>) -> bool {
    let mut soas = authorities
        .iter()
        .filter(|record| record.record_type == RecordType::SOA);
    soas.any(|soa| name.suffixes().any(|zone| soa.is_owned_by(zone)))
}
