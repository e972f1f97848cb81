//! The record types and their fields, and the mnemonics that stand for numbers in them.

use std::fmt;

use super::{Token, reader::decimal};
use crate::wire::{type_from_label, type_label};

/// One field of a record's data: how it is written, and what it is on the wire.
#[derive(Debug, Clone, Copy)]
pub(super) enum Field {
    U8,
    U16,
    U32,
    /// Seconds, with or without units.
    Period,
    /// Seconds since 1970, or `YYYYMMDDHHmmSS`.
    Time,
    /// A byte, or its mnemonic.
    Code(Mnemonics),
    CertificateType,
    KeyFlags,
    Type,
    Name,
    Ipv4,
    Ipv6,
    /// This many bytes in hex, with dashes between them (RFC 7043).
    Eui(usize),
    /// Four groups of hex digits (RFC 6742).
    Locator,
    /// Up to 255 bytes behind their length.
    Text,
    /// Letters and digits behind their length (RFC 8659).
    Tag,
    /// Hex behind its length, or `-` for none (RFC 5155).
    Salt,
    /// Base32 behind its length (RFC 5155).
    HashedName,
    /// The field, or nothing at the end of the data.
    Optional(&'static Field),

    // Each of the following takes the rest of the data.
    Texts,
    /// One string of any length, without a length byte.
    LongText,
    Hex,
    Base64,
    /// Base64, or `-` for none.
    Base64OrDash,
    /// A bitmap of types (RFC 4034 §4.1.2).
    Types,
    /// The older bitmap of types (RFC 2535 §5.2).
    LowTypes,
    /// A bitmap of ports.
    Ports,
    ServiceParameters,
    Location,
    Prefixes,
    IpsecGateway,
    AmtRelay,
    HostIdentity,
    Nsap,
    AtmAddress,
    PartialAddress,
}

pub(super) type Mnemonics = &'static [(&'static str, u16)];

#[rustfmt::skip]
const ALGORITHM: Field = Field::Code(&[
    ("RSAMD5", 1), ("DH", 2), ("DSA", 3), ("RSASHA1", 5), ("NSEC3DSA", 6), ("DSA-NSEC3-SHA1", 6),
    ("NSEC3RSASHA1", 7), ("RSASHA1-NSEC3-SHA1", 7), ("RSASHA256", 8), ("RSASHA512", 10), ("ECCGOST", 12),
    ("ECDSAP256SHA256", 13), ("ECDSA256", 13), ("ECDSAP384SHA384", 14), ("ECDSA384", 14),
    ("ED25519", 15), ("ED448", 16), ("INDIRECT", 252), ("PRIVATEDNS", 253), ("PRIVATEOID", 254),
]);
#[rustfmt::skip]
const DIGEST_TYPE: Field = Field::Code(&[
    ("SHA-1", 1), ("SHA1", 1), ("SHA-256", 2), ("SHA256", 2), ("GOST", 3), ("SHA-384", 4), ("SHA384", 4),
]);
#[rustfmt::skip]
const KEY_PROTOCOL: Field = Field::Code(&[
    ("NONE", 0), ("TLS", 1), ("EMAIL", 2), ("DNSSEC", 3), ("IPSEC", 4), ("ALL", 255),
]);
#[rustfmt::skip]
pub(super) const CERTIFICATE_TYPES: Mnemonics = &[
    ("PKIX", 1), ("SPKI", 2), ("PGP", 3), ("IPKIX", 4), ("ISPKI", 5), ("IPGP", 6), ("ACPKIX", 7),
    ("IACPKIX", 8), ("URI", 253), ("OID", 254),
];
pub(super) const KEY_FLAGS: Mnemonics = &[("ZONE", 256), ("REVOKE", 128), ("KSK", 1)];
/// BIND asks the host for these names. Here they do not depend on it.
#[rustfmt::skip]
pub(super) const SERVICES: Mnemonics = &[
    ("ftp", 21), ("ssh", 22), ("telnet", 23), ("smtp", 25), ("domain", 53), ("http", 80), ("ntp", 123),
    ("https", 443),
];

/// Each type's code, mnemonic and fields. One without fields is written only in the generic form.
const TYPES: &[(u16, &str, &[Field])] = {
    use Field::*;
    const DIGEST: &[Field] = &[U16, ALGORITHM, DIGEST_TYPE, Hex];
    const KEY: &[Field] = &[KeyFlags, KEY_PROTOCOL, ALGORITHM, Base64];
    const SIGNATURE: &[Field] = &[Type, ALGORITHM, U8, U32, Time, Time, U16, Name, Base64];
    &[
        // By code, but for the type of most lines of an RPZ zone.
        (5, "CNAME", &[Name]),
        (1, "A", &[Ipv4]),
        (2, "NS", &[Name]),
        (3, "MD", &[Name]),
        (4, "MF", &[Name]),
        (6, "SOA", &[Name, Name, U32, Period, Period, Period, Period]),
        (7, "MB", &[Name]),
        (8, "MG", &[Name]),
        (9, "MR", &[Name]),
        (10, "NULL", &[]),
        (11, "WKS", &[Ipv4, Code(&[("TCP", 6), ("UDP", 17)]), Ports]),
        (12, "PTR", &[Name]),
        (13, "HINFO", &[Text, Text]),
        (14, "MINFO", &[Name, Name]),
        (15, "MX", &[U16, Name]),
        (16, "TXT", &[Texts]),
        (17, "RP", &[Name, Name]),
        (18, "AFSDB", &[U16, Name]),
        (19, "X25", &[Text]),
        (20, "ISDN", &[Text, Optional(&Text)]),
        (21, "RT", &[U16, Name]),
        (22, "NSAP", &[Nsap]),
        (23, "NSAP-PTR", &[Name]),
        (24, "SIG", SIGNATURE),
        (
            25,
            "KEY",
            &[KeyFlags, KEY_PROTOCOL, ALGORITHM, Optional(&Base64)],
        ),
        (26, "PX", &[U16, Name, Name]),
        (27, "GPOS", &[Text, Text, Text]),
        (28, "AAAA", &[Ipv6]),
        (29, "LOC", &[Location]),
        (30, "NXT", &[Name, LowTypes]),
        (31, "EID", &[Hex]),
        (32, "NIMLOC", &[Hex]),
        (33, "SRV", &[U16, U16, U16, Name]),
        (34, "ATMA", &[AtmAddress]),
        (35, "NAPTR", &[U16, U16, Text, Text, Text, Name]),
        (36, "KX", &[U16, Name]),
        (37, "CERT", &[CertificateType, U16, ALGORITHM, Base64]),
        (38, "A6", &[PartialAddress]),
        (39, "DNAME", &[Name]),
        (40, "SINK", &[U8, U8, U8, Optional(&Base64)]),
        (42, "APL", &[Prefixes]),
        (43, "DS", DIGEST),
        (44, "SSHFP", &[U8, U8, Optional(&Hex)]),
        (45, "IPSECKEY", &[U8, IpsecGateway]),
        (46, "RRSIG", SIGNATURE),
        (47, "NSEC", &[Name, Types]),
        (48, "DNSKEY", KEY),
        (49, "DHCID", &[Base64]),
        (
            50,
            "NSEC3",
            &[U8, U8, U16, Salt, HashedName, Optional(&Types)],
        ),
        (51, "NSEC3PARAM", &[U8, U8, U16, Salt]),
        (52, "TLSA", &[U8, U8, U8, Hex]),
        (53, "SMIMEA", &[U8, U8, U8, Hex]),
        (55, "HIP", &[HostIdentity]),
        (56, "NINFO", &[Texts]),
        (57, "RKEY", KEY),
        (58, "TALINK", &[Name, Name]),
        (59, "CDS", DIGEST),
        (60, "CDNSKEY", KEY),
        (61, "OPENPGPKEY", &[Base64]),
        (62, "CSYNC", &[U32, U16, Optional(&Types)]),
        (63, "ZONEMD", &[U32, U8, U8, Hex]),
        (64, "SVCB", &[U16, Name, ServiceParameters]),
        (65, "HTTPS", &[U16, Name, ServiceParameters]),
        (66, "DSYNC", &[Type, Code(&[("NOTIFY", 1)]), U16, Name]),
        (67, "HHIT", &[Base64]),
        (68, "BRID", &[Base64]),
        (99, "SPF", &[Texts]),
        (100, "UINFO", &[]),
        (101, "UID", &[]),
        (102, "GID", &[]),
        (103, "UNSPEC", &[]),
        (104, "NID", &[U16, Locator]),
        (105, "L32", &[U16, Ipv4]),
        (106, "L64", &[U16, Locator]),
        (107, "LP", &[U16, Name]),
        (108, "EUI48", &[Eui(6)]),
        (109, "EUI64", &[Eui(8)]),
        (249, "TKEY", &[]),
        (253, "MAILB", &[]),
        (254, "MAILA", &[]),
        (256, "URI", &[U16, U16, LongText]),
        (257, "CAA", &[U8, Tag, LongText]),
        (258, "AVC", &[Texts]),
        (259, "DOA", &[U32, U32, U8, Text, Base64OrDash]),
        (260, "AMTRELAY", &[U8, AmtRelay]),
        (261, "RESINFO", &[Texts]),
        (262, "WALLET", &[Texts]),
        (32768, "TA", DIGEST),
        (32769, "DLV", DIGEST),
    ]
};

/// None for a type that has only the generic form.
pub(super) fn fields_of(code: u16) -> &'static [Field] {
    let known = TYPES.iter().find(|known| known.0 == code);
    known.map_or(&[], |known| known.2)
}

/// The type with this mnemonic, or written as `TYPE` and a number.
pub(super) fn code_of(token: Token<'_>) -> Option<u16> {
    let known = TYPES.iter().find(|known| token.is(known.1));
    // The copy of a transferred zone has the labels of `type_label`.
    let other = || type_from_label(&str::from_utf8(token.text).ok()?.to_ascii_uppercase());
    (known.map(|known| known.0)).or_else(|| Some(other().filter(|_| !token.is_quoted)?.into()))
}

pub(super) fn is_class(token: Token<'_>) -> bool {
    let is_numbered = token.text.split_at_checked(5).is_some_and(|(word, code)| {
        word.eq_ignore_ascii_case(b"CLASS") && decimal::<u16>(code).is_some()
    });
    is_numbered
        || ["CH", "CHAOS", "HS", "HESIOD"]
            .iter()
            .any(|class| token.is(class))
}

pub(super) struct Mnemonic(pub u16);

impl fmt::Display for Mnemonic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match TYPES.iter().find(|known| known.0 == self.0) {
            Some(known) => f.write_str(known.1),
            None => f.write_str(&type_label(self.0)),
        }
    }
}
