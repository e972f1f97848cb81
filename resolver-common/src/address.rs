//! An IP address of either family in two words.

use core::net::{IpAddr, Ipv6Addr};

use bytemuck::{Pod, Zeroable};

/// The bytes of an IPv6 address as they stand in a packet. IPv4 is mapped into `::ffff:0:0/96`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Address(pub [u64; 2]);

const V4_MAPPED: u64 = 0xffff_0000;

impl Address {
    #[inline(always)]
    pub const fn v4(octets: [u8; 4]) -> Self {
        Self([0, (u32::from_le_bytes(octets) as u64) << 32 | V4_MAPPED])
    }

    /// The IPv4 address of the last four bytes.
    #[inline(always)]
    #[must_use]
    pub const fn last_32_bits(self) -> Self {
        Self::v4(((self.0[1] >> 32) as u32).to_le_bytes())
    }

    #[inline(always)]
    pub const fn is_v4(self) -> bool {
        self.0[0] == 0 && self.0[1] as u32 as u64 == V4_MAPPED
    }

    /// The address as a left-aligned number, for prefix matching: the high word, then the low word.
    #[inline(always)]
    pub const fn bits(self) -> (u64, u64) {
        if self.is_v4() {
            (self.0[1].swap_bytes() << 32, 0)
        } else {
            (self.0[0].swap_bytes(), self.0[1].swap_bytes())
        }
    }

    #[inline(always)]
    pub const fn is_loopback(self) -> bool {
        if self.is_v4() {
            (self.0[1] >> 32) as u8 == 127
        } else {
            self.0[0] == 0 && self.0[1] == 1 << 56
        }
    }

    /// False for unspecified, multicast and broadcast addresses, which no reply may go to.
    #[inline(always)]
    pub const fn is_unicast(self) -> bool {
        if self.is_v4() {
            matches!((self.0[1] >> 32) as u8, 1..224)
        } else {
            self.0[0] as u8 != 0xff && self.0[0] | self.0[1] != 0
        }
    }

    /// The same test as `==`, without the `memcmp` that BPF would run a byte at a time.
    #[inline(always)]
    pub const fn is(self, other: Self) -> bool {
        (self.0[0] ^ other.0[0]) | (self.0[1] ^ other.0[1]) == 0
    }
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(v4) => Self::v4(v4.octets()),
            IpAddr::V6(v6) => bytemuck::cast(v6.octets()),
        }
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        Ipv6Addr::from(bytemuck::cast::<_, [u8; 16]>(address)).to_canonical()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_classed_as_the_standard_library_does() {
        let samples = [
            "0.0.0.0",
            "10.1.2.3",
            "127.9.9.9",
            "224.0.0.1",
            "::",
            "::1",
            "::2",
            "ff02::1",
            "fd00::1",
        ];
        for text in samples {
            let ip: IpAddr = text.parse().unwrap();
            let address = Address::from(ip);
            assert_eq!(IpAddr::from(address), ip);
            assert_eq!(address.is_v4(), ip.is_ipv4(), "{ip}");
            assert_eq!(address.is_loopback(), ip.is_loopback(), "{ip}");
            assert_eq!(
                address.is_unicast(),
                !ip.is_multicast() && !ip.is_unspecified(),
                "{ip}"
            );
        }
    }
}
