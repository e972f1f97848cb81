//! Addresses and prefixes that are written in place of a name, and their reverse zones.

use std::net::IpAddr;

use hickory_proto::rr::Name;
use ipnet::IpNet;

use crate::wire::DomainName;

/// The text of a name, without the final dot.
pub(super) fn undotted(name: &DomainName) -> String {
    name.to_string().trim_end_matches('.').to_owned()
}

/// The prefix that `name` spells, as `100.64.0.0/10` and `192.0.2.1` do.
pub(super) fn prefix_in(name: &DomainName) -> Option<IpNet> {
    let text = undotted(name);
    let prefix =
        (text.parse::<IpNet>().ok()).or_else(|| Some(text.parse::<IpAddr>().ok()?.into()))?;
    Some(prefix.trunc())
}

/// The fewest zones that hold the reverse names of exactly this prefix. A label stands for 8 bits of an IPv4
/// address or 4 of an IPv6 address, so a prefix that ends within one needs several.
pub(super) fn reverse_zones(prefix: IpNet) -> Vec<DomainName> {
    /// `in-addr.arpa` or `ip6.arpa`.
    const ROOT_LABELS: usize = 2;
    let label_bits = if prefix.addr().is_ipv4() { 8 } else { 4 };
    let labels = prefix.prefix_len().div_ceil(label_bits);
    let subnets = prefix.subnets(labels * label_bits).into_iter().flatten();
    Vec::from_iter(subnets.map(|subnet| {
        Name::from(subnet.addr())
            .trim_to(ROOT_LABELS + usize::from(labels))
            .into()
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_stands_for_its_reverse_zones() {
        for (written, count, first, last) in [
            (
                "100.64.0.0/10",
                64,
                "64.100.in-addr.arpa",
                "127.100.in-addr.arpa",
            ),
            (
                "192.168.1.7/24",
                1,
                "1.168.192.in-addr.arpa",
                "1.168.192.in-addr.arpa",
            ),
            (
                "192.0.2.128/25",
                128,
                "128.2.0.192.in-addr.arpa",
                "255.2.0.192.in-addr.arpa",
            ),
            (
                "192.0.2.1",
                1,
                "1.2.0.192.in-addr.arpa",
                "1.2.0.192.in-addr.arpa",
            ),
            ("0.0.0.0/0", 1, "in-addr.arpa", "in-addr.arpa"),
            ("fc00::/7", 2, "c.f.ip6.arpa", "d.f.ip6.arpa"),
        ] {
            let zones = reverse_zones(prefix_in(&written.parse().unwrap()).unwrap());
            let zones = Vec::from_iter(zones.iter().map(undotted));
            assert_eq!(
                (zones.len(), &*zones[0], &*zones[count - 1]),
                (count, first, last)
            );
        }
        // RFC 2317's names only look like prefixes.
        assert_eq!(
            prefix_in(&"0/25.2.0.192.in-addr.arpa".parse().unwrap()),
            None
        );
    }
}
