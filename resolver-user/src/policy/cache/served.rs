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

    pub fn into_owned(self) -> Served<'static> {
        let answer = Answer {
            sections: self.answer.sections.into_owned().into(),
            ..self.answer
        };
        Served { answer, ..self }
    }
}
