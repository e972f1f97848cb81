//! The subnets of the listen addresses: whom `on-link` admits, and which neighbours the access list leaves out.

use std::collections::BTreeSet;

use ipnet::IpNet;

use crate::{
    config::AccessConfig,
    host::{Host, LinkIndex},
    socket::Listener,
};

/// No network is larger. An address with a shorter prefix is a way to route, and must not admit the Internet.
const SHORTEST_PREFIX: u8 = 8;
/// A warning names this many.
const NAMED: usize = 8;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Subnets(BTreeSet<(LinkIndex, IpNet)>);

impl Subnets {
    pub fn of(listeners: &[Listener], host: &Host) -> Self {
        let listened = BTreeSet::from_iter(listeners.iter().map(|listener| listener.address.ip()));
        let wildcards = Vec::from_iter(listened.iter().filter(|ip| ip.is_unspecified()));
        let addresses = host.addresses.iter().filter(|address| {
            let has_wildcard = wildcards
                .iter()
                .any(|any| any.is_ipv4() == address.ip.is_ipv4());
            (has_wildcard || listened.contains(&address.ip))
                && address.subnet.prefix_len() >= SHORTEST_PREFIX
        });
        Self(
            addresses
                .map(|address| (address.link, address.subnet))
                .collect(),
        )
    }

    pub fn prefixes(&self) -> Vec<IpNet> {
        self.0.iter().map(|&(_, subnet)| subnet).collect()
    }

    /// Names the subnets that are refused whole, where that looks like an oversight: the list is the default,
    /// or the same hosts are served under another of their addresses.
    pub fn warning(&self, access: &AccessConfig) -> Option<String> {
        let allowed = access.prefixes(&self.prefixes());
        let is_served = |subnet: &IpNet| {
            (allowed.iter()).any(|prefix| prefix.contains(subnet) || subnet.contains(prefix))
        };
        let (served, refused): (Vec<_>, Vec<_>) = (self.0.iter())
            .filter(|(_, subnet)| has_neighbours(subnet))
            .partition(|(_, subnet)| is_served(subnet));
        let served_links = BTreeSet::from_iter(served.into_iter().map(|(link, _)| link));
        let is_default = *access == AccessConfig::default();
        let overlooked = refused
            .into_iter()
            .filter(|(link, _)| is_default || served_links.contains(link));
        let overlooked = BTreeSet::from_iter(overlooked.map(|(_, subnet)| subnet));
        let named = Vec::from_iter(overlooked.iter().take(NAMED).map(ToString::to_string));
        let more = if overlooked.len() > NAMED {
            " and more"
        } else {
            ""
        };
        (!named.is_empty()).then(|| {
            format!(
                "hosts in {}{more} share a link with this server, and are refused; \
                 if they are yours, add their prefix or \"on-link\" to access.allow",
                named.join(", ")
            )
        })
    }
}

/// Whether other hosts would ask from such a subnet. Every link has a link-local one, which few clients use.
fn has_neighbours(subnet: &IpNet) -> bool {
    let is_link_local = matches!(subnet, IpNet::V6(v6) if v6.addr().is_unicast_link_local());
    subnet.prefix_len() < subnet.max_prefix_len() && !subnet.addr().is_loopback() && !is_link_local
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{host::Address, socket::Service};

    /// Of a host with a LAN on link 2, an uplink on link 3 and a tunnel on link 4.
    fn subnets(listen: &[&str]) -> Subnets {
        let addresses = [
            (2, "192.168.1.1/24"),
            (2, "2001:db8::1/64"),
            (2, "fe80::1/64"),
            (3, "203.0.113.9/24"),
            (3, "198.51.100.1/32"),
            (4, "198.18.0.1/0"),
        ];
        let addresses = addresses.map(|(link, address)| {
            let address: IpNet = address.parse().unwrap();
            Address {
                link: LinkIndex(link),
                ip: address.addr(),
                subnet: address.trunc(),
            }
        });
        let host = Host {
            addresses: addresses.into(),
            ..Host::default()
        };
        let listeners = Service::Dns.at(listen.iter().map(|address| address.parse().unwrap()));
        Subnets::of(&Vec::from_iter(listeners), &host)
    }

    #[test]
    fn only_listen_addresses_make_a_subnet_on_link() {
        let texts =
            |listen| Vec::from_iter(subnets(listen).prefixes().iter().map(IpNet::to_string));
        assert_eq!(
            texts(&["192.168.1.1:53", "198.18.0.1:53"]),
            ["192.168.1.0/24"]
        );
        assert_eq!(texts(&["[::]:53"]), ["2001:db8::/64", "fe80::/64"]);
    }

    #[test]
    fn a_refused_subnet_is_warned_of_unless_that_looks_meant() {
        let all = subnets(&["0.0.0.0:53", "[::]:53"]);
        let warning = |allow: &[&str]| {
            let allow = allow.iter().map(|entry| entry.parse().unwrap()).collect();
            all.warning(&AccessConfig { allow })
        };
        let by_default = all.warning(&AccessConfig::default()).unwrap();
        assert!(
            by_default.starts_with("hosts in 203.0.113.0/24, 2001:db8::/64 share"),
            "{by_default}"
        );
        let half_served = warning(&["192.168.0.0/16"]).unwrap();
        assert!(
            half_served.starts_with("hosts in 2001:db8::/64 share"),
            "{half_served}"
        );
        for meant in [
            &["on-link"][..],
            &["192.168.1.7", "2001:db8::/32"],
            &["10.0.0.0/8"],
        ] {
            assert_eq!(warning(meant), None, "{meant:?}");
        }
    }
}
