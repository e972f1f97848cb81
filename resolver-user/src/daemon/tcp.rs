//! Serves DNS over TCP and TLS, with pipelining and replies in the order they become ready
//! (RFC 7766, RFC 7858).

use std::{
    future::ready,
    net::SocketAddr,
    os::fd::AsRawFd,
    sync::Arc,
    task::{Context, Poll},
};

use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc::{self, UnboundedReceiver, UnboundedSender},
};
use tokio_util::sync::CancellationToken;

use super::{
    certificate::ServerCertificate,
    engine::{Engine, ReplyTo},
};
use crate::{
    accept::Acceptor,
    connections::{Last, Origin, Output, Registration, Service, drive},
    policy::{Client, Step, connections::CloseReason},
    report::ClientTransport,
    wire::{MAX_QUESTION_END, Transport},
};

/// Past this, a connection's next queries wait in its socket.
const MAX_IN_FLIGHT: usize = 256;
/// As in Redis: a peer that has gone is noticed after twice the keepalive time.
const KEEPALIVE_PROBES: u32 = 3;

/// With an identity, the connections are TLS.
pub async fn serve(
    engine: Arc<Engine>,
    listener: TcpListener,
    certificate: Option<Arc<ServerCertificate>>,
    closed: CancellationToken,
) {
    let mut acceptor = Acceptor::new("DNS");
    while let Some((stream, address)) = closed
        .run_until_cancelled(acceptor.next(|| listener.accept()))
        .await
    {
        let transport = if certificate.is_some() {
            ClientTransport::Tls
        } else {
            ClientTransport::Tcp
        };
        let Ok(registration) = engine.connections.admit(Origin {
            transport,
            address: Some(address),
            fd: stream.as_raw_fd(),
        }) else {
            continue;
        };
        // A socket that refuses these has been reset already, which its first read will show.
        drop(tune(&stream, &registration));
        let (tasks, engine) = (&engine.tasks, engine.clone());
        match certificate
            .as_ref()
            .map(|certificate| certificate.acceptor())
        {
            None => tasks.spawn(async move {
                drive(
                    &registration,
                    ready(Ok(stream)),
                    Dns::new(&engine, &registration, address, Transport::Tcp),
                )
                .await;
            }),
            Some(tls) => tasks.spawn(async move {
                drive(
                    &registration,
                    tls.accept(stream),
                    Dns::new(&engine, &registration, address, Transport::Tls),
                )
                .await;
            }),
        };
    }
}

fn tune(stream: &TcpStream, registration: &Registration) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let time = registration.connections().rules().tcp_keepalive;
    if time.is_zero() {
        return Ok(());
    }
    let interval = (time / KEEPALIVE_PROBES).max(std::time::Duration::from_secs(1));
    let keepalive = TcpKeepalive::new()
        .with_time(time.max(interval))
        .with_interval(interval)
        .with_retries(KEEPALIVE_PROBES);
    SockRef::from(stream).set_tcp_keepalive(&keepalive)
}

type Channel<T> = (UnboundedSender<T>, UnboundedReceiver<T>);

struct Dns<'a> {
    engine: &'a Arc<Engine>,
    registration: &'a Registration,
    client: Client,
    /// The channel for replies that wait on a fetch. Created at the connection's first cache miss.
    replies: Option<Channel<Vec<u8>>>,
    in_flight: usize,
}

impl<'a> Dns<'a> {
    fn new(
        engine: &'a Arc<Engine>,
        registration: &'a Registration,
        address: SocketAddr,
        transport: Transport,
    ) -> Self {
        Self {
            engine,
            registration,
            client: Client { address, transport },
            replies: None,
            in_flight: 0,
        }
    }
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

impl Service for Dns<'_> {
    fn take(
        &mut self,
        input: &[u8],
        output: &mut Output,
        room: usize,
    ) -> Result<usize, CloseReason> {
        if message(input).is_none() {
            let announced = input
                .first_chunk()
                .map_or(0, |&len| u16::from_be_bytes(len));
            let is_too_long =
                u64::from(announced) > self.registration.connections().rules().input_limit.bytes();
            return if is_too_long {
                Err(CloseReason::Input)
            } else {
                Ok(0)
            };
        }
        let (mut taken, mut last, mut reply) = (0, None, Vec::with_capacity(512));
        self.engine.with(|resolver, now| {
            resolver.advertise_keepalive(self.registration.connections().keepalive());
            while output.len() <= room
                && !self.is_full()
                && let Some(message) = message(&input[taken..])
            {
                taken += size_of::<u16>() + message.len();
                last = Some(message);
                let reply_to = || {
                    ReplyTo::Stream(
                        self.replies
                            .get_or_insert_with(mpsc::unbounded_channel)
                            .0
                            .clone(),
                    )
                };
                reply.clear();
                match resolver.query(now, self.client, message, reply_to, &mut reply) {
                    Step::Replied => frame(output, &reply),
                    Step::Waiting => self.in_flight += 1,
                    Step::Dropped => {}
                }
            }
        });
        if let Some(message) = last {
            self.registration.set_last(Last::Query(
                message[..message.len().min(MAX_QUESTION_END)].to_vec(),
            ));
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
