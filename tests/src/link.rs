//! Veth pairs between namespaces.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::Result;

use crate::{Netns, wait_until};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];
}

/// One end of a [`Link`].
#[derive(Debug, Clone)]
pub struct End {
    pub netns: Netns,
    pub interface: String,
    pub v4: Ipv4Addr,
    pub v6: Ipv6Addr,
}

impl End {
    fn new(netns: &Netns, role: &str, subnet: u8, host: u8) -> Self {
        Self {
            netns: netns.clone(),
            interface: format!("{role}{subnet}"),
            v4: Ipv4Addr::new(10, 53, subnet, host),
            v6: Ipv6Addr::new(0xfd53, subnet.into(), 0, 0, 0, 0, 0, host.into()),
        }
    }

    pub fn address(&self, family: Family) -> IpAddr {
        match family {
            Family::V4 => self.v4.into(),
            Family::V6 => self.v6.into(),
        }
    }

    /// Port 53 of this end.
    pub fn dns(&self, family: Family) -> SocketAddr {
        SocketAddr::new(self.address(family), 53)
    }

    /// Adds an address with the link's prefix length.
    pub fn add_address(&self, address: IpAddr) -> Result<()> {
        self.change_address("add", address)
    }

    pub fn remove_address(&self, address: IpAddr) -> Result<()> {
        self.change_address("del", address)
    }

    fn change_address(&self, verb: &str, address: IpAddr) -> Result<()> {
        let rest = if address.is_ipv4() { "24" } else { "64 nodad" };
        let change = format!("address {verb} {address}/{rest} dev {}", self.interface);
        self.netns.ip(&change).map(drop)
    }

    /// Runs `ip link set` on this end.
    pub fn set(&self, settings: &str) -> Result<()> {
        let change = format!("link set {} {settings}", self.interface);
        self.netns.ip(&change).map(drop)
    }

    /// Switches offloads, as in `"tx off gro on"`.
    pub fn offload(&self, features: &str) -> Result<()> {
        let change = format!("-K {} {features}", self.interface);
        self.netns.exec("ethtool", &change).map(drop)
    }

    fn is_up(&self) -> Result<bool> {
        let link = self.netns.ip(&format!("link show {}", self.interface))?;
        Ok(link.contains("state UP"))
    }
}

/// A veth pair. On subnet N, `serverN` has 10.53.N.1 and fd53:N::1, and `clientN` has 10.53.N.2
/// and fd53:N::2. The default access list allows them all.
#[derive(Debug, Clone)]
pub struct Link {
    pub server: End,
    pub client: End,
}

impl Link {
    /// Subnet 0, between two new namespaces.
    pub fn new() -> Result<Self> {
        Self::between(&Netns::new()?, &Netns::new()?, 0)
    }

    pub fn between(server: &Netns, client: &Netns, subnet: u8) -> Result<Self> {
        let link = Self {
            server: End::new(server, "server", subnet, 1),
            client: End::new(client, "client", subnet, 2),
        };
        server.ip(&format!(
            "link add {} type veth peer name {} netns {}",
            link.server.interface,
            link.client.interface,
            client.path().display()
        ))?;
        // A veth receives its peer's native XDP_TX only while it has a NAPI instance, which GRO
        // gives it.
        link.client.offload("gro on")?;
        for end in [&link.server, &link.client] {
            end.add_address(end.v4.into())?;
            end.add_address(end.v6.into())?;
            end.set("up")?;
        }
        wait_until("the link to come up", || {
            Ok(link.server.is_up()? && link.client.is_up()?)
        })?;
        Ok(link)
    }
}
