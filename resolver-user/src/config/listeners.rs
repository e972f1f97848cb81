//! The settings of the encrypted listeners, and of the PROXY protocol.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use ipnet::IpNet;

use super::error::{InvalidValue, refuse};

/// DNS over TLS. The other encrypted listeners use its certificate and key too.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TlsConfig {
    pub listen: Vec<SocketAddr>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct HttpsConfig {
    pub listen: Vec<SocketAddr>,
    pub path: UrlPath,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct QuicConfig {
    pub listen: Vec<SocketAddr>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ProxyProtocolConfig {
    pub from: Vec<IpNet>,
}

/// The path of a URL, made of characters that need no escaping.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UrlPath(String);

impl UrlPath {
    const LONGEST: usize = 200;

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for UrlPath {
    fn default() -> Self {
        Self("/dns-query".into())
    }
}

impl FromStr for UrlPath {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        if !text.starts_with('/') {
            refuse!("expected only the path of the URL, such as \"/dns-query\"");
        }
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "/-._~".contains(c);
        if text.len() > Self::LONGEST || !text.chars().all(is_plain) {
            refuse!(
                "a path has up to {} letters, digits and any of / - . _ ~",
                Self::LONGEST
            );
        }
        Ok(Self(text.into()))
    }
}

impl Display for UrlPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
