//! The configured upstreams, as hops and servers in the order they are tried. A hop is the address that
//! a query is sent to: a proxy's, or an upstream's own.

use std::net::{IpAddr, SocketAddr};

use rand::{rngs::SmallRng, seq::SliceRandom};

use crate::config::{
    Host, HostName, IpFamily, LoadBalance, Scheme, Server, UpstreamConfig, Weights,
};

/// The most addresses used for one name and address family. The rest are ignored.
const MAX_GROUP: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct HopId(pub usize);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ServerId(pub usize);

/// Anything whose health is tracked: a hop, or a server behind proxies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Member {
    Hop(HopId),
    Server(ServerId),
}

/// The target of an attempt: a proxy hop and the server behind it, or a direct hop and no server.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Destination {
    pub hop: HopId,
    pub server: Option<ServerId>,
}

impl Destination {
    pub fn members(self) -> impl Iterator<Item = Member> {
        [Member::Hop(self.hop)]
            .into_iter()
            .chain(self.server.map(Member::Server))
    }

    /// The member that answers, and that a server error is blamed on.
    pub fn responder(self) -> Member {
        self.server.map_or(Member::Hop(self.hop), Member::Server)
    }
}

/// One address to connect to.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Hop {
    pub address: SocketAddr,
    /// The proxy or upstream that has this address.
    pub owner: Server,
    pub is_proxy: bool,
    pub is_backup: bool,
}

/// A group of hops, and the servers behind them if they are proxies.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Group {
    pub hops: Vec<HopId>,
    pub servers: Vec<ServerId>,
    /// Whether it leads to backup servers.
    pub is_backup: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Topology {
    pub hops: Vec<Hop>,
    /// The DoH servers behind proxies, and whether each is a backup.
    pub servers: Vec<(Server, bool)>,
    pub(super) groups: Vec<Group>,
    /// Whether each fetch starts with the server whose turn it is.
    pub(super) balances_servers: bool,
    pub(super) counts_outstanding: bool,
    weights: Weights,
}

impl Topology {
    /// `addresses` gives a host name's addresses, in the order that the look-up returned them.
    pub fn new(
        config: &UpstreamConfig,
        addresses: impl Fn(&HostName) -> Vec<IpAddr>,
        rng: &mut SmallRng,
    ) -> Self {
        let mut builder = Builder {
            config,
            addresses,
            topology: Self {
                balances_servers: config.load_balance.spreads_over_servers(),
                counts_outstanding: config.load_balance == LoadBalance::LeastOutstanding,
                weights: config.weights.clone(),
                ..Self::default()
            },
        };
        let mut proxies = builder.groups(
            &config.proxies,
            true,
            false,
            config.load_balance == LoadBalance::Proxies,
        );
        if config.load_balance == LoadBalance::Proxies {
            proxies.iter_mut().for_each(|group| group.shuffle(rng));
        }
        proxies.extend(builder.groups(&config.backup_proxies, true, true, false));
        builder.add(&config.servers, &proxies, false);
        builder.add(&config.backups, &proxies, true);
        builder.topology
    }

    /// Each address of a server has the server's weight.
    pub(super) fn weight(&self, member: Member) -> u32 {
        self.weights.of(self.owner(member))
    }

    /// The configured server or proxy that a member stands for.
    pub fn owner(&self, member: Member) -> &Server {
        match member {
            Member::Hop(hop) => &self.hops[hop.0].owner,
            Member::Server(server) => &self.servers[server.0].0,
        }
    }

    pub fn is_udp(&self, destination: Destination) -> bool {
        self.hops[destination.hop.0].owner.scheme == Scheme::Dns
    }

    /// Whether the server that answers over `destination` is one of `backups`.
    pub fn is_backup(&self, destination: Destination) -> bool {
        destination
            .server
            .map_or(self.hops[destination.hop.0].is_backup, |server| {
                self.servers[server.0].1
            })
    }

    /// Whether it is one of `backups` or of `backup-proxies`.
    pub fn is_backup_member(&self, member: Member) -> bool {
        match member {
            Member::Hop(hop) => self.hops[hop.0].is_backup,
            Member::Server(server) => self.servers[server.0].1,
        }
    }

    /// The server that answers over `destination`.
    pub fn server(&self, destination: Destination) -> &Server {
        destination
            .server
            .map_or(&self.hops[destination.hop.0].owner, |server| {
                &self.servers[server.0].0
            })
    }

    pub fn members(&self) -> impl Iterator<Item = Member> + use<> {
        let hops = (0..self.hops.len()).map(|index| Member::Hop(HopId(index)));
        hops.chain((0..self.servers.len()).map(|index| Member::Server(ServerId(index))))
    }

    /// Every destination, in order.
    pub fn destinations(&self) -> impl Iterator<Item = Destination> {
        self.groups.iter().flat_map(|group| {
            let servers = group
                .servers
                .iter()
                .copied()
                .map(Some)
                .chain(group.servers.is_empty().then_some(None));
            servers.flat_map(|server| {
                group
                    .hops
                    .iter()
                    .map(move |&hop| Destination { hop, server })
            })
        })
    }

    /// A unique name for a member, which stays the same when the topology is rebuilt.
    pub fn label(&self, member: Member) -> String {
        match member {
            Member::Server(server) => format!("{} by proxy", self.servers[server.0].0),
            Member::Hop(hop) => match &self.hops[hop.0] {
                Hop { owner, .. } if owner.address().is_some() => owner.to_string(),
                Hop { owner, address, .. } => format!("{owner} at {}", address.ip()),
            },
        }
    }
}

struct Builder<'a, F> {
    config: &'a UpstreamConfig,
    addresses: F,
    topology: Topology,
}

impl<F: Fn(&HostName) -> Vec<IpAddr>> Builder<'_, F> {
    /// Adds the groups for `servers`. Consecutive DoH servers share their proxy groups.
    fn add(&mut self, servers: &[Server], proxies: &[Vec<HopId>], is_backup: bool) {
        let has_proxies = self.config.all_proxies().next().is_some();
        let is_proxied = |server: &Server| has_proxies && server.scheme.is_doh();
        for run in servers.chunk_by(|one, next| is_proxied(one) == is_proxied(next)) {
            if is_proxied(&run[0]) {
                let first = self.topology.servers.len();
                self.topology
                    .servers
                    .extend(run.iter().map(|server| (server.clone(), is_backup)));
                let servers: Vec<_> = (first..first + run.len()).map(ServerId).collect();
                let group = |hops: &Vec<HopId>| Group {
                    hops: hops.clone(),
                    servers: servers.clone(),
                    is_backup,
                };
                self.topology.groups.extend(proxies.iter().map(group));
                if !self.config.goes_direct() {
                    continue;
                }
            }
            for hops in self.groups(
                run,
                false,
                is_backup,
                self.topology.balances_servers && !is_backup,
            ) {
                self.topology.groups.push(Group {
                    hops,
                    servers: Vec::new(),
                    is_backup,
                });
            }
        }
    }

    /// Creates the hops of `owners`, in one group for each owner and address family. With `merge`,
    /// there is one group for all preferred-family addresses and one for the rest; proxies all share
    /// one.
    fn groups(
        &mut self,
        owners: &[Server],
        is_proxy: bool,
        is_backup: bool,
        merge: bool,
    ) -> Vec<Vec<HopId>> {
        let mut groups: Vec<Vec<HopId>> =
            vec![Vec::new(); if merge { 2 } else { 2 * owners.len() }];
        for (index, owner) in owners.iter().enumerate() {
            for (rank, family) in self
                .families(&owner.host)
                .into_iter()
                .filter(|family| !family.is_empty())
                .enumerate()
            {
                let group = if !merge {
                    2 * index + rank
                } else if is_proxy {
                    0
                } else {
                    rank
                };
                for address in family.into_iter().take(MAX_GROUP) {
                    let hops = &mut self.topology.hops;
                    if !hops
                        .iter()
                        .any(|hop| hop.address == address && hop.owner == *owner)
                    {
                        groups[group].push(HopId(hops.len()));
                        hops.push(Hop {
                            address,
                            owner: owner.clone(),
                            is_proxy,
                            is_backup,
                        });
                    }
                }
            }
        }
        groups.retain(|group| !group.is_empty());
        groups
    }

    /// The host's addresses split by family, the preferred family first.
    fn families(&self, host: &Host) -> [Vec<SocketAddr>; 2] {
        let all: Vec<SocketAddr> = match host {
            Host::Address(address) => vec![*address],
            Host::Name(name, port) => (self.addresses)(name)
                .into_iter()
                .map(|ip| (ip, *port).into())
                .collect(),
        };
        let v4_first = match self.config.prefer_ip_family {
            IpFamily::V4 => true,
            IpFamily::V6 => false,
            IpFamily::FirstReturned => all.first().is_some_and(SocketAddr::is_ipv4),
        };
        <(Vec<_>, Vec<_>)>::into(
            all.into_iter()
                .partition(|address| address.is_ipv4() == v4_first),
        )
    }
}
