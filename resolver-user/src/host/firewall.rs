//! What netfilter may do to this host's own DNS traffic, as far as its chains and tables tell.

use std::{fs, io, net::SocketAddr};

use super::{
    genetlink::{self, Changes, find},
    notrack,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Firewall {
    pub has_nat: bool,
    /// Whether any rule may look at packets for this host, and so at their conntrack state.
    pub filters_input: bool,
    /// Whether `xdpdns node-setup` has kept the traffic of each of the server's addresses out of conntrack.
    pub exempts_server: bool,
    /// Whether `br_netfilter` gives bridged packets to the IP firewall.
    pub sees_bridges: bool,
}

#[derive(Debug)]
pub struct FirewallReader {
    /// `None` if the kernel has no netfilter to ask.
    changes: Option<Changes>,
    /// `None` if it has changed since it was read.
    nftables: Option<Firewall>,
    /// The addresses that it was read for.
    servers: Vec<SocketAddr>,
}

impl FirewallReader {
    pub fn open() -> Self {
        let group = libc::NFNLGRP_NFTABLES.cast_unsigned();
        Self {
            changes: Changes::subscribe(libc::NETLINK_NETFILTER, group).ok(),
            nftables: None,
            servers: Vec::new(),
        }
    }

    pub fn read(&mut self, servers: &[SocketAddr]) -> Firewall {
        if self.servers != servers {
            (self.servers, self.nftables) = (servers.into(), None);
        }
        if let Some(changes) = &mut self.changes
            && (changes.take() || self.nftables.is_none())
        {
            self.nftables = match read_nftables(servers) {
                // The kernel has no nftables. Each request would have it look for the module again.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                    Some(Firewall::default())
                }
                read => read.ok(),
            };
        }
        let mut firewall = self.nftables.unwrap_or_default();
        // The tables of iptables-legacy, which only root can list.
        for file in ["/proc/net/ip_tables_names", "/proc/net/ip6_tables_names"] {
            for table in fs::read_to_string(file).unwrap_or_default().lines() {
                firewall.has_nat |= table == "nat";
                firewall.filters_input |= table == "filter";
            }
        }
        firewall.sees_bridges = ["iptables", "ip6tables"].iter().any(|family| {
            let switch = fs::read(format!("/proc/sys/net/bridge/bridge-nf-call-{family}"));
            switch.is_ok_and(|value| value.starts_with(b"1"))
        });
        firewall
    }
}

fn read_nftables(servers: &[SocketAddr]) -> io::Result<Firewall> {
    let mut firewall = Firewall::default();
    let kind = libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETCHAIN;
    genetlink::dump(libc::NETLINK_NETFILTER, kind as u16, &[0; 4], |chain| {
        firewall.add_chain(chain);
    })?;
    firewall.exempts_server = firewall.exempts_server && notrack::exempts_all(servers)?;
    Ok(firewall)
}

impl Firewall {
    /// `None` unless it is a base chain for IP.
    fn add_chain(&mut self, message: &[u8]) -> Option<()> {
        // From `<linux/netfilter/nf_tables.h>`.
        const TABLE: u16 = 1;
        const HOOK: u16 = 4;
        const HOOK_NUMBER: u16 = 1;
        const TYPE: u16 = 7;
        let (&[family, _, _, _], attributes) = message.split_first_chunk()?;
        [libc::NFPROTO_INET, libc::NFPROTO_IPV4, libc::NFPROTO_IPV6]
            .contains(&family.into())
            .then_some(())?;
        let text = |kind| find(attributes, kind)?.strip_suffix(&[0]);
        let hook = find(find(attributes, HOOK)?, HOOK_NUMBER)?;
        let hook = i32::from_be_bytes(hook.try_into().ok()?);
        if text(TABLE)? == notrack::TABLE.as_bytes() {
            self.exempts_server = true;
        } else if text(TYPE)? == b"nat" {
            self.has_nat = true;
        } else if let libc::NF_INET_PRE_ROUTING | libc::NF_INET_LOCAL_IN = hook {
            self.filters_input = true;
        }
        Some(())
    }
}
