//! Response policy zones, as zone files (draft-vixie-dnsop-dns-rpz).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use resolver_common::{filter::Action, rules::PrefixOf};

use super::{
    Skip,
    syntax::{is_comment, read_name, words},
};
use crate::{
    config::{ListAction, ListConfig},
    policy::filter::{Effect, Labels, Reach, RuleSet},
    wire::{DomainName, Name, RecordLine, parse_ttl, without_comment},
};

/// For local data in a zone that gives no TTL at all.
const DEFAULT_TTL: u32 = 300;
const LONGEST_RECORD: usize = 256 << 10;
/// The zone's own records, which are no rules.
const IGNORED_TYPES: [&str; 8] = [
    "NS",
    "DNSKEY",
    "RRSIG",
    "NSEC",
    "NSEC3",
    "NSEC3PARAM",
    "ZONEMD",
    "TYPE65534",
];

pub(super) fn starts_a_zone(line: &[u8]) -> bool {
    let is_type =
        |word: &[u8]| word.eq_ignore_ascii_case(b"SOA") || word.eq_ignore_ascii_case(b"CNAME");
    line.starts_with(b"$")
        || words(line)
            .take_while(|word| !is_comment(word))
            .take(4)
            .any(is_type)
}

/// Names here are text, without their final dot.
pub(super) struct ZoneReader {
    is_allowlist: bool,
    origin: Vec<u8>,
    /// The SOA's owner. Until there is one, the first `$ORIGIN`.
    apex: Option<Vec<u8>>,
    has_soa: bool,
    /// That of the last record.
    owner: Vec<u8>,
    default_ttl: Option<u32>,
    last_ttl: u32,
    /// The start of a record whose parentheses are open, and how many are.
    unfinished: (Vec<u8>, isize),
    labels: Labels,
}

/// `name` without `parent`, if it is that or below it.
fn relative<'a>(name: &'a [u8], parent: &[u8]) -> Option<&'a [u8]> {
    let (own, rest) = name.split_at_checked(name.len().checked_sub(parent.len())?)?;
    match own {
        _ if parent.is_empty() => Some(name),
        _ if !rest.eq_ignore_ascii_case(parent) => None,
        [] => Some(own),
        _ => own.strip_suffix(b"."),
    }
}

/// Sets `whole` to the name that `name` stands for under `origin`.
fn complete(whole: &mut Vec<u8>, name: &[u8], origin: &[u8]) {
    whole.clear();
    match name {
        b"@" => whole.extend(origin),
        [absolute @ .., b'.'] => whole.extend(absolute),
        _ if origin.is_empty() => whole.extend(name),
        _ => [name, b".", origin]
            .into_iter()
            .for_each(|part| whole.extend(part)),
    }
}

/// From the prefix length and the address's parts in reverse, in which `zz` stands for `::`.
fn prefix(labels: &[u8]) -> Option<IpNet> {
    let text = str::from_utf8(labels).ok()?.to_ascii_lowercase();
    let (len, parts) = text.split_once('.')?;
    let parts = Vec::from_iter(parts.rsplit('.'));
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

impl ZoneReader {
    pub fn new(list: &ListConfig) -> Self {
        Self {
            is_allowlist: list.action == ListAction::Allow,
            origin: Vec::new(),
            apex: None,
            has_soa: false,
            owner: Vec::new(),
            default_ttl: None,
            last_ttl: DEFAULT_TTL,
            unfinished: Default::default(),
            labels: Labels::default(),
        }
    }

    pub fn has_soa(&self) -> bool {
        self.has_soa
    }

    pub fn is_within_record(&self) -> bool {
        self.unfinished.1 > 0
    }

    pub fn read(&mut self, line: &[u8], rules: &mut RuleSet) -> Result<(), Skip> {
        let (line, opened) = without_comment(line);
        if !self.is_within_record() && (opened == 0 || line.starts_with(b"#")) {
            return self.read_entry(line, rules);
        }
        let (text, open) = &mut self.unfinished;
        if text.len() < LONGEST_RECORD {
            text.extend(line.iter().chain(b" "));
        }
        *open += opened;
        if *open > 0 {
            return Ok(());
        }
        match std::mem::take(&mut self.unfinished) {
            (text, _) if text.len() >= LONGEST_RECORD => Err(Skip::Length),
            (text, 0) => self.read_entry(&text, rules),
            _ => Err(Skip::Syntax),
        }
    }

    fn read_entry(&mut self, entry: &[u8], rules: &mut RuleSet) -> Result<(), Skip> {
        match entry.trim_ascii() {
            [] | [b'#', ..] => return Ok(()),
            directive @ [b'$', ..] => return self.read_directive(directive),
            _ => {}
        }
        // Set the owner even if the record is bad, since an indented record after it inherits it.
        if let Some(owner) = words(entry)
            .next()
            .filter(|_| !entry[0].is_ascii_whitespace())
        {
            complete(&mut self.owner, owner, &self.origin);
        }
        let record = RecordLine::split(entry).ok_or(Skip::Syntax)?;
        self.last_ttl = record.ttl.unwrap_or(self.last_ttl);
        if record.has_type("SOA") && !std::mem::replace(&mut self.has_soa, true) {
            self.apex = Some(self.owner.clone());
        }
        let trigger = relative(&self.owner, self.apex.as_deref().unwrap_or_default())
            .ok_or(Skip::OutOfZone)?;
        if trigger.is_empty()
            || !record.has_type("CNAME")
                && IGNORED_TYPES.iter().any(|ignored| record.has_type(ignored))
        {
            return Ok(());
        }
        let effect = effect(&record, trigger, self.default_ttl.unwrap_or(self.last_ttl))?;
        let last = trigger
            .rsplit(|&byte| byte == b'.')
            .next()
            .unwrap_or(trigger);
        let is = |label: &str| last.eq_ignore_ascii_case(label.as_bytes());
        if is("rpz-nsdname") || is("rpz-nsip") {
            return Err(Skip::NameServerTrigger);
        }
        if is("rpz-ip") || is("rpz-client-ip") {
            let of = if is("rpz-ip") {
                PrefixOf::Answer
            } else {
                PrefixOf::Client
            };
            let prefix = relative(trigger, last)
                .and_then(prefix)
                .ok_or(Skip::Prefix)?;
            rules.add_prefix(
                of,
                prefix,
                if self.is_allowlist {
                    Effect::Act(Action::Passthru)
                } else {
                    effect
                },
            );
            return Ok(());
        }
        let (name, reach) = match trigger {
            [b'*'] => (None, Reach::Below),
            [b'*', b'.', parent @ ..] => (Some(parent), Reach::Below),
            name => (Some(name), Reach::Name),
        };
        match name {
            None => self.labels = Labels::default(),
            Some(name) => read_name(&mut self.labels, name).or_else(|why| {
                // A zone may have any byte in a name.
                let name = str::from_utf8(name)
                    .ok()
                    .and_then(|name| name.parse::<DomainName>().ok());
                let name = name.filter(|_| why != Skip::Pattern).ok_or(why)?;
                self.labels = Labels::of(Name(&name.to_wire()));
                Ok(())
            })?,
        }
        match self.is_allowlist {
            true => rules.add_name(&self.labels, reach, Action::Allow),
            false => rules.add_zone_name(&self.labels, reach, effect),
        }
        Ok(())
    }

    fn read_directive(&mut self, directive: &[u8]) -> Result<(), Skip> {
        match Vec::from_iter(words(directive))[..] {
            [word, ttl] if word.eq_ignore_ascii_case(b"$TTL") => {
                self.default_ttl = Some(parse_ttl(ttl).ok_or(Skip::Syntax)?)
            }
            [word, name] if word.eq_ignore_ascii_case(b"$ORIGIN") => {
                let old = std::mem::take(&mut self.origin);
                complete(&mut self.origin, name, &old);
                self.apex.get_or_insert_with(|| self.origin.clone());
            }
            _ => {
                return Err(Skip::Record(
                    "of the directives, only $TTL and $ORIGIN are supported".into(),
                ));
            }
        }
        Ok(())
    }
}

fn effect(record: &RecordLine<'_>, trigger: &[u8], ttl: u32) -> Result<Effect, Skip> {
    let data = || {
        record
            .parse_data(ttl)
            .map(|data| Effect::Data(data.into()))
            .map_err(Skip::Record)
    };
    if record.has_type("SOA") || record.has_type("DNAME") {
        return Err(Skip::Record("a rule cannot have this record type".into()));
    }
    if !record.has_type("CNAME") {
        return data();
    }
    let is = |target: &[u8]| {
        record
            .data
            .strip_suffix(b".")
            .is_some_and(|own| own.eq_ignore_ascii_case(target))
    };
    Ok(Effect::Act(match () {
        () if is(b"") => Action::NxDomain,
        () if is(b"*") => Action::NoData,
        // An alias to itself is the older spelling.
        () if is(b"rpz-passthru") || is(trigger) => Action::Passthru,
        () if is(b"rpz-drop") => Action::Drop,
        () if is(b"rpz-tcp-only") => Action::TcpOnly,
        () if !record.data.ends_with(b".") => {
            return Err(Skip::Record("the target lacks its final dot".into()));
        }
        () if record.data.starts_with(b"rpz-")
            && !record.data[..record.data.len() - 1].contains(&b'.') =>
        {
            return Err(Skip::Record("the action is unknown".into()));
        }
        () => return data(),
    }))
}
