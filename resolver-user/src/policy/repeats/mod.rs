//! Detects an interface on which the XDP program's replies do not arrive: its clients keep repeating
//! queries that the program has answered.

mod evidence;
mod retries;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use resolver_common::{follow::FollowedQuery, time::Moment};

use self::{
    evidence::Evidence,
    retries::{Attempt, Retries},
};

#[derive(Debug, Default)]
pub struct RepeatWatch {
    retries: Retries,
    /// By interface index.
    evidence: BTreeMap<u32, Evidence>,
}

impl RepeatWatch {
    /// A socket's queries must come in order.
    pub fn note(&mut self, query: &FollowedQuery) {
        if let Some(attempt) = self.retries.classify(query) {
            (self.evidence.entry(query.interface).or_default()).add(query.at, attempt);
        }
    }

    /// The indexes of the interfaces whose clients keep repeating queries. Call it every second or so.
    pub fn judge(&mut self, now: Moment) -> Vec<u32> {
        for interface in self.retries.settle(now) {
            (self.evidence.entry(interface).or_default()).add(now, Attempt::Retry);
        }
        let mut repeating = Vec::new();
        self.evidence.retain(|&interface, evidence| {
            repeating.extend(evidence.judge(now).then_some(interface));
            !evidence.is_empty()
        });
        repeating
    }
}
