//! Opens a connection: TCP, then a proxy's tunnel, then TLS.

use std::{io, net::SocketAddr, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    time::{Instant, timeout_at},
};
use tokio_rustls::TlsConnector;

use super::{BUDGET, Error, Tunnel, budget::Descriptor};
use crate::{
    config::{Host, Scheme, Server},
    policy::failover::{ErrorClass, Hop},
    tls::{self, Authorities},
};

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub struct Connection {
    pub io: Box<dyn Io>,
    pub speaks_http2: bool,
    /// To be kept for as long as `io`.
    pub descriptor: Descriptor,
}

/// The authorities whose certificates are accepted.
#[derive(Clone)]
pub struct Trust {
    dot: Arc<ClientConfig>,
    doh: Arc<ClientConfig>,
    authorities: Arc<Authorities>,
}

impl PartialEq for Trust {
    fn eq(&self, other: &Self) -> bool {
        self.authorities == other.authorities
    }
}

impl Trust {
    /// Trusts only the authorities in `ca_file` if it is given, or else the system's.
    pub fn load(ca_file: Option<&Path>) -> Result<Self> {
        let authorities = Arc::new(Authorities::load(ca_file)?);
        let base = ClientConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(authorities.clone())
            .with_no_client_auth();
        // Some DoT servers refuse a client that offers any ALPN protocol, so only DoH uses ALPN.
        let mut doh = base.clone();
        doh.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Self {
            dot: base.into(),
            doh: doh.into(),
            authorities,
        })
    }

    /// Offers no ALPN protocol, so an HTTPS server speaks HTTP/1.1.
    pub fn connector(&self) -> TlsConnector {
        self.dot.clone().into()
    }
}

#[derive(Clone)]
pub struct Dialer {
    address: SocketAddr,
    tunnel: Option<Tunnel>,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    timeout: Duration,
}

impl Dialer {
    /// `trust` is needed if `server` is encrypted.
    pub fn new(
        hop: &Hop,
        server: &Server,
        trust: Option<&Trust>,
        timeout: Duration,
    ) -> Result<Self> {
        let name = match (&server.tls_name, &server.host) {
            (Some(name), _) | (None, Host::Name(name, _)) => {
                ServerName::try_from(name.as_str().to_owned())
            }
            (None, Host::Address(address)) => Ok(address.ip().into()),
        };
        let tls = server.scheme.is_encrypted().then(|| -> Result<_> {
            let trust = trust.context("no certificates are trusted")?;
            let config = if server.scheme == Scheme::Tls {
                &trust.dot
            } else {
                &trust.doh
            };
            Ok((
                config.clone().into(),
                name.with_context(|| format!("{server} has no name that a certificate can have"))?,
            ))
        });
        let tunnel = (hop.is_proxy && server.scheme == Scheme::Https)
            .then(|| Tunnel::new(&hop.owner, &server.host));
        Ok(Self {
            address: hop.address,
            tunnel,
            tls: tls.transpose()?,
            timeout,
        })
    }

    pub async fn dial(&self) -> Result<Connection, Error> {
        let descriptor = BUDGET.take().await?;
        let deadline = Instant::now() + self.timeout;
        let late = |class| move |_| Error::new(class, "timed out while connecting").transient();
        let stream = timeout_at(deadline, TcpStream::connect(self.address))
            .await
            .map_err(late(ErrorClass::Connect))?;
        let stream = stream.and_then(|stream| stream.set_nodelay(true).map(|()| stream));
        let stream = stream.map_err(|error| Error::unreachable(&error))?;
        // A proxy that has accepted is reachable, whatever lies behind it.
        let class = if self.tunnel.is_some() {
            ErrorClass::Other
        } else {
            ErrorClass::Connect
        };
        timeout_at(deadline, self.negotiate(stream, descriptor))
            .await
            .map_err(late(class))?
    }

    async fn negotiate(
        &self,
        stream: TcpStream,
        descriptor: Descriptor,
    ) -> Result<Connection, Error> {
        let io: Box<dyn Io> = match &self.tunnel {
            Some(tunnel) => Box::new(tunnel.open(stream).await?),
            None => Box::new(stream),
        };
        let Some((connector, name)) = &self.tls else {
            return Ok(Connection {
                io,
                speaks_http2: false,
                descriptor,
            });
        };
        let tls = connector
            .connect(name.clone(), io)
            .await
            .map_err(|error| handshake_failed(&error))?;
        Ok(Connection {
            speaks_http2: tls.get_ref().1.alpn_protocol() == Some(b"h2"),
            io: Box::new(tls::ClosedOnDrop(tls)),
            descriptor,
        })
    }
}

fn handshake_failed(error: &io::Error) -> Error {
    let class = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_) | rustls::Error::NoCertificatesPresented) => {
            ErrorClass::Server
        }
        _ => ErrorClass::Other,
    };
    Error::new(class, format_args!("TLS: {error}"))
}
