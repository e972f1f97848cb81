//! The transports that send one query to one hop. They classify errors, and leave failover to policy.

mod dial;
mod doh;
mod pooled;
mod stream;
mod udp;

use std::fmt;

use resolver_common::time::Moment;

pub use self::dial::{Dialer, Trust};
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
        }
    }

    /// Classifies a socket error. A resource shortage on this host is not blamed on the upstream.
    fn unreachable(error: &std::io::Error) -> Self {
        let is_ours = matches!(
            error.raw_os_error(),
            Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM | libc::EAGAIN)
        );
        Self::new(
            if is_ours {
                ErrorClass::Other
            } else {
                ErrorClass::Connect
            },
            error,
        )
    }

    fn status(status: hyper::StatusCode, age: u32) -> Self {
        let is_server = status == hyper::StatusCode::NOT_FOUND || status.is_server_error();
        let class = if is_server {
            ErrorClass::Server
        } else {
            ErrorClass::Protocol
        };
        Self {
            age: Some(age),
            ..Self::new(class, format_args!("HTTP status {status}"))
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
        let doh = server
            .scheme
            .is_doh()
            .then(|| Endpoint::new(hop, server));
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
                let message = ports.exchange(request).await;
                let message = message.map_err(|error| Error::unreachable(&error))?;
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

    pub fn close_idle(&self, now: Moment) {
        self.connections.close_idle(now);
    }
}
