//! dnsmasq, which Pi-hole is built on.

use std::path::Path;

use super::{Peer, Settings};

pub static DNSMASQ: Peer = Peer {
    name: "dnsmasq",
    program: "dnsmasq",
    version_flag: "--version",
    arguments: &["--keep-in-foreground", "-C"],
    configuration,
    also_listen: |v6| format!("listen-address={}", v6.ip()),
    room_for: |answers| format!("cache-size={answers}"),
};

fn configuration(Settings { listen, upstream }: &Settings, _: &Path, extra: &str) -> String {
    let (address, port) = (listen.ip(), listen.port());
    let upstream = format!("{}#{}", upstream.ip(), upstream.port());
    format!(
        r"
listen-address={address}
port={port}
bind-interfaces
no-resolv
no-hosts
pid-file=
log-facility=-
server={upstream}
{extra}
"
    )
}
