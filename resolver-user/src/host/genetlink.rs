//! Blocking requests over generic netlink, which the kernel answers before `send` returns.

use std::{
    io::{self, ErrorKind, Read as _},
    iter,
};

use socket2::{Domain, Socket, Type};

/// `nlmsghdr`, then `genlmsghdr`.
const HEADERS: usize = 16 + 4;
const ATTRIBUTE_HEADER: usize = 4;
/// The longest reply, a device's features by name, has about 5 KiB.
const LONGEST_REPLY: usize = 32 << 10;

pub(super) const NESTED: u16 = 1 << 15;

/// Returns the attributes of the reply.
pub(super) fn ask(family: &str, command: u8, request: &[u8]) -> io::Result<Vec<u8>> {
    // From `<linux/genetlink.h>`.
    const CONTROLLER: u16 = 16;
    const GET_FAMILY: u8 = 3;
    const FAMILY_ID: u16 = 1;
    const FAMILY_NAME: u16 = 2;

    let socket = Socket::new(
        Domain::from(libc::AF_NETLINK),
        Type::DGRAM.nonblocking(),
        Some(libc::NETLINK_GENERIC.into()),
    )?;
    let name = attribute(FAMILY_NAME, format!("{family}\0").as_bytes());
    let reply = exchange(&socket, CONTROLLER, GET_FAMILY, &name)?;
    let id = find(&reply, FAMILY_ID).and_then(|id| id.try_into().ok());
    let id = u16::from_ne_bytes(id.ok_or(ErrorKind::InvalidData)?);
    exchange(&socket, id, command, request)
}

fn exchange(mut socket: &Socket, family: u16, command: u8, request: &[u8]) -> io::Result<Vec<u8>> {
    const VERSION: u8 = 1;
    let message = [
        &((HEADERS + request.len()) as u32).to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &[0; 8],
        &[command, VERSION, 0, 0],
        request,
    ];
    socket.send(&message.concat())?;
    let mut reply = vec![0; LONGEST_REPLY];
    let length = socket.read(&mut reply)?;
    // A refusal comes as `NLMSG_ERROR` in place of the family.
    if length < HEADERS || reply[4..6] != family.to_ne_bytes() {
        return Err(ErrorKind::Unsupported.into());
    }
    Ok(reply[HEADERS..length].to_vec())
}

pub(super) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = (ATTRIBUTE_HEADER + value.len()) as u16;
    let mut bytes = [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

pub(super) fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    iter::from_fn(move || {
        let &[a, b, c, d] = bytes.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = bytes.get(ATTRIBUTE_HEADER..length)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([c, d]) & !NESTED, value))
    })
}

pub(super) fn find(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find_map(|(kind, value)| (kind == wanted).then_some(value))
}
