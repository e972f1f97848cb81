//! Builds the trie of client prefixes that both the XDP program and the daemon consult.

use std::net::IpAddr;

use ipnet::IpNet;
use resolver_common::{
    address::Address,
    clients::{self, Branch, FANOUT, MAX_NODES, Rights, V4_ROOT, V6_ROOT},
};

const DIGIT_BITS: u8 = FANOUT.ilog2() as u8;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Access {
    nodes: Vec<[Branch; FANOUT]>,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "the lists of client prefixes are too long for the XDP program, from {0} on; \
     merge neighbouring prefixes into shorter ones"
)]
pub struct TooManyPrefixes(IpNet);

/// Gives nobody any right.
impl Default for Access {
    fn default() -> Self {
        Self {
            nodes: vec![[Branch::leaf(Rights::default()); FANOUT]; 2],
        }
    }
}

impl Access {
    /// An address has the rights of every prefix that holds it.
    pub fn new(grants: impl IntoIterator<Item = (IpNet, Rights)>) -> Result<Self, TooManyPrefixes> {
        let mut access = Self::default();
        for (prefix, rights) in grants {
            access.grant(prefix, rights);
            if access.nodes.len() > MAX_NODES {
                return Err(TooManyPrefixes(prefix));
            }
        }
        Ok(access)
    }

    pub fn rights(&self, client: IpAddr) -> Rights {
        clients::rights(Address::from(client), |node, digit| self.nodes[node][digit])
    }

    pub fn nodes(&self) -> &[[Branch; FANOUT]] {
        &self.nodes
    }

    fn grant(&mut self, prefix: IpNet, rights: Rights) {
        let (mut node, mut bits) = match prefix.network() {
            IpAddr::V4(v4) => (V4_ROOT, u128::from(v4.to_bits()) << 96),
            IpAddr::V6(v6) => (V6_ROOT, v6.to_bits()),
        };
        let top_digit = |bits: u128| (bits >> (128 - DIGIT_BITS)) as usize;
        let mut len = prefix.prefix_len();
        while len > DIGIT_BITS {
            node = self.descend(node, top_digit(bits));
            bits <<= DIGIT_BITS;
            len -= DIGIT_BITS;
        }
        for digit in (top_digit(bits)..).take(FANOUT >> len) {
            self.grant_below(node, digit, rights);
        }
    }

    /// Returns a branch's child node. A leaf is first expanded into a node with the same rights.
    fn descend(&mut self, node: usize, digit: usize) -> usize {
        self.nodes[node][digit].node().unwrap_or_else(|rights| {
            let child = self.nodes.len();
            self.nodes.push([Branch::leaf(rights); FANOUT]);
            self.nodes[node][digit] = Branch::to_node(child);
            child
        })
    }

    fn grant_below(&mut self, node: usize, digit: usize, rights: Rights) {
        match self.nodes[node][digit].node() {
            Ok(child) => (0..FANOUT).for_each(|digit| self.grant_below(child, digit, rights)),
            Err(held) => self.nodes[node][digit] = Branch::leaf(held.with(rights)),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn the_trie_agrees_with_a_search_of_the_list() {
        let mut rng = SmallRng::seed_from_u64(1);
        // Addresses that differ in a few bits fall near the edges of each other's prefixes.
        let address = |rng: &mut SmallRng| -> IpAddr {
            if rng.random() {
                Ipv4Addr::from_bits(0xc633_6407 ^ 1 << rng.random_range(0..32)).into()
            } else {
                Ipv6Addr::from_bits(0x2001_0db8 << 96 ^ 1 << rng.random_range(0..128)).into()
            }
        };
        for _ in 0..300 {
            let prefixes: Vec<IpNet> = (0..rng.random_range(0..6))
                .map(|_| {
                    let host = IpNet::from(address(&mut rng));
                    IpNet::new(host.addr(), rng.random_range(0..=host.prefix_len())).unwrap()
                })
                .collect();
            let access =
                Access::new(prefixes.iter().map(|&prefix| (prefix, Rights::QUERY))).unwrap();
            for _ in 0..100 {
                let client = address(&mut rng);
                let listed = prefixes.iter().any(|prefix| prefix.contains(&client));
                assert_eq!(
                    access.rights(client).has(Rights::QUERY),
                    listed,
                    "{client} {prefixes:?}"
                );
            }
        }
    }

    #[test]
    fn the_stated_number_of_prefixes_fits_and_far_more_are_refused() {
        let mut rng = SmallRng::seed_from_u64(2);
        let mut hosts = |count, v6| {
            Access::new((0..count).map(|_| {
                let host: IpAddr = match v6 {
                    true => Ipv6Addr::from_bits(rng.random()).into(),
                    false => Ipv4Addr::from_bits(rng.random()).into(),
                };
                (host.into(), Rights::QUERY)
            }))
        };
        assert!(hosts(2000, false).is_ok() && hosts(500, true).is_ok());
        assert!(
            hosts(5000, true)
                .unwrap_err()
                .to_string()
                .contains("too long")
        );
    }
}
