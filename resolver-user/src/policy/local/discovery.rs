//! Tells clients of the encrypted listeners, at `_dns.resolver.arpa` (RFC 9462).

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
};

use hickory_proto::rr::RecordType;

use super::{LocalNames, TTL};
use crate::{
    config::Config,
    wire::{DomainName, Name, RecordData},
};

const OWNER: Name<'static> = Name(b"\x04_dns\x08resolver\x04arpa\0");

/// The keys of an SVCB record's parameters (RFC 9460 §14.3.2, RFC 9461 §5).
const ALPN: u16 = 1;
const PORT: u16 = 3;
const IPV4_HINT: u16 = 4;
const IPV6_HINT: u16 = 6;
const DOH_PATH: u16 = 7;

/// Keeps the answer within a datagram, however many addresses are listened on.
const MOST_HINTS: usize = 8;

impl LocalNames {
    /// Adds one SVCB record for each encrypted transport and port that every client can reach, under
    /// `server_name`. All clients get the same answer, since the kernel gives it from its table.
    ///
    /// The operator's own records for the name, or a `[[zone]]` that names it, take precedence.
    pub fn advertise(&mut self, config: &Config, server_name: &DomainName) {
        if self.reservation_of(OWNER).is_none() || self.exact.contains_key(OWNER.0) {
            return;
        }
        let template = format!("{}{{?dns}}", config.https.path);
        let transports: [(&[u8], _, _); 3] = [
            (b"\x02h2", &config.https.listen, template.as_bytes()),
            (b"\x03dot", &config.tls.listen, &[]),
            (b"\x03doq", &config.quic.listen, &[]),
        ];
        // Behind a load balancer, the listeners' own addresses are not those that clients use.
        let gives_hints = config.proxy_protocol.from.is_empty();
        let (clients, mut records) = (Reach::of_clients(config), Vec::new());
        for (alpn, listen, path) in transports {
            for (port, mut hints) in by_port(listen, clients) {
                hints.truncate(if gives_hints { MOST_HINTS } else { 0 });
                let (mut v4, mut v6) = (Vec::new(), Vec::new());
                for hint in hints {
                    match hint {
                        IpAddr::V4(ip) => v4.extend(ip.octets()),
                        IpAddr::V6(ip) => v6.extend(ip.octets()),
                    }
                }
                let parameters = [
                    (ALPN, alpn),
                    (PORT, &port.to_be_bytes()),
                    (IPV4_HINT, &v4),
                    (IPV6_HINT, &v6),
                    (DOH_PATH, path),
                ];
                records.push(service_binding(
                    records.len() as u16 + 1,
                    server_name,
                    parameters,
                ));
            }
        }
        self.exact.insert(OWNER.0.into(), records);
    }
}

/// From where an address can be reached.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    ThisHost,
    /// From this host, and over the interface with this index.
    Link(u32),
    Anywhere,
}

impl Reach {
    fn of(address: &SocketAddr) -> Self {
        match address {
            _ if address.ip().to_canonical().is_loopback() => Self::ThisHost,
            SocketAddr::V6(v6) if v6.scope_id() != 0 => Self::Link(v6.scope_id()),
            _ => Self::Anywhere,
        }
    }

    /// Where a client that asks at any of the listeners may be.
    fn of_clients(config: &Config) -> Self {
        let serves_interfaces = config.listen.is_none() && !config.xdp.interfaces.is_empty();
        if serves_interfaces || !config.proxy_protocol.from.is_empty() {
            return Self::Anywhere;
        }
        let encrypted = [
            &config.tls.listen,
            &config.https.listen,
            &config.quic.listen,
        ];
        let listeners = config.listen.iter().chain(encrypted).flatten();
        listeners.map(Self::of).fold(Self::ThisHost, Self::union)
    }

    fn union(self, other: Self) -> Self {
        match (self, other) {
            (Self::ThisHost, wider) | (wider, Self::ThisHost) => wider,
            _ if self == other => self,
            _ => Self::Anywhere,
        }
    }
}

/// The ports of `listen` that all `clients` can reach, each with the addresses that they could be told.
fn by_port(listen: &[SocketAddr], clients: Reach) -> BTreeMap<u16, Vec<IpAddr>> {
    let mut ports = BTreeMap::<_, Vec<_>>::new();
    for address in listen.iter().filter(|address| address.port() != 0) {
        let reach = Reach::of(address);
        if reach.union(clients) == reach {
            let hint =
                Some(address.ip()).filter(|ip| reach == Reach::Anywhere && !ip.is_unspecified());
            ports.entry(address.port()).or_default().extend(hint);
        }
    }
    ports
}

/// `parameters` are in the order of their keys. Empty ones are left out.
fn service_binding(
    priority: u16,
    target: &DomainName,
    parameters: [(u16, &[u8]); 5],
) -> RecordData {
    let mut data = [&priority.to_be_bytes()[..], &target.to_wire()].concat();
    for (key, value) in parameters
        .into_iter()
        .filter(|(_, value)| !value.is_empty())
    {
        data.extend(
            [key, value.len() as u16]
                .map(u16::to_be_bytes)
                .as_flattened(),
        );
        data.extend(value);
    }
    RecordData {
        record_type: RecordType::SVCB,
        data: data.into(),
        ttl: TTL,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_advertised_only_if_every_client_can_reach_it() {
        let addresses =
            |text: &str| Vec::from_iter(text.split(' ').map(|one| one.parse().unwrap()));
        for (plain, encrypted, ports) in [
            ("192.0.2.1:53", "127.0.0.1:1 [::1]:2 192.0.2.1:3", &[3][..]),
            ("192.0.2.1:53", "[::ffff:127.0.0.1]:1 [fe80::1%2]:2", &[]),
            ("0.0.0.0:53", "127.0.0.1:1 0.0.0.0:2", &[2]),
            ("127.0.0.1:53", "127.0.0.1:1 [::1]:2", &[1, 2]),
            // A client of the second listener can ask too.
            ("127.0.0.1:53", "127.0.0.1:1 192.0.2.1:2", &[2]),
            ("[fe80::1%2]:53", "[::1]:1 [fe80::1%2]:2", &[2]),
            ("[fe80::1%2]:53", "[fe80::1%3]:1", &[]),
        ] {
            let mut config = Config {
                listen: Some(addresses(plain)),
                ..Config::default()
            };
            config.tls.listen = addresses(encrypted);
            let advertised = by_port(&config.tls.listen, Reach::of_clients(&config));
            assert_eq!(
                Vec::from_iter(advertised.into_keys()),
                ports,
                "{plain}, {encrypted}"
            );
        }
    }
}
