//! Keeps a DNS server's traffic out of connection tracking, with an nftables table of our own.
//!
//! It speaks netlink itself, so that an image needs neither `nft` nor its libraries. The numbers are
//! from `<linux/netfilter/nf_tables.h>`.

use std::{
    io::{self, ErrorKind, Read as _},
    net::{IpAddr, SocketAddr},
};

use super::genetlink::{self, MESSAGE_HEADER, NESTED, attribute};

/// Of the family `inet`.
pub const TABLE: &str = "xdpdns";

#[derive(Clone, Copy)]
enum Change {
    NewTable = 0,
    DeleteTable = 2,
    NewChain = 3,
    NewRule = 6,
}

/// The end of a packet that a rule looks at.
#[derive(Clone, Copy)]
enum End {
    Source,
    Destination,
}

fn text(kind: u16, value: &str) -> Vec<u8> {
    attribute(kind, format!("{value}\0").as_bytes())
}

fn number(kind: u16, value: i32) -> Vec<u8> {
    attribute(kind, &value.to_be_bytes())
}

fn nest(kind: u16, inner: &[Vec<u8>]) -> Vec<u8> {
    attribute(kind | NESTED, &inner.concat())
}

fn expression(name: &str, settings: &[Vec<u8>]) -> Vec<u8> {
    const ELEMENT: u16 = 1;
    const NAME: u16 = 1;
    const DATA: u16 = 2;
    nest(ELEMENT, &[text(NAME, name), nest(DATA, settings)])
}

const REGISTER: i32 = 1;

fn register_equals(value: &[u8]) -> Vec<u8> {
    const EQUAL: i32 = 0;
    let value = nest(3, &[attribute(1, value)]);
    expression("cmp", &[number(1, REGISTER), number(2, EQUAL), value])
}

fn metadata_is(key: i32, value: i32) -> Vec<u8> {
    let load = expression("meta", &[number(1, REGISTER), number(2, key)]);
    [load, register_equals(&[value as u8])].concat()
}

fn field_is(header: i32, offset: i32, value: &[u8]) -> Vec<u8> {
    let settings = [
        (1, REGISTER),
        (2, header),
        (3, offset),
        (4, value.len() as i32),
    ];
    let load = expression(
        "payload",
        &settings.map(|(kind, value)| number(kind, value)),
    );
    [load, register_equals(value)].concat()
}

/// As in `ip daddr 169.254.20.10 udp dport 53 notrack`.
fn expressions(server: SocketAddr, end: End, protocol: i32) -> Vec<u8> {
    const FAMILY: i32 = 15;
    const PROTOCOL: i32 = 16;
    const NETWORK_HEADER: i32 = 1;
    const TRANSPORT_HEADER: i32 = 2;
    let address = octets(server.ip());
    let (family, source_offset) = match server.ip() {
        IpAddr::V4(_) => (libc::NFPROTO_IPV4, 12),
        IpAddr::V6(_) => (libc::NFPROTO_IPV6, 8),
    };
    let place = end as i32;
    [
        metadata_is(FAMILY, family),
        field_is(
            NETWORK_HEADER,
            source_offset + place * address.len() as i32,
            &address,
        ),
        metadata_is(PROTOCOL, protocol),
        field_is(TRANSPORT_HEADER, place * 2, &server.port().to_be_bytes()),
        expression("notrack", &[]),
    ]
    .concat()
}

/// Whether the table has a rule for each of `servers`.
pub(super) fn exempts_all(servers: &[SocketAddr]) -> io::Result<bool> {
    let request = [&[libc::NFPROTO_INET as u8, 0, 0, 0][..], &text(1, TABLE)].concat();
    let (kind, mut rules) = (
        libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETRULE,
        Vec::new(),
    );
    genetlink::dump(libc::NETLINK_NETFILTER, kind as u16, &request, |rule| {
        rules.push(rule.to_vec())
    })?;
    // The rules are all our own, so it is enough to find the values that one compares with.
    let compares =
        |rule: &[u8], value: &[u8]| memchr::memmem::find(rule, &attribute(1, value)).is_some();
    Ok(servers.iter().all(|server| {
        let (address, port) = (octets(server.ip()), server.port().to_be_bytes());
        rules
            .iter()
            .any(|rule| compares(rule, &address) && compares(rule, &port))
    }))
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

fn chain(name: &str, hook: i32, servers: &[SocketAddr]) -> Vec<Vec<u8>> {
    let hook = nest(4, &[number(1, hook), number(2, libc::NF_IP_PRI_RAW)]);
    let mut messages = vec![change(
        Change::NewChain,
        &[text(3, name), hook, text(7, "filter")],
    )];
    for &server in servers {
        for end in [End::Destination, End::Source] {
            for protocol in [libc::IPPROTO_UDP, libc::IPPROTO_TCP] {
                let rule = [
                    text(2, name),
                    nest(4, &[expressions(server, end, protocol)]),
                ];
                messages.push(change(Change::NewRule, &rule));
            }
        }
    }
    messages
}

fn message(kind: i32, flags: i32, family: i32, attributes: &[u8]) -> Vec<u8> {
    let [high, low] = (libc::NFNL_SUBSYS_NFTABLES as u16).to_be_bytes();
    genetlink::message(
        kind as u16,
        flags,
        &[&[family as u8, 0, high, low], attributes].concat(),
    )
}

fn change(change: Change, attributes: &[Vec<u8>]) -> Vec<u8> {
    let flags = match change {
        Change::DeleteTable => 0,
        _ => libc::NLM_F_CREATE | libc::NLM_F_APPEND,
    };
    let attributes = [text(1, TABLE), attributes.concat()].concat();
    let kind = libc::NFNL_SUBSYS_NFTABLES << 8 | change as i32;
    message(kind, flags, libc::NFPROTO_INET, &attributes)
}

/// Replaces the table in one transaction. Without `servers`, it is only removed.
pub fn exempt_from_conntrack(servers: &[SocketAddr]) -> io::Result<()> {
    let mut batch = vec![
        message(libc::NFNL_MSG_BATCH_BEGIN, 0, libc::AF_UNSPEC, &[]),
        // Deleting a table that is absent is an error.
        change(Change::NewTable, &[]),
        change(Change::DeleteTable, &[]),
    ];
    if !servers.is_empty() {
        batch.push(change(Change::NewTable, &[]));
        batch.extend(chain("prerouting", libc::NF_INET_PRE_ROUTING, servers));
        batch.extend(chain("output", libc::NF_INET_LOCAL_OUT, servers));
    }
    batch.push(message(libc::NFNL_MSG_BATCH_END, 0, libc::AF_UNSPEC, &[]));
    let mut socket = genetlink::open(libc::NETLINK_NETFILTER)?;
    socket.send(&batch.concat())?;
    // The kernel has finished when `send` returns, and replies only with errors.
    let mut reply = [0; MESSAGE_HEADER + 4];
    match socket.read(&mut reply) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(()),
        Err(error) => Err(error),
        Ok(_) => {
            let [.., a, b, c, d] = reply;
            Err(io::Error::from_raw_os_error(-i32::from_ne_bytes([
                a, b, c, d,
            ])))
        }
    }
}
