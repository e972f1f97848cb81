//! This machine's interfaces and addresses, and attaching the program to an interface.

mod attach;
mod bpf_link;
mod device;
mod driver;
mod firewall;
mod genetlink;
mod loopback;
mod native;
mod netlink;
mod notrack;
mod refusal;
mod reply_path;
mod stack;
mod tc_hooks;
mod watcher;

use std::{fmt, net::IpAddr};

use anyhow::{Result, anyhow};
use ipnet::IpNet;

pub use self::{
    attach::{Attachment, attach, unfit},
    bpf_link::{BpfLink, LinkTarget, has_tcx},
    device::Device,
    driver::{Channels, Driver, Model, Offloads, XdpFeatures},
    firewall::{Firewall, FirewallReader},
    loopback::{add_loopback_address, remove_loopback_address},
    native::{Obstacle, ObstacleKind},
    notrack::{TABLE as NFTABLES_TABLE, exempt_from_conntrack},
    reply_path::HookedLink,
    tc_hooks::{OtherPrograms, TcHooks},
    watcher::Watcher,
};
use crate::config::InterfaceName;
pub use crate::socket::LinkIndex;

/// The interfaces and usable addresses of a network namespace at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Host {
    pub links: Vec<Link>,
    pub addresses: Vec<Address>,
    /// Whether the kernel has tcx links, as Linux 6.6 and later do.
    pub has_tcx: bool,
}

/// A network interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: LinkIndex,
    pub name: String,
    pub mtu: u32,
    pub mac: Option<[u8; 6]>,
    /// Administratively up, with or without a carrier.
    pub up: bool,
    pub loopback: bool,
    /// False for loopback, although its frames have an Ethernet header too.
    pub ethernet: bool,
    /// Its packets start with the IP header: it is a tun or WireGuard device.
    pub bare_ip: bool,
    pub kind: LinkKind,
    /// The bridge, bond or VRF that this interface is a port of. For a virtual function on Azure,
    /// the `hv_netvsc` device that it speeds up.
    pub master: Option<LinkIndex>,
    /// A bond's backup port, or a bridge's port that does not forward.
    pub inactive: bool,
    pub xdp: Option<AttachedProgram>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkKind {
    /// The peer is known only within the namespace.
    Veth {
        peer: Option<LinkIndex>,
    },
    Bridge {
        filters_vlans: bool,
    },
    Bond,
    Tap,
    /// An 802.1Q device on an interface of the same namespace.
    Vlan {
        parent: LinkIndex,
        id: u16,
    },
    #[default]
    Other,
}

/// An XDP program found on an interface, whoever put it there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AttachedProgram {
    pub id: u32,
    pub mode: AttachMode,
}

/// Where an attached program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AttachMode {
    Native,
    Generic,
    Offloaded,
    /// On tc ingress, through a tcx link.
    Tc,
}

/// An address that has not failed, and is not still in, duplicate address detection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub link: LinkIndex,
    pub ip: IpAddr,
    /// The addresses that it makes reachable without a router.
    pub subnet: IpNet,
}

impl Host {
    /// The interface called `name`.
    pub fn link(&self, name: &str) -> Result<&Link> {
        // A container host has hundreds of interfaces; this many fit a line or two.
        const LISTED: usize = 16;

        let found = self.links.iter().find(|link| link.name == name);
        found.ok_or_else(|| {
            let names = self.links.iter().take(LISTED);
            let mut names: Vec<_> = names.map(|l| l.name.escape_debug().to_string()).collect();
            if self.links.len() > LISTED {
                names.push("and more (see `ip link`)".to_owned());
            }
            anyhow!(
                "no interface is named {name:?}; this host has {}",
                names.join(", ")
            )
        })
    }

    /// The interfaces that `names` select, each with the name or pattern that selects it. A pattern
    /// selects only those that can take the program.
    pub fn select<'a>(
        &'a self,
        names: &'a [InterfaceName],
    ) -> impl Iterator<Item = (&'a Link, &'a InterfaceName)> {
        self.links.iter().filter_map(move |link| {
            let is_fit = link.ethernet || link.loopback || link.bare_ip && self.has_tcx;
            let exact = names.iter().find(|name| name.as_str() == link.name);
            let matching = || names.iter().find(|name| is_fit && name.matches(&link.name));
            Some((link, exact.or_else(matching)?))
        })
    }

    /// The mode that `auto` gives an interface that cannot have native XDP.
    pub fn fallback_mode(&self) -> AttachMode {
        if self.has_tcx {
            AttachMode::Tc
        } else {
            AttachMode::Generic
        }
    }

    pub fn link_at(&self, index: LinkIndex) -> Option<&Link> {
        self.links.iter().find(|link| link.index == index)
    }

    /// Whether a packet sent to `ip` stays on this host.
    pub fn is_local(&self, ip: IpAddr) -> bool {
        let ip = ip.to_canonical();
        ip.is_loopback() || self.addresses.iter().any(|address| address.ip == ip)
    }
}

/// As `uname -r` prints it.
pub fn kernel_release() -> Option<String> {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").ok()?;
    Some(release.trim().to_owned())
}

/// The major and minor number in a kernel's release.
pub fn version_in(release: &str) -> Option<(u32, u32)> {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

impl AttachMode {
    /// An XDP mode's name in `ip link set`.
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Native => "xdpdrv",
            Self::Generic => "xdpgeneric",
            Self::Offloaded => "xdpoffload",
            Self::Tc => "xdp",
        }
    }
}

impl fmt::Display for LinkIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for AttachMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Native => "native",
            Self::Generic => "generic",
            Self::Offloaded => "offloaded",
            Self::Tc => "tc",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_interface_is_reported_with_those_that_exist() {
        let links = ["lo", "enp1s0"].map(|name| Link {
            name: name.to_owned(),
            ..Link::default()
        });
        let host = Host {
            links: links.to_vec(),
            ..Host::default()
        };
        assert_eq!(host.link("enp1s0").unwrap(), &links[1]);
        assert_eq!(
            host.link("eth0").unwrap_err().to_string(),
            "no interface is named \"eth0\"; this host has lo, enp1s0"
        );
    }

    #[test]
    fn own_addresses_and_all_of_loopback_are_local_but_neighbours_are_not() {
        let host = Host {
            addresses: vec![Address {
                link: LinkIndex(2),
                ip: "192.0.2.1".parse().unwrap(),
                subnet: "192.0.2.0/24".parse().unwrap(),
            }],
            ..Host::default()
        };
        for ip in ["192.0.2.1", "::ffff:192.0.2.1", "127.0.0.53", "::1"] {
            assert!(host.is_local(ip.parse().unwrap()), "{ip}");
        }
        assert!(!host.is_local("192.0.2.2".parse().unwrap()));
    }
}
