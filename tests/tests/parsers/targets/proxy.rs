//! A datagram with a PROXY header, or the line that starts a stream in version 1.

use std::net::{IpAddr, SocketAddr};

use xdpdns::proxy_protocol::{client_in_line, split};

use super::Target;

pub const TARGET: Target = Target {
    name: "proxy",
    check,
    seeds,
};

const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const LOCAL: u8 = 0x20;

fn check(bytes: &[u8]) -> bool {
    if let Some(client) = client_in_line(bytes) {
        let words = Vec::from_iter(
            bytes
                .split(|&byte| byte == b' ')
                .map(String::from_utf8_lossy),
        );
        assert_eq!(words[0], "PROXY");
        assert_eq!(
            words[2].parse().map(|ip: IpAddr| ip.to_canonical()),
            Ok(client.ip())
        );
        assert_eq!(words[4].parse(), Ok(client.port()));
        return true;
    }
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
        .into_iter()
        .chain(
            [
                "PROXY TCP4 192.0.2.1 192.0.2.2 4000 53\r\n",
                "PROXY TCP6 ::ffff:192.0.2.1 ::1 1 853\r\n",
            ]
            .map(Vec::from),
        )
        .collect()
}
