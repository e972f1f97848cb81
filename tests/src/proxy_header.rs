//! The PROXY protocol's header, written without the crate that reads it.

use std::net::{IpAddr, SocketAddr};

/// A version 2 header for a query from `client`, with `fields` after the addresses.
pub fn proxy_header(client: SocketAddr, fields: &[u8]) -> Vec<u8> {
    let (family, addresses) = match client.ip() {
        IpAddr::V4(ip) => (0x12, [ip.octets(), [192, 0, 2, 53]].concat()),
        IpAddr::V6(ip) => (0x22, [ip.octets(), [0x53; 16]].concat()),
    };
    let rest = [
        &addresses[..],
        &client.port().to_be_bytes(),
        &[0, 53],
        fields,
    ]
    .concat();
    [
        b"\r\n\r\n\0\r\nQUIT\n",
        &[0x21, family][..],
        &(rest.len() as u16).to_be_bytes(),
        &rest,
    ]
    .concat()
}
