//! The certificate and key of the encrypted listeners.

use std::sync::Arc;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use rustls::{
    ServerConfig,
    crypto::ring::Ticketer,
    pki_types::{PrivateKeyDer, pem::PemObject},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};

use crate::{
    config::{TlsConfig, read_text},
    tls,
    wire::DomainName,
};

/// Replaced on reload; open connections keep the old certificate.
#[derive(Debug)]
pub struct ServerCertificate(ArcSwap<CertifiedKey>);

impl ServerCertificate {
    /// `None` if there is no certificate to load.
    pub fn load(config: &TlsConfig) -> Result<Option<Self>> {
        let (Some(certificate), Some(key)) = (&config.certificate, &config.key) else {
            return Ok(None);
        };
        let chain = tls::read_certificates(certificate)
            .with_context(|| format!("cannot use tls.certificate {}", certificate.display()))?;
        let unusable = || format!("cannot use tls.key {}", key.display());
        let key = PrivateKeyDer::from_pem_slice(read_text(key).with_context(unusable)?.as_bytes());
        let key = key
            .context("it has no unencrypted private key in PEM form")
            .with_context(unusable)?;
        let certified = CertifiedKey::from_der(chain, key, &tls::provider())
            .context("tls.key is not the key of tls.certificate")?;
        Ok(Some(Self(ArcSwap::from_pointee(certified))))
    }

    /// The settings for one listener, which follow each [`replace`](Self::replace). `protocols` are
    /// for ALPN, the preferred one first.
    pub fn server_config(self: &Arc<Self>, protocols: &[&str]) -> Result<Arc<ServerConfig>> {
        let mut config = ServerConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = protocols.iter().map(|&protocol| protocol.into()).collect();
        // With tickets, any number of clients can resume their sessions.
        config.ticketer = Ticketer::new()?;
        Ok(config.into())
    }

    /// Its first host name that is not a wildcard.
    pub fn name(&self) -> Option<DomainName> {
        let certified = self.0.load();
        let leaf = webpki::EndEntityCert::try_from(certified.cert.first()?).ok()?;
        let name = leaf.valid_dns_names().find(|name| !name.starts_with('*'));
        if name.is_none() {
            tracing::info!(
                "tls.certificate has no host name without a wildcard, so _dns.resolver.arpa advertises nothing"
            );
        }
        name?.parse().ok()
    }

    pub fn replace(&self, next: Self) {
        self.0.store(next.0.into_inner());
    }
}

impl ResolvesServerCert for ServerCertificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}
