//! Works out which of the host's addresses the server listens on.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6},
};

use anyhow::{Result, bail};

use resolver_common::dns::DNS_PORT;

use crate::{
    config::Config,
    host::{Address, Host},
    socket::{self, Listener, Service},
    xdp::Endpoint,
};

/// Where to listen for clients on the host as it is now.
pub fn wanted(config: &Config, host: &Host) -> Vec<Listener> {
    let plain = Service::Dns.at(plain_addresses(config, host));
    plain
        .chain(Service::Tls.at(config.tls.listen.clone()))
        .chain(Service::Https.at(config.https.listen.clone()))
        .chain(Service::Quic.at(config.quic.listen.clone()))
        .collect()
}

pub fn of(listeners: &[Listener]) -> Vec<SocketAddr> {
    listeners.iter().map(|listener| listener.address).collect()
}

fn plain_addresses(config: &Config, host: &Host) -> Vec<SocketAddr> {
    if let Some(listen) = &config.listen {
        return listen.clone();
    }
    if config.xdp.interfaces.is_empty() {
        return vec![(Ipv4Addr::LOCALHOST, DNS_PORT).into()];
    }
    // The addresses of a bridge's or bond's port are on the bridge or bond.
    let mut owners = HashMap::new();
    for (link, name) in host.select(&config.xdp.interfaces) {
        for owner in host.with_masters(link) {
            *owners.entry(owner.index).or_default() |= !name.is_pattern();
        }
    }
    // Each of a pattern's many interfaces has a link-local address, which no resolv.conf names.
    let own = host.addresses.iter().filter(|address| {
        let is_link_local = matches!(address.ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
        (owners.get(&address.link)).is_some_and(|&is_named: &bool| is_named || !is_link_local)
    });
    distinct(own.map(|address| scoped(address, DNS_PORT)))
}

/// The addresses in `listening` that the host does not currently have.
pub fn missing(listening: impl IntoIterator<Item = SocketAddr>, host: &Host) -> Vec<SocketAddr> {
    let is_missing =
        |address: &SocketAddr| !host.is_local(address.ip()) && socket::is_missing(*address);
    listening.into_iter().filter(is_missing).collect()
}

/// Fails if every configured address and interface is missing.
pub fn ensure_any_present(config: &Config, host: &Host) -> Result<()> {
    let all = of(&wanted(config, host));
    let addresses = missing(all.iter().copied(), host);
    let links = config
        .xdp
        .interfaces
        .iter()
        .filter(|name| !name.is_pattern())
        .map(|name| host.link(name.as_str()));
    let links: Vec<_> = links.filter_map(Result::err).collect();
    // At any moment an interface may be given an address, or one that matches a pattern may come.
    let has_link = config.listen.is_none() && links.len() < config.xdp.interfaces.len();
    if has_link || addresses.len() < all.len() {
        return Ok(());
    }
    let addresses = addresses.iter().map(|address| {
        format!(
            "this host has no address {} (`ip address` lists its own)",
            address.ip()
        )
    });
    let causes: Vec<_> = (links.iter().map(ToString::to_string).chain(addresses)).collect();
    bail!("there is nothing to serve: {}", causes.join("; "))
}

/// `listening`, with each wildcard expanded to the host's addresses. An address that was removed from
/// the host is left out, though its socket stays bound.
pub fn endpoints(listening: &[SocketAddr], host: &Host) -> Vec<Endpoint> {
    distinct(listening.iter().flat_map(|listener| {
        let family = host
            .addresses
            .iter()
            .filter(|address| address.ip.is_ipv4() == listener.is_ipv4());
        match listener.ip() {
            ip if ip.is_unspecified() => family
                .map(|address| scoped(address, listener.port()))
                .collect(),
            ip if host.is_local(ip) => vec![*listener],
            _ => Vec::new(),
        }
    }))
}

/// Whether a query sent to `target` arrives at one of `listening`.
pub fn reaches(listening: &[SocketAddr], host: &Host, target: SocketAddr) -> bool {
    let ip = match target.ip().to_canonical() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
    listening.iter().any(|listener| {
        let is_wildcard = listener.ip().is_unspecified() && listener.is_ipv4() == ip.is_ipv4();
        listener.port() == target.port()
            && (listener.ip() == ip || is_wildcard && host.is_local(ip))
    })
}

fn scoped(address: &Address, port: u16) -> SocketAddr {
    match address.ip {
        IpAddr::V6(v6) if v6.is_unicast_link_local() => {
            SocketAddrV6::new(v6, port, 0, address.link.0).into()
        }
        ip => (ip, port).into(),
    }
}

fn distinct(addresses: impl Iterator<Item = SocketAddr>) -> Vec<SocketAddr> {
    Vec::from_iter(std::collections::BTreeSet::from_iter(addresses))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::LinkIndex;

    fn host() -> Host {
        let address = |text: &str| {
            let address: ipnet::IpNet = text.parse().unwrap();
            Address {
                link: LinkIndex(2),
                ip: address.addr(),
                subnet: address.trunc(),
            }
        };
        Host {
            has_tcx: true,
            links: Vec::new(),
            addresses: ["192.0.2.1/24", "fe80::1/64"].map(address).into(),
        }
    }

    fn sockets<const N: usize>(texts: [&str; N]) -> [SocketAddr; N] {
        texts.map(|text| text.parse().unwrap())
    }

    #[test]
    fn a_wildcard_stands_for_the_hosts_addresses_of_its_family() {
        let listening = sockets(["0.0.0.0:53", "[::]:5300", "192.0.2.99:54"]);
        assert_eq!(
            endpoints(&listening, &host()),
            sockets(["192.0.2.1:53", "[fe80::1%2]:5300"])
        );
    }

    #[test]
    fn the_server_knows_itself_under_any_spelling() {
        let listening = sockets(["0.0.0.0:53"]);
        for own in sockets([
            "192.0.2.1:53",
            "127.0.0.53:53",
            "0.0.0.0:53",
            "[::ffff:192.0.2.1]:53",
        ]) {
            assert!(reaches(&listening, &host(), own), "{own}");
        }
        for other in sockets(["192.0.2.2:53", "192.0.2.1:5300", "[::1]:53"]) {
            assert!(!reaches(&listening, &host(), other), "{other}");
        }
    }
}
