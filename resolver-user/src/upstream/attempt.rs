//! Makes one attempt, and classes what comes of it.

use std::sync::Arc;

use resolver_common::dns::ExtendedError;

use super::{plan::Plan, transport::Reply};
use crate::{
    clock,
    policy::failover::{Class, Mode, Pair},
    wire::{Answer, Key, Request, Response},
};

/// How old an HTTP response may be if it has no TTL to go by. This is Frontier's figure.
const UNUSABLE_MAX_AGE: u32 = 300;

/// An attempt without an answer.
#[derive(Debug)]
pub struct Setback {
    pub class: Class,
    /// What to tell clients if it is the last.
    pub error: ExtendedError,
}

pub async fn make(
    plan: &Plan,
    key: &Key,
    pair: Pair,
    mode: Mode,
    edns: bool,
) -> Result<Answer<'static>, Setback> {
    let request = if edns {
        Request::new(key)
    } else {
        Request::without_edns(key)
    };
    let sent = clock::now();
    plan.count_attempt(pair);
    let exchanged = plan.transport(pair).exchange(&request, mode).await;
    let now = clock::now();

    let mut error = ExtendedError::NETWORK_ERROR;
    let (class, cause, age, is_dns): (_, Arc<str>, _, _) = match exchanged {
        Err(failed) => (failed.class, failed.cause, failed.age, false),
        Ok(Reply { message, age }) => match request.read(&message) {
            Ok(Response::Answer(mut answer)) => match answer.subtract_age(key.kind(), age) {
                Some(ttl) if mode == Mode::Plain => (
                    Class::TooOld(ttl),
                    "the reply is older than its TTL".into(),
                    Some(age),
                    true,
                ),
                _ => {
                    plan.health.lock().heard(now, pair, now.since(sent), true);
                    plan.count_reply(pair, now.since(sent));
                    return Ok(answer);
                }
            },
            Ok(Response::Truncated) if plan.topology.is_udp(pair) && mode != Mode::Tcp => {
                (Class::Truncated, "truncated".into(), Some(age), true)
            }
            Ok(Response::NoEdns) if edns => (Class::NoEdns, "no EDNS".into(), Some(age), true),
            Ok(Response::Failure(reason)) => {
                error = if reason == ExtendedError::NONE {
                    ExtendedError::OTHER
                } else {
                    reason
                };
                (
                    Class::Declined,
                    "SERVFAIL, REFUSED or the like".into(),
                    Some(age),
                    true,
                )
            }
            Ok(_) | Err(_) => (
                Class::Protocol,
                "the reply cannot be used".into(),
                Some(age),
                false,
            ),
        },
    };
    if age.is_some() {
        plan.health.lock().heard(now, pair, now.since(sent), is_dns);
    }
    if is_dns {
        plan.count_reply(pair, now.since(sent));
    }
    let is_old =
        mode == Mode::Plain && age > Some(UNUSABLE_MAX_AGE) && !matches!(class, Class::TooOld(_));
    let class = if is_old {
        Class::TooOld(UNUSABLE_MAX_AGE)
    } else {
        class
    };
    plan.count_error(now, pair, class, &cause);
    Err(Setback { class, error })
}
