//! The raw calls. Headers live on the stack, so no pointer outlives a call.

use std::{
    io,
    mem::{self, MaybeUninit},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6},
    os::fd::{AsRawFd as _, BorrowedFd},
    ptr,
};

use libc::{c_int, cmsghdr, in_pktinfo, in6_pktinfo, iovec, mmsghdr, msghdr};

use super::LinkIndex;
use super::{BATCH, Inbox, Peer};

#[repr(C)]
union Name {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

#[repr(C)]
union PacketInfo {
    v4: in_pktinfo,
    v6: in6_pktinfo,
}

/// The only control message that these sockets ask for or send.
#[repr(C)]
struct Control {
    header: cmsghdr,
    info: PacketInfo,
}

// SAFETY: `CMSG_LEN` is arithmetic.
const _: () = assert!(mem::offset_of!(Control, info) == unsafe { libc::CMSG_LEN(0) } as usize);

/// All that one message header points to, but for the payload.
struct Envelope {
    name: Name,
    control: Control,
    payload: iovec,
}

impl Envelope {
    /// SAFETY: integers and raw pointers, for which zero is valid.
    const EMPTY: Self = unsafe { mem::zeroed() };

    fn header(&mut self, name_len: usize, control_len: usize) -> mmsghdr {
        // SAFETY: integers and raw pointers, for which zero is valid.
        let mut header: mmsghdr = unsafe { mem::zeroed() };
        header.msg_hdr.msg_name = (&raw mut self.name).cast();
        header.msg_hdr.msg_namelen = name_len as _;
        header.msg_hdr.msg_control = (&raw mut self.control).cast();
        header.msg_hdr.msg_controllen = control_len as _;
        header.msg_hdr.msg_iov = &raw mut self.payload;
        header.msg_hdr.msg_iovlen = 1;
        header
    }

    /// Who sent the datagram and to where, unless it must be skipped.
    fn peer(&self, header: &msghdr, bound: IpAddr) -> Option<Peer> {
        if header.msg_flags & (libc::MSG_TRUNC | libc::MSG_CTRUNC) != 0 {
            return None;
        }
        let (remote, asked, link, unicast): (_, IpAddr, _, _) = if bound.is_ipv4() {
            // SAFETY: both began as zeros, and any bytes are valid for these integers.
            let (name, info) = unsafe { (self.name.v4, self.control.info.v4) };
            let ip = |address: libc::in_addr| Ipv4Addr::from(address.s_addr.to_ne_bytes());
            let remote = SocketAddr::from((ip(name.sin_addr), u16::from_be(name.sin_port)));
            let asked = ip(info.ipi_addr);
            // The kernel proposes another source only if the destination cannot be one, which
            // also catches a subnet's broadcast address.
            let unicast = asked == ip(info.ipi_spec_dst);
            (remote, asked.into(), info.ipi_ifindex as u32, unicast)
        } else {
            // SAFETY: both began as zeros, and any bytes are valid for these integers.
            let (name, info) = unsafe { (self.name.v6, self.control.info.v6) };
            let (ip, port) = (name.sin6_addr.s6_addr.into(), u16::from_be(name.sin6_port));
            let remote = SocketAddrV6::new(ip, port, 0, name.sin6_scope_id).into();
            let asked = Ipv6Addr::from(info.ipi6_addr.s6_addr);
            let unicast = !asked.is_multicast();
            (remote, asked.into(), info.ipi6_ifindex, unicast)
        };
        let (local, link) = match header.msg_controllen {
            0 => (bound, None),
            _ if unicast => (asked, Some(LinkIndex(link))),
            _ => return None,
        };
        Some(Peer {
            remote,
            local,
            link,
        })
    }

    /// Returns the length of the socket address.
    fn set_destination(&mut self, remote: SocketAddr) -> usize {
        match remote {
            SocketAddr::V4(remote) => {
                self.name.v4.sin_family = libc::AF_INET as _;
                self.name.v4.sin_port = remote.port().to_be();
                self.name.v4.sin_addr.s_addr = u32::from_ne_bytes(remote.ip().octets());
                size_of::<libc::sockaddr_in>()
            }
            SocketAddr::V6(remote) => {
                self.name.v6.sin6_family = libc::AF_INET6 as _;
                self.name.v6.sin6_port = remote.port().to_be();
                self.name.v6.sin6_addr.s6_addr = remote.ip().octets();
                self.name.v6.sin6_scope_id = remote.scope_id();
                size_of::<libc::sockaddr_in6>()
            }
        }
    }

    /// Returns the length of the control message.
    fn set_source(&mut self, local: IpAddr, link: LinkIndex) -> usize {
        let Control { header, info } = &mut self.control;
        let size;
        (header.cmsg_level, header.cmsg_type, size) = match local {
            IpAddr::V4(local) => {
                info.v4.ipi_spec_dst.s_addr = u32::from_ne_bytes(local.octets());
                (libc::SOL_IP, libc::IP_PKTINFO, size_of::<in_pktinfo>())
            }
            IpAddr::V6(local) => {
                info.v6.ipi6_addr.s6_addr = local.octets();
                // Only a link-local source ties the reply to an interface. Otherwise the routing table
                // decides, since routing may be asymmetric.
                if local.is_unicast_link_local() {
                    info.v6.ipi6_ifindex = link.0;
                }
                (libc::SOL_IPV6, libc::IPV6_PKTINFO, size_of::<in6_pktinfo>())
            }
        };
        let len = mem::offset_of!(Control, info) + size;
        header.cmsg_len = len as _;
        len
    }
}

/// Fills an empty `inbox` from a non-blocking socket that is bound to `bound`.
pub(super) fn receive(socket: BorrowedFd<'_>, bound: IpAddr, inbox: &mut Inbox) -> io::Result<()> {
    let mut envelopes = [Envelope::EMPTY; BATCH];
    let mut headers = [const { MaybeUninit::<mmsghdr>::uninit() }; BATCH];
    let mut count = 0;
    let slots = envelopes.iter_mut().zip(&mut headers);
    for ((envelope, header), buffer) in slots.zip(&mut inbox.buffers) {
        envelope.payload.iov_base = buffer.as_mut_ptr().cast();
        envelope.payload.iov_len = buffer.len();
        header.write(envelope.header(size_of::<Name>(), size_of::<Control>()));
        count += 1;
    }
    let (fd, first) = (socket.as_raw_fd(), headers.as_mut_ptr().cast());
    // SAFETY: `count` headers are written, and point to live, writable memory of the stated sizes.
    let filled = check(unsafe { libc::recvmmsg(fd, first, count, 0, ptr::null_mut()) })?;
    for (envelope, header) in envelopes.iter().zip(&headers).take(filled) {
        // SAFETY: the kernel fills no more headers than were written.
        let header = unsafe { header.assume_init_ref() };
        let peer = envelope.peer(&header.msg_hdr, bound);
        inbox
            .received
            .push(peer.map(|peer| (header.msg_len as usize, peer)));
    }
    Ok(())
}

/// Sends up to [`BATCH`] datagrams. Returns how many were sent, or the error if the first failed.
pub(super) fn send<'a>(
    socket: BorrowedFd<'_>,
    datagrams: impl Iterator<Item = (Peer, &'a [u8])>,
) -> io::Result<usize> {
    let mut envelopes = [Envelope::EMPTY; BATCH];
    let mut headers = [const { MaybeUninit::<mmsghdr>::uninit() }; BATCH];
    let mut count = 0;
    let slots = envelopes.iter_mut().zip(&mut headers);
    for ((envelope, header), (peer, datagram)) in slots.zip(datagrams) {
        envelope.payload.iov_base = datagram.as_ptr().cast_mut().cast();
        envelope.payload.iov_len = datagram.len();
        let name_len = envelope.set_destination(peer.remote);
        let control_len = peer
            .link
            .map_or(0, |link| envelope.set_source(peer.local, link));
        header.write(envelope.header(name_len, control_len));
        count += 1;
    }
    // SAFETY: `count` headers are written, and point to live memory of the stated sizes. The
    // kernel only reads the payloads.
    check(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr().cast(), count, 0) })
}

/// Fills `buffers` from a connected, non-blocking socket, and returns the length of each datagram. One
/// that is too long is cut off.
pub(crate) fn receive_connected<const N: usize, const LEN: usize>(
    socket: BorrowedFd<'_>,
    buffers: &mut [[u8; LEN]],
) -> io::Result<impl ExactSizeIterator<Item = usize> + use<N, LEN>> {
    let parts = buffers.iter_mut().map(|buffer| (buffer.as_mut_ptr(), LEN));
    // SAFETY: the headers point to `buffers`, which are writable.
    with_headers::<N>(parts, |first, count| unsafe {
        libc::recvmmsg(socket.as_raw_fd(), first, count, 0, ptr::null_mut())
    })
    .map(|(count, lens)| lens.into_iter().take(count))
}

/// Sends up to [`BATCH`] datagrams on a connected socket. Returns how many were sent, or the error if the
/// first failed.
pub(crate) fn send_connected(socket: BorrowedFd<'_>, datagrams: &[Vec<u8>]) -> io::Result<usize> {
    let parts = datagrams
        .iter()
        .map(|datagram| (datagram.as_ptr().cast_mut(), datagram.len()));
    // SAFETY: the headers point to `datagrams`, which the kernel only reads.
    with_headers::<BATCH>(parts, |first, count| unsafe {
        libc::sendmmsg(socket.as_raw_fd(), first, count, 0)
    })
    .map(|(count, _)| count)
}

/// Gives `call` a header without an address for each of up to `N` parts. Returns its result, and the
/// lengths that it has left in the headers.
fn with_headers<const N: usize>(
    parts: impl Iterator<Item = (*mut u8, usize)>,
    call: impl FnOnce(*mut mmsghdr, u32) -> c_int,
) -> io::Result<(usize, [usize; N])> {
    // SAFETY: integers and raw pointers, for which zero is valid.
    let (mut payloads, mut headers): ([iovec; N], [mmsghdr; N]) = unsafe { mem::zeroed() };
    let mut count = 0;
    for ((payload, header), (start, len)) in payloads.iter_mut().zip(&mut headers).zip(parts) {
        *payload = iovec {
            iov_base: start.cast(),
            iov_len: len,
        };
        (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (payload, 1);
        count += 1;
    }
    let done = check(call(headers.as_mut_ptr(), count))?;
    Ok((done, headers.map(|header| header.msg_len as usize)))
}

/// Makes a UDP socket give up its peer, and the port that the kernel chose for it.
pub(crate) fn disconnect(socket: BorrowedFd<'_>) -> io::Result<()> {
    let nobody = libc::sockaddr {
        sa_family: libc::AF_UNSPEC as _,
        sa_data: [0; 14],
    };
    // SAFETY: `nobody` is a live address of the stated length.
    check(unsafe { libc::connect(socket.as_raw_fd(), &nobody, size_of_val(&nobody) as _) })
        .map(drop)
}

pub(crate) fn set_option(
    socket: BorrowedFd<'_>,
    level: c_int,
    name: c_int,
    value: c_int,
) -> io::Result<()> {
    let (value, len) = ((&raw const value).cast(), size_of::<c_int>() as _);
    // SAFETY: `value` points to a live integer of length `len`.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) }).map(drop)
}

fn check(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
