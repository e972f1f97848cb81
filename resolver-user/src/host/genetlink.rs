//! Blocking requests over generic netlink, which the kernel answers before `send` returns.

use std::{
    io::{self, ErrorKind, Read as _},
    iter,
};

use socket2::{Domain, Socket, Type};

/// `nlmsghdr`.
pub(super) const MESSAGE_HEADER: usize = 16;
/// `nlmsghdr` and `genlmsghdr` together.
const HEADERS: usize = MESSAGE_HEADER + 4;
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

    let socket = open(libc::NETLINK_GENERIC)?;
    let name = attribute(FAMILY_NAME, format!("{family}\0").as_bytes());
    let reply = exchange(&socket, CONTROLLER, GET_FAMILY, &name)?;
    let id = find(&reply, FAMILY_ID).and_then(|id| id.try_into().ok());
    let id = u16::from_ne_bytes(id.ok_or(ErrorKind::InvalidData)?);
    exchange(&socket, id, command, request)
}

fn exchange(socket: &Socket, family: u16, command: u8, request: &[u8]) -> io::Result<Vec<u8>> {
    const VERSION: u8 = 1;
    let reply = call(
        socket,
        family,
        0,
        &[&[command, VERSION, 0, 0], request].concat(),
    )?;
    // A refusal comes as `NLMSG_ERROR` in place of the family.
    if reply.len() < HEADERS || reply[4..6] != family.to_ne_bytes() {
        return Err(ErrorKind::Unsupported.into());
    }
    Ok(reply[HEADERS..].to_vec())
}

pub(super) fn open(protocol: libc::c_int) -> io::Result<Socket> {
    let (domain, kind) = (Domain::from(libc::AF_NETLINK), Type::DGRAM.nonblocking());
    Socket::new(domain, kind, Some(protocol.into()))
}

/// Sends one request of any netlink protocol, and returns the reply with its header.
pub(super) fn call(
    mut socket: &Socket,
    kind: u16,
    flags: libc::c_int,
    body: &[u8],
) -> io::Result<Vec<u8>> {
    socket.send(&message(kind, flags, body))?;
    let mut reply = vec![0; LONGEST_REPLY];
    let length = socket.read(&mut reply)?;
    reply.truncate(length);
    Ok(reply)
}

pub(super) fn message(kind: u16, flags: libc::c_int, body: &[u8]) -> Vec<u8> {
    [
        &((MESSAGE_HEADER + body.len()) as u32).to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &((libc::NLM_F_REQUEST | flags) as u16).to_ne_bytes(),
        &[0; 8],
        body,
    ]
    .concat()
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
