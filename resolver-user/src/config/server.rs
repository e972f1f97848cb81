//! An upstream server.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::str::FromStr;

use super::address::{DNS_PORT, parse_socket_address, split_port};
use super::error::{InvalidValue, excerpt, refuse};

/// A recursive resolver, asked over UDP and, after a truncated reply, over TCP.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Server {
    address: SocketAddr,
}

impl Server {
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl From<SocketAddr> for Server {
    fn from(address: SocketAddr) -> Self {
        Self { address }
    }
}

impl FromStr for Server {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        const FIX: &str = "give a plain IP address, such as \"192.0.2.53\" or \"192.0.2.53:5300\"";
        if let Some((scheme, _)) = text.split_once("://") {
            refuse!("{}:// servers are not supported; {FIX}", excerpt(scheme));
        }
        if is_host_name(split_port(text).0) {
            refuse!("servers given by name are not supported; {FIX}");
        }
        let address = parse_socket_address(text, DNS_PORT)?;
        if address.ip().is_unspecified() {
            refuse!("a wildcard address names no server; give the server's own address");
        }
        if address.port() == 0 {
            refuse!("no server listens on port 0; leave the port out for {DNS_PORT}");
        }
        Ok(Self { address })
    }
}

impl Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

/// The last label tells a name from a mistyped IPv4 address (RFC 1123 §2.1).
fn is_host_name(host: &str) -> bool {
    let last_label = host
        .trim_end_matches('.')
        .rsplit('.')
        .next()
        .unwrap_or_default();
    last_label.starts_with(char::is_alphabetic)
        && host
            .chars()
            .all(|c| c.is_alphanumeric() || matches!(c, '-' | '.' | '_'))
}
