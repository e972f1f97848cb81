//! Runs one connection in turns: one read, every complete request, then as much writing as the
//! client takes. Between turns an idle connection holds no buffer.

use std::{
    collections::VecDeque,
    future::poll_fn,
    io,
    mem::MaybeUninit,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use resolver_common::time::Moment;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{
    Registration,
    guard::{Ended, Guard},
    turns::end_turn,
};
use crate::{
    clock,
    policy::connections::{Backlog, CloseReason},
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

/// Serves until the client or a limit ends the connection.
pub async fn drive<Io: AsyncRead + AsyncWrite + Unpin>(
    registration: &Registration,
    io: Io,
    service: impl Service,
) {
    let mut connection = Connection {
        io,
        service,
        guard: Guard::new(registration),
        input: Vec::new(),
        output: Output::new(),
        is_reading: true,
        is_backlogged: false,
    };
    while poll_fn(|context| connection.turn(context)).await.is_ok() {
        end_turn(connection.is_backlogged).await;
    }
}

struct Connection<'a, Io, S> {
    io: Io,
    service: S,
    guard: Guard<'a>,
    input: Vec<u8>,
    output: Output,
    is_reading: bool,
    /// Whether the last read filled its buffer.
    is_backlogged: bool,
}

impl<Io: AsyncRead + AsyncWrite + Unpin, S: Service> Connection<'_, Io, S> {
    /// Runs one turn. `Ready` means there is more to do, once the other connections have had a turn.
    fn turn(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Ended>> {
        let Registration { connections, entry } = self.guard.registration;
        // Register before reading any shared state, so that no wake-up is lost.
        entry.waker.register(context.waker());
        let watchdog = entry.state.lock().watchdog;
        let room = watchdog.room(&connections.rules.read());
        self.is_reading &= !(watchdog.class == ClientClass::Dns && connections.is_draining());

        // Handle the requests that were buffered for lack of room before reading new ones.
        let mut has_taken = self.take(&[], room);
        let mut has_more = has_taken;
        if !has_taken && self.is_reading && self.has_room(room) {
            let mut space = [MaybeUninit::uninit(); READ_SIZE];
            let mut buffer = ReadBuf::uninit(&mut space);
            if let Poll::Ready(read) = Pin::new(&mut self.io).poll_read(context, &mut buffer) {
                self.is_backlogged = buffer.remaining() == 0;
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
        let backlog = Backlog {
            input: self.input.len(),
            output: self.output.len(),
            in_flight: self.service.in_flight(),
        };
        let memory = self.input.capacity() + self.output.capacity();
        self.guard
            .check(context, backlog, memory, has_taken || has_replies, latest)?;
        if has_more {
            Poll::Ready(Ok(()))
        } else if !self.is_reading
            && is_flushed
            && backlog.in_flight == 0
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
                self.guard.registration.close(why);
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
