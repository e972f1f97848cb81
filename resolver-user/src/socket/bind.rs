//! Opens listening sockets, and says what to do when that fails.

use std::{
    fmt, io,
    net::{IpAddr, SocketAddr},
    os::fd::AsFd as _,
    sync::Arc,
};

use anyhow::{Result, anyhow};
use libc::{SOL_IP, SOL_IPV6, SOL_SOCKET, c_int};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

use super::{UdpSocket, sys};

/// The kernel doubles this, and charges about 1 KiB for a query: room for 8,000, which is a stall
/// of some tens of milliseconds at a core's full rate.
const BUFFER: c_int = 4 << 20;

/// The default of `net.core.somaxconn`, which caps it anyway.
const BACKLOG: c_int = 4096;

/// What an address is listened on for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Service {
    /// Over UDP and TCP.
    Dns,
    Tls,
    Https,
    /// Over UDP alone.
    Quic,
    Metrics,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listener {
    pub service: Service,
    pub address: SocketAddr,
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.service {
            Service::Dns => write!(f, "on {}", self.address),
            Service::Tls => write!(f, "for TLS on {}", self.address),
            Service::Https => write!(f, "for HTTPS on {}", self.address),
            Service::Quic => write!(f, "for QUIC on {}", self.address),
            Service::Metrics => write!(f, "for metrics on {}", self.address),
        }
    }
}

impl Service {
    pub fn at(
        self,
        addresses: impl IntoIterator<Item = SocketAddr>,
    ) -> impl Iterator<Item = Listener> {
        addresses.into_iter().map(move |address| Listener {
            service: self,
            address,
        })
    }

    /// The flag or setting that configures this service's address.
    pub fn setting(self) -> &'static str {
        match self {
            Self::Dns => "--listen",
            Self::Tls => "tls.listen",
            Self::Https => "https.listen",
            Self::Quic => "quic.listen",
            Self::Metrics => "metrics.listen",
        }
    }
}

/// The fix for systemd-resolved's hold on port 53. Stopping it would take away the host's DNS.
pub const FREE_RESOLVED_PORT: &str = "set DNSStubListener=no in /etc/systemd/resolved.conf and run \
                                      `systemctl restart systemd-resolved`";

/// Binds `copies` sockets (at least one), among which the kernel spreads clients. They belong to
/// the current tokio runtime.
pub fn bind_udp(address: SocketAddr, copies: usize) -> Result<Vec<Arc<UdpSocket>>> {
    rebind_udp(address, copies, Vec::new())
}

/// As [`bind_udp`], where `group` has the sockets that are left of an earlier call.
pub fn rebind_udp(
    address: SocketAddr,
    copies: usize,
    group: Vec<Arc<UdpSocket>>,
) -> Result<Vec<Arc<UdpSocket>>> {
    udp_group(address, copies, group).map_err(|error| explain(address, Service::Dns, "UDP", &error))
}

pub fn bind_quic(address: SocketAddr) -> Result<std::net::UdpSocket> {
    let bind = || {
        let socket = open_udp(address)?;
        socket.bind(&address.into())?;
        Ok(socket.into())
    };
    bind().map_err(|error| explain(address, Service::Quic, "UDP", &error))
}

pub fn bind_tcp(address: SocketAddr, service: Service) -> Result<TcpListener> {
    tcp_listener(address).map_err(|error| explain(address, service, "TCP", &error))
}

/// Whether this host lacks the address, or is still running duplicate address detection on it. Only the
/// kernel knows, since a route can make addresses local too.
pub fn is_missing(mut address: SocketAddr) -> bool {
    address.set_port(0);
    let bound = std::net::UdpSocket::bind(address);
    bound.is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable)
}

/// Lets a socket bind an address before the host has it, so that it serves from the moment it does.
pub fn allow_missing(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    match address {
        SocketAddr::V4(_) => socket.set_freebind_v4(true),
        SocketAddr::V6(_) => socket.set_freebind_v6(true),
    }
}

fn udp_group(
    address: SocketAddr,
    copies: usize,
    mut group: Vec<Arc<UdpSocket>>,
) -> io::Result<Vec<Arc<UdpSocket>>> {
    if group.is_empty() {
        // Bind the first socket before setting SO_REUSEPORT. Otherwise it could silently join another
        // server's group and take a share of that server's queries.
        let first = open_udp(address)?;
        first.bind(&address.into())?;
        first.set_reuse_port(copies > 1)?;
        group.push(UdpSocket::new(first.into())?.into());
    }
    while group.len() < copies {
        let socket = open_udp(address)?;
        socket.set_reuse_port(true)?;
        socket.bind(&group[0].local_addr().into())?;
        group.push(UdpSocket::new(socket.into())?.into());
    }
    Ok(group)
}

/// Makes room for a burst of datagrams.
pub(crate) fn enlarge_buffers(socket: &Socket) -> io::Result<()> {
    let set = |name| sys::set_option(socket.as_fd(), SOL_SOCKET, name, BUFFER);
    // Forcing needs CAP_NET_ADMIN. Without it, the size is capped by `net.core.[rw]mem_max`.
    set(libc::SO_RCVBUFFORCE).or_else(|_| set(libc::SO_RCVBUF))?;
    set(libc::SO_SNDBUFFORCE).or_else(|_| set(libc::SO_SNDBUF))
}

fn open_udp(address: SocketAddr) -> io::Result<Socket> {
    let socket = open(address, Type::DGRAM)?;
    let set = |level, name, value| sys::set_option(socket.as_fd(), level, name, value);
    enlarge_buffers(&socket)?;
    // Ignore the MTU that ICMP messages report, as they can be forged to force fragmentation. An
    // attacker could then spoof a reply's second fragment (RFC 9715).
    let (level, packet_info) = if address.is_ipv4() {
        set(SOL_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_OMIT)?;
        (SOL_IP, libc::IP_PKTINFO)
    } else {
        set(SOL_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_OMIT)?;
        (SOL_IPV6, libc::IPV6_RECVPKTINFO)
    };
    if address.ip().is_unspecified() {
        set(level, packet_info, 1)?;
    }
    Ok(socket)
}

fn tcp_listener(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = open(address, Type::STREAM)?;
    // A restart must not wait for the last run's connections to leave TIME_WAIT.
    socket.set_reuse_address(true)?;
    // Accepted connections inherit this. Nagle's algorithm would hold back pipelined answers.
    socket.set_tcp_nodelay(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

fn open(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    allow_missing(&socket, address)?;
    Ok(socket)
}

pub(super) fn explain(
    address: SocketAddr,
    service: Service,
    protocol: &str,
    error: &io::Error,
) -> anyhow::Error {
    let (ip, setting) = (address.ip(), service.setting());
    let unscoped = matches!(address, SocketAddr::V6(address)
        if address.ip().is_unicast_link_local() && address.scope_id() == 0);
    let meets_resolved = address.port() == 53
        && matches!(ip, IpAddr::V4(ip) if matches!(ip.octets(), [0, 0, 0, 0] | [127, 0, 0, 53 | 54]));
    let cause = match error.raw_os_error() {
        Some(libc::EADDRINUSE) if meets_resolved => format!(
            "address in use (`ss -lntup` shows by what); if by systemd-resolved, \
             {FREE_RESOLVED_PORT}; or choose another with {setting}"
        ),
        Some(libc::EADDRINUSE) => {
            format!("address in use (`ss -lntup` shows by what); choose another with {setting}")
        }
        Some(libc::EACCES) if address.port() < 1024 => format!(
            "permission denied; run as root or with CAP_NET_BIND_SERVICE, or choose a port from \
             1024 up with {setting}"
        ),
        Some(libc::EAFNOSUPPORT) if address.is_ipv6() => {
            format!("IPv6 is turned off on this host; choose an IPv4 address with {setting}")
        }
        Some(libc::EINVAL) if unscoped => {
            "a link-local address needs its interface's number, as in [fe80::1%2]:53".to_owned()
        }
        _ => error.to_string(),
    };
    anyhow!("cannot listen on {address} ({protocol}): {cause}")
}
