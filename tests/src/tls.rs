//! The client's side of TLS.

use std::net::TcpStream;
use std::sync::Arc;

use anyhow::Result;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::Certificate;

pub type TlsStream = StreamOwned<ClientConnection, TcpStream>;

impl Certificate {
    /// The name that the lab's clients expect in a server's certificate.
    pub const HOST: &str = "dns.test";

    /// The first bytes that a client sends, if it offers `protocol`.
    pub fn client_hello(&self, protocol: &str) -> Result<Vec<u8>> {
        let mut hello = Vec::new();
        ClientConnection::new(self.client_config(protocol)?, Self::HOST.try_into()?)?
            .write_tls(&mut hello)?;
        Ok(hello)
    }

    /// For a client that trusts this authority alone.
    pub(crate) fn client_config(&self, protocol: &str) -> Result<Arc<ClientConfig>> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.file())?)?;
        let mut config = ClientConfig::builder_with_provider(xdpdns::tls::provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        Ok(config.into())
    }
}

/// Completes a handshake that offers `protocol`.
pub fn tls_over(
    mut stream: TcpStream,
    authority: &Certificate,
    protocol: &str,
) -> Result<TlsStream> {
    let mut session = ClientConnection::new(
        authority.client_config(protocol)?,
        Certificate::HOST.try_into()?,
    )?;
    while session.is_handshaking() {
        session.complete_io(&mut stream)?;
    }
    Ok(StreamOwned::new(session, stream))
}
