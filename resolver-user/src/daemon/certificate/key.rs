//! Reads the server's chain and its key, and says why they cannot be used.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use rustls::{
    pki_types::{CertificateDer, PrivateKeyDer, SubjectPublicKeyInfoDer, pem::PemObject},
    server::ParsedCertificate,
    sign::CertifiedKey,
};
use x509_cert::der::{
    Decode,
    asn1::UintRef,
    oid::{
        ObjectIdentifier,
        db::{DB, rfc5912},
    },
};

use crate::{
    config::read_text,
    tls::{self, Certificate},
};

/// What ring can sign with.
const USABLE_KEYS: &str = "ECDSA P-256 or P-384, Ed25519, or RSA of 2048, 3072 or 4096 bits";
const NEW_KEY: &str = "openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256";

/// The certificate of the key comes first in the result, wherever it is in the file.
pub fn load(chain_file: &Path, key_file: &Path) -> Result<CertifiedKey> {
    let mut chain = tls::read_certificates(chain_file)
        .with_context(|| format!("cannot use tls.certificate {}", chain_file.display()))?;
    let key = read_key(key_file).and_then(|key| {
        tls::provider().key_provider.load_private_key(key).map_err(|_| {
            let kind = key_kind(&chain[0]).map(|kind| format!(", and tls.certificate is for {kind}"));
            anyhow!(
                "a key must be {USABLE_KEYS}{}; make one with `{NEW_KEY}`, and get a certificate for that",
                kind.unwrap_or_default()
            )
        })
    });
    let key = key.with_context(|| format!("cannot use tls.key {}", key_file.display()))?;
    let public_keys = Vec::from_iter(chain.iter().map(public_key));
    match public_keys
        .iter()
        .position(|public| *public == key.public_key())
    {
        Some(own) => chain[..=own].rotate_right(1),
        None if public_keys[0].is_none() => {
            bail!(
                "cannot use tls.certificate {}: its first certificate is damaged",
                chain_file.display()
            )
        }
        None => bail!("tls.key is not the key of tls.certificate"),
    }
    Ok(CertifiedKey::new(chain, key))
}

fn read_key(file: &Path) -> Result<PrivateKeyDer<'static>> {
    let text = read_text(file)?;
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| {
        let hint = match text.contains("ENCRYPTED") {
            true => "; take the passphrase off with `openssl pkey -in OLD -out NEW`",
            false => "",
        };
        anyhow!("it has no unencrypted private key in PEM form{hint}")
    })
}

/// Each of the two parsers takes some certificates that the other does not.
fn public_key(der: &CertificateDer<'_>) -> Option<SubjectPublicKeyInfoDer<'static>> {
    match ParsedCertificate::try_from(der) {
        Ok(parsed) => Some(parsed.subject_public_key_info()),
        Err(_) => tls::public_key(&Certificate::from_der(der).ok()?),
    }
}

/// The kind of a certificate's key, in words.
fn key_kind(der: &CertificateDer<'_>) -> Option<String> {
    let certificate = Certificate::from_der(der).ok()?;
    let key = certificate.tbs_certificate().subject_public_key_info();
    let name = |oid| {
        DB.by_oid(&oid).map_or_else(
            || oid.to_string(),
            |name| name.trim_start_matches("id-").to_owned(),
        )
    };
    Some(match key.algorithm.oid {
        rfc5912::RSA_ENCRYPTION => {
            let numbers = Vec::<UintRef<'_>>::from_der(key.subject_public_key.raw_bytes()).ok()?;
            format!("RSA of {} bits", 8 * numbers.first()?.as_bytes().len())
        }
        rfc5912::ID_EC_PUBLIC_KEY => match key
            .algorithm
            .parameters
            .as_ref()?
            .decode_as::<ObjectIdentifier>()
        {
            Ok(rfc5912::SECP_521_R_1) => "ECDSA P-521".to_owned(),
            Ok(curve) => format!("ECDSA on the curve {}", name(curve)),
            Err(_) => "ECDSA on a curve that it spells out and does not name".to_owned(),
        },
        other => name(other),
    })
}
