//! What is running, and where.

use std::{fmt, net::SocketAddr};

use serde::{Deserialize, Serialize};

use super::Occupancy;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub uptime_seconds: u64,
    pub state: State,
    #[serde(flatten)]
    pub network: Network,
    pub upstreams: Vec<String>,
    pub cache: Occupancy,
    /// The kernel's answer table; `None` without XDP.
    pub table: Option<Occupancy>,
    /// What is wrong now, in words for people.
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Network {
    pub listen: Vec<SocketAddr>,
    pub tls_listen: Vec<SocketAddr>,
    pub https_listen: Vec<SocketAddr>,
    pub quic_listen: Vec<SocketAddr>,
    pub metrics_listen: Option<SocketAddr>,
    /// Addresses that this host does not have now. They are served when they come.
    pub awaited: Vec<SocketAddr>,
    /// The patterns in `xdp.interfaces`.
    pub patterns: Vec<String>,
    pub interfaces: Vec<InterfaceStatus>,
    /// The configured interfaces that do not have the program.
    pub unattached: Vec<Unattached>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unattached {
    pub name: String,
    /// The pattern that it matches, unless it is configured by name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pattern: Option<String>,
    pub cause: UnattachedCause,
    /// The same in words for people, with what to do.
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UnattachedCause {
    /// There is no such interface now.
    Awaited,
    /// By `xdpdns detach`.
    Detached,
    /// The kernel would not load the program.
    Refused,
    /// The interface would not take it.
    Failed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Starting,
    /// Listening, with XDP on every interface that is configured by name, unless it was refused or detached.
    Ready,
    /// An interface that is configured by name is missing or could not be attached when it came, or a listener
    /// cannot be opened.
    Unattached,
    /// Finishing the queries in flight before it exits.
    Draining,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Starting => "starting",
            Self::Ready => "ready",
            Self::Unattached => "unattached",
            Self::Draining => "draining",
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceStatus {
    pub name: String,
    /// The pattern that it matches, unless it is configured by name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pattern: Option<String>,
    pub mode: AttachMode,
    /// Why it got this mode, in words for people.
    pub mode_reason: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AttachMode {
    Native,
    Generic,
    Tc,
}

impl fmt::Display for AttachMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Native => "native",
            Self::Generic => "generic",
            Self::Tc => "tc",
        })
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Detached {
    pub interfaces: Vec<String>,
}
