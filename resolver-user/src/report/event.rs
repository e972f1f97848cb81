//! One query, as `monitor` shows it.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{ClientTransport, Question};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct QueryEvent {
    /// When it ended, since 1970.
    pub time_seconds: f64,
    pub client: SocketAddr,
    pub transport: ClientTransport,
    /// `None` for a message without one.
    #[serde(flatten)]
    pub question: Option<Question>,
    pub path: Path,
    pub outcome: String,
    /// `None` if it was dropped.
    pub rcode: Option<String>,
}

/// Where a query ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Path {
    Xdp,
    Daemon,
}
