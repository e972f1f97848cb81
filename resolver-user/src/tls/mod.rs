//! What TLS to upstreams and TLS from clients have in common.

mod authorities;
mod closing;

use std::{path::Path, sync::Arc};

use anyhow::{Result, ensure};
use rustls::{
    crypto::{CryptoProvider, ring::kx_group},
    pki_types::{CertificateDer, pem::PemObject},
};

use x509_cert::certificate::{CertificateInner, Raw};

pub use self::{
    authorities::{Authorities, public_key},
    closing::ClosedOnDrop,
};
use crate::config::read_text;

/// A parsed certificate. Unlike rustls's own parser, this one also reads version 1, and gives the dates.
pub type Certificate = CertificateInner<Raw>;

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds in seconds with any C compiler"
)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(CryptoProvider {
        // The cheapest first. A client sends a key share for that one.
        kx_groups: vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1],
        ..rustls::crypto::ring::default_provider()
    })
}

/// Reads the certificates in a PEM file, and fails if there are none.
pub fn read_certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let certificates = CertificateDer::pem_slice_iter(read_text(file)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()?;
    ensure!(
        !certificates.is_empty(),
        "it has no certificate in PEM form"
    );
    Ok(certificates)
}
