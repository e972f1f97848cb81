//! Tells the program where the daemon listens, on which interfaces, and for whom.

use std::{collections::HashMap, net::SocketAddr};

use resolver_common::{
    address::Address,
    settings::{
        self, Bank, LINK_MACS, LINK_SLOTS, LISTENER_SLOTS, Listener, PROBES, ReplyPath, Settings,
        UnfinishedChecksum,
    },
};

use crate::{
    host::{AttachMode, Device, Link, LinkIndex},
    memory::Memory,
    policy::ClientRules,
};

/// One address on which the daemon takes UDP. A link-local one has its interface as its scope.
pub type Endpoint = SocketAddr;

/// What the program must know of an interface.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Interface {
    pub index: LinkIndex,
    pub mtu: u32,
    pub loopback: bool,
    /// Whether the bond or bridge above it discards what it receives.
    pub inactive: bool,
    pub unfinished_checksum: UnfinishedChecksum,
    /// Its own MAC address and those of its upper devices, repeated to fill the array.
    pub macs: [[u8; 6]; LINK_MACS],
    /// The interface that the route to a client must lead to, if that is checked.
    pub route_via: Option<LinkIndex>,
}

impl Interface {
    /// Every interface that the program can see as a frame's ingress when it is attached to `device`.
    /// In native mode that includes the device's ports. `mode` is `None` until the program is attached.
    pub fn all_of(device: &Device<'_>, mode: Option<AttachMode>, checks_routes: bool) -> Vec<Self> {
        let host = device.host;
        let describe = |device: &Device<'_>| {
            let link = device.link;
            let mut macs = vec![link.mac.unwrap_or_default()];
            for mac in host.above(link).iter().filter_map(|upper| upper.mac) {
                if !macs.contains(&mac) {
                    macs.push(mac);
                }
            }
            let stack: Vec<&Link> = host.with_masters(link).collect();
            Self {
                index: link.index,
                mtu: stack.iter().fold(link.mtu, |mtu, link| mtu.min(link.mtu)),
                loopback: link.loopback,
                inactive: stack.iter().any(|link| link.inactive),
                unfinished_checksum: device.unfinished_checksums(mode),
                macs: std::array::from_fn(|place| macs[place % macs.len()]),
                route_via: (checks_routes && !link.loopback).then(|| host.top_master(link).index),
            }
        };
        match mode {
            Some(AttachMode::Generic | AttachMode::Tc) => vec![describe(device)],
            _ => device.with_ports().into_iter().map(describe).collect(),
        }
    }
}

#[derive(Debug)]
pub struct SettingsWriter {
    memory: Memory<Settings>,
    reply_paths: HashMap<LinkIndex, ReplyPath>,
}

impl SettingsWriter {
    pub(super) fn new(memory: Memory<Settings>) -> Self {
        Self {
            memory,
            reply_paths: HashMap::new(),
        }
    }

    /// Takes effect at once, and stays through later calls of [`publish`](Self::publish). Any other
    /// interface replies directly.
    pub fn set_reply_paths(&mut self, paths: HashMap<LinkIndex, ReplyPath>) {
        self.reply_paths = paths;
        let settings = &self.memory[0];
        self.write_reply_paths(settings.bank(settings.generation.get()));
    }

    fn write_reply_paths(&self, bank: &Bank) {
        for link in bank.links.iter().filter(|link| link.index.get() != 0) {
            let path = self.reply_paths.get(&LinkIndex(link.index.get()));
            link.reply_path.set(path.copied().unwrap_or_default() as u8);
        }
    }

    /// Replaces all settings atomically. Returns how many endpoints and interfaces did not fit; the
    /// daemon answers their queries itself.
    pub fn publish(
        &mut self,
        endpoints: &[Endpoint],
        interfaces: &[Interface],
        clients: &ClientRules,
    ) -> usize {
        let settings = &self.memory[0];
        let next = settings.generation.get() + 1;
        let bank = settings.bank(next);
        bank.listeners
            .iter()
            .for_each(|listener| listener.port.set(0));
        bank.links.iter().for_each(|link| link.index.set(0));
        let left_out = endpoints
            .iter()
            .filter(|endpoint| add_endpoint(bank, endpoint).is_none())
            .count()
            + interfaces
                .iter()
                .filter(|interface| add_interface(bank, interface).is_none())
                .count();
        self.write_reply_paths(bank);
        for (cell, branch) in bank
            .clients
            .as_flattened()
            .iter()
            .zip(clients.access.nodes().as_flattened())
        {
            cell.set(branch.0);
        }
        let rates: &[u64] = bytemuck::cast_slice(&clients.rates);
        bank.rates
            .as_flattened()
            .iter()
            .zip(rates)
            .for_each(|(cell, &word)| cell.set(word));
        bank.reports_hits.set(clients.predicts.into());
        bank.has_identity.set(clients.identity.is_some().into());
        bank.rotates.set(clients.rotates.into());
        settings.generation.set(next);
        left_out
    }
}

fn add_endpoint(bank: &Bank, endpoint: &Endpoint) -> Option<()> {
    let address = Address::from(endpoint.ip());
    let home = Listener::home(address, endpoint.port());
    let slot = (0..PROBES)
        .map(|probe| &bank.listeners[home.wrapping_add(probe) % LISTENER_SLOTS])
        .find(|slot| slot.port.get() == 0)?;
    slot.address
        .iter()
        .zip(address.0)
        .for_each(|(cell, word)| cell.set(word));
    slot.scope.set(match endpoint {
        SocketAddr::V4(_) => 0,
        SocketAddr::V6(v6) => v6.scope_id(),
    });
    slot.port.set(endpoint.port().into());
    Some(())
}

fn add_interface(bank: &Bank, interface: &Interface) -> Option<()> {
    let slot = (0..PROBES)
        .map(|probe| &bank.links[(settings::Link::home(interface.index.0) + probe) % LINK_SLOTS])
        .find(|slot| slot.index.get() == 0)?;
    slot.mtu.set(interface.mtu.try_into().unwrap_or(u16::MAX));
    slot.loopback.set(interface.loopback.into());
    slot.inactive.set(interface.inactive.into());
    slot.unfinished_checksum
        .set(interface.unfinished_checksum as u16);
    slot.macs
        .iter()
        .zip(interface.macs)
        .for_each(|(cell, mac)| cell.set(settings::mac(mac)));
    slot.route_via
        .set(interface.route_via.map_or(0, |via| via.0));
    slot.index.set(interface.index.0);
    Some(())
}
