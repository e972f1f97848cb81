//! Makes one attempt, and reports what comes of it.

use resolver_common::time::Moment;

use super::set::UpstreamSet;
use crate::{
    policy::failover::{Attempt, AttemptError, Health, Reply, TransportError, classify},
    wire::{Answer, Key, Request},
};

/// An attempt that has its reply or its error.
pub struct FinishedAttempt {
    pub attempt: Attempt,
    request: Request,
    exchanged: Result<Reply, TransportError>,
}

pub async fn make(set: &UpstreamSet, key: &Key, attempt: Attempt) -> FinishedAttempt {
    let request = if attempt.edns {
        Request::new(key)
    } else {
        Request::without_edns(key)
    };
    set.count_attempt(attempt.destination);
    let exchanged = set
        .transport(attempt.destination)
        .exchange(&request, attempt.mode)
        .await;
    FinishedAttempt {
        attempt,
        request,
        exchanged,
    }
}

impl FinishedAttempt {
    /// Classifies the result, and records it in the health and counters of the upstream set.
    pub fn report(
        self,
        now: Moment,
        set: &UpstreamSet,
        health: &mut Health,
    ) -> Result<Answer<'static>, AttemptError> {
        let Self {
            attempt,
            request,
            exchanged,
        } = self;
        let verdict = classify(now, health, &set.topology, &attempt, &request, exchanged);
        let failed = verdict.as_ref().err();
        if failed.is_none_or(|failed| failed.is_dns) {
            set.count_reply(attempt.destination, now.since(attempt.at));
        }
        if let Some(failed) = failed {
            set.count_error(now, attempt.destination, failed.class, &failed.cause);
        }
        verdict
    }
}
