//! The zones that no upstream should be asked about.

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    sync::LazyLock,
};

use super::{OwnedName, address_record};
use crate::{config::PrivateReverse, wire::RecordData};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reserved {
    /// Each name has the loopback addresses.
    Loopback,
    /// No name exists.
    Absent,
    /// Each name exists, and has no records.
    Empty,
    PrivateReverse,
}

pub(super) static LOOPBACK: LazyLock<[RecordData; 2]> = LazyLock::new(|| {
    [
        address_record(Ipv4Addr::LOCALHOST.into()),
        address_record(Ipv6Addr::LOCALHOST.into()),
    ]
});

const SPECIAL_USE: [(&str, Reserved); 4] = [
    // RFC 6761 §6.3 and §6.4.
    ("localhost", Reserved::Loopback),
    ("invalid", Reserved::Absent),
    // RFC 7686 §2.
    ("onion", Reserved::Absent),
    // RFC 9462 §6.4. The upstream's answer would make clients switch to it.
    ("resolver.arpa", Reserved::Empty),
];

/// RFC 6303 §4, and RFC 7793 for the shared address space.
fn private_reverse_zones() -> impl Iterator<Item = String> {
    let v4 = [
        "10",
        "168.192",
        "0",
        "127",
        "254.169",
        "2.0.192",
        "100.51.198",
        "113.0.203",
        "255.255.255.255",
    ];
    let v4 = (v4.map(String::from).into_iter())
        .chain((16..32).map(|second| format!("{second}.172")))
        .chain((64..128).map(|second| format!("{second}.100")));
    let v6 = ["d.f", "8.e.f", "9.e.f", "a.e.f", "b.e.f", "8.b.d.0.1.0.0.2"].map(String::from);
    let v6 = v6
        .into_iter()
        .chain([0, 1].map(|last| format!("{last}{}", ".0".repeat(31))));
    v4.map(|zone| zone + ".in-addr.arpa")
        .chain(v6.map(|zone| zone + ".ip6.arpa"))
}

pub(super) fn zones(
    private_reverse: PrivateReverse,
) -> impl Iterator<Item = (OwnedName, Reserved)> {
    let private =
        private_reverse_zones().filter(move |_| private_reverse == PrivateReverse::NxDomain);
    let all = (SPECIAL_USE
        .into_iter()
        .map(|(zone, kind)| (zone.to_owned(), kind)))
    .chain(private.map(|zone| (zone, Reserved::PrivateReverse)));
    all.map(|(zone, kind)| {
        let labels = zone
            .split('.')
            .flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes()));
        (labels.chain([0]).collect(), kind)
    })
}
