//! A CNAME of our own, from local data or an RPZ zone, whose target has yet to be resolved.

use resolver_common::{
    counters::Outcome,
    dns::{ExtendedError, Rcode},
    filter::ListIndex,
    key::{KeyFields, Seed},
};

use crate::wire::{Answer, Key, Name, Ttls, UncompressedRecord};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Alias {
    /// The CNAME records from the query's name to `target`.
    pub records: Vec<UncompressedRecord>,
    pub target: Box<[u8]>,
    /// The RPZ zone that it is from. `None` for local data.
    pub list: Option<ListIndex>,
}

impl Alias {
    /// The question for the target, which is otherwise like `kind`.
    pub fn key(&self, seed: &Seed, kind: KeyFields) -> Key {
        let kind = kind.with_name_len(self.target.len() as u8);
        Key::new(seed, kind, Name(&self.target))
    }

    /// For a target that is a local alias itself.
    #[must_use]
    pub fn then(mut self, next: Self) -> Self {
        self.records.extend(next.records);
        Self {
            target: next.target,
            ..self
        }
    }

    pub fn outcome(&self) -> Outcome {
        self.list.map_or(Outcome::Local, |_| Outcome::Blocked)
    }

    /// The answer for `name`, given that for the target. It never has AD.
    pub fn complete(self, name: Name<'_>, answer: &Answer<'_>, ttls: Ttls) -> Answer<'static> {
        let error = self
            .list
            .map_or(answer.summary.error, |_| ExtendedError::FORGED_ANSWER);
        if answer.rcode() == Rcode::SERV_FAIL {
            return Answer::failure(answer.summary.error);
        }
        let summary = Answer::bare(answer.rcode().flags(), error).summary;
        let whole = answer
            .with_ttls(ttls)
            .uncompressed_records(Name(&self.target))
            .and_then(|mut sections| {
                sections[0].splice(..0, self.records);
                Answer::from_records(name, summary, &sections)
            });
        whole.unwrap_or(Answer::failure(ExtendedError::OTHER))
    }
}
