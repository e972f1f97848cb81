//! Serves DNS over TCP, with pipelining and replies in the order they become ready (RFC 7766).

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc::{self, UnboundedSender},
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::engine::{Engine, Route};
use crate::{
    logging::Throttle,
    policy::{Client, Step},
    report,
    wire::Transport,
};

const MAX_CONNECTIONS: u64 = 10_000;
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// Past either of these, a connection's next queries wait in its socket.
const MAX_IN_FLIGHT: usize = 256;
const MAX_OUTPUT: usize = 64 * 1024;
const READ_SIZE: usize = 4096;

#[derive(Debug, Default)]
pub struct Connections {
    open: AtomicU64,
    total: AtomicU64,
}

impl Connections {
    pub fn stats(&self) -> report::Connections {
        report::Connections {
            open: self.open.load(Relaxed),
            total: self.total.load(Relaxed),
        }
    }
}

pub async fn serve(engine: Arc<Engine>, listener: TcpListener, closed: CancellationToken) {
    let mut failures = Throttle::default();
    while let Some(accepted) = closed.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok(_) if engine.connections.open.load(Relaxed) >= MAX_CONNECTIONS => {}
            Ok((stream, address)) => {
                engine.connections.open.fetch_add(1, Relaxed);
                engine.connections.total.fetch_add(1, Relaxed);
                let (engine, closed) = (engine.clone(), closed.clone());
                engine.tasks.clone().spawn(async move {
                    // An error ends only this connection, and is the client's to notice.
                    let _ = converse(&engine, stream, address, &closed).await;
                    engine.connections.open.fetch_sub(1, Relaxed);
                });
            }
            Err(error) => {
                if let Some(suppressed) = failures.admit(crate::clock::now()) {
                    warn!(suppressed, "cannot accept a TCP connection: {error}");
                }
                tokio::time::sleep(crate::accept::PAUSE).await;
            }
        }
    }
}

struct Connection {
    client: Client,
    replies: UnboundedSender<Vec<u8>>,
    input: Vec<u8>,
    output: Vec<u8>,
    in_flight: usize,
    last_message: Instant,
}

async fn converse(
    engine: &Arc<Engine>,
    stream: TcpStream,
    address: SocketAddr,
    closed: &CancellationToken,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let (replies, mut ready) = mpsc::unbounded_channel();
    let mut connection = Connection {
        client: Client {
            address,
            transport: Transport::Tcp,
        },
        replies,
        input: Vec::new(),
        output: Vec::new(),
        in_flight: 0,
        last_message: Instant::now(),
    };
    let mut is_reading = true;
    loop {
        connection.take_queries(engine);
        if !is_reading && connection.in_flight == 0 && connection.output.is_empty() {
            return Ok(());
        }
        tokio::select! {
            readable = stream.readable(), if is_reading && connection.has_room() => {
                readable?;
                connection.input.reserve(READ_SIZE);
                is_reading = unless_blocked(stream.try_read_buf(&mut connection.input))? != Some(0);
            }
            writable = stream.writable(), if !connection.output.is_empty() => {
                writable?;
                let written = unless_blocked(stream.try_write(&connection.output))?;
                connection.output.drain(..written.unwrap_or(0));
            }
            Some(reply) = ready.recv() => {
                connection.in_flight -= 1;
                connection.queue(&reply);
            }
            () = closed.cancelled(), if is_reading => is_reading = false,
            () = sleep_until(connection.last_message + IDLE_TIMEOUT), if connection.in_flight == 0 => return Ok(()),
        }
        tokio::task::coop::consume_budget().await;
    }
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}

impl Connection {
    fn has_room(&self) -> bool {
        self.in_flight < MAX_IN_FLIGHT && self.output.len() < MAX_OUTPUT
    }

    fn queue(&mut self, reply: &[u8]) {
        self.output.extend((reply.len() as u16).to_be_bytes());
        self.output.extend(reply);
        self.last_message = Instant::now();
    }

    fn take_queries(&mut self, engine: &Arc<Engine>) {
        let (mut taken, mut reply) = (0, Vec::new());
        while self.has_room()
            && let Some((len, rest)) = self.input[taken..].split_first_chunk()
            && let Some(message) = rest.get(..u16::from_be_bytes(*len).into())
        {
            taken += len.len() + message.len();
            let route = || Route::Stream(self.replies.clone());
            reply.clear();
            match engine
                .with(|resolver, now| resolver.query(now, self.client, message, route, &mut reply))
            {
                Step::Replied => self.queue(&reply),
                Step::Waiting => self.in_flight += 1,
                Step::Dropped => {}
            }
        }
        self.input.drain(..taken);
    }
}
