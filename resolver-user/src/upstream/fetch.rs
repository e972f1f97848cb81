//! Runs one fetch: drives the failover state machine with the clock, and makes the attempts it asks
//! for.

use std::{
    future::{poll_fn, ready},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    ops::ControlFlow::{Break, Continue},
    sync::Arc,
    task::Poll,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use resolver_common::time::Moment;
use smallvec::SmallVec;
use tokio::time::{sleep, timeout};

use super::{
    attempt::{self, FinishedAttempt},
    loops::LoopCheck,
    set::{UpstreamCounters, UpstreamSet},
};
use crate::{
    clock,
    policy::{
        Failure,
        failover::{
            AttemptOrder, Destination, ErrorClass, Fetch, HopId, Member, SendId, Step, Transports,
            loop_check_time,
        },
    },
    wire::{Answer, Key},
};

/// One fetch's share of an address's quota.
struct Permit {
    hop: HopId,
    counters: Arc<Mutex<UpstreamCounters>>,
    /// `None` until an attempt on this hop ends or times out.
    timed_out: Option<bool>,
}

impl Drop for Permit {
    fn drop(&mut self) {
        let quota = &mut self.counters.lock().quota;
        match self.timed_out {
            Some(timed_out) => quota.release(timed_out),
            None => quota.abandon(),
        }
    }
}

struct Permits<'a> {
    set: &'a UpstreamSet,
    held: Vec<Permit>,
}

impl Transports for Permits<'_> {
    fn is_established(&self, destination: Destination) -> bool {
        self.set.transport(destination).is_established()
    }

    fn acquire(&mut self, hop: HopId) -> bool {
        if !self.set.has_quota || self.held.iter().any(|permit| permit.hop == hop) {
            return true;
        }
        let counters = self.set.counters(Member::Hop(hop));
        let has_room = counters.lock().quota.try_acquire();
        self.held.extend(has_room.then(|| Permit {
            hop,
            counters: counters.clone(),
            timed_out: None,
        }));
        has_room
    }
}

/// Records a reply or a timeout on the hop's permit. Any reply overrides a timeout.
fn note(permits: &mut [Permit], hop: HopId, timed_out: bool) {
    for permit in permits.iter_mut().filter(|permit| permit.hop == hop) {
        permit.timed_out = Some(timed_out && permit.timed_out != Some(false));
    }
}

/// Runs a fetch with the whole `total-timeout`.
pub async fn run(set: Arc<UpstreamSet>, key: Arc<Key>) -> Result<Answer<'static>, Failure> {
    let deadline = clock::now() + set.config.total_timeout;
    run_until(deadline, &set, &key, None).await
}

/// A fetch that is about to fail for lack of a reply has `loops` check for a forwarding loop.
pub async fn run_until(
    deadline: Moment,
    set: &Arc<UpstreamSet>,
    key: &Arc<Key>,
    loops: Option<&LoopCheck>,
) -> Result<Answer<'static>, Failure> {
    let is_connected = |hop| set.has_connection(hop);
    let name = BuildHasherDefault::<DefaultHasher>::new().hash_one(key.name().0);
    let mut fetch = Fetch::new(
        deadline,
        &set.config,
        AttemptOrder::new(&set.topology, &is_connected, name),
        key.kind(),
    );
    let mut permits = Permits {
        set,
        held: Vec::new(),
    };
    let mut loop_check = loops.map(|loops| (loop_check_time(clock::now(), deadline), loops));
    // Nearly always one, so polling them all is cheaper than tracking which was woken.
    let (mut attempts, mut ended) = (SmallVec::<[_; 2]>::new(), None::<(SendId, FinishedAttempt)>);
    let result = loop {
        // Health is locked once for each wake-up: once to send, and once for the reply.
        let (now, until) = {
            let (health, now) = (&mut *set.health.lock(), clock::now());
            if let Some((id, ended)) = ended.take() {
                note(&mut permits.held, ended.attempt.destination.hop, false);
                let verdict = ended.report(now, set, health);
                if let Some(result) = fetch.ended(now, health, id, verdict) {
                    break result;
                }
            }
            let until = loop {
                match fetch.poll(now, health, &mut permits) {
                    Step::Send(id, attempt) => {
                        health.note_question(now, &set.topology, attempt.destination, key);
                        let (set, key) = (set.clone(), key.clone());
                        let outstanding = health.note_sent(&set.topology, attempt.destination);
                        attempts.push(Box::pin(async move {
                            let _outstanding = outstanding;
                            (id, attempt::make(&set, &key, attempt).await)
                        }));
                    }
                    Step::TimedOut(destination) => {
                        note(&mut permits.held, destination.hop, true);
                        set.count_error(now, destination, ErrorClass::Timeout, &"timed out".into());
                    }
                    Step::Wait(until) => break Continue(until),
                    Step::Done(result) => break Break(result),
                }
            };
            (now, until)
        };
        match until {
            Continue(until) => {
                if let Some((_, loops)) = loop_check.take_if(|(due, _)| *due <= now) {
                    loops.send(set, key);
                }
                let until = loop_check.map_or(until, |(due, _)| due.min(until));
                let next = poll_fn(|context| {
                    for place in 0..attempts.len() {
                        if let Poll::Ready(ended) = attempts[place].as_mut().poll(context) {
                            drop(attempts.remove(place));
                            return Poll::Ready(ended);
                        }
                    }
                    Poll::Pending
                });
                ended = tokio::select! {
                    biased;
                    ended = next => Some(ended),
                    () = sleep(until.since(now)) => None,
                }
            }
            Break(result) => break result,
        }
    };
    // Keep waiting for the other attempts in the background, or a slow upstream would count as silent.
    if result.is_ok() && !attempts.is_empty() {
        let (mut held, set) = (permits.held, set.clone());
        held.retain(|permit| permit.timed_out != Some(false));
        let limit = set.config.read_timeout;
        let rest = FuturesUnordered::from_iter(attempts).for_each(move |(_, ended)| {
            note(&mut held, ended.attempt.destination.hop, false);
            drop(ended.report(clock::now(), &set, &mut set.health.lock()));
            ready(())
        });
        tokio::spawn(timeout(limit, rest));
    }
    result
}
