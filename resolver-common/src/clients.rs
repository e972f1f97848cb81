//! Each client address's access rights and rate-limit exemptions, in a trie with a four-bit stride.
//!
//! The kernel's LPM trie map would cost a helper call for each list, and cannot be replaced atomically.

use crate::address::Address;
use crate::counters::RateLimit;

pub const FANOUT: usize = 16;
/// Room for at least 2,000 IPv4 or 500 IPv6 prefixes, and for far more when they are neighbours.
pub const MAX_NODES: usize = 16_384;
pub const V4_ROOT: usize = 0;
pub const V6_ROOT: usize = 1;

/// A set of permissions. A client that matches no list has none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Rights(u16);

impl Rights {
    pub const QUERY: Self = Self(1);
    /// The sender names the client in a PROXY header.
    pub const PROXY: Self = Self(8);
    const ALL: Self = Self(15);

    #[inline(always)]
    pub const fn exempt_from(limit: RateLimit) -> Self {
        Self(2 << limit as u16)
    }

    #[inline(always)]
    pub const fn has(self, right: Self) -> bool {
        self.0 & right.0 != 0
    }

    #[must_use]
    pub const fn with(self, more: Self) -> Self {
        Self(self.0 | more.0)
    }
}

/// One of a node's sixteen entries: the [`Rights`] of every address with that prefix, or a child node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Branch(pub u16);

impl Branch {
    const FIRST_NODE: u16 = Rights::ALL.0 + 1;

    pub const fn leaf(rights: Rights) -> Self {
        Self(rights.0)
    }

    pub const fn to_node(node: usize) -> Self {
        Self(node as u16 + Self::FIRST_NODE)
    }

    /// The child node's index, or the rights if this is a leaf.
    #[inline(always)]
    pub const fn node(self) -> Result<usize, Rights> {
        if self.0 < Self::FIRST_NODE {
            Err(Rights(self.0))
        } else {
            Ok((self.0 - Self::FIRST_NODE) as usize)
        }
    }
}

/// Looks up the client's rights. `branch(node, digit)` reads one entry of the trie.
#[inline(always)]
pub fn rights(client: Address, branch: impl Fn(usize, usize) -> Branch) -> Rights {
    let (mut high, mut low) = client.bits();
    let mut node = if client.is_v4() { V4_ROOT } else { V6_ROOT };
    for _ in 0..u128::BITS / 4 {
        match branch(node, (high >> 60) as usize).node() {
            Ok(next) => node = next,
            Err(rights) => return rights,
        }
        high = high << 4 | low >> 60;
        low <<= 4;
    }
    Rights::default()
}
