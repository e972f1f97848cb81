//! The control socket: JSON lines between the command line and the daemon.

mod client;
mod protocol;
mod server;
mod socket;
#[cfg(test)]
mod tests;

mod watch;

pub use client::{Client, ClientError, MonitorLines, SYSTEM_SOCKET};
pub use protocol::{FlushScope, Limit, Request, Response};
pub use server::{Handler, Listener};
pub use socket::BindError;
pub use watch::{MonitorLine, TypeLabel, Watch};
