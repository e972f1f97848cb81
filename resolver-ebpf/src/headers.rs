//! Lengths and field offsets of the headers below DNS.

pub mod ethernet {
    pub const LEN: usize = 14;
    pub const DESTINATION: usize = 0;
    pub const SOURCE: usize = 6;
    pub const TYPE: usize = 12;
    pub const TAG_LEN: usize = 4;
    pub const IPV4: u16 = 0x0800;
    pub const IPV6: u16 = 0x86dd;
    pub const VLAN: u16 = 0x8100;
}

pub mod ipv4 {
    pub const LEN: usize = 20;
    /// Version 4, and a header without options.
    pub const PLAIN: u8 = 0x45;
    pub const TOTAL_LEN: usize = 2;
    pub const FRAGMENT: usize = 6;
    pub const TTL: usize = 8;
    pub const PROTOCOL: usize = 9;
    pub const CHECKSUM: usize = 10;
    pub const SOURCE: usize = 12;
    pub const DESTINATION: usize = 16;
    pub const DONT_FRAGMENT: u16 = 0x4000;
    pub const FRAGMENT_OFFSET: u16 = 0x1fff;
}

pub mod ipv6 {
    pub const LEN: usize = 40;
    pub const VERSION: u8 = 6;
    pub const PAYLOAD_LEN: usize = 4;
    pub const NEXT_HEADER: usize = 6;
    pub const HOP_LIMIT: usize = 7;
    pub const SOURCE: usize = 8;
    pub const DESTINATION: usize = 24;
    pub const HOP_BY_HOP: u8 = 0;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const FRAGMENT_OFFSET: u16 = 0xfff8;
}

pub mod udp {
    pub const LEN: usize = 8;
    pub const PROTOCOL: u8 = 17;
    pub const SOURCE: usize = 0;
    pub const DESTINATION: usize = 2;
    pub const LENGTH: usize = 4;
    pub const CHECKSUM: usize = 6;
}
