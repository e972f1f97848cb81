//! DNS over QUIC (RFC 9250).

mod handshake;
mod session;

use std::{
    net::{SocketAddr, UdpSocket},
    os::fd::{AsRawFd, RawFd},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use futures_util::{StreamExt, stream};
use hyper::body::Buf;
use parking_lot::Mutex;
use quinn::{
    Endpoint, EndpointConfig, Incoming, RecvStream, SendStream, ServerConfig, TransportConfig,
    VarInt,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::{handshake::TurnTakingRuntime, session::QuicTls};
use super::{Connection, Endpoints, Engine, tls::TlsServer};
use crate::{
    connections::{
        Charge, Handshakes, MAX_STREAMS, Origin, Resource, StreamError, serve_streams, supervise,
    },
    policy::{Client, connections::CloseReason},
    wire::{Query, Transport},
};

/// RFC 9250 §4.3.
const NO_ERROR: VarInt = VarInt::from_u32(0);
const PROTOCOL_ERROR: VarInt = VarInt::from_u32(2);
const REQUEST_CANCELLED: VarInt = VarInt::from_u32(3);
const EXCESSIVE_LOAD: VarInt = VarInt::from_u32(4);

const BROKEN_RULE: StreamError = StreamError::Close(CloseReason::Protocol);

/// The longest message, after its length.
const LONGEST_STREAM: usize = 2 + u16::MAX as usize;
/// What quinn keeps for a connection: keys, recovery state, and a slot for each stream.
const QUIC_STATE_BYTES: usize = 32 << 10;
/// quinn may keep a notifier for a stream that we reset, until the connection ends.
const RESET_STREAM_BYTES: usize = 96;
/// QUIC's own idle timeout. It ends the connections of clients that have gone when `clients.timeout` is off.
const LONGEST_SILENCE: VarInt = VarInt::from_u32(10 * 60 * 1000);
/// The first packets of so many connections may wait to be looked at, or for their handshake's turn. quinn
/// ignores any more, so this is above what the default limits on connections admit.
const MAX_PENDING: usize = 16_384;
/// How long a listener that closes goes on sending its last packets.
const LINGER: Duration = Duration::from_millis(100);

pub struct Listener {
    endpoint: Endpoint,
    pub address: SocketAddr,
    fd: RawFd,
    handshakes: Arc<Handshakes>,
}

impl Listener {
    pub fn new(socket: UdpSocket, tls: Arc<TlsServer>) -> Result<Self> {
        let mut transport = TransportConfig::default();
        transport
            .max_concurrent_bidi_streams(MAX_STREAMS.into())
            .max_concurrent_uni_streams(VarInt::from_u32(0))
            .datagram_receive_buffer_size(None)
            .receive_window((LONGEST_STREAM as u32).into())
            .stream_receive_window((LONGEST_STREAM as u32 + 1).into())
            .max_idle_timeout(Some(LONGEST_SILENCE.into()));
        let handshakes = tls.handshakes.clone();
        let mut config = ServerConfig::with_crypto(Arc::new(QuicTls::new(tls)?));
        config
            .transport_config(transport.into())
            // A NAT may give the client a new port at any time. See `follow_client`.
            .migration(true)
            .max_incoming(MAX_PENDING)
            .incoming_buffer_size(8 << 10);
        let (address, fd) = (socket.local_addr()?, socket.as_raw_fd());
        let endpoint = Endpoint::new(
            EndpointConfig::default(),
            Some(config),
            socket,
            Arc::new(TurnTakingRuntime),
        )?;
        Ok(Self {
            endpoint,
            address,
            fd,
            handshakes,
        })
    }

    pub async fn serve(self, engine: Arc<Engine>, closed: CancellationToken) {
        let connections = TaskTracker::new();
        while let Some(Some(incoming)) = closed.run_until_cancelled(self.endpoint.accept()).await {
            // Nothing is kept or computed for an address until it has shown that it receives (RFC 9250 §5.3).
            if !incoming.remote_address_validated() {
                drop(incoming.retry());
            } else if let Some(connection) = self.admit(&engine, &incoming) {
                connections.spawn(converse(connection, incoming, self.handshakes.clone()));
            } else {
                incoming.refuse();
            }
            tokio::task::consume_budget().await;
        }
        self.endpoint.set_server_config(None);
        connections.close();
        connections.wait().await;
        drop(tokio::time::timeout(LINGER, self.endpoint.wait_idle()).await);
    }

    fn admit(&self, engine: &Arc<Engine>, incoming: &Incoming) -> Option<Connection> {
        let (address, transport) = (incoming.remote_address(), Transport::Quic);
        let is_proxy = engine.is_proxy(address.ip());
        let origin = Origin {
            transport: transport.into(),
            address: Some(address),
            is_proxy,
            fd: self.fd,
        };
        let registration = engine.connections.admit(origin).ok()?;
        // QUIC has no place for the header, and a load balancer's clients must not get its rights.
        if is_proxy {
            registration.close(CloseReason::ProxyHeader);
            return None;
        }
        let server = (
            incoming.local_ip().unwrap_or(self.address.ip()),
            self.address.port(),
        )
            .into();
        Some(Connection {
            engine: engine.clone(),
            registration,
            ends: Endpoints {
                client: Client { address, transport },
                server,
            },
        })
    }
}

async fn converse(connection: Connection, incoming: Incoming, handshakes: Arc<Handshakes>) {
    let registration = &connection.registration;
    let state = Mutex::new(
        registration
            .usage()
            .charge(Resource::Overhead, QUIC_STATE_BYTES),
    );
    let handshake = Box::pin(handshake::accept(
        incoming,
        &handshakes,
        registration.lane(),
    ));
    let Some(Some(quic)) = supervise(registration, handshake).await else {
        return;
    };
    let mut streams = pin!(stream::unfold(&quic, |quic| async move {
        Some((quic.accept_bi().await.ok()?, quic))
    }));
    serve_streams(
        registration,
        |context| streams.poll_next_unpin(context),
        |(send, receive)| serve_stream(&connection, &quic, &state, send, receive),
    )
    .await;
    let why = registration.close_reason();
    let code = match why {
        None | Some(CloseReason::Idle | CloseReason::Killed | CloseReason::AddressChanged) => {
            NO_ERROR
        }
        Some(CloseReason::Protocol) => PROTOCOL_ERROR,
        Some(_) => EXCESSIVE_LOAD,
    };
    quic.close(code, why.map_or("", CloseReason::explanation).as_bytes());
}

async fn serve_stream(
    connection: &Connection,
    quic: &quinn::Connection,
    state: &Mutex<Charge>,
    mut send: SendStream,
    receive: RecvStream,
) -> Result<(), StreamError> {
    let mut stopped = pin!(send.stopped());
    let reply = tokio::select! {
        biased;
        reply = answer(connection, quic, receive) => reply,
        _ = &mut stopped => Err(StreamError::Cancelled),
    };
    let Ok(Some(reply)) = reply else {
        state.lock().add(RESET_STREAM_BYTES);
        // This fails only if the stream has been closed already.
        let _ = send.reset(REQUEST_CANCELLED);
        return reply.map(drop);
    };
    let framed = crate::wire::with_length(&reply);
    drop(reply);
    let framed = connection.registration.usage().reply(framed.into());
    send.write_all(framed.chunk())
        .await
        .map_err(|_| StreamError::Cancelled)?;
    send.finish().map_err(|_| StreamError::Cancelled)?;
    // quinn holds the reply until it is acknowledged, so it counts as output until then. A client that
    // has read it may stop the stream, which cancels nothing.
    drop(stopped.await);
    Ok(())
}

/// `None` if the query is dropped.
async fn answer(
    connection: &Connection,
    quic: &quinn::Connection,
    mut receive: RecvStream,
) -> Result<Option<Vec<u8>>, StreamError> {
    let (mut bytes, mut input) = (
        Vec::new(),
        connection.registration.usage().charge(Resource::Input, 0),
    );
    while let Some(chunk) = receive
        .read_chunk(LONGEST_STREAM, true)
        .await
        .map_err(|_| StreamError::Cancelled)?
    {
        if bytes.len() + chunk.bytes.len() > LONGEST_STREAM {
            return Err(BROKEN_RULE);
        }
        input.add(chunk.bytes.len());
        bytes.extend_from_slice(&chunk.bytes);
    }
    let message = message_in(&bytes).ok_or(BROKEN_RULE)?;
    follow_client(connection, quic)?;
    let reply = connection.ask(message).await;
    follow_client(connection, quic)?;
    Ok(reply)
}

/// Notes a new port. A client's rights follow its address, so from another address it must connect again.
fn follow_client(connection: &Connection, quic: &quinn::Connection) -> Result<(), StreamError> {
    let client = quic.remote_address();
    if client.ip() != connection.ends.client.address.ip() {
        return Err(StreamError::Close(CloseReason::AddressChanged));
    }
    connection.registration.set_port(client.port());
    Ok(())
}

/// A stream holds exactly one message, with the ID zero and no keepalive option (RFC 9250 §4.3.3).
fn message_in(stream: &[u8]) -> Option<&[u8]> {
    let (&len, message) = stream.split_first_chunk()?;
    let is_allowed = usize::from(u16::from_be_bytes(len)) == message.len()
        && message.starts_with(&[0, 0])
        && !Query::parse(message).is_ok_and(|query| query.keepalive.is_some());
    is_allowed.then_some(message)
}
