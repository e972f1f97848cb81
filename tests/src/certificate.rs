//! A certificate authority for one test, made with the `openssl` command.

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use anyhow::Result;
use tempfile::TempDir;

use crate::Output;

/// A certificate and its key, as PEM files that last as long as any clone.
#[derive(Debug, Clone)]
pub struct Certificate(Arc<TempDir>);

impl Certificate {
    /// A new root that nobody trusts yet.
    pub fn authority() -> Result<Self> {
        Self::create(|openssl| openssl.args(["-subj", "/CN=xdpdns test authority"]))
    }

    /// A server's certificate for these names and IP addresses, signed by `self`.
    pub fn issue(&self, hosts: &[&str]) -> Result<Self> {
        let entry = |host: &&str| match host.parse::<IpAddr>() {
            Ok(address) => format!("IP:{address}"),
            Err(_) => format!("DNS:{host}"),
        };
        let names: Vec<_> = hosts.iter().map(entry).collect();
        Self::create(|openssl| {
            openssl.args(["-subj", "/CN=xdpdns test server"]);
            openssl.args(["-addext", "basicConstraints=critical,CA:FALSE"]);
            openssl.args(["-addext", &format!("subjectAltName={}", names.join(","))]);
            openssl.arg("-CA").arg(self.file());
            openssl.arg("-CAkey").arg(self.key_file())
        })
    }

    pub fn file(&self) -> PathBuf {
        self.0.path().join("certificate.pem")
    }

    pub fn key_file(&self) -> PathBuf {
        self.0.path().join("key.pem")
    }

    fn create(shape: impl FnOnce(&mut Command) -> &mut Command) -> Result<Self> {
        let new = Self(TempDir::new()?.into());
        let mut openssl = Command::new("openssl");
        openssl.args("req -x509 -days 2 -noenc -newkey ec".split(' '));
        openssl.args(["-pkeyopt", "ec_paramgen_curve:P-256"]);
        openssl.arg("-out").arg(new.file());
        openssl.arg("-keyout").arg(new.key_file());
        Output::of(shape(&mut openssl))?.success()?;
        Ok(new)
    }
}
