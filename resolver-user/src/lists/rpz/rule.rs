//! The rule that one record of a zone stands for.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hickory_proto::rr::RecordType;
use ipnet::IpNet;
use resolver_common::{filter::Action, rules::PrefixOf};

use super::{
    Skip,
    names::{ANSWER_IP, CLIENT_IP, SERVER_IP, SERVER_NAME, suffixes},
    skip,
};
use crate::{
    policy::filter::{Effect, Reach},
    wire::{Name, Origin, RecordText},
};

pub(super) enum Trigger<'a> {
    /// Its labels, without the root's.
    Name(&'a [u8], Reach),
    Prefix(PrefixOf, IpNet),
}

impl<'a> Trigger<'a> {
    pub fn of(labels: &'a [u8]) -> Result<Self, Skip> {
        let last = suffixes(labels).last().unwrap_or_default();
        let of = match last {
            SERVER_NAME | SERVER_IP => return Err(Skip::NameServerTrigger),
            ANSWER_IP => PrefixOf::Answer,
            CLIENT_IP => PrefixOf::Client,
            _ => {
                let (name, reach) = match labels.strip_prefix(b"\x01*") {
                    Some(parent) => (parent, Reach::Below),
                    None => (labels, Reach::Name),
                };
                // Reverse names may have a slash (RFC 2317).
                return match is_pattern(name) && last != b"\x04arpa" {
                    true => Err(skip("a pattern or URL, and not a whole name")),
                    false => Ok(Self::Name(name, reach)),
                };
            }
        };
        let prefix = prefix(&labels[..labels.len() - last.len()]).ok_or(Skip::Prefix)?;
        Ok(Self::Prefix(of, prefix))
    }
}

/// Such a name is valid, but no client asks for it, and its writer meant something else.
fn is_pattern(name: &[u8]) -> bool {
    let is_special = |byte: &u8| matches!(byte, b'*' | b'/' | b'?' | b'|' | b'^');
    // The first search is quick, but also finds the length of a long label.
    name.iter().any(is_special) && Name(name).labels().flatten().any(is_special)
}

/// From the prefix length and the address's parts in reverse, in which `zz` stands for `::`.
fn prefix(labels: &[u8]) -> Option<IpNet> {
    let texts = Name(labels)
        .labels()
        .map(|label| str::from_utf8(label).ok());
    let mut parts = texts.collect::<Option<Vec<_>>>()?;
    parts.reverse();
    let len = parts.pop()?;
    let v6 = || match parts.iter().position(|&part| part == "zz") {
        Some(gap) => format!("{}::{}", parts[..gap].join(":"), parts[gap + 1..].join(":")),
        None => parts.join(":"),
    };
    let address = (parts.join(".").parse::<Ipv4Addr>().map(IpAddr::from))
        .or_else(|_| v6().parse::<Ipv6Addr>().map(IpAddr::from));
    let prefix = IpNet::new(address.ok()?, len.parse().ok()?).ok()?;
    let is_mapped = prefix.addr() != prefix.addr().to_canonical();
    (prefix.prefix_len() > 0 && prefix == prefix.trunc() && !is_mapped).then_some(prefix)
}

pub(super) fn effect(
    record: &RecordText<'_>,
    trigger: &[u8],
    origin: Origin<'_>,
    ttl: u32,
) -> Result<Effect, Skip> {
    match record.record_type {
        RecordType::CNAME => {}
        RecordType::SOA => return Err(skip("an SOA belongs at the top of the zone")),
        RecordType::NS => return Err(skip("a rule cannot delegate; use a [[zone]]")),
        RecordType::DNAME => {
            return Err(skip(
                "a rule cannot be a DNAME; write a wildcard with a CNAME",
            ));
        }
        _ => {
            return Ok(Effect::Data(
                record.parse_data(origin, ttl).map_err(skip)?.into(),
            ));
        }
    }
    let mut words = record.data.clone();
    if let (Some(target), None) = (words.next(), words.next()) {
        // Most lines of most zones.
        if target.is(".") {
            return Ok(Effect::Act(Action::NxDomain));
        }
        // BIND would make an alias to a name within the zone, which no writer means.
        let actions = ["*", "rpz-passthru", "rpz-drop", "rpz-tcp-only"];
        if actions.iter().any(|action| target.is(action)) {
            return Err(skip("the action lacks its final dot"));
        }
    }
    let alias = record.parse_data(origin, ttl).map_err(skip)?;
    Ok(Effect::Act(match &alias.data[..alias.data.len() - 1] {
        b"" => Action::NxDomain,
        b"\x01*" => Action::NoData,
        b"\x0crpz-passthru" => Action::Passthru,
        b"\x08rpz-drop" => Action::Drop,
        b"\x0crpz-tcp-only" => Action::TcpOnly,
        // An alias to itself is the older spelling.
        target if target == trigger => Action::Passthru,
        [len, label @ ..] if label.len() == usize::from(*len) && label.starts_with(b"rpz-") => {
            return Err(skip("the action is unknown"));
        }
        _ => return Ok(Effect::Data(alias.into())),
    }))
}
