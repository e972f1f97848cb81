//! An interface with its driver and ports, and whether `XDP_TX` replies work on it in each attach mode.

use resolver_common::settings::UnfinishedChecksum;

use super::{AttachMode, Driver, Host, Link, LinkKind, stack::MAX_DEPTH};

#[derive(Clone, Debug)]
pub struct Device<'a> {
    pub host: &'a Host,
    pub link: &'a Link,
    pub driver: Driver,
    /// The lower devices to which it propagates a native program, as a bond and `hv_netvsc` do.
    pub ports: Vec<Device<'a>>,
}

impl<'a> Device<'a> {
    /// Queries the drivers of `link` and of its ports.
    pub fn probe(host: &'a Host, link: &'a Link) -> Self {
        Self::probe_to(MAX_DEPTH, host, link)
    }

    /// Knows nothing of the driver or the ports, which do not matter on the tc hook.
    pub fn unprobed(host: &'a Host, link: &'a Link) -> Self {
        Self {
            host,
            link,
            driver: Driver::default(),
            ports: Vec::new(),
        }
    }

    fn probe_to(depth: usize, host: &'a Host, link: &'a Link) -> Self {
        let hands_down = depth > 0 && !matches!(link.kind, LinkKind::Bridge { .. });
        let ports = host.ports(link).filter(|_| hands_down);
        Self {
            host,
            link,
            driver: Driver::of(link),
            ports: Vec::from_iter(ports.map(|port| Self::probe_to(depth - 1, host, port))),
        }
    }

    /// This device, and every lower device that a native program on it would run on.
    pub fn with_ports(&self) -> Vec<&Self> {
        let below = self.ports.iter().flat_map(Self::with_ports);
        [self].into_iter().chain(below).collect()
    }

    /// The devices of [`with_ports`](Self::with_ports) that are not bonds, bridges or VLAN devices.
    pub fn cards(&self) -> impl Iterator<Item = &Self> {
        (self.with_ports().into_iter()).filter(|device| !device.is_stacked())
    }

    /// Whether it transmits through a lower device, using the kernel's normal transmit processing.
    fn is_stacked(&self) -> bool {
        matches!(
            self.link.kind,
            LinkKind::Bond | LinkKind::Bridge { .. } | LinkKind::Vlan { .. }
        )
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

    /// Whether a veth's peer runs a native XDP program. Only then does every kernel deliver native
    /// replies: GRO on the peer gives them a queue, but `veth_xdp_flush` may wake it only if there is a
    /// program.
    pub fn peer_runs_xdp(&self) -> bool {
        let program = self.peer().and_then(|peer| peer.xdp);
        program.is_some_and(|program| program.mode == AttachMode::Native)
    }

    /// The VLAN devices above it.
    pub fn vlans(&self) -> impl Iterator<Item = &'a Link> {
        let above = self.host.above(self.link).into_iter();
        above.filter(|link| matches!(link.kind, LinkKind::Vlan { .. }))
    }

    /// The cards that would send the reply to a tagged query without its tag.
    ///
    /// A VLAN tag that the card strips is kept as metadata, outside the frame. Native `XDP_TX` sends
    /// only the frame. Generic `XDP_TX` hands both to the driver, but skips software tag insertion
    /// unless there is a lower device.
    pub fn cards_that_lose_tags(&self, mode: AttachMode) -> Vec<&Self> {
        let has_tags = self.host.above(self.link).iter().any(|upper| {
            matches!(
                upper.kind,
                LinkKind::Vlan { .. }
                    | LinkKind::Bridge {
                        filters_vlans: true
                    }
            )
        });
        if !has_tags || mode == AttachMode::Tc || mode == AttachMode::Generic && self.is_stacked() {
            return Vec::new();
        }
        let loses_tags = |card: &&Self| {
            let offloads = card.driver.offloads;
            let is_stripped = offloads.is_none_or(|offloads| offloads.strips_tags);
            match mode {
                // A veth carries the tag as metadata in both directions, whatever its offloads.
                _ if card.is_veth() => mode != AttachMode::Generic,
                AttachMode::Generic => offloads.is_some_and(|on| is_stripped && !on.inserts_tags),
                _ => is_stripped,
            }
        };
        self.cards().filter(loses_tags).collect()
    }

    /// Why `auto` does not try native mode, if it does not.
    pub fn reason_against_native(&self) -> Option<&'static str> {
        if self.link.loopback {
            Some("loopback has no native XDP")
        } else if self.link.bare_ip {
            Some("it has no Ethernet headers")
        } else if self.link.xdp.is_some() && self.host.has_tcx {
            Some("another XDP program is attached")
        } else if self.link.kind == LinkKind::Tap {
            Some("a tap runs some frames in generic mode, and the program cannot tell which")
        } else if (self.cards()).any(|card| card.is_veth() && !card.peer_runs_xdp()) {
            Some("a veth loses native replies unless its peer runs XDP too")
        } else if !self.cards_that_lose_tags(AttachMode::Native).is_empty() {
            Some("native replies would lose their VLAN tag")
        } else if self.cards().any(Self::hides_frames_from_native_xdp) {
            Some("with rx_striding_rq at this MTU, native XDP sees no byte of a frame")
        } else {
            None
        }
    }

    /// How to treat queries whose checksum was left to offload. `mode` is `None` until the program is
    /// attached.
    pub fn unfinished_checksums(&self, mode: Option<AttachMode>) -> UnfinishedChecksum {
        // Generic `XDP_TX` skips the software fallback for checksum offload. A lower device still
        // completes the checksum, and so does the kernel at a veth's other end.
        let is_finished_later = self.is_stacked()
            || self.is_veth()
            || (self.driver.offloads).is_some_and(|offloads| offloads.finishes_checksums);
        match mode {
            Some(AttachMode::Tc) => UnfinishedChecksum::Keep,
            // Loopback never completes or verifies a checksum.
            _ if self.link.loopback => UnfinishedChecksum::Finish,
            Some(AttachMode::Generic) if is_finished_later => UnfinishedChecksum::Keep,
            Some(AttachMode::Native) if self.link.kind != LinkKind::Tap => {
                UnfinishedChecksum::Finish
            }
            _ => UnfinishedChecksum::Pass,
        }
    }
}
