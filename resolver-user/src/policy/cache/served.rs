//! An answer on its way to a client.

use resolver_common::{counters::Outcome, dns::ExtendedError};

use crate::wire::{Answer, Ttls};

/// An answer as a client is to get it.
#[derive(Debug)]
pub struct Served<'a> {
    pub answer: Answer<'a>,
    pub ttls: Ttls,
    pub outcome: Outcome,
}

impl Served<'_> {
    pub const fn failure(error: ExtendedError, outcome: Outcome) -> Self {
        Self {
            answer: Answer::failure(error),
            ttls: Ttls::UNCHANGED,
            outcome,
        }
    }

    /// Whether it is this cache's stale data for an alias, whose target the cache may know better.
    pub fn is_stale_alias(&self) -> bool {
        matches!(self.ttls, Ttls::Fixed(_)) && self.answer.is_chain()
    }

    pub fn into_owned(self) -> Served<'static> {
        let answer = Answer {
            sections: self.answer.sections.into_owned().into(),
            ..self.answer
        };
        Served { answer, ..self }
    }
}
