//! Response policy zones, as zone files (draft-vixie-dnsop-dns-rpz).

mod names;
mod rule;
#[cfg(test)]
mod tests;

use std::{fmt::Display, net::IpAddr};

use hickory_proto::rr::RecordType;
use resolver_common::{dns::MAX_NAME_LEN, filter::Action, record::TtlLink};

use self::{names::Names, rule::Trigger};
use super::Skip;
use crate::{
    config::{ListAction, ListConfig},
    policy::filter::{Effect, Labels, Reach, RuleSet},
    wire::{Entries, Generator, Name, Origin, RecordText, Token, Tokens, parse_ttl},
};

/// For local data in a zone that gives no TTL at all.
const DEFAULT_TTL: u32 = 300;
/// What all `$GENERATE` lines of a zone may stand for, so that a small download cannot cost much time or
/// memory. It is room for a rule for each address of a /16.
const MOST_GENERATED_MIB: u64 = 4;
const DIRECTIVES: [&str; 4] = ["$TTL", "$ORIGIN", "$GENERATE", "$INCLUDE"];

fn skip(why: impl Display) -> Skip {
    Skip::Record(why.to_string())
}

/// Whether a list's first line that is not a comment is that of a zone file.
pub(super) fn starts_a_zone(line: &[u8]) -> bool {
    let mut entries = Entries::default();
    let entry = entries.push(line);
    let is_unfinished = entry == Ok(None);
    let entry = entry.ok().flatten().unwrap_or(line);
    let mut tokens = Tokens::new(entry);
    let from_first = tokens.clone();
    let Some(first) = tokens.next() else {
        return false;
    };
    let is_record = |tokens: Tokens<'_>| {
        RecordText::read(tokens).is_ok_and(|record| {
            is_unfinished
                || matches!(record.record_type, RecordType::SOA | RecordType::CNAME)
                || record.parse_data(Origin::Labels(&[]), 0).is_ok()
        })
    };
    // A line of a hosts file may have a host that is named like a type.
    let is_address = str::from_utf8(first.text).is_ok_and(|text| text.parse::<IpAddr>().is_ok());
    DIRECTIVES.iter().any(|directive| first.is(directive))
        || !is_address && is_record(tokens)
        || !has_owner(line) && is_record(from_first)
}

/// The records that sign a zone, which are no rules: RRSIG, NSEC, DNSKEY, NSEC3, NSEC3PARAM, ZONEMD, and
/// BIND's private type for the state of signing.
fn is_for_signing(record_type: RecordType) -> bool {
    matches!(u16::from(record_type), 46..=48 | 50 | 51 | 63 | 65534)
}

pub(super) struct ZoneReader {
    entries: Entries,
    /// How many lines the current entry has before the one that is being read.
    earlier_lines: u64,
    zone: Zone,
}

impl ZoneReader {
    pub fn new(list: &ListConfig) -> Self {
        Self {
            entries: Entries::default(),
            earlier_lines: 0,
            zone: Zone {
                is_allowlist: list.action == ListAction::Allow,
                ..Zone::default()
            },
        }
    }

    pub fn has_soa(&self) -> bool {
        self.zone.names.has_soa()
    }

    pub fn is_within_record(&self) -> bool {
        self.entries.is_within_entry()
    }

    pub fn read(&mut self, line: &[u8], rules: &mut RuleSet) -> Result<(), Skip> {
        let is_first_line = !self.is_within_record();
        if is_first_line && self.zone.read_plain_block(line, rules).is_some() {
            return Ok(());
        }
        // BIND does not know these comments, but published zones have them.
        if is_first_line && line.trim_ascii_start().starts_with(b"#") {
            return Ok(());
        }
        self.earlier_lines = if is_first_line {
            0
        } else {
            self.earlier_lines + 1
        };
        let read = match self.entries.push(line) {
            Ok(Some(entry)) => self.zone.read_entry(entry, rules),
            Ok(None) => Ok(()),
            Err(why) => {
                if !is_first_line || has_owner(line) {
                    self.zone.names.lose_owner();
                }
                Err(skip(why))
            }
        };
        // It is reported with this line, which may be no more than a parenthesis.
        read.map_err(|why| match (why, self.earlier_lines) {
            (Skip::Record(why), 1) => skip(format_args!("from the line above: {why}")),
            (Skip::Record(why), lines @ 2..) => {
                skip(format_args!("from {lines} lines above: {why}"))
            }
            (why, _) => why,
        })
    }
}

fn has_owner(entry: &[u8]) -> bool {
    !entry.first().is_some_and(u8::is_ascii_whitespace)
}

/// What the entries so far mean for the next one.
#[derive(Default)]
struct Zone {
    is_allowlist: bool,
    names: Names,
    /// From `$TTL`, or from an SOA that has no TTL.
    default_ttl: Option<u32>,
    last_ttl: Option<u32>,
    generated_bytes: u64,
    /// The name of the rule that is being added.
    labels: Labels,
}

impl Zone {
    /// A short way for `NAME CNAME .`, which is nearly every line of a large zone. `None` for any other line.
    fn read_plain_block(&mut self, line: &[u8], rules: &mut RuleSet) -> Option<()> {
        let (owner, record) = line.split_at(memchr::memchr2(b' ', b'\t', line)?);
        let record = record.trim_ascii();
        let record = record
            .strip_prefix(b"IN ")
            .or(record.strip_prefix(b"IN\t"))
            .unwrap_or(record);
        let (star, name, reach): (&[u8], _, _) = match owner.strip_prefix(b"*.") {
            Some(parent) => (b"\x01*", parent, Reach::Below),
            None => (b"", owner, Reach::Name),
        };
        let is_plain = matches!(record, b"CNAME ." | b"CNAME\t.")
            && !name.ends_with(b".")
            && self.labels.read(name)
            && !self.labels.suffix(1).0[1..].starts_with(b"rpz-");
        is_plain.then_some(())?;
        let (_root, labels) = self.labels.suffix(self.labels.count()).0.split_last()?;
        (self.names.set_trigger([star, labels]))
            .then(|| self.add_name(reach, Effect::Act(Action::NxDomain), rules))
    }

    fn read_entry(&mut self, entry: &[u8], rules: &mut RuleSet) -> Result<(), Skip> {
        let mut tokens = Tokens::new(entry);
        match tokens.next() {
            None => Ok(()),
            Some(first) if first.text.starts_with(b"$") && !first.is_quoted => {
                self.read_directive(first, tokens, rules)
            }
            Some(owner) if has_owner(entry) => {
                self.names.set_owner(owner.text)?;
                self.read_record(tokens, rules)
            }
            Some(_) => self.read_record(Tokens::new(entry), rules),
        }
    }

    fn read_directive(
        &mut self,
        directive: Token<'_>,
        mut tokens: Tokens<'_>,
        rules: &mut RuleSet,
    ) -> Result<(), Skip> {
        if directive.is("$GENERATE") {
            return self.generate(&Generator::new(tokens).map_err(skip)?, rules);
        }
        let value = tokens.next().filter(|_| tokens.finish().is_ok());
        if directive.is("$TTL") {
            let ttl = value.and_then(|value| parse_ttl(value.text));
            self.default_ttl = Some(ttl.ok_or_else(|| skip("$TTL takes one time, such as 1h"))?);
            Ok(())
        } else if directive.is("$ORIGIN") {
            let Some(name) = value else {
                self.names.lose_origin();
                return Err(skip("$ORIGIN takes one name"));
            };
            self.names.set_origin(name.text)
        } else if directive.is("$INCLUDE") {
            Err(skip(
                "a list may not name a file to read; give that file a [[list]] of its own",
            ))
        } else {
            Err(skip("the directive is unknown"))
        }
    }

    /// Stops at the first record that gives no rule.
    fn generate(&mut self, generator: &Generator, rules: &mut RuleSet) -> Result<(), Skip> {
        let total = self.generated_bytes.saturating_add(generator.size());
        if total > MOST_GENERATED_MIB << 20 {
            return Err(skip(format_args!(
                "a zone's $GENERATE lines may stand for {MOST_GENERATED_MIB} MiB of text at most"
            )));
        }
        self.generated_bytes = total;
        // An indented record after it still has the owner from before it.
        let (before, mut entries) = (self.names.clone(), Entries::default());
        let result = generator.entries().try_for_each(|line| {
            let entry = entries.push(&line).map_err(skip)?;
            let mut tokens = Tokens::new(entry.ok_or_else(|| skip("a parenthesis is not closed"))?);
            let owner = tokens
                .next()
                .ok_or_else(|| skip("$GENERATE lacks its record"))?;
            self.names.set_owner(owner.text)?;
            self.read_record(tokens, rules)
        });
        self.names = before;
        result
    }

    fn read_record(&mut self, tokens: Tokens<'_>, rules: &mut RuleSet) -> Result<(), Skip> {
        let record = RecordText::read(tokens).map_err(skip)?;
        self.last_ttl = record.ttl.or(self.last_ttl);
        if record.record_type == RecordType::SOA {
            self.names.note_soa();
            if self.default_ttl.or(self.last_ttl).is_none() {
                self.default_ttl = minimum_ttl(&record);
            }
        }
        let labels = self.names.trigger()?;
        if labels.is_empty() && record.record_type == RecordType::CNAME {
            return Err(skip("the owner is the zone's own name, and so no trigger"));
        }
        if labels.is_empty() || is_for_signing(record.record_type) {
            return Ok(());
        }
        let trigger = Trigger::of(labels)?;
        let ttl = self.default_ttl.or(self.last_ttl).unwrap_or(DEFAULT_TTL);
        let effect = rule::effect(&record, labels, self.names.origin(), ttl)?;
        match trigger {
            Trigger::Name([], _) if self.names.is_zone_in_doubt() => {
                return Err(skip(
                    "it would cover every name; if that is meant, put the $ORIGIN before the SOA",
                ));
            }
            Trigger::Name(name, reach) => {
                let mut wire = [0; MAX_NAME_LEN];
                wire[..name.len()].copy_from_slice(name);
                self.labels = Labels::of(Name(&wire[..=name.len()]));
                self.add_name(reach, effect, rules);
            }
            Trigger::Prefix(of, prefix) if self.is_allowlist => {
                rules.add_prefix(of, prefix, Effect::Act(Action::Passthru));
            }
            Trigger::Prefix(of, prefix) => rules.add_prefix(of, prefix, effect),
        }
        Ok(())
    }

    fn add_name(&self, reach: Reach, effect: Effect, rules: &mut RuleSet) {
        match self.is_allowlist {
            true => rules.add_name(&self.labels, reach, Action::Allow),
            false => rules.add_zone_name(&self.labels, reach, effect),
        }
    }
}

/// The last field of an SOA, which was the default TTL before there was `$TTL` (RFC 2308 §4).
fn minimum_ttl(soa: &RecordText<'_>) -> Option<u32> {
    let data = soa.parse_data(Origin::Labels(&[]), 0).ok()?.data;
    Some(u32::from_be_bytes(*data.last_chunk()?).min(TtlLink::MAX_EXCESS))
}
