//! Whether a datagram is for this host, and what its sender may do.

use resolver_common::clients::{self, Branch, FANOUT, MAX_NODES};
use resolver_common::counters::{PassReason, RateLimit};
use resolver_common::index::Span;
use resolver_common::rate::RateRule;
use resolver_common::sample::Sampling;
use resolver_common::settings::{
    Bank, LINK_SLOTS, LISTENER_SLOTS, Link, Listener, PROBES, Settings,
};

use crate::datagram::Datagram;
use crate::frame::Frame;
use crate::headers::{ethernet, udp};
use crate::maps::SETTINGS;
use crate::scratch::Scratch;
use crate::verifier::{opaque, order_loads, rejoin};

/// One generation of the settings.
pub struct Host {
    settings: &'static Settings,
    generation: u64,
}

impl Host {
    #[inline(always)]
    pub fn read() -> Option<Self> {
        let settings = SETTINGS.get(0)?;
        let generation = settings.generation.get();
        order_loads();
        Some(Self {
            settings,
            generation,
        })
    }

    #[inline(always)]
    fn bank(&self) -> &'static Bank {
        self.settings.bank(self.generation)
    }

    /// Fails if the daemon may have rewritten what was read.
    #[inline(always)]
    pub fn confirm(&self) -> Result<(), PassReason> {
        order_loads();
        let unchanged = self.settings.generation.get() == self.generation;
        if unchanged {
            Ok(())
        } else {
            Err(PassReason::Changed)
        }
    }

    #[inline(always)]
    pub fn listens(&self, frame: &Frame, datagram: &Datagram) -> bool {
        let home = Listener::home(datagram.destination, datagram.destination_port);
        for probe in 0..PROBES {
            let listener =
                &self.bank().listeners[opaque(home.wrapping_add(probe)) % LISTENER_SLOTS];
            let port = listener.port.get();
            if port == 0 {
                break;
            }
            if port == datagram.destination_port.into()
                && listener.address().is(datagram.destination)
            {
                let scope = listener.scope.get();
                if scope == 0 || scope == frame.interface() {
                    return true;
                }
            }
        }
        false
    }

    #[inline(always)]
    fn link(&self, index: u32) -> Option<&'static Link> {
        (0..PROBES)
            .map(|probe| &self.bank().links[opaque(index as usize + probe) % LINK_SLOTS])
            .find(|link| link.index.get() == index)
    }

    /// Leaves to the kernel any datagram that it might not deliver, or not reply to.
    #[inline(always)]
    pub fn accept(&self, frame: &Frame, scratch: &mut Scratch) -> Result<(), PassReason> {
        const UNUSUAL: PassReason = PassReason::UnusualAddress;
        rejoin();
        let datagram = &scratch.datagram;
        if !datagram.plain {
            return Err(PassReason::UnusualPacket);
        }
        let link = self.link(frame.interface()).ok_or(UNUSUAL)?;
        let header = frame.window::<{ ethernet::LEN }>(0).ok_or(UNUSUAL)?;
        let mac = header.get::<u64>(ethernet::DESTINATION) << 16 >> 16;
        let to_our_mac = mac == link.macs[0].get() || mac == link.macs[1].get();
        let from_group_mac = header.get::<u8>(ethernet::SOURCE) & 1 != 0;
        if !to_our_mac
            || from_group_mac
            || datagram.source_port == 0
            || !datagram.source.is_unicast()
        {
            return Err(UNUSUAL);
        }
        // From the network, these are forged (RFC 1122 §3.2.1.3).
        if link.loopback.get() == 0
            && (datagram.source.is_loopback()
                || datagram.destination.is_loopback()
                || datagram.source.is(datagram.destination))
        {
            return Err(UNUSUAL);
        }
        let via = link.route_via.get() as u32;
        if via != 0 && !crate::route::leads_back(frame, datagram, via) {
            return Err(PassReason::Route);
        }
        let headers = datagram.udp.wrapping_sub(datagram.ip) + udp::LEN;
        scratch.link_limit = usize::from(link.mtu.get()).saturating_sub(headers);
        rejoin();
        Ok(())
    }

    #[inline(always)]
    pub fn span(&self) -> Span {
        Span(self.settings.span.get())
    }

    #[inline(always)]
    pub fn sampling(&self) -> &Sampling {
        &self.settings.sampling
    }

    #[inline(always)]
    pub fn wants_asks(&self) -> bool {
        self.bank().wants_asks.get() != 0
    }

    #[inline(always)]
    pub fn rate_rule(&self, limit: RateLimit) -> RateRule {
        let [first, second] = &self.bank().rates[limit as usize];
        bytemuck::cast([first.get(), second.get()])
    }

    #[inline(always)]
    pub fn look_up_client(&self, scratch: &mut Scratch) {
        let nodes = &self.bank().clients;
        scratch.rights = clients::rights(scratch.datagram.source, |node, digit| {
            Branch(nodes[opaque(node) % MAX_NODES][digit % FANOUT].get())
        });
        rejoin();
    }
}
