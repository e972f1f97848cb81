//! A datagram with a PROXY header.

use std::net::SocketAddr;

use xdpdns::proxy_protocol::split;

use super::Target;

pub const TARGET: Target = Target {
    name: "proxy",
    check,
    seeds,
};

const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const LOCAL: u8 = 0x20;

fn check(bytes: &[u8]) -> bool {
    let sender: SocketAddr = "[fe80::1%7]:1".parse().unwrap();
    let Some((client, rest)) = split(bytes, sender) else {
        return false;
    };
    assert!(bytes.starts_with(SIGNATURE));
    assert_eq!(
        rest,
        &bytes[16 + usize::from(u16::from_be_bytes([bytes[14], bytes[15]]))..]
    );
    // No header can name an address with a scope, so only LOCAL gives the sender's rights.
    assert_eq!(client == sender, bytes[12] == LOCAL);
    true
}

fn seeds() -> Vec<Vec<u8>> {
    [(LOCAL, 0, 0), (0x21, 0x11, 12), (0x21, 0x22, 43)]
        .map(|(command, family, len)| [SIGNATURE, &[command, family, 0, len], &[7; 60]].concat())
        .into()
}
