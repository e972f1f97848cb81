//! A client of DNS over QUIC. The loss of its connection is an [`io::Error`], as it is for TCP.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{
    ClientConfig, Connection, ConnectionError, Endpoint, RecvStream, SendStream, TokioRuntime,
    TransportConfig,
};
use tokio::runtime::{Builder, Runtime};

use crate::{Certificate, Netns, PATIENCE};

#[derive(Debug)]
pub struct Quic {
    pub connection: Connection,
    endpoint: Endpoint,
    runtime: Runtime,
}

impl Quic {
    /// The server may send `window` bytes on a stream before they are read.
    pub fn connect(
        netns: &Netns,
        server: SocketAddr,
        authority: &Certificate,
        window: u32,
    ) -> Result<Self> {
        let any: SocketAddr = match server {
            SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
            SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
        };
        let socket = netns.run(|| Ok(UdpSocket::bind(any)?))?;
        let mut config = ClientConfig::new(Arc::new(QuicClientConfig::try_from(
            authority.client_config("doq")?,
        )?));
        let mut transport = TransportConfig::default();
        transport
            .stream_receive_window(window.into())
            .max_idle_timeout(Some((2 * PATIENCE).try_into()?));
        config.transport_config(transport.into());
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()?;
        let (endpoint, connection) = runtime.block_on(async {
            let endpoint = Endpoint::new(Default::default(), None, socket, Arc::new(TokioRuntime))?;
            let connection = endpoint
                .connect_with(config, server, Certificate::HOST)?
                .await
                .map_err(io::Error::from)?;
            anyhow::Ok((endpoint, connection))
        })?;
        Ok(Self {
            connection,
            endpoint,
            runtime,
        })
    }

    /// Goes on from a new port of `source`, as a client behind a NAT may.
    pub fn rebind(&self, netns: &Netns, source: IpAddr) -> Result<SocketAddr> {
        let socket = netns.run(|| Ok(UdpSocket::bind((source, 0))?))?;
        let _runtime = self.runtime.enter();
        self.endpoint.rebind(socket)?;
        Ok(self.endpoint.local_addr()?)
    }

    /// `None` if `work` takes longer than `limit`.
    pub fn within<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        self.runtime
            .block_on(async { tokio::time::timeout(limit, work).await.ok() })
    }

    /// Opens a stream with `bytes`, and leaves it open.
    pub fn begin(&self, bytes: &[u8]) -> Result<(SendStream, RecvStream)> {
        let begin = async {
            let (mut send, receive) = self.connection.open_bi().await?;
            send.write_all(bytes).await?;
            io::Result::Ok((send, receive))
        };
        Ok(self
            .within(PATIENCE, begin)
            .context("the server allows no further stream")??)
    }

    /// Sends `message` on a stream of its own.
    pub fn send(&self, message: &[u8]) -> Result<RecvStream> {
        let (mut send, receive) =
            self.begin(&[&(message.len() as u16).to_be_bytes(), message].concat())?;
        send.finish()?;
        Ok(receive)
    }

    pub fn receive(&self, stream: &mut RecvStream, limit: Duration) -> Result<Option<Vec<u8>>> {
        let bytes = self
            .within(limit, stream.read_to_end(1 << 17))
            .transpose()
            .map_err(io::Error::other)?;
        bytes
            .map(|bytes| Ok(crate::read_frame(&*bytes)?))
            .transpose()
    }

    /// Waits for the server to close the connection, and returns its DoQ error code.
    pub fn close_code(&self) -> Result<u64> {
        match self.within(PATIENCE, self.connection.closed()) {
            Some(ConnectionError::ApplicationClosed(close)) => Ok(close.error_code.into()),
            other => bail!("the connection was not closed by the server: {other:?}"),
        }
    }
}

impl Drop for Quic {
    /// Gives the runtime time to send the close before it ends.
    fn drop(&mut self) {
        self.connection.close(0u8.into(), b"");
        self.within(Duration::from_millis(50), self.endpoint.wait_idle());
    }
}
