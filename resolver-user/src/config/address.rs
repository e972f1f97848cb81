//! Socket addresses as people write them: the port optional, the IPv6 scope by name.

use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::str::FromStr;

use super::error::{InvalidValue, excerpt, refuse};

pub(super) use resolver_common::dns::DNS_PORT;

/// An address to serve DNS on, written `ADDR[:PORT]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListenAddress(SocketAddr);

impl ListenAddress {
    pub fn address(self) -> SocketAddr {
        self.0
    }
}

impl FromStr for ListenAddress {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        parse_listener(text, DNS_PORT).map(Self)
    }
}

impl Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

pub(super) fn parse_listener(text: &str, default_port: u16) -> Result<SocketAddr, InvalidValue> {
    let bare = text
        .strip_prefix("*:")
        .or(text.strip_prefix(':'))
        .unwrap_or(text);
    if let Ok(port) = bare.parse::<u16>() {
        refuse!(
            "a port needs an address: \"127.0.0.1:{port}\" for this host only, or \"0.0.0.0:{port}\" for every IPv4 address"
        );
    }
    parse_socket_address(text, default_port)
}

pub(super) fn parse_socket_address(
    text: &str,
    default_port: u16,
) -> Result<SocketAddr, InvalidValue> {
    if text.contains(|c: char| c == ',' || c.is_whitespace()) {
        refuse!("expected one address, without spaces or commas; give each one separately");
    }
    if text.contains(['#', '@']) {
        refuse!("a port follows a colon, as in \"192.0.2.53:5300\" or \"[2001:db8::53]:5300\"");
    }
    let (host, port) = split_port(text);
    let (host, scope) = host
        .split_once('%')
        .map_or((host, None), |(host, scope)| (host, Some(scope)));
    // An IPv4-mapped address would otherwise escape every comparison with its IPv4 form.
    let Ok(ip) = host.parse().map(|ip: IpAddr| ip.to_canonical()) else {
        refuse!(
            "expected an IP address and an optional port, such as \"192.0.2.53\" or \"[2001:db8::53]:{default_port}\""
        );
    };
    let Ok(port) = port.map_or(Ok(default_port), str::parse) else {
        refuse!("the port must be a number up to 65535");
    };
    if ip.is_multicast() || ip == Ipv4Addr::BROADCAST {
        refuse!("a multicast or broadcast address cannot be used; give the address of one host");
    }
    match (ip, scope) {
        (IpAddr::V6(ip), Some(scope)) if ip.is_unicast_link_local() => {
            Ok(SocketAddrV6::new(ip, port, 0, scope_index(scope)?).into())
        }
        (IpAddr::V6(ip), None) if ip.is_unicast_link_local() => {
            refuse!("a link-local address needs its interface, as in \"[{ip}%eth0]:{port}\"")
        }
        // Linux ignores the scope of any other IPv6 address, and reports its replies without one.
        (IpAddr::V6(_), _) | (IpAddr::V4(_), None) => Ok(SocketAddr::new(ip, port)),
        (IpAddr::V4(_), Some(_)) => refuse!("an IPv4 address takes no `%` scope; remove it"),
    }
}

/// An IPv6 address has a port only when it stands in brackets (RFC 5952 §6).
pub(super) fn split_port(text: &str) -> (&str, Option<&str>) {
    if let Some(inner) = text.strip_prefix('[') {
        return match inner.split_once("]:") {
            Some((host, port)) => (host, Some(port)),
            None => (inner.strip_suffix(']').unwrap_or(text), None),
        };
    }
    match text.split_once(':') {
        Some((host, port)) if !port.contains(':') => (host, Some(port)),
        _ => (text, None),
    }
}

/// A scope is an interface's name or index (RFC 4007 §11.2).
fn scope_index(scope: &str) -> Result<u32, InvalidValue> {
    match nix::net::if_::if_nametoindex(scope)
        .ok()
        .or(scope.parse().ok())
    {
        Some(index) if index != 0 => Ok(index),
        _ => refuse!(
            "there is no interface `{}`; `ip link` lists them",
            excerpt(scope)
        ),
    }
}
