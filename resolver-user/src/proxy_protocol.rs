//! Reads the PROXY protocol, in which a load balancer names the client. Version 2 is binary. Version 1 is a
//! line of text, and only for streams.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use ppp::{
    v1,
    v2::{Addresses, Command, Header, PROTOCOL_PREFIX},
};
use tokio::io::{AsyncRead, AsyncReadExt};

/// Enough to tell a header from anything else, and the versions apart.
pub const START_LEN: usize = 6;
const V1_START: &[u8; START_LEN] = b"PROXY ";
const LONGEST_LINE: usize = 107;
/// The part of a version 2 header that ends with the length of the rest.
const FIXED_LEN: usize = 16;
/// Balancers add a few dozen bytes of their own, and some a certificate's fields.
const LONGEST_HEADER: usize = 4096;

/// The client that `sender` names in a version 2 header at the start of `bytes`, and what follows the header.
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

/// The client that a version 1 header names. `line` includes its CRLF.
pub fn client_in_line(line: &[u8]) -> Option<SocketAddr> {
    match v1::Header::try_from(line).ok()?.addresses {
        v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
        v1::Addresses::Tcp6(ends) => Some(
            (
                IpAddr::from(ends.source_address).to_canonical(),
                ends.source_port,
            )
                .into(),
        ),
        v1::Addresses::Unknown => None,
    }
}

pub fn is_start_of_header(start: &[u8; START_LEN]) -> bool {
    start == V1_START || PROTOCOL_PREFIX.starts_with(start)
}

/// As [`split`], for a header of either version at the start of a stream. Reads nothing past the header.
pub async fn read(
    stream: &mut (impl AsyncRead + Unpin),
    sender: SocketAddr,
) -> io::Result<Option<SocketAddr>> {
    let mut header = vec![0; START_LEN];
    stream.read_exact(&mut header).await?;
    if header == V1_START {
        while !header.ends_with(b"\n") && header.len() < LONGEST_LINE {
            header.push(stream.read_u8().await?);
        }
        return Ok(client_in_line(&header));
    }
    header.resize(FIXED_LEN, 0);
    stream.read_exact(&mut header[START_LEN..]).await?;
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
