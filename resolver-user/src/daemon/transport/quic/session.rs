//! Gives a QUIC connection the TLS settings that fit its ClientHello.
//!
//! quinn starts a session before it has read the hello. So the session here collects the hello first, and is
//! then started anew with the right settings.

use std::{any::Any, sync::Arc};

use anyhow::Result;
use quinn_proto::{
    ConnectionId, Side, TransportError,
    crypto::{
        ExportKeyingMaterialError, HeaderKey, KeyPair, Keys, PacketKey, ServerConfig, Session,
        UnsupportedVersion, rustls::QuicServerConfig,
    },
    transport_parameters::TransportParameters,
};

use crate::daemon::transport::tls::{Hello, TlsServer};

pub struct QuicTls {
    server: Arc<TlsServer>,
    /// For all that comes before the hello.
    initial: Arc<QuicServerConfig>,
}

impl QuicTls {
    pub fn new(server: Arc<TlsServer>) -> Result<Self> {
        let initial = Arc::new(server.config_for(&Hello::default()).try_into()?);
        Ok(Self { server, initial })
    }
}

impl ServerConfig for QuicTls {
    fn initial_keys(&self, version: u32, id: &ConnectionId) -> Result<Keys, UnsupportedVersion> {
        self.initial.initial_keys(version, id)
    }

    fn retry_tag(&self, version: u32, id: &ConnectionId, packet: &[u8]) -> [u8; 16] {
        self.initial.retry_tag(version, id, packet)
    }

    fn start_session(
        self: Arc<Self>,
        version: u32,
        parameters: &TransportParameters,
    ) -> Box<dyn Session> {
        Box::new(QuicSession {
            inner: self.initial.clone().start_session(version, parameters),
            opening: Some(Box::new(Opening {
                server: self.server.clone(),
                version,
                parameters: *parameters,
                hello: Hello::default(),
            })),
        })
    }
}

struct QuicSession {
    inner: Box<dyn Session>,
    /// `None` once the hello is whole.
    opening: Option<Box<Opening>>,
}

struct Opening {
    server: Arc<TlsServer>,
    version: u32,
    parameters: TransportParameters,
    hello: Hello,
}

impl Session for QuicSession {
    fn read_handshake(&mut self, bytes: &[u8]) -> Result<bool, TransportError> {
        let Some(mut opening) = self.opening.take() else {
            return self.inner.read_handshake(bytes);
        };
        opening.hello.extend(bytes);
        if opening.hello.needs_more() {
            self.opening = Some(opening);
            return Ok(false);
        }
        // This cannot fail: the settings differ from the initial ones only in their key exchange.
        if let Ok(config) = QuicServerConfig::try_from(opening.server.config_for(&opening.hello)) {
            self.inner = Arc::new(config).start_session(opening.version, &opening.parameters);
        }
        self.inner.read_handshake(opening.hello.as_bytes())
    }

    fn initial_keys(&self, id: &ConnectionId, side: Side) -> Keys {
        self.inner.initial_keys(id, side)
    }

    fn handshake_data(&self) -> Option<Box<dyn Any>> {
        self.inner.handshake_data()
    }

    fn peer_identity(&self) -> Option<Box<dyn Any>> {
        self.inner.peer_identity()
    }

    fn early_crypto(&self) -> Option<(Box<dyn HeaderKey>, Box<dyn PacketKey>)> {
        self.inner.early_crypto()
    }

    fn early_data_accepted(&self) -> Option<bool> {
        self.inner.early_data_accepted()
    }

    fn is_handshaking(&self) -> bool {
        self.inner.is_handshaking()
    }

    fn transport_parameters(&self) -> Result<Option<TransportParameters>, TransportError> {
        self.inner.transport_parameters()
    }

    fn write_handshake(&mut self, out: &mut Vec<u8>) -> Option<Keys> {
        self.inner.write_handshake(out)
    }

    fn next_1rtt_keys(&mut self) -> Option<KeyPair<Box<dyn PacketKey>>> {
        self.inner.next_1rtt_keys()
    }

    fn is_valid_retry(&self, id: &ConnectionId, header: &[u8], payload: &[u8]) -> bool {
        self.inner.is_valid_retry(id, header, payload)
    }

    fn export_keying_material(
        &self,
        output: &mut [u8],
        label: &[u8],
        context: &[u8],
    ) -> Result<(), ExportKeyingMaterialError> {
        self.inner.export_keying_material(output, label, context)
    }
}
