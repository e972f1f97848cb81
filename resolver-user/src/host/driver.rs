//! What an interface's driver can do, and what it is set to do.

use super::{
    LinkIndex,
    genetlink::{NESTED, ask, attribute, attributes, find},
};

/// `None` stands for what the kernel does not tell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Driver {
    /// Told from Linux 6.3 on.
    pub xdp: Option<XdpFeatures>,
    pub offloads: Option<Offloads>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XdpFeatures {
    pub native: bool,
    /// For a veth, this says that its peer has GRO or an XDP program, in whichever namespace.
    pub transmits: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offloads {
    pub strips_tags: bool,
    pub inserts_tags: bool,
    pub lro: bool,
    pub hardware_gro: bool,
}

impl Driver {
    pub fn of(link: LinkIndex) -> Self {
        Self {
            xdp: xdp_features(link),
            offloads: offloads(link),
        }
    }
}

fn xdp_features(link: LinkIndex) -> Option<XdpFeatures> {
    // From `<linux/netdev.h>`.
    const DEV_GET: u8 = 1;
    const IFINDEX: u16 = 1;
    const XDP_FEATURES: u16 = 3;
    const BASIC: u64 = 1;
    const NDO_XMIT: u64 = 4;

    let request = attribute(IFINDEX, &link.0.to_ne_bytes());
    let reply = ask("netdev", DEV_GET, &request).ok()?;
    let bits = u64::from_ne_bytes(find(&reply, XDP_FEATURES)?.try_into().ok()?);
    Some(XdpFeatures {
        native: bits & BASIC != 0,
        transmits: bits & NDO_XMIT != 0,
    })
}

fn offloads(link: LinkIndex) -> Option<Offloads> {
    // From `<linux/ethtool_netlink.h>`.
    const FEATURES_GET: u8 = 11;
    const HEADER: u16 = 1;
    const DEV_INDEX: u16 = 1;
    const ACTIVE: u16 = 4;
    const BITS: u16 = 3;
    const BIT_NAME: u16 = 2;

    let header = attribute(DEV_INDEX, &link.0.to_ne_bytes());
    let reply = ask(
        "ethtool",
        FEATURES_GET,
        &attribute(HEADER | NESTED, &header),
    )
    .ok()?;
    let active = find(find(&reply, ACTIVE)?, BITS)?;
    let is_on = |name: &std::ffi::CStr| {
        attributes(active).any(|(_, bit)| find(bit, BIT_NAME) == Some(name.to_bytes_with_nul()))
    };
    Some(Offloads {
        strips_tags: is_on(c"rx-vlan-hw-parse"),
        inserts_tags: is_on(c"tx-vlan-hw-insert"),
        lro: is_on(c"rx-lro"),
        hardware_gro: is_on(c"rx-gro-hw"),
    })
}
