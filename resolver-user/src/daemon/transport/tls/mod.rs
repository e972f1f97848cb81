//! The server's side of TLS, for every encrypted transport.

mod hello;

use std::sync::Arc;

use anyhow::Result;
use rustls::{
    NamedGroup, ServerConfig,
    crypto::{CryptoProvider, ring::Ticketer},
    server::{ResolvesServerCert, ServerSessionMemoryCache},
};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

pub use self::hello::{HANDSHAKE_RECORD, Hello};
use crate::{
    connections::{Handshakes, Metered, Registration, TLS_OUTPUT_LIMIT, supervise},
    tls::ClosedOnDrop,
};

/// As many as rustls keeps by default. Only TLS 1.2 clients without tickets need them.
const STORED_SESSIONS: usize = 256;

/// Boxed, so that it is not copied into each future that holds it.
pub type TlsStream = ClosedOnDrop<Box<tokio_rustls::server::TlsStream<Metered>>>;

/// What one listener's handshakes need.
pub struct TlsServer {
    /// One for each key exchange group, the cheapest first. Given several groups, rustls picks the strongest
    /// that the client lists, and asks for another hello if that one came without a key share.
    configs: Vec<(NamedGroup, Arc<ServerConfig>)>,
    pub handshakes: Arc<Handshakes>,
}

impl TlsServer {
    /// `protocols` are for ALPN, the preferred one first.
    pub fn new(
        certificate: Arc<dyn ResolvesServerCert>,
        protocols: &[&str],
        handshakes: Arc<Handshakes>,
    ) -> Result<Arc<Self>> {
        // With tickets, any number of clients can resume their sessions.
        let (ticketer, sessions) = (
            Ticketer::new()?,
            ServerSessionMemoryCache::new(STORED_SESSIONS),
        );
        let all = crate::tls::provider();
        let configs = all.kx_groups.iter().map(|&group| {
            let provider = CryptoProvider {
                kx_groups: vec![group],
                ..CryptoProvider::clone(&all)
            };
            let mut config = ServerConfig::builder_with_provider(provider.into())
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_cert_resolver(certificate.clone());
            config.alpn_protocols = protocols.iter().map(|&protocol| protocol.into()).collect();
            (config.ticketer, config.session_storage) = (ticketer.clone(), sessions.clone());
            Ok((group.name(), config.into()))
        });
        Ok(Arc::new(Self {
            configs: configs.collect::<Result<_>>()?,
            handshakes,
        }))
    }

    /// The settings that take a key share which the client has sent, or else the cheapest group that it can use.
    pub fn config_for(&self, hello: &Hello) -> Arc<ServerConfig> {
        let configs = || self.configs.iter();
        let shared = configs().find(|(ours, _)| hello.shared_groups().any(|group| group == *ours));
        let usable =
            || configs().find(|(ours, _)| hello.supported_groups().any(|group| group == *ours));
        let (_, config) = shared.or_else(usable).unwrap_or(&self.configs[0]);
        config.clone()
    }

    /// Over TCP the port tells the protocol, so a client that offers only others than ours is served without
    /// ALPN, as by Unbound, BIND and dnsdist.
    fn acceptor_for(&self, hello: Hello) -> TlsAcceptor {
        let mut config = self.config_for(&hello);
        let is_ours = |protocol: &[u8]| config.alpn_protocols.iter().any(|ours| ours == protocol);
        if hello.protocols().next().is_some() && !hello.protocols().any(is_ours) {
            Arc::make_mut(&mut config).alpn_protocols.clear();
        }
        config.into()
    }

    /// `None` if the handshake fails, or a limit ends it.
    pub async fn accept(
        &self,
        stream: TcpStream,
        registration: &Registration,
    ) -> Option<TlsStream> {
        let mut stream = Metered::new(stream, registration.usage());
        let accept = async {
            let (hello, records) = Hello::read(&mut stream).await?;
            stream.put_back(records);
            let handshake = self.acceptor_for(hello).accept_with(stream, |session| {
                session.set_buffer_limit(Some(TLS_OUTPUT_LIMIT))
            });
            self.handshakes.begin(registration.lane(), handshake).await
        };
        let stream = supervise(registration, accept).await?.ok()?;
        Some(ClosedOnDrop(Box::new(stream)))
    }
}
