//! Lets TLS and QUIC handshakes take turns, within their share of the CPU.
//!
//! A *step* is one poll of a handshake. The step that signs can keep a thread for milliseconds, and a
//! client chooses which step that is, so every step waits for its turn.

use std::{
    future::poll_fn,
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    num::NonZeroU32,
    pin::pin,
    task::Poll,
    time::Duration,
};

use parking_lot::Mutex;
use resolver_common::time::Moment;
use tokio::sync::{AcquireError, Semaphore, SemaphorePermit};

use crate::{clock, policy::connections::HandshakeBudget, report::HandshakeStats};

/// Clients share these by the hash of their address, so the memory is fixed.
const LANES: usize = 256;
/// A wait that a person notices.
const SLOW: Duration = Duration::from_secs(1);
/// For how long after such a wait `status` tells of it.
const SLOW_IS_SHOWN: Duration = Duration::from_mins(1);

/// A queue whose first handshake competes with the first of each other lane. So a client that starts a
/// thousand handshakes delays another client's by one.
#[derive(Debug, Clone, Copy)]
pub enum Lane {
    Of(IpAddr),
    /// One for all senders outside `access.allow`.
    Outsiders,
}

#[derive(Debug, Clone, Copy)]
enum Step {
    First,
    Later,
}

/// Each semaphore is a queue, since tokio serves them in order.
#[derive(Debug)]
pub struct Handshakes {
    /// By [`Step`]. The last is the outsiders'.
    lanes: Vec<[Semaphore; 2]>,
    hasher: RandomState,
    /// Lets one first step at a time compete with the later ones. Under overload, handshakes that have begun
    /// then finish, and do not all time out half done.
    newcomers: Semaphore,
    running: Semaphore,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    budget: HandshakeBudget,
    stats: HandshakeStats,
    last_slow: Option<Moment>,
}

/// Counts a step as waiting, until it runs or its connection ends.
struct Waiting<'a> {
    state: &'a Mutex<State>,
    since: Moment,
}

impl Handshakes {
    pub fn new(threads: NonZeroU32) -> Self {
        let budget = HandshakeBudget::new(threads);
        Self {
            lanes: Vec::from_iter((0..=LANES).map(|_| [1, 1].map(Semaphore::new))),
            hasher: RandomState::new(),
            newcomers: Semaphore::new(1),
            running: Semaphore::new(budget.concurrency() as usize),
            state: Mutex::new(State {
                budget,
                stats: HandshakeStats::default(),
                last_slow: None,
            }),
        }
    }

    /// Runs a new handshake. The client's first message should be there, or the first turn is wasted.
    pub async fn begin<T>(&self, lane: Lane, handshake: impl Future<Output = T>) -> T {
        self.run(lane, Step::First, handshake).await
    }

    /// Runs the rest of a handshake that has begun.
    pub async fn resume<T>(&self, lane: Lane, handshake: impl Future<Output = T>) -> T {
        self.run(lane, Step::Later, handshake).await
    }

    async fn run<T>(&self, lane: Lane, mut step: Step, handshake: impl Future<Output = T>) -> T {
        let mut handshake = pin!(handshake);
        loop {
            let turn = self.turn(lane, step).await;
            let started = clock::now();
            let polled = poll_fn(|context| Poll::Ready(handshake.as_mut().poll(context))).await;
            self.state.lock().budget.spend(started, clock::now());
            drop(turn);
            match polled {
                Poll::Ready(done) => return done,
                Poll::Pending => woken().await,
            }
            step = Step::Later;
        }
    }

    /// Never fails, since no semaphore is ever closed.
    async fn turn(&self, lane: Lane, step: Step) -> Result<SemaphorePermit<'_>, AcquireError> {
        let _waiting = Waiting::new(&self.state);
        let lane = match lane {
            Lane::Of(address) => self.hasher.hash_one(address) as usize % LANES,
            Lane::Outsiders => LANES,
        };
        let _first_in_lane = self.lanes[lane][step as usize].acquire().await?;
        let _first_newcomer = match step {
            Step::First => Some(self.newcomers.acquire().await?),
            Step::Later => None,
        };
        let turn = self.running.acquire().await?;
        let delay = self.state.lock().budget.delay(clock::now());
        if delay.is_zero() {
            // The runtime looks at its sockets, and runs the tasks that are ready, before it resumes this one.
            tokio::task::yield_now().await;
        } else {
            tokio::time::sleep(delay).await;
        }
        Ok(turn)
    }

    pub fn stats(&self) -> HandshakeStats {
        self.state.lock().stats
    }

    /// Whether a handshake has lately had to wait for long.
    pub fn is_overloaded(&self) -> bool {
        let last_slow = self.state.lock().last_slow;
        last_slow.is_some_and(|last| clock::now().since(last) < SLOW_IS_SHOWN)
    }
}

/// Returns when the task is next woken, by whatever it has registered with.
async fn woken() {
    let mut has_waited = false;
    poll_fn(|_| match std::mem::replace(&mut has_waited, true) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    })
    .await;
}

impl<'a> Waiting<'a> {
    fn new(state: &'a Mutex<State>) -> Self {
        state.lock().stats.waiting += 1;
        Self {
            state,
            since: clock::now(),
        }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let (now, mut state) = (clock::now(), self.state.lock());
        state.stats.waiting -= 1;
        if now.since(self.since) >= SLOW {
            state.stats.delayed += 1;
            state.last_slow = Some(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn a_busy_client_and_all_outsiders_delay_another_client_by_a_few_turns() {
        let (handshakes, order) = (Handshakes::new(NonZeroU32::MIN), Mutex::new(Vec::new()));
        let index = |address: &IpAddr| handshakes.hasher.hash_one(address) as usize % LANES;
        let mut addresses = (0..=u8::MAX).map(|host| IpAddr::from([10, 0, 0, host]));
        let busy = addresses.next().unwrap();
        let polite = addresses
            .find(|other| index(other) != index(&busy))
            .unwrap();
        let lanes = [[Lane::Of(busy); 10], [Lane::Outsiders; 10]].concat();
        let all = (lanes.into_iter().chain([Lane::Of(polite)]).enumerate()).map(|(n, lane)| {
            let order = &order;
            handshakes.begin(lane, async move { order.lock().push(n) })
        });
        join_all(all).await;
        assert_eq!(order.lock()[..3], [0, 10, 20]);
        assert_eq!(handshakes.stats().waiting, 0);
    }
}
