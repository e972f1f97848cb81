//! Drives one fetch's walk: makes its attempts, times them, and keeps each open for a late reply.

use std::{
    future::ready,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use resolver_common::{dns::ExtendedError, time::Moment};
use tokio::time::{sleep, timeout};

use super::{
    attempt::{self, Setback},
    plan::{Ledger, Plan},
};
use crate::{
    clock,
    policy::{
        Failure,
        failover::{Attempt, Class, Member, Mode, Pair, PathId, Walk},
    },
    wire::{Answer, Key},
};

/// One fetch's share of an address's quota.
struct Permit {
    path: PathId,
    ledger: Arc<Mutex<Ledger>>,
    /// `None` while nothing is known of the address.
    timed_out: Option<bool>,
}

impl Drop for Permit {
    fn drop(&mut self) {
        let quota = &mut self.ledger.lock().quota;
        match self.timed_out {
            Some(timed_out) => quota.release(timed_out),
            None => quota.abandon(),
        }
    }
}

#[derive(Default)]
struct Permits(Vec<Permit>);

impl Permits {
    fn acquire(&mut self, plan: &Plan, path: PathId) -> bool {
        let ledger = plan.ledger(Member::Path(path));
        self.0.iter().any(|permit| permit.path == path)
            || (ledger.lock().quota.try_acquire())
                .then(|| {
                    self.0.push(Permit {
                        path,
                        ledger: ledger.clone(),
                        timed_out: None,
                    })
                })
                .is_some()
    }

    /// Any reply outweighs a timeout.
    fn note(&mut self, path: PathId, timed_out: bool) {
        for permit in self.0.iter_mut().filter(|permit| permit.path == path) {
            permit.timed_out = Some(timed_out && permit.timed_out != Some(false));
        }
    }
}

/// What the fetch does next, unless a reply comes first.
#[derive(Clone, Copy)]
enum Timer {
    Send(Attempt),
    Expire(Attempt, Moment),
    /// The walk is over, and only a late reply can help.
    Off,
}

struct Driver<'a> {
    plan: &'a Plan,
    walk: Walk<'a>,
    timer: Timer,
    permits: Permits,
    /// The pair of each attempt that is open.
    open: Vec<Pair>,
    failure: Failure,
}

const NO_REPLY: Failure = Failure::Upstream(ExtendedError::NO_REACHABLE_AUTHORITY);

pub async fn run(plan: Arc<Plan>, key: Arc<Key>) -> Result<Answer<'static>, Failure> {
    let deadline = clock::now() + plan.config.total_timeout;
    let is_connected = |path| plan.has_connection(path);
    let name = BuildHasherDefault::<DefaultHasher>::new().hash_one(key.name().0);
    let mut fetch = Driver::start(&plan, Walk::new(&plan.topology, &is_connected, name));
    let mut attempts = FuturesUnordered::new();
    let mut launch = None;
    loop {
        let now = clock::now();
        for attempt in launch.take().into_iter().chain(fetch.due(now)) {
            let (plan, key) = (plan.clone(), key.clone());
            attempts.push(async move {
                (
                    attempt,
                    attempt::make(&plan, &key, attempt.pair, attempt.mode, attempt.edns).await,
                )
            });
        }
        let Some(wake) = fetch.wake().filter(|_| now < deadline) else {
            return Err(fetch.failure);
        };
        let (attempt, result) = tokio::select! {
            biased;
            Some(ended) = attempts.next() => ended,
            () = sleep(wake.min(deadline).since(now)) => continue,
        };
        fetch.permits.note(attempt.pair.path, false);
        match result {
            Ok(answer) => {
                // An upstream that lost the race is heard out, or a slow one would pass for silent.
                if !attempts.is_empty() {
                    let mut permits = fetch.permits;
                    permits.0.retain(|permit| permit.path != attempt.pair.path);
                    let rest = attempts.for_each(move |(attempt, _)| {
                        permits.note(attempt.pair.path, false);
                        ready(())
                    });
                    tokio::spawn(timeout(plan.config.read_timeout, rest));
                }
                return Ok(answer);
            }
            // Another validator would say the same, and one that does not validate must not be asked.
            Err(Setback { error, .. }) if error.is_about_dnssec() => {
                return Err(Failure::Upstream(error));
            }
            Err(setback) => launch = fetch.ended(attempt, &setback),
        }
    }
}

impl<'a> Driver<'a> {
    fn start(plan: &'a Plan, mut walk: Walk<'a>) -> Self {
        let first = walk.start(clock::now(), &mut plan.health.lock());
        Self {
            plan,
            walk,
            timer: first.map_or(Timer::Off, Timer::Send),
            permits: Permits::default(),
            open: Vec::new(),
            failure: if first.is_some() {
                Failure::OverQuota
            } else {
                NO_REPLY
            },
        }
    }

    /// Runs the timer up to `now`. Returns an attempt to make.
    fn due(&mut self, now: Moment) -> Option<Attempt> {
        loop {
            match self.timer {
                Timer::Send(attempt) if attempt.at > now => return None,
                Timer::Send(attempt) if self.permits.acquire(self.plan, attempt.pair.path) => {
                    self.timer = Timer::Expire(attempt, now + self.patience(&attempt));
                    self.open.push(attempt.pair);
                    if self.failure == Failure::OverQuota {
                        self.failure = NO_REPLY;
                    }
                    return Some(attempt);
                }
                Timer::Send(attempt) => drop(self.report(now, attempt, Class::Skipped)),
                Timer::Expire(attempt, at) if at <= now => {
                    self.permits.note(attempt.pair.path, true);
                    self.plan
                        .count_error(now, attempt.pair, Class::Timeout, &"timed out".into());
                    // A connection that has gone quiet may be dead without either end knowing.
                    if !self.plan.health.lock().has_heard(attempt.pair, attempt.at) {
                        self.plan
                            .transport(attempt.pair)
                            .retire(self.plan.config.read_timeout);
                    }
                    self.report(now, attempt, Class::Timeout);
                }
                Timer::Expire(..) | Timer::Off => return None,
            }
        }
    }

    /// `None` when there is nothing left to wait for.
    fn wake(&self) -> Option<Moment> {
        match self.timer {
            Timer::Send(Attempt { at, .. }) | Timer::Expire(_, at) => Some(at),
            Timer::Off => self
                .open
                .iter()
                .any(|&pair| self.walk.is_open(pair))
                .then_some(Moment::NEVER),
        }
    }

    fn patience(&self, attempt: &Attempt) -> Duration {
        let Plan {
            topology,
            health,
            config,
            ..
        } = self.plan;
        if topology.is_udp(attempt.pair) && attempt.mode != Mode::Tcp {
            health.lock().udp_patience(attempt.pair.path)
        } else if self.plan.transport(attempt.pair).is_established() {
            config.read_timeout
        } else {
            config.connect_timeout + config.read_timeout
        }
    }

    /// Returns an attempt to make at once, beside the one that the walk waits for.
    fn ended(&mut self, attempt: Attempt, setback: &Setback) -> Option<Attempt> {
        if let Some(index) = self.open.iter().position(|&pair| pair == attempt.pair) {
            self.open.swap_remove(index);
        }
        // What a server said tells clients more than that another could not be reached.
        if setback.class == Class::Declined || self.failure == NO_REPLY {
            self.failure = Failure::Upstream(setback.error);
        }
        self.report(clock::now(), attempt, setback.class)
            .inspect(|aside| self.open.push(aside.pair))
    }

    fn report(&mut self, now: Moment, attempt: Attempt, class: Class) -> Option<Attempt> {
        let next = self
            .walk
            .report(now, &mut self.plan.health.lock(), attempt, class);
        match (next, self.timer) {
            (Some(next), _) if self.walk.waits_for(&next) => self.timer = Timer::Send(next),
            (None, Timer::Send(last) | Timer::Expire(last, _)) if !self.walk.waits_for(&last) => {
                self.timer = Timer::Off
            }
            _ => return next,
        }
        None
    }
}
