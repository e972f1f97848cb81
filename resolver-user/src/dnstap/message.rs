//! dnstap's messages, with the field numbers of its `dnstap.proto`.

use std::{
    cell::RefCell,
    net::{IpAddr, SocketAddr},
    sync::LazyLock,
    time::Duration,
};

use prost::Message as _;

use super::frames;
use crate::{report::VERSION, wire::Transport};

/// Who asks whom.
#[derive(Debug, Clone, Copy)]
pub enum Parties {
    Client {
        client: SocketAddr,
        server: SocketAddr,
        transport: Transport,
    },
    Upstream {
        upstream: SocketAddr,
        transport: Transport,
    },
}

#[derive(Debug)]
pub(super) struct Exchange {
    pub parties: Parties,
    /// Since 1970.
    pub asked: Duration,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Dnstap {
    #[prost(bytes, tag = "1")]
    pub identity: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub version: Vec<u8>,
    #[prost(message, required, tag = "14")]
    pub message: Message,
    /// Always 1, for a `Message`.
    #[prost(uint32, tag = "15")]
    pub kind: u32,
}

/// An empty field of bytes is left out. So is a zero, unless the field is an `Option`.
#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Message {
    #[prost(uint32, tag = "1")]
    pub kind: u32,
    #[prost(uint32, tag = "2")]
    pub socket_family: u32,
    #[prost(uint32, tag = "3")]
    pub socket_protocol: u32,
    #[prost(bytes, tag = "4")]
    pub query_address: Vec<u8>,
    #[prost(bytes, tag = "5")]
    pub response_address: Vec<u8>,
    #[prost(uint32, tag = "6")]
    pub query_port: u32,
    #[prost(uint32, tag = "7")]
    pub response_port: u32,
    #[prost(uint64, tag = "8")]
    pub query_time_sec: u64,
    #[prost(fixed32, optional, tag = "9")]
    pub query_time_nsec: Option<u32>,
    #[prost(bytes, tag = "10")]
    pub query_message: Vec<u8>,
    #[prost(uint64, tag = "12")]
    pub response_time_sec: u64,
    #[prost(fixed32, optional, tag = "13")]
    pub response_time_nsec: Option<u32>,
    #[prost(bytes, tag = "14")]
    pub response_message: Vec<u8>,
}

/// The type of a response is that of its query plus one.
const CLIENT_QUERY: u32 = 5;
const FORWARDER_QUERY: u32 = 7;

static HOST_NAME: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let name = std::fs::read("/proc/sys/kernel/hostname").unwrap_or_default();
    name.trim_ascii().to_vec()
});

thread_local! {
    /// Reused, so that a message allocates nothing.
    static ENVELOPE: RefCell<Dnstap> = RefCell::new(Dnstap {
        identity: HOST_NAME.clone(),
        version: format!("xdpdns {VERSION}").into(),
        message: Message::default(),
        kind: 1,
    });
}

impl Exchange {
    pub fn write_query(&self, query: &[u8], out: &mut Vec<u8>) {
        self.write(out, |message| {
            message.query_message.extend_from_slice(query)
        });
    }

    pub fn write_response(&self, at: Duration, response: &[u8], out: &mut Vec<u8>) {
        self.write(out, |message| {
            message.kind += 1;
            (message.response_time_sec, message.response_time_nsec) =
                (at.as_secs(), Some(at.subsec_nanos()));
            message.response_message.extend_from_slice(response);
        });
    }

    /// Appends one frame.
    fn write(&self, out: &mut Vec<u8>, complete: impl FnOnce(&mut Message)) {
        ENVELOPE.with_borrow_mut(|envelope| {
            envelope.message.clear();
            self.describe(&mut envelope.message);
            complete(&mut envelope.message);
            frames::write_data(out, |out| envelope.encode_raw(out));
        });
    }

    fn describe(&self, message: &mut Message) {
        let (kind, asker, responder, transport) = match self.parties {
            Parties::Client {
                client,
                server,
                transport,
            } => {
                // A message has one family, and a PROXY header may name a client of the other.
                let server = Some(server).filter(|server| server.is_ipv4() == client.is_ipv4());
                (CLIENT_QUERY, Some(client), server, transport)
            }
            Parties::Upstream {
                upstream,
                transport,
            } => (FORWARDER_QUERY, None, Some(upstream), transport),
        };
        message.kind = kind;
        message.socket_protocol = match transport {
            Transport::Udp => 1,
            Transport::Tcp => 2,
            Transport::Tls => 3,
            Transport::Https => 4,
            Transport::Quic => 7,
        };
        for (end, address, port) in [
            (asker, &mut message.query_address, &mut message.query_port),
            (
                responder,
                &mut message.response_address,
                &mut message.response_port,
            ),
        ] {
            let Some(end) = end else { continue };
            match end.ip() {
                IpAddr::V4(ip) => address.extend(ip.octets()),
                IpAddr::V6(ip) => address.extend(ip.octets()),
            }
            *port = end.port().into();
            message.socket_family = if end.is_ipv4() { 1 } else { 2 };
        }
        (message.query_time_sec, message.query_time_nsec) =
            (self.asked.as_secs(), Some(self.asked.subsec_nanos()));
    }
}
