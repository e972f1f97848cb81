//! The open connections.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::wire::Transport;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClientListing {
    /// Oldest first.
    pub clients: Vec<ClientEntry>,
}

/// Never reused while the daemon runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ClientId(pub u64);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClientEntry {
    pub id: ClientId,
    /// `None` on the control socket.
    pub addr: Option<SocketAddr>,
    pub fd: i32,
    pub name: String,
    pub class: ClientClass,
    pub transport: ClientTransport,
    pub age_seconds: u64,
    pub idle_seconds: u64,
    pub in_flight: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    /// The last command or question.
    pub last: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClientClass {
    Dns,
    Control,
    /// A control connection that has asked for `monitor`.
    Subscriber,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClientTransport {
    Udp,
    Tcp,
    Tls,
    Https,
    Quic,
    Unix,
}

impl From<Transport> for ClientTransport {
    fn from(transport: Transport) -> Self {
        match transport {
            Transport::Udp => Self::Udp,
            Transport::Tcp => Self::Tcp,
            Transport::Tls => Self::Tls,
            Transport::Https => Self::Https,
            Transport::Quic => Self::Quic,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Killed {
    pub killed: u64,
}

/// Empty if it has none.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClientName {
    pub name: String,
}
