//! Reads version 2 of the PROXY protocol, in which a load balancer names the client.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use ppp::v2::{Addresses, Command, Header, PROTOCOL_PREFIX};
use tokio::io::{AsyncRead, AsyncReadExt};

/// The part of a header that ends with the length of the rest.
const FIXED_LEN: usize = 16;
/// Balancers add a few dozen bytes of their own, and some a certificate's fields.
const LONGEST_HEADER: usize = 4096;

/// The client that `sender` names at the start of `bytes`, and what follows the header.
///
/// A LOCAL header, as on a health check, names the sender itself. `None` if there is no valid header,
/// or if it names no IP address: the client is then unknown, and must not get the sender's rights.
pub fn split(bytes: &[u8], sender: SocketAddr) -> Option<(SocketAddr, &[u8])> {
    let header = Header::try_from(bytes).ok()?;
    let client = match (header.command, header.addresses) {
        (Command::Local, _) => sender,
        (Command::Proxy, Addresses::IPv4(ends)) => (ends.source_address, ends.source_port).into(),
        (Command::Proxy, Addresses::IPv6(ends)) => (
            IpAddr::from(ends.source_address).to_canonical(),
            ends.source_port,
        )
            .into(),
        (Command::Proxy, Addresses::Unspecified | Addresses::Unix(_)) => return None,
    };
    Some((client, bytes.get(header.len()..)?))
}

/// As [`split`], for the start of a stream. Reads nothing past the header.
pub async fn read(
    stream: &mut (impl AsyncRead + Unpin),
    sender: SocketAddr,
) -> io::Result<Option<SocketAddr>> {
    let mut header = vec![0; FIXED_LEN];
    stream.read_exact(&mut header).await?;
    let len = FIXED_LEN
        + usize::from(u16::from_be_bytes([
            header[FIXED_LEN - 2],
            header[FIXED_LEN - 1],
        ]));
    if !header.starts_with(PROTOCOL_PREFIX) || len > LONGEST_HEADER {
        return Ok(None);
    }
    header.resize(len, 0);
    stream.read_exact(&mut header[FIXED_LEN..]).await?;
    Ok(split(&header, sender).map(|(client, _)| client))
}
