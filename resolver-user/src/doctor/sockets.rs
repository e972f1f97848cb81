//! Whether the daemon's ports are free, and who holds those that are not.

use std::{
    fs,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
};

use super::{Check, Finding, Severity, gather::rows};
use crate::{
    config::{Config, MetricsListen},
    report::Status,
    socket::{FREE_RESOLVED_PORT, Listener, Service, bind_quic, bind_tcp, bind_udp, is_missing},
};

#[derive(Clone, Copy)]
enum Protocol {
    Udp,
    Tcp,
}

struct Holder {
    pid: u32,
    name: String,
}

pub(super) fn findings(
    config: &Config,
    listeners: &[Listener],
    daemon: Option<&Status>,
) -> Vec<Finding> {
    use Severity::{Failure, Warning};
    let metrics = match config.metrics.listen {
        MetricsListen::Off => None,
        MetricsListen::Default(address) => Some((address, Service::Metrics, Warning)),
        MetricsListen::Chosen(address) => Some((address, Service::Metrics, Failure)),
    };
    let for_clients = listeners
        .iter()
        .map(|listener| (listener.address, listener.service, Failure));
    let nowhere = listeners.is_empty().then(|| {
        let fix = "add an address with `ip address add`, or name one with --listen";
        Check::Port.found(Warning, "there is no address to listen on", fix)
    });
    let ports = for_clients
        .chain(metrics)
        .map(|(address, service, if_busy)| {
            if is_missing(address) {
                let message = format!(
                    "this host has no address {} now; it is served when it comes",
                    address.ip()
                );
                let fix = format!("if that is a typing error, correct {}", service.setting());
                return Check::Port.found(Warning, message, fix);
            }
            match daemon.filter(|status| holds(status, address, service)) {
                Some(status) => held_by_xdpdns(address, status.pid),
                None => port(address, service, if_busy),
            }
        });
    nowhere.into_iter().chain(ports).collect()
}

fn holds(Status { network, .. }: &Status, address: SocketAddr, service: Service) -> bool {
    let tcp =
        (network.tls_listen.iter().chain(&network.https_listen)).chain(&network.metrics_listen);
    let same_protocol: Vec<_> = match service {
        Service::Dns => tcp.chain(&network.quic_listen).collect(),
        Service::Quic => network.quic_listen.iter().collect(),
        Service::Tls | Service::Https | Service::Metrics => tcp.collect(),
    };
    network
        .listen
        .iter()
        .chain(same_protocol)
        .any(|&bound| overlaps(bound, address))
}

fn held_by_xdpdns(address: SocketAddr, pid: u32) -> Finding {
    let message = format!("{address} is held by a running xdpdns (pid {pid})");
    Check::Port.found(Severity::Note, message, "see `xdpdns status`")
}

/// Briefly binds the address as the daemon would, since that is the only reliable test for a conflict.
fn port(address: SocketAddr, service: Service, severity: Severity) -> Finding {
    let tcp = || Some((bind_tcp(address, service).err()?, Protocol::Tcp));
    let refusal = match service {
        Service::Dns => bind_udp(address, 1)
            .err()
            .map(|error| (error, Protocol::Udp))
            .or_else(tcp),
        Service::Quic => bind_quic(address).err().map(|error| (error, Protocol::Udp)),
        Service::Tls | Service::Https | Service::Metrics => tcp(),
    };
    let Some((error, protocol)) = refusal else {
        return Check::Port.ok(format!("{address} is free"));
    };
    let Some(Holder { pid, name }) = holder(address, protocol) else {
        let fix = format!(
            "`sudo ss -lntup sport = :{}` shows any holder",
            address.port()
        );
        return Check::Port.found(severity, error.to_string(), fix);
    };
    let free_it = match name.as_str() {
        "xdpdns" => return held_by_xdpdns(address, pid),
        // The kernel cuts a process's name to 15 bytes.
        "systemd-resolve" => FREE_RESOLVED_PORT.to_owned(),
        _ => format!("stop it (`systemctl status {pid}` names its unit)"),
    };
    Check::Port.found(
        severity,
        format!("{address} is held by {name} (pid {pid})"),
        format!(
            "{free_it}, or choose another address with {}",
            service.setting()
        ),
    )
}

/// The process that has bound `address`. Other users' processes are visible only to root.
fn holder(address: SocketAddr, protocol: Protocol) -> Option<Holder> {
    const LISTENING: &str = "0A";
    let (tables, state) = match protocol {
        Protocol::Udp => (["udp", "udp6"], None),
        Protocol::Tcp => (["tcp", "tcp6"], Some(LISTENING)),
    };
    let inode = tables.into_iter().flat_map(rows).find_map(|row| {
        let bound = parse_address(row.get(1)?)?;
        let in_state = state.is_none() || state == row.get(3).map(String::as_str);
        row.get(9)
            .filter(|_| in_state && overlaps(bound, address))
            .cloned()
    })?;
    let socket = PathBuf::from(format!("socket:[{inode}]"));
    fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let pid = process.file_name().to_str()?.parse().ok()?;
        let mut descriptors = fs::read_dir(process.path().join("fd")).ok()?.flatten();
        descriptors.find(|fd| fs::read_link(fd.path()).is_ok_and(|target| target == socket))?;
        let name = fs::read(process.path().join("comm")).ok()?;
        let name = String::from_utf8_lossy(&name).trim_end().to_owned();
        Some(Holder { pid, name })
    })
}

/// An IPv6 wildcard of another program may take IPv4 too. The daemon's own never does.
fn overlaps(bound: SocketAddr, wanted: SocketAddr) -> bool {
    let (theirs, ours) = (bound.ip().to_canonical(), wanted.ip());
    let is_same_family = theirs.is_ipv4() == ours.is_ipv4();
    bound.port() == wanted.port()
        && (theirs == ours
            || theirs.is_unspecified() && (is_same_family || theirs.is_ipv6())
            || ours.is_unspecified() && is_same_family)
}

/// The kernel prints an address as 32-bit words in the machine's byte order.
fn parse_address(text: &str) -> Option<SocketAddr> {
    let (words, port) = text.split_once(':')?;
    let mut bytes = Vec::new();
    for start in (0..words.len()).step_by(8) {
        bytes.extend(
            u32::from_str_radix(words.get(start..start + 8)?, 16)
                .ok()?
                .to_ne_bytes(),
        );
    }
    let ip = <[u8; 4]>::try_from(&bytes[..])
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from));
    Some((ip.ok()?, u16::from_str_radix(port, 16).ok()?).into())
}
