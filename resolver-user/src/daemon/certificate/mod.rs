//! The certificate and key of the encrypted listeners.

mod key;
mod validity;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use arc_swap::ArcSwap;
use rustls::{
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};

use self::validity::ValidityPeriod;
use crate::{config::TlsConfig, wire::DomainName};

/// Replaced on reload; open connections keep the old certificate.
#[derive(Debug)]
pub struct ServerCertificate(ArcSwap<Loaded>);

#[derive(Debug)]
struct Loaded {
    key: Arc<CertifiedKey>,
    /// Of the server's certificate, and of those between it and its root.
    periods: Vec<ValidityPeriod>,
}

impl ServerCertificate {
    /// `None` if there is no certificate to load.
    pub fn load(config: &TlsConfig) -> Result<Option<Self>> {
        let (Some(certificate), Some(key)) = (&config.certificate, &config.key) else {
            return Ok(None);
        };
        let certified = key::load(certificate, key)?;
        Ok(Some(Self(ArcSwap::from_pointee(Loaded {
            periods: ValidityPeriod::of_chain(&certified.cert),
            key: certified.into(),
        }))))
    }

    /// When the first certificate of the chain expires, as the time since 1970.
    pub fn expiry(&self) -> Option<Duration> {
        let loaded = self.0.load();
        loaded.periods.iter().map(ValidityPeriod::end).min()
    }

    /// One for each certificate of the chain that is not valid at `utc`, or soon will not be.
    pub fn warnings(&self, utc: Duration) -> Vec<String> {
        let loaded = self.0.load();
        loaded
            .periods
            .iter()
            .filter_map(|period| period.warning(utc))
            .collect()
    }

    /// Its first host name that is not a wildcard.
    pub fn name(&self) -> Option<DomainName> {
        let certified = &self.0.load().key;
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
        Some(self.0.load().key.clone())
    }
}
