//! One question's attempts: when each is made, how long each is waited for, and which reply wins.
//!
//! Every attempt stays open for a late reply until the fetch ends.

use std::time::Duration;

use resolver_common::{dns::ExtendedError, key::KeyFields, time::Moment};
use smallvec::SmallVec;

use super::{
    Attempt, AttemptError, AttemptOrder, Destination, ErrorClass, Health, HopId, Mode, Topology,
};
use crate::{config::UpstreamConfig, policy::Failure, wire::Answer};

const NO_REPLY: Failure = Failure::Upstream(ExtendedError::NO_REACHABLE_AUTHORITY);

/// When a fetch without a reply checks for a forwarding loop: late enough that it is
/// about to fail, but with time left for the check query to come back.
pub fn loop_check_time(now: Moment, deadline: Moment) -> Moment {
    now + deadline.since(now) * 3 / 4
}

/// What a fetch needs to know of the transports and their quotas.
pub trait Transports {
    /// Whether a query sent now would not have to wait for a connection.
    fn is_established(&self, destination: Destination) -> bool;

    /// Takes a share of the hop's quota, unless this fetch already has one. Returns false if the quota
    /// is full.
    fn acquire(&mut self, hop: HopId) -> bool;
}

/// Identifies one send within a fetch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SendId(usize);

#[derive(Debug)]
pub enum Step {
    /// Make this attempt, and report its end to [`Fetch::ended`].
    Send(SendId, Attempt),
    /// An attempt has timed out. The caller only needs to count it.
    TimedOut(Destination),
    /// Poll again at this time, or sooner if an attempt ends.
    Wait(Moment),
    Done(Result<Answer<'static>, Failure>),
}

#[derive(Debug)]
struct Sent {
    attempt: Attempt,
    /// When the attempt order moves on to the next attempt. `None` once it has.
    times_out: Option<Moment>,
    /// When the server's `read-timeout` runs out. Over UDP, this is later than `times_out`.
    due: Moment,
    is_open: bool,
}

pub struct Fetch<'a> {
    topology: &'a Topology,
    config: &'a UpstreamConfig,
    order: AttemptOrder<'a>,
    kind: KeyFields,
    deadline: Moment,
    is_started: bool,
    sent: SmallVec<[Sent; 1]>,
    /// Attempts that the attempt order has chosen and that are not yet sent.
    planned: SmallVec<[Attempt; 1]>,
    /// A negative answer, held back while servers that were asked earlier may still answer.
    held: Option<(Destination, Answer<'static>)>,
    failure: Failure,
}

impl<'a> Fetch<'a> {
    pub fn new(
        deadline: Moment,
        config: &'a UpstreamConfig,
        order: AttemptOrder<'a>,
        kind: KeyFields,
    ) -> Self {
        Self {
            topology: order.topology(),
            config,
            order,
            kind,
            deadline,
            is_started: false,
            sent: SmallVec::new(),
            planned: SmallVec::new(),
            held: None,
            failure: NO_REPLY,
        }
    }

    /// Call repeatedly until it returns [`Step::Wait`], and again after each wait.
    pub fn poll(
        &mut self,
        now: Moment,
        health: &mut Health,
        transports: &mut impl Transports,
    ) -> Step {
        if !std::mem::replace(&mut self.is_started, true)
            && let Some(first) = self.order.start(now, health)
        {
            self.planned.push(first);
            // The fetch fails with this if no attempt is ever sent.
            self.failure = Failure::OverQuota;
        }
        loop {
            if let Some(&(destination, _)) = self.held.as_ref()
                && (now >= self.deadline
                    || self.reply_due(|other| self.outranks(other, destination)) <= now)
                && let Some((_, answer)) = self.held.take()
            {
                return Step::Done(Ok(answer));
            }
            if now >= self.deadline {
                return Step::Done(Err(self.failure));
            }
            let is_late = |sent: &&mut Sent| sent.times_out.is_some_and(|at| at <= now);
            if let Some(sent) = self.sent.iter_mut().find(is_late) {
                let attempt = sent.attempt;
                sent.times_out = None;
                self.report(now, health, attempt, ErrorClass::Timeout);
                return Step::TimedOut(attempt.destination);
            }
            self.plan_early_retransmits(now);
            let is_ready = |attempt: &Attempt| {
                self.order.rules_out(attempt.destination) || self.send_time(attempt) <= now
            };
            let Some(place) = self.planned.iter().position(is_ready) else {
                return self
                    .wake(now)
                    .map_or(Step::Done(Err(self.failure)), Step::Wait);
            };
            let attempt = self.planned.remove(place);
            if self.order.rules_out(attempt.destination) {
                self.planned
                    .extend(self.order.pass_over(now, health, &attempt));
            } else if transports.acquire(attempt.destination.hop) {
                return self.send(now, health, transports, attempt);
            } else {
                self.report(now, health, attempt, ErrorClass::Skipped);
            }
        }
    }

    /// Takes the result of one send. Returns the result of the fetch, if that is now decided.
    pub fn ended(
        &mut self,
        now: Moment,
        health: &mut Health,
        id: SendId,
        result: Result<Answer<'static>, AttemptError>,
    ) -> Option<Result<Answer<'static>, Failure>> {
        let sent = &mut self.sent[id.0];
        (sent.is_open, sent.times_out) = (false, None);
        let attempt @ Attempt { destination, .. } = sent.attempt;
        match result {
            Ok(answer) => {
                let had_edns =
                    |other: &Sent| other.attempt.destination == destination && other.attempt.edns;
                if !attempt.edns && self.sent.iter().any(had_edns) {
                    health.answered_only_without_edns(now, destination);
                }
                if !answer.is_negative(self.kind) {
                    return Some(Ok(answer));
                }
                self.order.finish(destination);
                if self
                    .held
                    .as_ref()
                    .is_none_or(|&(other, _)| self.outranks(destination, other))
                {
                    self.held = Some((destination, answer));
                }
            }
            // A DNSSEC failure is final: another validator would agree, and a non-validating upstream
            // must not be asked.
            Err(failed) if failed.error.is_about_dnssec() => {
                return Some(Err(Failure::Upstream(failed.error)));
            }
            Err(failed) => {
                // A server's own error is more useful to clients than another server's network error.
                if failed.class == ErrorClass::Declined || self.failure == NO_REPLY {
                    self.failure = match failed.lacks_question {
                        true => Failure::WithoutQuestion(failed.error),
                        false => Failure::Upstream(failed.error),
                    };
                }
                if failed.is_transient {
                    self.order.try_again_later(now, attempt);
                } else {
                    self.order.forget_second_try(destination);
                }
                self.report(now, health, attempt, failed.class);
            }
        }
        None
    }

    fn report(&mut self, now: Moment, health: &mut Health, attempt: Attempt, class: ErrorClass) {
        let was_current = Vec::from_iter(
            self.planned
                .iter()
                .map(|planned| self.order.waits_for(planned)),
        );
        let next = self.order.report(now, health, attempt, class);
        // Drop planned attempts that the attempt order has moved past, or that `next` replaces.
        let mut was_current = was_current.into_iter();
        self.planned.retain(|planned| {
            let is_left = was_current.next() == Some(true) && !self.order.waits_for(planned);
            !is_left && next.is_none_or(|next| next.destination != planned.destination)
        });
        self.planned.extend(next);
    }

    fn send(
        &mut self,
        now: Moment,
        health: &Health,
        transports: &impl Transports,
        planned: Attempt,
    ) -> Step {
        let destination = planned.destination;
        // Some servers and firewalls drop a query with EDNS. One with DO always tries it, since a
        // plain answer has no signatures.
        let may_be_dropped =
            self.order.is_last_datagram(&planned) && !health.has_ever_spoken_edns(destination);
        let goes_plain =
            !self.kind.dnssec_ok() && (health.lacks_edns(now, destination) || may_be_dropped);
        let attempt = planned.sent(now, planned.edns && !goes_plain);

        let is_udp = self.topology.is_udp(destination) && attempt.mode != Mode::Tcp;
        let connecting = if is_udp || transports.is_established(destination) {
            Duration::ZERO
        } else {
            self.config.connect_timeout
        };
        let due = now + connecting + self.config.read_timeout;
        let is_repeat = |other: &&Sent| {
            other.is_open
                && (other.attempt.destination, other.attempt.mode) == (destination, attempt.mode)
        };
        self.sent.push(Sent {
            attempt,
            times_out: Some(if is_udp {
                now + health.udp_timeout(destination.hop)
            } else {
                due
            }),
            // A retransmission does not extend the server's `read-timeout`.
            due: self
                .sent
                .iter()
                .find(is_repeat)
                .map_or(due, |first| first.due),
            is_open: true,
        });
        if self.failure == Failure::OverQuota {
            self.failure = NO_REPLY;
        }
        Step::Send(SendId(self.sent.len() - 1), attempt)
    }

    /// Whether `one`'s answer takes precedence over `other`'s: it is a different server, was asked
    /// first, and the two are not load-balanced peers.
    fn outranks(&self, one: Destination, other: Destination) -> bool {
        let first_send = |destination| {
            self.sent
                .iter()
                .position(|sent| sent.attempt.destination == destination)
        };
        let is_balanced = self.topology.balances_servers
            && !self.topology.is_backup(one)
            && !self.topology.is_backup(other);
        !is_balanced
            && self.topology.server(one) != self.topology.server(other)
            && first_send(one).is_some_and(|one| first_send(other).is_none_or(|other| one < other))
    }

    /// The latest time at which a reply is still due from any of the selected destinations.
    fn reply_due(&self, is_among: impl Fn(Destination) -> bool) -> Moment {
        let open = self
            .awaited()
            .filter(|sent| is_among(sent.attempt.destination));
        // A destination that is about to be retried (over TCP, say, or without EDNS) has not failed yet.
        let is_retried = |planned: &Attempt| {
            is_among(planned.destination)
                && self
                    .sent
                    .iter()
                    .any(|sent| sent.attempt.destination == planned.destination && !sent.is_open)
                && !self.order.rules_out(planned.destination)
        };
        let retried = self.planned.iter().filter(|planned| is_retried(planned));
        let times = open
            .map(|sent| sent.due)
            .chain(retried.map(|planned| planned.at + self.config.read_timeout));
        times.max().unwrap_or(Moment::BOOT)
    }

    fn awaited(&self) -> impl Iterator<Item = &Sent> {
        self.sent
            .iter()
            .filter(|sent| sent.is_open && self.order.is_open(sent.attempt.destination))
    }

    /// When to send `attempt`. A backup may lack names that the primary servers have, so it is not
    /// asked while a reply from one of those is still due.
    fn send_time(&self, attempt: &Attempt) -> Moment {
        match &self.held {
            Some((destination, _)) if !self.outranks(attempt.destination, *destination) => {
                Moment::NEVER
            }
            _ if self.topology.is_backup(attempt.destination) => attempt
                .at
                .max(self.reply_due(|destination| !self.topology.is_backup(destination))),
            _ => attempt.at,
        }
    }

    /// Retransmits the queries that a backup or a held negative answer is waiting on, in case they were
    /// lost.
    fn plan_early_retransmits(&mut self, now: Moment) {
        let is_backup = |attempt: &Attempt| self.topology.is_backup(attempt.destination);
        let is_awaited = |destination: Destination| match &self.held {
            Some((held, _)) => self.outranks(destination, *held),
            None => self.planned.iter().any(is_backup) && !self.topology.is_backup(destination),
        };
        let until = self.reply_due(is_awaited);
        if until > now {
            let destinations = Vec::from_iter(
                self.awaited()
                    .map(|sent| sent.attempt.destination)
                    .filter(|&destination| is_awaited(destination)),
            );
            while let Some(again) = self.order.early_retransmit(now, until, |destination| {
                destinations.contains(&destination)
            }) {
                self.planned.push(again);
            }
        }
    }

    /// When to poll next. `None` when there is nothing left to wait for.
    fn wake(&self, now: Moment) -> Option<Moment> {
        let sends = self.planned.iter().map(|attempt| self.send_time(attempt));
        let timeouts = self.awaited().filter_map(|sent| sent.times_out);
        let late_replies =
            self.awaited().map(
                |sent| match self.order.is_last_resort(sent.attempt.destination) {
                    true => sent.due,
                    false => self.deadline,
                },
            );
        let release = (self.held.iter())
            .map(|&(destination, _)| self.reply_due(|other| self.outranks(other, destination)));
        let times = sends.chain(timeouts).chain(late_replies).chain(release);
        times
            .filter(|&at| at > now)
            .min()
            .map(|at| at.min(self.deadline))
    }
}
