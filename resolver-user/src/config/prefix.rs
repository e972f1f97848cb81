//! Network prefixes.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};

use super::error::{InvalidValue, refuse};

/// Reads `ADDR/LENGTH`, or a bare address as the prefix of that one host.
pub fn parse_prefix(text: &str) -> Result<IpNet, InvalidValue> {
    if matches!(text, "any" | "all" | "*") {
        refuse!("to match every address, list \"0.0.0.0/0\" and \"::/0\"");
    }
    // Not ipnet's parser: it reads "010.0.0.0" as decimal, where other programs read octal.
    let (address, length) = text
        .split_once('/')
        .map_or((text, None), |(address, length)| (address, Some(length)));
    let Ok(address) = address.parse::<IpAddr>() else {
        refuse!("expected an address or a prefix, such as \"192.0.2.0/24\" or \"2001:db8::/32\"");
    };
    let host = IpNet::from(address);
    let longest = host.max_prefix_len();
    let prefix = match length.map(|length| length.parse().map(|bits| IpNet::new(address, bits))) {
        None if address.is_unspecified() => {
            refuse!("this matches no client; did you mean \"{address}/0\"?")
        }
        None => host,
        Some(Ok(Ok(prefix))) => prefix,
        Some(_) => refuse!("the length after `/` must be a number from 0 to {longest}"),
    };
    if prefix != prefix.trunc() {
        refuse!(
            "the address has bits set past the prefix length; write \"{}\" for the network or \"{address}\" for the one host",
            prefix.trunc()
        );
    }
    if let Some(plain) = unmapped(prefix) {
        refuse!("IPv4 clients are matched by IPv4 prefixes; write \"{plain}\"");
    }
    Ok(prefix)
}

/// The IPv4 prefix that one within `::ffff:0:0/96` stands for (RFC 4291 §2.5.5.2).
fn unmapped(prefix: IpNet) -> Option<Ipv4Net> {
    let IpNet::V6(prefix) = prefix else {
        return None;
    };
    Ipv4Net::new(
        prefix.addr().to_ipv4_mapped()?,
        prefix.prefix_len().checked_sub(96)?,
    )
    .ok()
}
