//! Blocking requests over generic netlink and other netlink protocols, which the kernel answers before `send` returns.

use std::{
    io::{self, ErrorKind, Read as _},
    iter,
    os::fd::AsRawFd as _,
};

use nix::sys::socket::{NetlinkAddr, bind};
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

/// Asks for a listing, and gives `visit` the body of each of its messages.
pub(super) fn dump(
    protocol: libc::c_int,
    kind: u16,
    body: &[u8],
    mut visit: impl FnMut(&[u8]),
) -> io::Result<()> {
    let mut socket = open(protocol)?;
    socket.send(&message(kind, libc::NLM_F_DUMP, body))?;
    let mut buffer = vec![0; LONGEST_REPLY];
    loop {
        let length = socket.read(&mut buffer)?;
        let mut rest = &buffer[..length];
        while let Some(&[a, b, c, d, low, high]) = rest.first_chunk() {
            let length = u32::from_ne_bytes([a, b, c, d]) as usize;
            let body = (rest.get(MESSAGE_HEADER..length)).ok_or(ErrorKind::InvalidData)?;
            if let libc::NLMSG_DONE | libc::NLMSG_ERROR = u16::from_ne_bytes([low, high]).into() {
                return match body.first_chunk().map(|&code| i32::from_ne_bytes(code)) {
                    Some(code @ ..0) => Err(io::Error::from_raw_os_error(-code)),
                    _ => Ok(()),
                };
            }
            visit(body);
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
    }
}

/// Tells when a listing must be read again. Events are never parsed, so an overflow loses nothing.
#[derive(Debug)]
pub(super) struct Changes(Socket);

impl Changes {
    pub(super) fn subscribe(protocol: libc::c_int, group: u32) -> io::Result<Self> {
        let socket = open(protocol)?;
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, 1 << (group - 1)))?;
        Ok(Self(socket))
    }

    /// Whether there was any since the last call.
    pub(super) fn take(&mut self) -> bool {
        // More than the socket's buffer holds, and a bound while events keep coming.
        const MOST: usize = 4096;
        let is_event = |_: &usize| match self.0.read(&mut [0]) {
            Ok(_) => true,
            Err(error) => error.raw_os_error() == Some(libc::ENOBUFS),
        };
        (0..MOST).take_while(is_event).count() > 0
    }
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
