//! The certificate and key of the encrypted listeners.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use rustls::{
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use x509_cert::{
    certificate::{CertificateInner, Raw},
    der::{DateTime, Decode},
};

use crate::{
    config::{TlsConfig, read_text},
    tls,
    wire::DomainName,
};

const DAY: Duration = Duration::from_hours(24);
/// A certificate is warned of for this long before it expires, or for a third of its life if that is less.
const NOTICE: Duration = DAY.saturating_mul(14);

/// Replaced on reload; open connections keep the old certificate.
#[derive(Debug)]
pub struct ServerCertificate(ArcSwap<Loaded>);

#[derive(Debug)]
struct Loaded {
    key: Arc<CertifiedKey>,
    /// Of the server's certificate, and of those between it and its root.
    periods: Vec<ValidityPeriod>,
}

#[derive(Debug)]
struct ValidityPeriod {
    /// `None` for the server's own certificate.
    authority: Option<String>,
    not_before: DateTime,
    not_after: DateTime,
}

impl ValidityPeriod {
    /// A root is left out, since clients use their own copy of it.
    fn of_chain(chain: &[CertificateDer<'_>]) -> Vec<Self> {
        let period = |(place, der): (usize, &CertificateDer<'_>)| {
            let certificate = CertificateInner::<Raw>::from_der(der).ok()?;
            let fields = certificate.tbs_certificate();
            (place == 0 || fields.subject() != fields.issuer()).then(|| Self {
                authority: (place > 0).then(|| fields.subject().to_string()),
                not_before: fields.validity().not_before.to_date_time(),
                not_after: fields.validity().not_after.to_date_time(),
            })
        };
        chain.iter().enumerate().filter_map(period).collect()
    }

    /// The words change once a day, so the log repeats them that often.
    fn warning(&self, utc: Duration) -> Option<String> {
        let (start, end) = (
            self.not_before.unix_duration(),
            self.not_after.unix_duration(),
        );
        let fault = match end.checked_sub(utc) {
            None => format!(
                "expired at {}, so clients that check it cannot connect; renew it",
                self.not_after
            ),
            Some(_) if utc < start => format!(
                "is not valid before {}; check this host's clock",
                self.not_before
            ),
            Some(left) if left <= NOTICE.min(end.saturating_sub(start) / 3) => {
                let within = match left.as_secs().div_ceil(DAY.as_secs()) {
                    0 | 1 => "a day".to_owned(),
                    days => format!("{days} days"),
                };
                format!("expires within {within}, at {}; renew it", self.not_after)
            }
            Some(_) => return None,
        };
        Some(match &self.authority {
            None => format!("tls.certificate {fault}"),
            Some(name) => format!("in the chain of tls.certificate, {name:?} {fault}"),
        })
    }
}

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
        Ok(Some(Self(ArcSwap::from_pointee(Loaded {
            periods: ValidityPeriod::of_chain(&certified.cert),
            key: certified.into(),
        }))))
    }

    /// When the first certificate of the chain expires, as the time since 1970.
    pub fn expiry(&self) -> Option<Duration> {
        let loaded = self.0.load();
        loaded
            .periods
            .iter()
            .map(|period| period.not_after.unix_duration())
            .min()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_warning_starts_14_days_before_the_end_or_a_third_of_the_life() {
        let warning = |life: u32, hour: u64| {
            let at = |day| DateTime::from_unix_duration(DAY * day).unwrap();
            let period = ValidityPeriod {
                authority: None,
                not_before: at(1),
                not_after: at(1 + life),
            };
            period.warning(Duration::from_hours(hour))
        };
        assert_eq!(
            (warning(90, 77 * 24 - 1), warning(6, 5 * 24 - 1)),
            (None, None)
        );
        for (life, hour, words) in [
            (90, 0, "is not valid before 1970-01-02T00:00:00Z"),
            (
                90,
                77 * 24,
                "expires within 14 days, at 1970-04-02T00:00:00Z",
            ),
            (6, 5 * 24, "expires within 2 days"),
            (6, 7 * 24 - 1, "expires within a day"),
            (6, 7 * 24 + 1, "expired at 1970-01-08T00:00:00Z"),
        ] {
            let warning = warning(life, hour).unwrap();
            assert!(warning.contains(words), "{warning}");
        }
    }
}
