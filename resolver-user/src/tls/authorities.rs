//! Decides whether a server's certificate is trusted.
//!
//! rustls follows the rules of the public authorities. A certificate from a plain `openssl req -x509` or
//! `openssl x509 -req` breaks them: it says CA:TRUE, is of version 1, or has its name in the subject alone.
//! Such a one is accepted too, if it is in the `ca-file` or is signed by a certificate there.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key},
    pki_types::{
        CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer,
        UnixTime,
    },
    server::ParsedCertificate,
};
use x509_cert::{
    Version,
    der::{Decode, Encode, oid::db::rfc5280::ID_KP_SERVER_AUTH},
    ext::pkix::{ExtendedKeyUsage, NameConstraints, SubjectAltName},
};

use super::{Certificate, provider, read_certificates};

#[derive(Debug)]
pub struct Authorities {
    roots: Arc<RootCertStore>,
    strict: Arc<WebPkiServerVerifier>,
    /// Those of the `ca-file`. Empty with the system's.
    own: Vec<Certificate>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl PartialEq for Authorities {
    fn eq(&self, other: &Self) -> bool {
        (&self.roots.roots, &self.own) == (&other.roots.roots, &other.own)
    }
}

impl Authorities {
    /// Only those in `ca_file` if it is given, or else the system's.
    pub fn load(ca_file: Option<&Path>) -> Result<Self> {
        let (mut roots, mut own) = (RootCertStore::empty(), Vec::new());
        match ca_file {
            Some(file) => {
                let add = |certificate: CertificateDer<'_>| {
                    own.extend(Certificate::from_der(&certificate).ok());
                    Ok(roots.add(certificate)?)
                };
                read_certificates(file)
                    .and_then(|certificates| certificates.into_iter().try_for_each(add))
                    .with_context(|| format!("cannot use the ca-file {}", file.display()))?;
            }
            None => {
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                ensure!(
                    !roots.is_empty(),
                    "the system has no root certificates; install ca-certificates, or set upstream.ca-file"
                );
            }
        }
        let (roots, provider) = (Arc::new(roots), provider());
        Ok(Self {
            algorithms: provider.signature_verification_algorithms,
            strict: WebPkiServerVerifier::builder_with_provider(roots.clone(), provider).build()?,
            roots,
            own,
        })
    }

    /// An authority that is limited to certain names vouches for nothing here, since only rustls checks that.
    fn vouches_for(&self, certificate: &Certificate) -> bool {
        let (fields, signature) = (
            certificate.tbs_certificate(),
            certificate.signature().raw_bytes(),
        );
        let has_signed = |authority: &Certificate| {
            let issuer = authority.tbs_certificate();
            issuer.subject() == fields.issuer()
                && matches!(issuer.get_extension::<NameConstraints>(), Ok(None))
                && (fields.to_der()).is_ok_and(|signed| {
                    is_signed_by(authority, self.algorithms.all, &signed, signature)
                })
        };
        self.own.contains(certificate) || self.own.iter().any(has_signed)
    }
}

impl ServerCertVerifier for Authorities {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        (self.strict.verify_server_cert(der, chain, name, ocsp, now)).or_else(|refusal| {
            let certificate = Certificate::from_der(der).ok();
            let certificate = certificate
                .filter(|parsed| self.vouches_for(parsed))
                .ok_or_else(|| true_cause(refusal))?;
            check_dates_and_purpose(&certificate, now)?;
            check_name(&certificate, der, name)?;
            Ok(ServerCertVerified::assertion())
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(certificate) = of_version_1(der) else {
            return self.strict.verify_tls12_signature(message, der, signed);
        };
        let mut schemes = self
            .algorithms
            .mapping
            .iter()
            .filter(|(scheme, _)| *scheme == signed.scheme);
        match schemes.any(|(_, algorithms)| {
            is_signed_by(&certificate, algorithms, message, signed.signature())
        }) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match of_version_1(der).as_ref().and_then(public_key) {
            Some(key) => {
                verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
            }
            None => self.strict.verify_tls13_signature(message, der, signed),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.strict.supported_verify_schemes()
    }
}

/// rustls stops at the form of a home-made certificate, where what matters is that nobody vouches for it.
fn true_cause(refusal: Error) -> Error {
    use webpki::Error::{CaUsedAsEndEntity, UnsupportedCertVersion};
    match &refusal {
        Error::InvalidCertificate(CertificateError::Other(other))
            if matches!(
                other.0.downcast_ref(),
                Some(CaUsedAsEndEntity | UnsupportedCertVersion)
            ) =>
        {
            CertificateError::UnknownIssuer.into()
        }
        _ => refusal,
    }
}

/// rustls cannot take the key out of one.
fn of_version_1(der: &CertificateDer<'_>) -> Option<Certificate> {
    let certificate = Certificate::from_der(der).ok()?;
    (certificate.tbs_certificate().version() == Version::V1).then_some(certificate)
}

pub fn public_key(certificate: &Certificate) -> Option<SubjectPublicKeyInfoDer<'static>> {
    let key = certificate.tbs_certificate().subject_public_key_info();
    Some(key.to_der().ok()?.into())
}

fn is_signed_by(
    signer: &Certificate,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    public_key(signer).is_some_and(|key| {
        webpki::RawPublicKeyEntity::try_from(&key).is_ok_and(|key| {
            (algorithms.iter())
                .any(|&algorithm| key.verify_signature(algorithm, message, signature).is_ok())
        })
    })
}

fn check_dates_and_purpose(
    certificate: &Certificate,
    time: UnixTime,
) -> Result<(), CertificateError> {
    let fields = certificate.tbs_certificate();
    let [not_before, not_after] = [fields.validity().not_before, fields.validity().not_after]
        .map(|date| UnixTime::since_unix_epoch(date.to_unix_duration()));
    if time < not_before {
        return Err(CertificateError::NotValidYetContext { time, not_before });
    }
    if time > not_after {
        return Err(CertificateError::ExpiredContext { time, not_after });
    }
    match fields.get_extension::<ExtendedKeyUsage>() {
        Ok(None) => Ok(()),
        Ok(Some((_, purposes))) if purposes.0.contains(&ID_KP_SERVER_AUTH) => Ok(()),
        _ => Err(CertificateError::InvalidPurpose),
    }
}

/// The subject's common name counts only in a certificate without alternative names (RFC 6125 §6.4.4).
fn check_name(
    certificate: &Certificate,
    der: &CertificateDer<'_>,
    name: &ServerName<'_>,
) -> Result<(), Error> {
    let fields = certificate.tbs_certificate();
    if fields.version() != Version::V1 {
        // This also refuses a critical extension that it does not know.
        let parsed = ParsedCertificate::try_from(der)?;
        if !matches!(fields.get_extension::<SubjectAltName>(), Ok(None)) {
            return verify_server_name(&parsed, name);
        }
    }
    let common_name = fields.subject().common_name().ok().flatten();
    let (presented, wanted) = (
        common_name.map(|name| name.value().into_owned()),
        name.to_str(),
    );
    let covers = |presented: &str| match (presented.strip_prefix("*."), name) {
        (Some(parent), ServerName::DnsName(_)) => {
            (wanted.split_once('.')).is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(parent))
        }
        _ => wanted.eq_ignore_ascii_case(presented),
    };
    match presented.as_deref().is_some_and(covers) {
        true => Ok(()),
        false => Err(CertificateError::NotValidForNameContext {
            expected: name.to_owned(),
            presented: Vec::from_iter(presented.map(|name| format!("{name:?}"))),
        }
        .into()),
    }
}
