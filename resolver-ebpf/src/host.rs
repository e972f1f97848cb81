//! Whether a datagram is for this host, and what its sender may do.

use resolver_common::clients::{self, Branch, FANOUT, MAX_NODES};
use resolver_common::counters::{PassReason, RateLimit};
use resolver_common::index::Span;
use resolver_common::key::KeyHash;
use resolver_common::rate::RateRule;
use resolver_common::sample::Sampling;
use resolver_common::settings::{
    Bank, LINK_SLOTS, LISTENER_SLOTS, Link, Listener, PROBES, Settings,
};

use crate::datagram::Destination;
use crate::maps::SETTINGS;
use crate::scratch::Scratch;
use crate::verifier::{opaque, order_loads, seldom};

/// One generation of the settings.
pub struct Host {
    pub settings: &'static Settings,
    pub generation: u64,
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
            seldom(Err(PassReason::Changed))
        }
    }

    #[inline(always)]
    pub fn listens(&self, destination: &Destination, interface: u32) -> bool {
        let home = Listener::home(destination.address, destination.port);
        for probe in 0..PROBES {
            let listener =
                &self.bank().listeners[opaque(home.wrapping_add(probe)) % LISTENER_SLOTS];
            let port = listener.port.get();
            if port == 0 {
                break;
            }
            if port == destination.port.into() && listener.address().is(destination.address) {
                let scope = listener.scope.get();
                if scope == 0 || scope == interface {
                    return true;
                }
            }
        }
        false
    }

    #[inline(always)]
    pub fn link(&self, index: u32) -> Option<&'static Link> {
        (0..PROBES)
            .map(|probe| &self.bank().links[opaque(Link::home(index) + probe) % LINK_SLOTS])
            .find(|link| link.index.get() == index)
    }

    #[inline(always)]
    pub fn span(&self, hash: KeyHash) -> Span {
        Span(self.settings.spans[hash.shard()].get())
    }

    #[inline(always)]
    pub fn sampling(&self) -> &Sampling {
        &self.settings.sampling
    }

    #[inline(always)]
    pub fn reports_hits(&self) -> bool {
        self.bank().reports_hits.get() != 0
    }

    #[inline(always)]
    pub fn has_identity(&self) -> bool {
        self.bank().has_identity.get() != 0
    }

    #[inline(always)]
    pub fn rotates(&self) -> bool {
        self.bank().rotates.get() != 0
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
    }
}
