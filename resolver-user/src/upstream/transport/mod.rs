//! The ways to send one query to one address. None decides anything: each only classes its errors.

mod dial;
mod doh;
mod stream;
mod udp;

use std::{fmt, sync::Arc, time::Duration};

pub use self::dial::{Dialer, Trust};
pub use self::udp::{MAX_SOCKETS, limit_sockets};
use self::{doh::Doh, stream::Stream, udp::Ports};
use crate::{
    config::{Scheme, Server},
    policy::failover::{Class, Mode, Path},
    wire::Request,
};

/// A response longer than this ends its connection's turn, so that heavy traffic is spread.
const LARGE_RESPONSE: usize = 16 * 1024;
/// Long enough to span the gaps in light traffic, and shorter than a NAT's memory.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct Reply {
    pub message: Vec<u8>,
    /// The seconds for which an HTTP cache has held it.
    pub age: u32,
}

#[derive(Debug, Clone)]
pub struct Error {
    pub class: Class,
    pub cause: Arc<str>,
    /// As in [`Reply`], if an HTTP response came.
    pub age: Option<u32>,
}

impl Error {
    fn new(class: Class, cause: impl fmt::Display) -> Self {
        Self {
            class,
            cause: cause.to_string().into(),
            age: None,
        }
    }

    /// For a connection or a port that cannot be had. A shortage on this host is no upstream's fault.
    fn unreachable(error: &std::io::Error) -> Self {
        let is_ours = matches!(
            error.raw_os_error(),
            Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM | libc::EAGAIN)
        );
        Self::new(
            if is_ours {
                Class::Other
            } else {
                Class::Connect
            },
            error,
        )
    }

    fn status(status: hyper::StatusCode, age: u32) -> Self {
        let is_server = status == hyper::StatusCode::NOT_FOUND || status.is_server_error();
        let class = if is_server {
            Class::Server
        } else {
            Class::Protocol
        };
        Self {
            age: Some(age),
            ..Self::new(class, format_args!("HTTP status {status}"))
        }
    }
}

pub enum Transport {
    /// With TCP for what does not fit.
    Udp(Ports, Stream),
    Stream(Stream),
    Doh(Box<Doh>),
}

impl Transport {
    pub fn new(path: &Path, server: &Server, dialer: Dialer) -> Self {
        match server.scheme {
            Scheme::Dns => Self::Udp(Ports::new(path.address), Stream::new(dialer)),
            Scheme::Tcp | Scheme::Tls => Self::Stream(Stream::new(dialer)),
            Scheme::Https | Scheme::Http => {
                Self::Doh(Doh::new(dialer, server, path.is_proxy).into())
            }
        }
    }

    /// Waits without limit for the reply, once it has a connection.
    pub async fn exchange(&self, request: &Request, mode: Mode) -> Result<Reply, Error> {
        let reply = match self {
            Self::Udp(ports, _) if mode != Mode::Tcp => {
                let message = ports
                    .exchange(request)
                    .await
                    .map_err(|error| Error::unreachable(&error))?;
                Reply { message, age: 0 }
            }
            // Boxed, so that a fetch over UDP does not carry their state.
            Self::Udp(_, stream) | Self::Stream(stream) => Reply {
                message: Box::pin(stream.exchange(request)).await?,
                age: 0,
            },
            Self::Doh(doh) => Box::pin(doh.exchange(request, mode)).await?,
        };
        if reply.message.len() > LARGE_RESPONSE {
            self.retire(Duration::ZERO);
        }
        Ok(reply)
    }

    /// Whether a connection is open or opening. UDP has none.
    pub fn has_connection(&self) -> bool {
        match self {
            Self::Udp(..) => false,
            Self::Stream(stream) => stream.has_connection(),
            Self::Doh(doh) => doh.has_connection(),
        }
    }

    /// Whether a query sent now would not have to wait for a connection.
    pub fn is_established(&self) -> bool {
        match self {
            Self::Udp(_, stream) | Self::Stream(stream) => stream.is_established(),
            Self::Doh(doh) => doh.is_established(),
        }
    }

    /// Has new queries use a new connection. Those on the old one still get their replies.
    /// One younger than `least_age` stays, or each query that timed out on a connection would end
    /// the one that replaced it.
    pub fn retire(&self, least_age: Duration) {
        match self {
            Self::Udp(_, stream) | Self::Stream(stream) => stream.retire(least_age),
            Self::Doh(doh) => doh.retire(least_age),
        }
    }
}
