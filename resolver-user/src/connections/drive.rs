//! Runs one connection in turns: one read, every complete request, then as much writing as the
//! client takes. Between turns an idle connection holds no buffer.

use std::{
    collections::VecDeque,
    future::poll_fn,
    io,
    mem::MaybeUninit,
    pin::{Pin, pin},
    sync::atomic::Ordering::Relaxed,
    task::{Context, Poll},
    time::Duration,
};

use resolver_common::time::Moment;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, Sleep, sleep},
};

use super::Registration;
use crate::{
    clock,
    policy::connections::{CloseReason, Load},
    report::ClientClass,
};

/// About sixty queries, which bounds how long one client can keep the others waiting.
const READ_SIZE: usize = 2048;

/// How often to check whether a subscriber that has half-closed its connection has closed it fully.
const HANG_UP_CHECK: Duration = Duration::from_millis(250);

pub type Output = VecDeque<u8>;

/// The protocol on a connection.
pub trait Service {
    /// Bytes appended to the input at end of file, to terminate a last request.
    const TERMINATOR: &'static [u8] = &[];

    /// Takes complete requests off the front of `input`, while it is not [full](Self::is_full) and
    /// `output` is within `room`. Returns the bytes taken.
    fn take(
        &mut self,
        input: &[u8],
        output: &mut Output,
        room: usize,
    ) -> Result<usize, CloseReason>;

    /// Appends the replies that have become ready, and says whether there were any.
    fn poll_replies(&mut self, context: &mut Context<'_>, output: &mut Output) -> bool;

    fn in_flight(&self) -> usize;

    fn is_full(&self) -> bool;
}

/// Serves until the client or a limit ends the connection. The connection counts as idle until
/// `opening` (such as a TLS handshake) yields the stream.
pub async fn drive<Io: AsyncRead + AsyncWrite + Unpin>(
    registration: &Registration,
    opening: impl Future<Output = io::Result<Io>>,
    service: impl Service,
) {
    let mut guard = Guard {
        registration,
        timer: pin!(sleep(Duration::ZERO)),
        armed: Moment::BOOT,
    };
    let mut opening = pin!(opening);
    let opened = poll_fn(|context| {
        registration.entry.waker.register(context.waker());
        if guard
            .check(context, Load::default(), 0, false, Moment::NEVER)
            .is_err()
        {
            return Poll::Ready(None);
        }
        match opening.as_mut().poll(context) {
            Poll::Pending if registration.connections.is_draining.load(Relaxed) => {
                Poll::Ready(None)
            }
            opened => opened.map(Result::ok),
        }
    });
    let Some(io) = opened.await else {
        return;
    };
    let mut connection = Connection {
        io,
        service,
        guard,
        input: Vec::new(),
        output: Output::new(),
        is_reading: true,
    };
    while poll_fn(|context| connection.turn(context)).await.is_ok() {
        tokio::task::yield_now().await;
    }
}

/// The connection has ended. I/O errors are not reported, since the client sees them itself.
struct Ended;

impl From<io::Error> for Ended {
    fn from(_: io::Error) -> Self {
        Self
    }
}

/// Enforces a connection's limits, and updates its entry in the connection list.
struct Guard<'a> {
    registration: &'a Registration,
    timer: Pin<&'a mut Sleep>,
    /// When the timer fires. A pending timer is only ever moved earlier, so activity costs no timer update.
    armed: Moment,
}

impl Guard<'_> {
    fn check(
        &mut self,
        context: &mut Context<'_>,
        load: Load,
        memory: usize,
        is_active: bool,
        latest: Moment,
    ) -> Result<(), Ended> {
        let Registration { connections, entry } = self.registration;
        let (now, rules, mut state) = (clock::now(), connections.rules(), entry.state.lock());
        if is_active {
            state.watchdog.last_active = now;
        }
        state.load = load;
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
            .map_or_else(|| state.watchdog.check(now, load, &rules), Err);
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

struct Connection<'a, Io, S> {
    io: Io,
    service: S,
    guard: Guard<'a>,
    input: Vec<u8>,
    output: Output,
    is_reading: bool,
}

impl<Io: AsyncRead + AsyncWrite + Unpin, S: Service> Connection<'_, Io, S> {
    /// Runs one turn. `Ready` means there is more to do, once the other connections have had a turn.
    fn turn(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Ended>> {
        let Registration { connections, entry } = self.guard.registration;
        // Register before reading any shared state, so that no wake-up is lost.
        entry.waker.register(context.waker());
        let watchdog = entry.state.lock().watchdog;
        let room = watchdog.room(&connections.rules.read());
        self.is_reading &=
            !(watchdog.class == ClientClass::Dns && connections.is_draining.load(Relaxed));

        // Handle the requests that were buffered for lack of room before reading new ones.
        let mut has_taken = self.take(&[], room);
        let mut has_more = has_taken;
        if !has_taken && self.is_reading && self.has_room(room) {
            let mut space = [MaybeUninit::uninit(); READ_SIZE];
            let mut buffer = ReadBuf::uninit(&mut space);
            if let Poll::Ready(read) = Pin::new(&mut self.io).poll_read(context, &mut buffer) {
                self.is_reading = read.is_ok() && !buffer.filled().is_empty();
                has_taken = self.take(
                    if self.is_reading {
                        buffer.filled()
                    } else {
                        S::TERMINATOR
                    },
                    room,
                );
                has_more = true;
            }
        }
        let had_room = self.has_room(room);
        let has_replies = self.service.poll_replies(context, &mut self.output);
        let is_flushed = self.write(context)?;
        has_more |= !had_room && self.has_room(room);

        let mut latest = Moment::NEVER;
        if !self.is_reading && watchdog.class == ClientClass::Subscriber {
            // An empty write fails once the peer has closed the connection.
            let _ = Pin::new(&mut self.io).poll_write(context, &[])?;
            latest = clock::now() + HANG_UP_CHECK;
        }
        let load = Load {
            input: self.input.len(),
            output: self.output.len(),
            in_flight: self.service.in_flight(),
        };
        let memory = self.input.capacity() + self.output.capacity();
        self.guard
            .check(context, load, memory, has_taken || has_replies, latest)?;
        if has_more {
            Poll::Ready(Ok(()))
        } else if !self.is_reading
            && is_flushed
            && load.in_flight == 0
            && watchdog.class != ClientClass::Subscriber
        {
            Pin::new(&mut self.io)
                .poll_shutdown(context)
                .map(|_| Err(Ended))
        } else {
            Poll::Pending
        }
    }

    fn has_room(&self, room: usize) -> bool {
        self.output.len() <= room && !self.service.is_full()
    }

    /// Returns whether any request was taken.
    fn take(&mut self, fresh: &[u8], room: usize) -> bool {
        let is_buffered = !self.input.is_empty();
        if is_buffered {
            self.input.extend_from_slice(fresh);
        } else if fresh.is_empty() {
            return false;
        }
        let input = if is_buffered { &self.input } else { fresh };
        match self.service.take(input, &mut self.output, room) {
            Ok(0) if is_buffered => false,
            Ok(taken) => {
                self.input = input[taken..].to_vec();
                taken > 0
            }
            Err(why) => {
                self.guard.registration.entry.close_reason(why);
                // The connection closes after this turn, with one attempt to send the reason.
                self.input = Vec::new();
                false
            }
        }
    }

    /// Returns whether all output was written and flushed.
    fn write(&mut self, context: &mut Context<'_>) -> io::Result<bool> {
        while !self.output.is_empty() {
            match Pin::new(&mut self.io).poll_write(context, self.output.as_slices().0)? {
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(written) => drop(self.output.drain(..written)),
                Poll::Pending => return Ok(false),
            }
        }
        self.output = Output::new();
        Ok(Pin::new(&mut self.io).poll_flush(context)?.is_ready())
    }
}
