//! Turns the kernel's netlink descriptions into plain data.

use ipnet::IpNet;
use rtnetlink::packet_route::{
    address::{AddressAttribute, AddressHeaderFlags, AddressMessage},
    link::{
        BondPortState, BridgePortState, InfoBondPort, InfoBridge, InfoBridgePort, InfoData,
        InfoKind, InfoPortData, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType,
        LinkMessage, LinkXdp,
    },
};

use super::{Address, AttachMode, AttachedProgram, Link, LinkIndex, LinkKind};

pub(super) fn link(message: LinkMessage) -> Link {
    let header = message.header;
    let mut link = Link {
        index: LinkIndex(header.index),
        up: header.flags.contains(LinkFlags::Up),
        loopback: header.link_layer_type == LinkLayerType::Loopback,
        ethernet: header.link_layer_type == LinkLayerType::Ether,
        ..Link::default()
    };
    let mut infos = Vec::new();
    let mut parent = None;
    let mut parent_is_elsewhere = false;
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Address(bytes) => link.mac = bytes.try_into().ok(),
            LinkAttribute::Controller(index) => link.master = Some(LinkIndex(index)),
            LinkAttribute::Xdp(xdp) => link.xdp = xdp.iter().find_map(program),
            LinkAttribute::LinkInfo(list) => infos = list,
            LinkAttribute::Link(index) => parent = Some(LinkIndex(index)),
            LinkAttribute::LinkNetNsId(_) => parent_is_elsewhere = true,
            _ => {}
        }
    }
    let parent = parent.filter(|_| !parent_is_elsewhere);
    let kind = infos.iter().find_map(|info| kind(info, parent));
    link.kind = kind.unwrap_or_default();
    let is_tunnel =
        |info: &LinkInfo| matches!(info, LinkInfo::Kind(InfoKind::Tun | InfoKind::Wireguard));
    link.bare_ip = header.link_layer_type == LinkLayerType::None && infos.iter().any(is_tunnel);
    link.inactive = infos.iter().any(is_inactive_port);
    link
}

fn is_inactive_port(info: &LinkInfo) -> bool {
    match info {
        LinkInfo::PortData(InfoPortData::BondPort(port)) => {
            port.contains(&InfoBondPort::BondPortState(BondPortState::Backup))
        }
        LinkInfo::PortData(InfoPortData::BridgePort(port)) => port.iter().any(|fact| {
            matches!(fact, InfoBridgePort::State(state) if *state != BridgePortState::Forwarding)
        }),
        _ => false,
    }
}

fn kind(info: &LinkInfo, parent: Option<LinkIndex>) -> Option<LinkKind> {
    match info {
        LinkInfo::Kind(InfoKind::Veth) => Some(LinkKind::Veth { peer: parent }),
        LinkInfo::Data(InfoData::Bridge(settings)) => Some(LinkKind::Bridge {
            filters_vlans: settings.contains(&InfoBridge::VlanFiltering(true)),
        }),
        LinkInfo::Kind(InfoKind::Bond) => Some(LinkKind::Bond),
        LinkInfo::Kind(InfoKind::Tun) => Some(LinkKind::Tap),
        LinkInfo::Data(InfoData::Vlan(settings)) => {
            let parent = parent?;
            settings.iter().find_map(|setting| match *setting {
                InfoVlan::Id(id) => Some(LinkKind::Vlan { parent, id }),
                _ => None,
            })
        }
        _ => None,
    }
}

fn program(attribute: &LinkXdp) -> Option<AttachedProgram> {
    let (id, mode) = match *attribute {
        LinkXdp::DrvProgId(id) => (id, AttachMode::Native),
        LinkXdp::SkbProgId(id) => (id, AttachMode::Generic),
        LinkXdp::HwProgId(id) => (id, AttachMode::Offloaded),
        _ => return None,
    };
    Some(AttachedProgram { id, mode })
}

/// `None` for an address that cannot be bound yet, or ever.
pub(super) fn address(message: AddressMessage) -> Option<Address> {
    let header = message.header;
    let unusable = AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed;
    if header.flags.intersects(unusable) {
        return None;
    }
    // With a point-to-point address, IFA_ADDRESS is the far end's and IFA_LOCAL ours.
    let (mut local, mut address) = (None, None);
    for attribute in message.attributes {
        match attribute {
            AddressAttribute::Local(ip) => local = Some(ip),
            AddressAttribute::Address(ip) => address = Some(ip),
            _ => {}
        }
    }
    Some(Address {
        link: LinkIndex(header.index),
        ip: local.or(address)?,
        subnet: IpNet::new(address.or(local)?, header.prefix_len)
            .ok()?
            .trunc(),
    })
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use super::*;

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    #[test]
    fn the_far_end_of_a_point_to_point_address_is_not_ours() {
        let mut message = AddressMessage::default();
        message.attributes = vec![
            AddressAttribute::Local(ip("192.0.2.1")),
            AddressAttribute::Address(ip("192.0.2.2")),
        ];
        message.header.prefix_len = 32;
        let address = address(message).unwrap();
        assert_eq!(address.ip, ip("192.0.2.1"));
        assert_eq!(address.subnet, ip("192.0.2.2").into());
    }

    #[test]
    fn an_address_is_left_out_until_it_is_known_to_be_unique() {
        let mut message = AddressMessage::default();
        message.attributes = vec![AddressAttribute::Address(ip("2001:db8::1"))];
        assert!(address(message.clone()).is_some());
        for flag in [AddressHeaderFlags::Tentative, AddressHeaderFlags::Dadfailed] {
            message.header.flags = flag;
            assert_eq!(address(message.clone()), None);
        }
    }

    #[test]
    fn a_vlan_names_its_parent_only_within_the_namespace() {
        let mut message = LinkMessage::default();
        message.attributes = vec![
            LinkAttribute::LinkInfo(vec![
                LinkInfo::Kind(InfoKind::Vlan),
                LinkInfo::Data(InfoData::Vlan(vec![InfoVlan::Id(7)])),
            ]),
            LinkAttribute::Link(2),
        ];
        let parent = LinkIndex(2);
        assert_eq!(link(message.clone()).kind, LinkKind::Vlan { parent, id: 7 });
        message.attributes.push(LinkAttribute::LinkNetNsId(0));
        assert_eq!(link(message).kind, LinkKind::Other);
    }
}
