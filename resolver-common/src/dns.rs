//! The parts of a DNS message that the XDP program and the daemon both write, and must write identically.

use bytemuck::{Pod, Zeroable};

pub const DNS_PORT: u16 = 53;
pub const HEADER_LEN: usize = 12;
/// RFC 1035 §2.3.4, with the root label.
pub const MAX_NAME_LEN: usize = 255;
pub const MAX_LABEL_LEN: u8 = 63;
/// The type and class after a question's name.
pub const QUESTION_TAIL_LEN: usize = 4;
/// What every client accepts over UDP (RFC 1035 §2.3.4).
pub const MIN_UDP_LIMIT: u16 = 512;
/// The largest UDP message sent or asked for: it fits IPv6's smallest MTU unfragmented.
pub const MAX_UDP_LIMIT: u16 = 1232;
pub const CLASS_IN: u16 = 1;
pub const CLASS_CH: u16 = 3;
pub const CLASS_ANY: u16 = 255;
/// RFC 5001.
pub const OPTION_NSID: u16 = 3;
pub const TYPE_OPT: u16 = 41;
const TYPE_DS: u16 = 43;
/// An OPT record without options.
pub const OPT_LEN: usize = 11;
/// An Extended DNS Error option without text.
pub const EXTENDED_ERROR_LEN: usize = 6;
pub const OPTION_EXTENDED_ERROR: u16 = 15;

/// The second 16 bits of the header, in host order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Flags(pub u16);

impl Flags {
    pub const RESPONSE: Self = Self(0x8000);
    pub const OPCODE: Self = Self(0x7800);
    pub const AUTHORITATIVE: Self = Self(0x0400);
    pub const TRUNCATED: Self = Self(0x0200);
    pub const RECURSION_DESIRED: Self = Self(0x0100);
    pub const RECURSION_AVAILABLE: Self = Self(0x0080);
    pub const AUTHENTIC_DATA: Self = Self(0x0020);
    pub const CHECKING_DISABLED: Self = Self(0x0010);
    const RCODE: Self = Self(0x000f);

    #[inline(always)]
    pub const fn has(self, any_of: Self) -> bool {
        self.0 & any_of.0 != 0
    }

    #[inline(always)]
    #[must_use]
    pub const fn with(self, more: Self) -> Self {
        Self(self.0 | more.0)
    }

    #[inline(always)]
    pub const fn rcode(self) -> Rcode {
        Rcode((self.0 & Self::RCODE.0) as u8)
    }

    /// Only what a cache keeps of a reply's flags: the response code and AD.
    #[must_use]
    pub const fn kept(self) -> Self {
        Self(self.0 & (Self::RCODE.0 | Self::AUTHENTIC_DATA.0))
    }

    /// The flags of the reply to a query with these flags. AD reaches only a client that set AD
    /// or DO (RFC 6840 §5.8).
    #[inline(always)]
    #[must_use]
    pub const fn reply(self, dnssec_ok: bool, answer: Self) -> Self {
        let echoed = self.0 & (Self::RECURSION_DESIRED.0 | Self::CHECKING_DISABLED.0);
        let wants_ad =
            (self.0 | ((dnssec_ok as u16) * Self::AUTHENTIC_DATA.0)) & Self::AUTHENTIC_DATA.0;
        let passed = answer.0 & (Self::RCODE.0 | Self::TRUNCATED.0 | wants_ad);
        Self(Self::RESPONSE.0 | Self::RECURSION_AVAILABLE.0 | echoed | passed)
    }
}

/// The four bits of a response code that the header holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rcode(pub u8);

impl Rcode {
    pub const NO_ERROR: Self = Self(0);
    pub const FORM_ERR: Self = Self(1);
    pub const SERV_FAIL: Self = Self(2);
    pub const NX_DOMAIN: Self = Self(3);
    pub const NOT_IMP: Self = Self(4);
    pub const REFUSED: Self = Self(5);
    pub const YX_DOMAIN: Self = Self(6);

    #[inline(always)]
    pub const fn flags(self) -> Flags {
        Flags(self.0 as u16 & Flags::RCODE.0)
    }
}

/// An Extended DNS Error code (RFC 8914 §4), or none.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct ExtendedError(pub u16);

impl ExtendedError {
    /// The last code of the range for private use stands for no error.
    pub const NONE: Self = Self(u16::MAX);
    pub const OTHER: Self = Self(0);
    pub const STALE_ANSWER: Self = Self(3);
    pub const CACHED_ERROR: Self = Self(13);
    pub const FORGED_ANSWER: Self = Self(4);
    pub const BLOCKED: Self = Self(15);
    pub const PROHIBITED: Self = Self(18);
    pub const NOT_SUPPORTED: Self = Self(21);
    pub const NO_REACHABLE_AUTHORITY: Self = Self(22);
    pub const NETWORK_ERROR: Self = Self(23);

    /// Whether the code reports a DNSSEC validation failure.
    pub const fn is_about_dnssec(self) -> bool {
        matches!(self.0, 1 | 2 | 5..=12 | 25 | 27)
    }

    #[inline(always)]
    pub const fn option_len(self) -> usize {
        if self.0 == Self::NONE.0 {
            0
        } else {
            EXTENDED_ERROR_LEN
        }
    }
}

/// Whether the made-up SOA of a negative answer belongs to the denied name's parent, and not to the name itself.
///
/// The owner is as deep as it can be, since a resolver that forwards one zone to us takes an SOA above that zone
/// for a lame reply. But a name that does not exist owns nothing, and dnsmasq would turn its NXDOMAIN into NODATA.
/// And a DS record is the parent's (RFC 4035 §3.1.4.1). A top-level name keeps the SOA in either case.
#[inline(always)]
pub const fn is_parents_soa(rcode: Rcode, record_type: u16, labels: usize) -> bool {
    labels > 1 && (rcode.0 == Rcode::NX_DOMAIN.0 || record_type == TYPE_DS)
}

/// The most that a client which advertised `size` is sent over UDP (RFC 6891 §6.2.5).
#[inline(always)]
pub const fn udp_limit(size: u16) -> u16 {
    if size < MIN_UDP_LIMIT {
        MIN_UDP_LIMIT
    } else if size > MAX_UDP_LIMIT {
        MAX_UDP_LIMIT
    } else {
        size
    }
}

/// A reply's OPT record as words in memory order. Only the first `OPT_LEN + error.option_len()` bytes
/// are used.
#[inline(always)]
pub const fn reply_opt(dnssec_ok: bool, error: ExtendedError) -> [u64; 3] {
    let size = MAX_UDP_LIMIT.to_be_bytes();
    let code = error.0.to_be_bytes();
    let flags = (dnssec_ok as u8) << 7;
    let options = error.option_len() as u8;
    [
        u64::from_le_bytes([0, 0, TYPE_OPT as u8, size[0], size[1], 0, 0, flags]),
        u64::from_le_bytes([0, 0, options, 0, OPTION_EXTENDED_ERROR as u8, 0, 2, code[0]]),
        code[1] as u64,
    ]
}
