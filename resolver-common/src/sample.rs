//! A query that the program ended, as it reports it while somebody watches.

use bytemuck::{Pod, Zeroable};

use crate::address::Address;
use crate::key::{Kind, NAME_WORDS};
use crate::shared::Shared;
use crate::time::Moment;

/// Holds some 3,400 samples.
pub const RING_BYTES: u32 = 1 << 20;

/// Whether anybody watches, and what they have missed.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Sampling {
    /// One query in so many is reported. Zero is none.
    pub every: Shared<u64>,
    /// Samples that found the ring full.
    pub lost: Shared<u64>,
}

#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct RawSample {
    pub at: Moment,
    pub client: Address,
    pub kind: Kind,
    pub port: u16,
    /// An [`Outcome`](crate::counters::Outcome).
    pub outcome: u16,
    /// [`Self::DROPPED`] without a reply.
    pub rcode: u32,
    /// In lower case. What follows the name is of no meaning.
    pub name: [u64; NAME_WORDS],
}

impl RawSample {
    pub const DROPPED: u32 = u32::MAX;
}
