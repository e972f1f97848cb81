//! Holds a connection to its limits, whichever protocol it speaks.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::atomic::Ordering::Relaxed,
    task::{Context, Poll},
    time::Duration,
};

use resolver_common::time::Moment;
use tokio::time::{Instant, Sleep, sleep};

use super::Registration;
use crate::{clock, policy::connections::Backlog};

/// Runs a handshake, or a whole connection that a library drives, and returns `None` if a limit ends it.
/// `work` reports what it holds through the registration's [`Usage`](super::Usage).
///
/// While the daemon drains, it is also ended as soon as it owes no reply.
pub async fn supervise<T>(registration: &Registration, work: impl Future<Output = T>) -> Option<T> {
    let Registration { connections, entry } = registration;
    let (mut guard, mut work, usage) = (Guard::new(registration), pin!(work), &entry.usage);
    poll_fn(|context| {
        // Register before reading any shared state, so that no wake-up is lost.
        entry.waker.register(context.waker());
        if let Poll::Ready(done) = work.as_mut().poll(context) {
            return Poll::Ready(Some(done));
        }
        let backlog = usage.backlog();
        let checked = guard.check(
            context,
            backlog,
            backlog.input + backlog.output,
            usage.take_activity(),
            Moment::NEVER,
        );
        match checked.is_err() || connections.is_draining() && usage.owes_nothing() {
            true => Poll::Ready(None),
            false => Poll::Pending,
        }
    })
    .await
}

/// The connection has ended. I/O errors are not reported, since the client sees them itself.
pub(super) struct Ended;

impl From<io::Error> for Ended {
    fn from(_: io::Error) -> Self {
        Self
    }
}

/// Enforces a connection's limits, and updates its entry in the connection list.
pub(super) struct Guard<'a> {
    pub registration: &'a Registration,
    timer: Pin<Box<Sleep>>,
    /// When the timer fires. A pending timer is only ever moved earlier, so activity costs no timer update.
    armed: Moment,
}

impl<'a> Guard<'a> {
    pub fn new(registration: &'a Registration) -> Self {
        Self {
            registration,
            timer: Box::pin(sleep(Duration::ZERO)),
            armed: Moment::BOOT,
        }
    }

    /// `buffers` is the memory that holds the input and output of `backlog`. The task is woken by `latest`.
    pub fn check(
        &mut self,
        context: &mut Context<'_>,
        backlog: Backlog,
        buffers: usize,
        is_active: bool,
        latest: Moment,
    ) -> Result<(), Ended> {
        let Registration { connections, entry } = self.registration;
        let (now, rules, mut state) = (clock::now(), connections.rules(), entry.state.lock());
        if is_active {
            state.watchdog.last_active = now;
        }
        state.backlog = backlog;
        let memory = buffers + entry.usage.overhead(is_active);
        entry.usage.set_room(state.watchdog.room(&rules));
        let growth = memory.wrapping_sub(std::mem::replace(&mut state.memory, memory));
        let total = if growth == 0 {
            0
        } else {
            connections
                .memory
                .fetch_add(growth, Relaxed)
                .wrapping_add(growth)
        };
        let verdict = state
            .close_reason
            .map_or_else(|| state.watchdog.check(now, backlog, &rules), Err);
        state.close_reason = verdict.err();
        drop(state);
        let deadline = verdict.map_err(|_| Ended)?.min(latest);
        if growth.cast_signed() > 0 && total as u64 > rules.max_memory.bytes() {
            connections.shed();
        }
        if deadline != Moment::NEVER {
            if deadline < self.armed || self.timer.is_elapsed() || self.armed == Moment::BOOT {
                self.armed = deadline;
                self.timer
                    .as_mut()
                    .reset(Instant::now() + deadline.since(now));
            }
            if self.timer.as_mut().poll(context).is_ready() {
                context.waker().wake_by_ref();
            }
        }
        Ok(())
    }
}
