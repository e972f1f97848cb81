//! DNS over TCP and TLS, with pipelining and replies in the order they become ready
//! (RFC 7766, RFC 7858).

use std::task::{Context, Poll};

use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::mpsc::{self, UnboundedReceiver, UnboundedSender},
};

use super::{Connection, ReplyChannel};
use crate::{
    connections::{Output, Service, drive},
    policy::{Step, connections::CloseReason},
};

/// Past this, a connection's next queries wait in its socket.
const MAX_IN_FLIGHT: usize = 256;

pub(super) fn serve(
    connection: &Connection,
    io: impl AsyncRead + AsyncWrite + Unpin,
) -> impl Future<Output = ()> {
    drive(
        &connection.registration,
        io,
        Pipeline {
            connection,
            replies: None,
            in_flight: 0,
        },
    )
}

type Channel<T> = (UnboundedSender<T>, UnboundedReceiver<T>);

struct Pipeline<'a> {
    connection: &'a Connection,
    /// The channel for replies that wait on a fetch. Created at the connection's first cache miss.
    replies: Option<Channel<Vec<u8>>>,
    in_flight: usize,
}

/// The first message in `input`, if all of it is there.
fn message(input: &[u8]) -> Option<&[u8]> {
    let (len, rest) = input.split_first_chunk()?;
    rest.get(..u16::from_be_bytes(*len).into())
}

fn frame(output: &mut Output, reply: &[u8]) {
    if reply.is_empty() {
        return;
    }
    output.extend((reply.len() as u16).to_be_bytes());
    output.extend(reply);
}

impl Service for Pipeline<'_> {
    fn take(
        &mut self,
        input: &[u8],
        output: &mut Output,
        room: usize,
    ) -> Result<usize, CloseReason> {
        let Connection {
            engine,
            registration,
            ends,
        } = self.connection;
        if message(input).is_none() {
            let announced = input
                .first_chunk()
                .map_or(0, |&len| u16::from_be_bytes(len));
            let is_too_long =
                u64::from(announced) > registration.connections().rules().input_limit.bytes();
            return if is_too_long {
                Err(CloseReason::Input)
            } else {
                Ok(0)
            };
        }
        let (mut taken, mut last, mut reply) = (0, None, Vec::with_capacity(512));
        engine.with(|resolver, now| {
            resolver.advertise_keepalive(registration.connections().keepalive());
            while output.len() <= room
                && !self.is_full()
                && let Some(message) = message(&input[taken..])
            {
                taken += size_of::<u16>() + message.len();
                last = Some(message);
                let channel = || {
                    ReplyChannel::Pipeline(
                        self.replies
                            .get_or_insert_with(mpsc::unbounded_channel)
                            .0
                            .clone(),
                    )
                };
                match ends.ask(
                    (resolver, now),
                    (message, resolver.parse(message)),
                    channel,
                    &mut reply,
                ) {
                    Step::Replied => frame(output, &reply),
                    Step::Waiting => self.in_flight += 1,
                    Step::Dropped => {}
                }
            }
        });
        if let Some(message) = last {
            registration.set_last_query(message);
        }
        Ok(taken)
    }

    fn poll_replies(&mut self, context: &mut Context<'_>, output: &mut Output) -> bool {
        let waiting = self.in_flight;
        while self.in_flight > 0
            && let Some((_, replies)) = &mut self.replies
            && let Poll::Ready(Some(reply)) = replies.poll_recv(context)
        {
            self.in_flight -= 1;
            frame(output, &reply);
        }
        self.in_flight < waiting
    }

    fn in_flight(&self) -> usize {
        self.in_flight
    }

    fn is_full(&self) -> bool {
        self.in_flight >= MAX_IN_FLIGHT
    }
}
