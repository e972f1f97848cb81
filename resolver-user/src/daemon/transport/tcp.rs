//! Accepts TCP connections, and takes each through its PROXY header and its TLS handshake.

use std::{net::SocketAddr, os::fd::AsRawFd, sync::Arc};

use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::AsyncRead,
    net::{TcpListener, TcpStream},
};
use tokio_util::sync::CancellationToken;

use super::{
    Connection, Endpoints, Engine, https, pipeline,
    tls::{HANDSHAKE_RECORD, TlsServer, TlsStream},
};
use crate::{
    accept::Acceptor,
    config::UrlPath,
    connections::{Origin, Registration, supervise},
    policy::{Client, connections::CloseReason},
    proxy_protocol,
    wire::Transport,
};

/// As in Redis: a peer that has gone is noticed after twice the keepalive time.
const KEEPALIVE_PROBES: u32 = 3;

/// What a listener's connections speak.
#[derive(Clone)]
pub enum Protocol {
    Dns,
    Tls(Arc<TlsServer>),
    Https(Arc<TlsServer>, Arc<UrlPath>),
}

pub async fn serve(
    engine: Arc<Engine>,
    listener: TcpListener,
    protocol: Protocol,
    closed: CancellationToken,
) {
    let transport = match protocol {
        Protocol::Dns => Transport::Tcp,
        Protocol::Tls(_) => Transport::Tls,
        Protocol::Https(..) => Transport::Https,
    };
    let mut acceptor = Acceptor::new("DNS");
    while let Some((stream, address)) = closed
        .run_until_cancelled(acceptor.next(|| listener.accept()))
        .await
    {
        let is_proxy = engine.is_proxy(address.ip());
        let origin = Origin {
            transport: transport.into(),
            address: Some(address),
            is_proxy,
            fd: stream.as_raw_fd(),
        };
        let (Ok(server), Ok(registration)) =
            (stream.local_addr(), engine.connections.admit(origin))
        else {
            continue;
        };
        // A socket that refuses these has been reset already, which its first read will show.
        drop(tune(&stream, &registration));
        let ends = Endpoints {
            client: Client { address, transport },
            server,
        };
        let mut connection = Connection {
            engine: engine.clone(),
            registration,
            ends,
        };
        // Each has a task of its own type, and the opening is boxed, so that an idle connection stays small.
        match protocol.clone() {
            Protocol::Dns => engine.tasks.spawn(async move {
                let mut stream = stream;
                if is_proxy {
                    Box::pin(connection.read_proxy_header(&mut stream)).await?;
                }
                pipeline::serve(&connection, stream).await;
                Some(())
            }),
            Protocol::Tls(server) => engine.tasks.spawn(async move {
                let stream = Box::pin(connection.open_tls(stream, &server, is_proxy)).await?;
                pipeline::serve(&connection, stream).await;
                Some(())
            }),
            Protocol::Https(server, path) => engine.tasks.spawn(async move {
                let stream = Box::pin(connection.open_tls(stream, &server, is_proxy)).await?;
                https::serve(&connection, stream, &path).await;
                Some(())
            }),
        };
    }
}

impl Connection {
    async fn read_proxy_header(&mut self, stream: &mut (impl AsyncRead + Unpin)) -> Option<()> {
        let (registration, address) = (&self.registration, &mut self.ends.client.address);
        let named: Option<SocketAddr> =
            supervise(registration, proxy_protocol::read(stream, *address))
                .await?
                .ok()?;
        let admitted = named.ok_or(CloseReason::ProxyHeader).and_then(|client| {
            *address = client;
            registration.set_client(client)
        });
        admitted.map_err(|why| registration.close(why)).ok()
    }

    /// HAProxy sends its PROXY header before the handshake, and dnsdist after it.
    async fn open_tls(
        &mut self,
        mut stream: TcpStream,
        server: &TlsServer,
        is_proxy: bool,
    ) -> Option<TlsStream> {
        let mut first = [HANDSHAKE_RECORD];
        if is_proxy {
            supervise(&self.registration, stream.peek(&mut first))
                .await?
                .ok()?;
        }
        let is_header_first = first != [HANDSHAKE_RECORD];
        if is_header_first {
            self.read_proxy_header(&mut stream).await?;
        }
        let mut stream = server.accept(stream, &self.registration).await?;
        if is_proxy && !is_header_first {
            self.read_proxy_header(&mut stream).await?;
        }
        Some(stream)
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
