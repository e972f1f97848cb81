//! The control socket: JSON lines between the command line and the daemon.

mod client;
mod protocol;
mod server;
mod socket;
#[cfg(test)]
mod tests;

pub use client::{Client, ClientError};
pub use protocol::{FlushScope, Limit, Request, Response};
pub use server::{Handler, Listener};
pub use socket::BindError;
