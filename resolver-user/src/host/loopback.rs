//! Gives the host an address of its own, on the loopback interface.

use std::{io, net::IpAddr};

use super::genetlink::{self, MESSAGE_HEADER, attribute};

const LOOPBACK: u32 = 1;

/// The host never picks it as the source of its own connections.
pub fn add_loopback_address(ip: IpAddr) -> io::Result<()> {
    change(
        libc::RTM_NEWADDR,
        libc::NLM_F_CREATE | libc::NLM_F_REPLACE,
        ip,
    )
}

/// Returns whether the interface had it.
pub fn remove_loopback_address(ip: IpAddr) -> io::Result<bool> {
    match change(libc::RTM_DELADDR, 0, ip) {
        Err(error) if error.raw_os_error() == Some(libc::EADDRNOTAVAIL) => Ok(false),
        result => result.map(|()| true),
    }
}

fn change(request: u16, flags: libc::c_int, ip: IpAddr) -> io::Result<()> {
    const FOREVER: u32 = u32::MAX;
    // Source selection skips an IPv4 address of host scope, and an IPv6 address that is deprecated.
    let (family, octets, preferred_seconds) = match ip {
        IpAddr::V4(ip) => (libc::AF_INET, ip.octets().to_vec(), FOREVER),
        IpAddr::V6(ip) => (libc::AF_INET6, ip.octets().to_vec(), 0),
    };
    let lifetimes = [preferred_seconds, FOREVER, 0, 0]
        .map(u32::to_ne_bytes)
        .concat();
    let body = [
        &[family as u8, octets.len() as u8 * 8, 0, libc::RT_SCOPE_HOST][..],
        &LOOPBACK.to_ne_bytes(),
        &attribute(libc::IFA_LOCAL, &octets),
        &attribute(libc::IFA_CACHEINFO, &lifetimes),
    ];
    let socket = genetlink::open(libc::NETLINK_ROUTE)?;
    let reply = genetlink::call(&socket, request, flags | libc::NLM_F_ACK, &body.concat())?;
    match reply.get(MESSAGE_HEADER..).and_then(<[u8]>::first_chunk) {
        Some([0, 0, 0, 0]) => Ok(()),
        Some(&code) => Err(io::Error::from_raw_os_error(-i32::from_ne_bytes(code))),
        None => Err(io::ErrorKind::InvalidData.into()),
    }
}
