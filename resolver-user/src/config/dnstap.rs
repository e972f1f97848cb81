//! The settings of `[dnstap]`.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use super::address::parse_socket_address;
use super::conflicts::LONGEST_SOCKET_PATH;
use super::error::{InvalidValue, refuse};
use super::kinds::{FilePath, TextKind};

#[derive(Clone, Debug, PartialEq)]
pub struct DnstapConfig {
    pub to: Option<Collector>,
    /// One query in this many is logged.
    pub sample: u32,
}

impl Default for DnstapConfig {
    fn default() -> Self {
        Self {
            to: None,
            sample: 1,
        }
    }
}

/// Where dnstap messages go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Collector {
    Unix(PathBuf),
    Tcp(SocketAddr),
    File(PathBuf),
}

impl FromStr for Collector {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        // `unix:///run/dnstap.sock` is a common spelling too.
        let path = |rest: &str| match rest.strip_prefix("//").unwrap_or(rest) {
            "" => refuse!("the path is missing"),
            path => FilePath.parse_text(path),
        };
        match text.split_once(':') {
            Some(("unix", rest)) => match path(rest)? {
                path if path.as_os_str().len() > LONGEST_SOCKET_PATH => {
                    refuse!("a Unix socket's path can have only {LONGEST_SOCKET_PATH} bytes")
                }
                path => Ok(Self::Unix(path)),
            },
            Some(("file", rest)) => path(rest).map(Self::File),
            Some(("tcp", rest)) if let Some(rest) = rest.strip_prefix("//") => {
                match parse_socket_address(rest, 0) {
                    Ok(address) if address.port() != 0 => Ok(Self::Tcp(address)),
                    _ => {
                        refuse!("expected an IP address and a port, as in \"tcp://192.0.2.7:6000\"")
                    }
                }
            }
            _ => refuse!("expected \"unix:PATH\", \"tcp://ADDR:PORT\" or \"file:PATH\""),
        }
    }
}

impl Display for Collector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::Tcp(address) => write!(f, "tcp://{address}"),
            Self::File(path) => write!(f, "file:{}", path.display()),
        }
    }
}
