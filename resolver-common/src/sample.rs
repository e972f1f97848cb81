//! A sample of a query that the program answered or dropped, sent while a subscriber is watching.

use bytemuck::{Pod, Zeroable};

use crate::address::Address;
use crate::key::{KeyFields, NAME_WORDS};
use crate::shared::Shared;
use crate::time::Moment;

/// Holds some 3,400 samples.
pub const RING_BYTES: u32 = 1 << 20;

/// The sampling rate that the daemon asks for, and the count of lost samples.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Sampling {
    /// One query in this many is sampled. Zero turns sampling off.
    pub every: Shared<u64>,
    /// Samples that found the ring full.
    pub lost: Shared<u64>,
}

#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct RawSample {
    pub at: Moment,
    pub client: Address,
    pub kind: KeyFields,
    pub port: u16,
    /// An [`Outcome`](crate::counters::Outcome).
    pub outcome: u16,
    /// The response code, or [`Self::DROPPED`] if no reply was sent.
    pub rcode: u32,
    /// In lower case. The bytes after the name are arbitrary.
    pub name: [u64; NAME_WORDS],
}

impl RawSample {
    pub const DROPPED: u32 = u32::MAX;
}
