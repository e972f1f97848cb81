//! Unbound, after <https://nlnetlabs.nl/documentation/unbound/howto-optimise>.

use std::net::SocketAddr;
use std::path::Path;

use super::{Failover, Peer, SOCKET_BUFFER_BYTES, Settings};

pub static UNBOUND: Peer = Peer {
    name: "Unbound",
    program: "unbound",
    version_flag: "-V",
    arguments: &["-d", "-p", "-c"],
    configuration,
    also_listen: |v6| {
        format!(
            "interface: {}\naccess-control: fc00::/7 allow",
            address(&v6)
        )
    },
    room_for: |answers| format!("msg-cache-size: {answers}k\nrrset-cache-size: {answers}k"),
};

/// After <https://nlnetlabs.nl/documentation/unbound/info-timeout/>. The configuration ends in the
/// forward zone, which this continues. Unbound has no order among forwarders.
pub static UNBOUND_FAILOVER: Failover = Failover {
    peer: &UNBOUND,
    appendix: |second| {
        let second = address(&second);
        format!(
            r"
    forward-addr: {second}
server:
    infra-keep-probing: yes
"
        )
    },
};

fn address(address: &SocketAddr) -> String {
    format!("{}@{}", address.ip(), address.port())
}

/// Without the validator, since xdpdns does not validate either.
fn configuration(Settings { listen, upstream }: &Settings, folder: &Path, extra: &str) -> String {
    let [listen, upstream] = [listen, upstream].map(address);
    let folder = folder.display();
    format!(
        r#"
server:
    interface: {listen}
    access-control: 10.0.0.0/8 allow
    username: ""
    chroot: ""
    directory: "{folder}"
    use-syslog: no
    verbosity: 0
    module-config: "iterator"
    do-not-query-localhost: no
    num-threads: 1
    so-reuseport: yes
    so-rcvbuf: {SOCKET_BUFFER_BYTES}
    so-sndbuf: {SOCKET_BUFFER_BYTES}
    msg-cache-size: 128m
    rrset-cache-size: 256m
    msg-cache-slabs: 1
    rrset-cache-slabs: 1
    infra-cache-slabs: 1
    key-cache-slabs: 1
    outgoing-range: 8192
    num-queries-per-thread: 4096
    {extra}
remote-control:
    control-enable: no
forward-zone:
    name: "."
    forward-addr: {upstream}
"#
    )
}
