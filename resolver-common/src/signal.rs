//! What the program tells the daemon through its ring buffer.

use bytemuck::{Pod, Zeroable};

use crate::address::Address;
use crate::counters::RateLimit;

/// A [`Signal`] as it stands in the ring.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct RawSignal([u64; 3]);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    /// This client is over a rate limit.
    Limited(RateLimit, Address),
}

const LIMITED: u64 = 1;

impl Signal {
    #[inline(always)]
    pub const fn raw(self) -> RawSignal {
        RawSignal(match self {
            Self::Limited(limit, Address([high, low])) => {
                [LIMITED | (limit as u64) << 8, high, low]
            }
        })
    }

    pub fn read(bytes: &[u8]) -> Option<Self> {
        let RawSignal([kind, first, second]) = bytemuck::try_pod_read_unaligned(bytes).ok()?;
        match kind & 0xff {
            LIMITED => Some(Self::Limited(
                *RateLimit::ALL.get(kind as usize >> 8)?,
                Address([first, second]),
            )),
            _ => None,
        }
    }
}
