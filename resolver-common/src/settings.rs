//! What the daemon tells the program about the host and its clients.
//!
//! The settings are double-buffered in two banks. The daemon fills the idle bank and then increments
//! the generation, whose lowest bit selects the active bank. The program reads the generation again
//! before it acts, so it never acts on a mix of old and new settings.

use bytemuck::Zeroable;

use crate::address::Address;
use crate::clients::{FANOUT, MAX_NODES};
use crate::counters::RateLimit;
use crate::filter::FilterSwitches;
use crate::follow::FollowedSockets;
use crate::key::{Seed, scramble};
use crate::sample::Sampling;
use crate::shard::MAX_SHARDS;
use crate::shared::Shared;

/// Slots for listening addresses, and for interfaces.
pub const LISTENER_SLOTS: usize = 4096;
pub const LINK_SLOTS: usize = 8192;
/// Enough for a NIC, its bond, a bridge and a VLAN device that each have a different MAC address.
pub const LINK_MACS: usize = 4;
/// The most slots that linear probing tries, starting at an entry's home slot.
pub const PROBES: usize = 8;

/// The version of the index, the records and the counters, which a later daemon may find pinned. A
/// change to any of them needs a new version, and a reader for the old one.
///
/// Version 2 gave a meaning to bits that are zero in version 1, so one reader serves both. Version 3
/// put a record's two times in one word.
pub const LAYOUT_VERSION: u64 = 3;

/// The table's hash seed and size. Fixed for the table's lifetime, and given to the program at load time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, bytemuck::Pod, Zeroable)]
#[repr(C)]
pub struct Geometry {
    pub seed: Seed,
    pub buckets: u32,
    pub pages: u32,
}

#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Settings {
    pub generation: Shared<u64>,
    /// Each shard's [`Span`](crate::index::Span) of the index, by [`KeyHash::shard`](crate::key::KeyHash::shard).
    pub spans: [Shared<u64>; MAX_SHARDS],
    pub sampling: Sampling,
    /// One query in this many is recorded for dnstap. Zero records none.
    pub tap_every: Shared<u64>,
    pub filter: FilterSwitches,
    pub followed: FollowedSockets,
    pub banks: [Bank; 2],
}

impl Settings {
    #[inline(always)]
    pub fn bank(&self, generation: u64) -> &Bank {
        &self.banks[generation as usize % 2]
    }
}

#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Bank {
    /// One if the daemon wants [`Signal::Asked`](crate::signal::Signal::Asked).
    pub reports_hits: Shared<u64>,
    /// One if the addresses in an answer are rotated (round robin).
    pub rotates: Shared<u64>,
    /// One if a query that asks for the NSID goes to the daemon.
    pub has_identity: Shared<u64>,
    /// Each [`RateLimit`]'s [`RateRule`](crate::rate::RateRule).
    pub rates: [[Shared<u64>; 2]; RateLimit::ALL.len()],
    pub listeners: [Listener; LISTENER_SLOTS],
    pub links: [Link; LINK_SLOTS],
    pub clients: [[Shared<u16>; FANOUT]; MAX_NODES],
}

/// An address and port on which the daemon takes UDP. Port zero marks an empty slot.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Listener {
    pub address: [Shared<u64>; 2],
    pub port: Shared<u32>,
    /// The one interface on which a link-local address is valid. Zero for any other address.
    pub scope: Shared<u32>,
}

impl Listener {
    #[inline(always)]
    pub const fn home(address: Address, port: u16) -> usize {
        scramble(address.0[0].rotate_left(17) ^ address.0[1] ^ port as u64) as usize
    }

    #[inline(always)]
    pub fn address(&self) -> Address {
        Address([self.address[0].get(), self.address[1].get()])
    }
}

/// An interface on which the program runs. Index zero marks an empty slot.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Link {
    pub index: Shared<u32>,
    /// The interface that the route to a client must lead to. Zero for no check.
    pub route_via: Shared<u32>,
    pub mtu: Shared<u16>,
    /// One for the loopback interface.
    pub loopback: Shared<u16>,
    /// One for a port whose frames the bond or bridge above it discards.
    pub inactive: Shared<u8>,
    /// A [`ReplyPath`].
    pub reply_path: Shared<u8>,
    /// An [`UnfinishedChecksum`].
    pub unfinished_checksum: Shared<u16>,
    /// The interface's own [`mac`], and those of its upper devices.
    pub macs: [Shared<u64>; LINK_MACS],
}

impl Link {
    /// Fibonacci hashing. Indexes come in runs, and it spreads each run evenly over all slots.
    #[inline(always)]
    pub const fn home(index: u32) -> usize {
        (index.wrapping_mul(0x9e37_79b9) >> (u32::BITS - LINK_SLOTS.ilog2())) as usize
    }
}

/// How replies leave an interface, given what else on the host handles its packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum ReplyPath {
    /// By the interface's transmit path.
    #[default]
    Direct,
    /// Straight to the other end of a veth, past the tc programs on its egress hook.
    ToPeer,
    /// Directly, but a query that NAT has rewritten is passed to the daemon.
    DirectUnlessNat,
    /// Directly, but a query that conntrack has an entry for is passed to the daemon.
    DirectUnlessTracked,
    /// Every query is passed to the daemon, so that other tc programs see it before its reply.
    DaemonForTcPrograms,
    /// Every query is passed to the daemon, since the program cannot see which ones conntrack has handled.
    DaemonForConntrack,
}

/// What XDP does with a query whose UDP checksum was left to offload (`CHECKSUM_PARTIAL`).
///
/// In generic mode the offload request stays in the packet's metadata, where the program can neither
/// see nor clear it. A later device then applies it to the reply, which corrupts a complete checksum.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u16)]
pub enum UnfinishedChecksum {
    /// Nothing after the program touches the reply, so it gets a complete checksum.
    Finish,
    /// The reply's checksum is left to offload too.
    Keep,
    /// Either choice might be wrong, so the query is passed to the daemon.
    Pass,
}

#[inline(always)]
pub const fn mac([a, b, c, d, e, f]: [u8; 6]) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::counters::{Outcome, PassReason, PinnedCounters};
    use crate::dns::{ExtendedError, Rcode};
    use crate::index::{Slot, Tag};
    use crate::key::KeyFields;
    use crate::record::{Head, Lifetime, RecordLayout, RecordLocation, ReplyHeader, TtlLink};
    use crate::time::Moment;

    /// If this fails, pinned maps would be misread: add a version rather than change the figures.
    #[test]
    fn the_layout_of_each_version_stays_as_it_is() {
        let seed = Seed {
            kind: 1,
            name: [2; _],
        };
        let kind = KeyFields::new([0, 28, 0, 1], 3, true, false);
        let hash = seed.hash(kind, [0x6101].into_iter());
        let status = ReplyHeader {
            first_ttl: 25,
            counts: [1, 2, 3],
            ..ReplyHeader::bare(Rcode::NX_DOMAIN.flags(), ExtendedError::NONE)
        };
        let head = Head {
            shape: RecordLayout::new(kind, 28),
            lifetime: Lifetime::new(
                Moment::from_nanos(9_000_000_000),
                Moment::from_nanos(8_000_000_000),
            ),
            status,
        };
        assert_eq!(LAYOUT_VERSION, 3);
        assert_eq!(
            bytemuck::cast::<_, u64>(head.shape.with_addresses(63)),
            0x001c_fd03_0100_1c00
        );
        assert_eq!(
            bytemuck::cast::<_, [u64; 3]>(head),
            [
                0x001c_0103_0100_1c00,
                9000 << 20 | 10,
                0x0302_0103_ffff_0019
            ]
        );
        assert_eq!(
            Slot(0).filled(Tag::of(hash), RecordLocation::new(3, 10)).0,
            0xe846_f000_2000_060a
        );
        assert_eq!(TtlLink::new(1, 25).0, 0x819);
        assert_eq!(
            (size_of::<Geometry>(), size_of::<PinnedCounters>()),
            (272, 408)
        );
        assert_eq!(
            (Outcome::RateLimited as u8, PassReason::Route as u8),
            (9, 9)
        );
    }
}
