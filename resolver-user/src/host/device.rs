//! An interface in its surroundings, and whether replies survive each mode there.

use super::{AttachMode, Driver, Host, Link, LinkKind};

#[derive(Clone, Copy, Debug)]
pub struct Device<'a> {
    pub host: &'a Host,
    pub link: &'a Link,
    pub driver: Driver,
}

impl<'a> Device<'a> {
    /// Asks the driver.
    pub fn probe(host: &'a Host, link: &'a Link) -> Self {
        let driver = Driver::of(link.index);
        Self { host, link, driver }
    }

    pub fn master(&self) -> Option<&'a Link> {
        self.host.link_at(self.link.master?)
    }

    pub fn is_veth(&self) -> bool {
        matches!(self.link.kind, LinkKind::Veth { .. })
    }

    /// A veth's other end, if it is in this namespace.
    pub fn peer(&self) -> Option<&'a Link> {
        match self.link.kind {
            LinkKind::Veth { peer } => self.host.link_at(peer?),
            _ => None,
        }
    }

    /// Only then does every kernel deliver a veth's native replies. GRO on the peer gives them a
    /// queue, but `veth_xdp_flush` may wake it only for a program.
    pub fn peer_runs_xdp(&self) -> bool {
        let program = self.peer().and_then(|peer| peer.xdp);
        program.is_some_and(|program| program.mode == AttachMode::Native)
    }

    /// The VLAN devices on it, or on its bridge or bond.
    pub fn vlans(&self) -> impl Iterator<Item = &'a Link> {
        let below = [Some(self.link.index), self.link.master];
        self.host.links.iter().filter(move |link| {
            matches!(link.kind, LinkKind::Vlan { parent, .. } if below.contains(&Some(parent)))
        })
    }

    /// Whether the reply to a tagged query would leave without its tag.
    ///
    /// A stripped tag travels beside the frame. Native `XDP_TX` sends the frame alone. Generic
    /// `XDP_TX` hands both to the driver, but may skip the step that inserts a tag in software.
    pub fn loses_tags(&self, mode: AttachMode) -> bool {
        let filtering = LinkKind::Bridge {
            filters_vlans: true,
        };
        let has_tags = self.vlans().next().is_some()
            || self.master().is_some_and(|master| master.kind == filtering);
        let offloads = self.driver.offloads;
        let is_stripped = offloads.is_none_or(|offloads| offloads.strips_tags);
        has_tags
            && match mode {
                // A veth passes on whatever its peer put beside the frame, in both directions.
                _ if self.is_veth() => mode != AttachMode::Generic,
                AttachMode::Generic => offloads.is_some_and(|on| is_stripped && !on.inserts_tags),
                _ => is_stripped,
            }
    }

    /// Why `auto` does not try native mode, if it does not.
    pub fn reason_for_generic(&self) -> Option<&'static str> {
        if self.link.loopback {
            Some("loopback has no native XDP")
        } else if self.is_veth() && !self.peer_runs_xdp() {
            Some("a veth loses native replies unless its peer runs XDP too")
        } else if self.loses_tags(AttachMode::Native) {
            Some("native replies would lose their VLAN tag")
        } else {
            None
        }
    }
}
