//! The transports that send one query to one hop. They classify errors, and leave failover to policy.

mod budget;
mod dial;
mod doh;
mod pooled;
mod stream;
mod tunnel;
mod udp;

use std::{fmt, time::Duration};

use hyper::StatusCode;
use resolver_common::time::Moment;

pub use self::budget::BUDGET;
pub use self::dial::{Dialer, Io, Trust};
pub use self::tunnel::Tunnel;
pub use self::udp::{MAX_SOCKETS, limit_sockets};
use self::{doh::Endpoint, pooled::Pooled, udp::Ports};
use crate::{
    config::{Scheme, Server, UpstreamConfig},
    dnstap::Parties,
    policy::failover::{ErrorClass, Hop, Mode, Reply, TransportError as Error},
    wire::{self, Request},
};

impl Error {
    fn new(class: ErrorClass, cause: impl fmt::Display) -> Self {
        Self {
            class,
            cause: cause.to_string().into(),
            age: None,
            is_transient: class == ErrorClass::Other,
        }
    }

    /// Classifies a socket error. A resource shortage on this host is not blamed on the upstream.
    fn unreachable(error: &std::io::Error) -> Self {
        let is_ours = matches!(
            error.raw_os_error(),
            Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM | libc::EAGAIN)
        );
        // A connection can be reset before this side has seen it open.
        let is_reachable = is_ours || error.kind() == std::io::ErrorKind::ConnectionReset;
        Self::new(
            if is_reachable {
                ErrorClass::Other
            } else {
                ErrorClass::Connect
            },
            error,
        )
    }

    fn status(status: StatusCode, age: u32) -> Self {
        let cause = format_args!("HTTP status {status}");
        let class = match status {
            // The proxy is at fault, and no server has replied.
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                return Self::new(ErrorClass::Connect, cause);
            }
            StatusCode::UNAUTHORIZED | StatusCode::NOT_FOUND => ErrorClass::Server,
            _ if status.is_server_error() => ErrorClass::Server,
            _ => ErrorClass::Protocol,
        };
        let asks_for_retry = matches!(
            status,
            StatusCode::REQUEST_TIMEOUT
                | StatusCode::MISDIRECTED_REQUEST
                | StatusCode::TOO_EARLY
                | StatusCode::TOO_MANY_REQUESTS
        );
        Self {
            age: Some(age),
            is_transient: asks_for_retry || status.is_server_error(),
            ..Self::new(class, cause)
        }
    }

    fn transient(self) -> Self {
        Self {
            is_transient: true,
            ..self
        }
    }
}

pub struct Transport {
    /// For an upstream that is asked over UDP, and over TCP only for what does not fit.
    udp: Option<Ports>,
    connections: Pooled,
}

impl Transport {
    pub fn new(hop: &Hop, server: &Server, dialer: Dialer, config: &UpstreamConfig) -> Self {
        let doh = server.scheme.is_doh().then(|| Endpoint::new(hop, server));
        let transport = match server.scheme {
            Scheme::Https | Scheme::Http => wire::Transport::Https,
            Scheme::Tls => wire::Transport::Tls,
            _ => wire::Transport::Tcp,
        };
        let parties = Parties::Upstream {
            upstream: hop.address,
            transport,
        };
        Self {
            udp: (server.scheme == Scheme::Dns)
                .then(|| Ports::new(hop.address, config.trusted_link)),
            connections: Pooled::new(dialer, doh, parties, config.read_timeout),
        }
    }

    /// Waits without limit for the reply, once it has a connection.
    pub async fn exchange(&self, request: &Request, mode: Mode) -> Result<Reply, Error> {
        match &self.udp {
            Some(ports) if mode != Mode::Tcp => {
                let message = ports.exchange(request).await?;
                Ok(Reply { message, age: 0 })
            }
            // Boxed, to keep the future of a UDP fetch small.
            _ => Box::pin(self.connections.exchange(request, mode)).await,
        }
    }

    /// Whether a connection is open or opening. UDP has none.
    pub fn has_connection(&self) -> bool {
        self.udp.is_none() && self.connections.has_any()
    }

    /// Whether a query sent now would not have to wait for a connection.
    pub fn is_established(&self) -> bool {
        self.connections.is_established()
    }

    /// Closes the connections that have had no query for `idle`.
    pub fn close_idle(&self, now: Moment, idle: Duration) {
        self.connections.close_idle(now, idle);
    }
}
