//! Classifies the result of one exchange with an upstream.

use std::sync::Arc;

use resolver_common::{dns::ExtendedError, time::Moment};

use super::{Attempt, ErrorClass, Health, Mode, Topology};
use crate::wire::{Answer, Request, Response, has_question};

/// How old an HTTP response may be if it has no TTL to go by. This is Frontier's figure.
const UNUSABLE_MAX_AGE: u32 = 300;

/// A message that matches the query.
#[derive(Debug)]
pub struct Reply {
    pub message: Vec<u8>,
    /// The seconds for which an HTTP cache has held it.
    pub age: u32,
}

/// Why a transport returned no DNS message.
#[derive(Debug, Clone)]
pub struct TransportError {
    pub class: ErrorClass,
    pub cause: Arc<str>,
    /// As in [`Reply`], if an HTTP response came.
    pub age: Option<u32>,
    /// Whether the same query may well succeed a moment later, as after a reset or HTTP 503.
    pub is_transient: bool,
}

/// An attempt without an answer.
#[derive(Debug, Clone)]
pub struct AttemptError {
    pub class: ErrorClass,
    pub cause: Arc<str>,
    /// The Extended DNS Error for clients if the fetch fails with this error.
    pub error: ExtendedError,
    /// Whether a DNS reply came, and is understood.
    pub is_dns: bool,
    /// Whether the reply had no question section, which makes it easier to forge.
    pub lacks_question: bool,
    /// As in [`TransportError`].
    pub is_transient: bool,
}

impl AttemptError {
    fn network(class: ErrorClass, cause: Arc<str>) -> Self {
        Self {
            class,
            cause,
            error: ExtendedError::NETWORK_ERROR,
            is_dns: false,
            lacks_question: false,
            is_transient: false,
        }
    }

    fn dns(class: ErrorClass, cause: &str) -> Self {
        Self {
            is_dns: true,
            ..Self::network(class, cause.into())
        }
    }

    fn declined(class: ErrorClass, reason: ExtendedError) -> Self {
        Self {
            error: if reason == ExtendedError::NONE {
                ExtendedError::OTHER
            } else {
                reason
            },
            ..Self::dns(class, "SERVFAIL, REFUSED, a lame reply or the like")
        }
    }
}

/// Turns the result of `attempt` into an answer or a classified error, and updates `health`.
pub fn classify(
    now: Moment,
    health: &mut Health,
    topology: &Topology,
    attempt: &Attempt,
    request: &Request,
    exchanged: Result<Reply, TransportError>,
) -> Result<Answer<'static>, AttemptError> {
    let (age, mut verdict) = match exchanged {
        Err(failed) => (
            failed.age,
            Err(AttemptError {
                is_transient: failed.is_transient,
                ..AttemptError::network(failed.class, failed.cause)
            }),
        ),
        Ok(reply) => (
            Some(reply.age),
            read(now, health, topology, attempt, request, &reply),
        ),
    };
    if age.is_some() {
        let is_dns = verdict.as_ref().err().is_none_or(|failed| failed.is_dns);
        health.note_reply(now, attempt.destination, now.since(attempt.at), is_dns);
    }
    if let Err(failed) = &mut verdict
        && attempt.mode == Mode::Plain
        && age > Some(UNUSABLE_MAX_AGE)
        && !matches!(failed.class, ErrorClass::TooOld(_))
    {
        failed.class = ErrorClass::TooOld(UNUSABLE_MAX_AGE);
    }
    verdict
}

fn read(
    now: Moment,
    health: &mut Health,
    topology: &Topology,
    &Attempt {
        destination,
        mode,
        edns,
        is_zone_probe,
        ..
    }: &Attempt,
    request: &Request,
    reply: &Reply,
) -> Result<Answer<'static>, AttemptError> {
    let failed = match request.read(&reply.message) {
        Ok(Response::Answer(mut answer)) => match answer.subtract_age(request.kind(), reply.age) {
            Some(ttl) if mode == Mode::Plain => {
                AttemptError::dns(ErrorClass::TooOld(ttl), "the reply is older than its TTL")
            }
            _ => {
                health.answered(now, destination, answer.came_with_edns(&reply.message));
                if !is_zone_probe {
                    health.resolved_a_question(destination);
                }
                return Ok(answer);
            }
        },
        Ok(Response::Truncated) if topology.is_udp(destination) && mode != Mode::Tcp => {
            AttemptError::dns(ErrorClass::Truncated, "truncated")
        }
        Ok(Response::NoEdns) if edns => AttemptError::dns(ErrorClass::NoEdns, "no EDNS"),
        Ok(Response::MaybeNoEdns(reason)) if edns && !health.speaks_edns(now, destination) => {
            AttemptError::declined(ErrorClass::NoEdns, reason)
        }
        Ok(Response::Failure(reason) | Response::MaybeNoEdns(reason)) => {
            health.declined(now, destination);
            AttemptError::declined(ErrorClass::Declined, reason)
        }
        Ok(Response::Truncated | Response::NoEdns) | Err(_) => {
            AttemptError::network(ErrorClass::Protocol, "the reply cannot be used".into())
        }
    };
    let lacks_question = request.is_answered_by(&reply.message) && !has_question(&reply.message);
    Err(AttemptError {
        lacks_question,
        ..failed
    })
}
