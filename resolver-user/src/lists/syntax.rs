//! The formats that have one rule or a few to a line. Each line shows its own format, so a list may mix them.

use std::net::IpAddr;

use resolver_common::filter::Action;

use super::{Skip, adblock, dnsmasq::DnsmasqReader, unbound::UnboundReader};
use crate::{
    config::{ListAction, ListConfig, ListFormat},
    policy::filter::{Labels, Reach, RuleSet},
};

/// What a hosts file has for its own host, and means no block by.
const OWN_HOST: [&[u8]; 4] = [
    b"localhost",
    b"localhost.localdomain",
    b"local",
    b"broadcasthost",
];

pub(super) fn is_comment(line: &[u8]) -> bool {
    match line {
        [] | [b'#' | b'!' | b';', ..] => true,
        _ => adblock::is_header(line),
    }
}

pub(super) fn is_own_host(name: &[u8]) -> bool {
    OWN_HOST.iter().any(|own| name.eq_ignore_ascii_case(own))
        || name.starts_with(b"ip6-") && !name.contains(&b'.')
}

pub(super) fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

/// With any IPv6 scope left out.
pub(super) fn address(word: &[u8]) -> Option<IpAddr> {
    str::from_utf8(word).ok()?.split('%').next()?.parse().ok()
}

pub(super) fn is_sink(word: &[u8]) -> bool {
    address(word).is_some_and(|ip| ip.is_unspecified() || ip.is_loopback())
}

/// Reads a host name, which may be international.
pub(super) fn read_name(labels: &mut Labels, text: &[u8]) -> Result<(), Skip> {
    let international =
        || idna::domain_to_ascii(str::from_utf8(text).ok().filter(|text| text.len() < 1024)?).ok();
    let is_read = labels.read(text)
        || !text.is_ascii() && international().is_some_and(|ascii| labels.read(ascii.as_bytes()));
    match is_read {
        true => Ok(()),
        false if text.iter().any(|byte| b"*/?|^".contains(byte)) => Err(Skip::Pattern),
        false => Err(Skip::Name),
    }
}

/// As [`read_name`], for a rule. `least_labels` is two where the syntax is so plain that a stray word would block
/// a whole TLD.
pub(super) fn read_rule_name(
    labels: &mut Labels,
    text: &[u8],
    least_labels: usize,
) -> Result<(), Skip> {
    read_name(labels, text)?;
    check_rule_name(labels, least_labels)
}

fn check_rule_name(labels: &Labels, least_labels: usize) -> Result<(), Skip> {
    let is_address = labels.suffix(1).labels().flatten().all(u8::is_ascii_digit);
    match is_address || labels.count() < least_labels {
        true => Err(Skip::Name),
        false => Ok(()),
    }
}

/// The format that a line shows, which is not blank.
fn format_of(line: &[u8]) -> ListFormat {
    let first = words(line).next().unwrap_or(line);
    match first {
        _ if first.len() < line.len()
            && (first == b"0.0.0.0" || first == b"0" || address(first).is_some()) =>
        {
            ListFormat::Hosts
        }
        [b'|', ..] => ListFormat::Adblock,
        _ if DnsmasqReader::knows(line) => ListFormat::Dnsmasq,
        _ if UnboundReader::knows(line) => ListFormat::Unbound,
        _ if adblock::is_marked(first) => ListFormat::Adblock,
        _ => ListFormat::Domains,
    }
}

/// Whether the line, which is no comment, cannot be one of a zone file.
pub(super) fn has_own_format(line: &[u8]) -> bool {
    let line = line.trim_ascii();
    match format_of(line) {
        ListFormat::Domains => false,
        // A zone's lines may start with `$`, `@` and `*` too, but have more words.
        ListFormat::Adblock => words(line).nth(1).is_none_or(is_comment),
        // So may an owner be a number, or look like an address.
        ListFormat::Hosts => words(line).next().is_some_and(is_sink),
        _ => true,
    }
}

pub(super) struct LineReader {
    format: ListFormat,
    /// What a line that blocks does in this list.
    action: Action,
    /// That of a name that stands alone.
    bare_reach: Reach,
    /// Whether a header or a rule so far was in Adblock's syntax.
    has_adblock: bool,
    /// Words whose only mark is `*`. What they match depends on whether the whole list has that syntax.
    wildcards: Vec<Box<[u8]>>,
    labels: Labels,
    dnsmasq: DnsmasqReader,
    unbound: UnboundReader,
}

impl LineReader {
    pub fn new(list: &ListConfig) -> Self {
        Self {
            format: list.format,
            action: if list.action == ListAction::Allow {
                Action::Allow
            } else {
                Action::Block
            },
            bare_reach: if list.subdomains {
                Reach::Subtree
            } else {
                Reach::Name
            },
            has_adblock: list.format == ListFormat::Adblock,
            wildcards: Vec::new(),
            labels: Labels::default(),
            dnsmasq: DnsmasqReader::default(),
            unbound: UnboundReader::default(),
        }
    }

    /// Returns the line's format, or `None` for a comment. Call [`finish`](Self::finish) after the last line.
    pub fn read(&mut self, line: &[u8], rules: &mut RuleSet) -> Result<Option<ListFormat>, Skip> {
        use ListFormat::{Adblock, Auto, Dnsmasq, Domains, Hosts, Unbound};
        let line = line.trim_ascii();
        if is_comment(line) {
            self.has_adblock |= adblock::is_header(line);
            return Ok(None);
        }
        // Most lines of most lists.
        if matches!(self.format, Auto | Domains | Adblock)
            && self.labels.read(line)
            && check_rule_name(&self.labels, 2).is_ok()
        {
            rules.add_name(&self.labels, self.bare_reach, self.action);
            return Ok(Some(if self.format == Adblock {
                Adblock
            } else {
                Domains
            }));
        }
        let first = words(line).next().unwrap_or(line);
        let format = match format_of(line) {
            Domains if self.takes_for_adblock(first) => Adblock,
            format => format,
        };
        let is_bare_name = (self.format, format) == (Adblock, Domains);
        if ![Auto, format].contains(&self.format) && !is_bare_name {
            return Err(Skip::Format);
        }
        let rest = line[first.len()..].trim_ascii_start();
        match format {
            Hosts => self.hosts(rest, rules),
            Unbound => self.unbound.read(line, &mut self.labels, rules),
            // A `#` within a word is Adblock's syntax for a page's elements, or part of a dnsmasq line.
            _ if !is_comment(rest) => Err(Skip::Syntax),
            Adblock if !self.has_adblock && adblock::is_plain_wildcard(first) => {
                self.wildcards.push(first.into());
                return Ok(Some(format));
            }
            Adblock => adblock::read(first, self.action, &mut self.labels, rules),
            Dnsmasq => self.dnsmasq.read(first, &mut self.labels, rules),
            _ => match first.strip_prefix(b"*.") {
                Some(name) => self.add(name, Reach::Subtree, 1, rules),
                None => self.add(first, self.bare_reach, 2, rules),
            },
        }?;
        self.has_adblock |= format == Adblock && adblock::is_marked(first);
        Ok(Some(format))
    }

    /// For a word without any of Adblock's marks, which other lists write with other meanings.
    fn takes_for_adblock(&self, word: &[u8]) -> bool {
        let is_piece = word.starts_with(b".") || word.ends_with(b"-");
        // Alone, an address such as 0.0.0.0 is rather what is left of a hosts line.
        let is_address = address(word).is_some() && !is_sink(word);
        match self.format {
            ListFormat::Adblock => is_address || is_piece || word.starts_with(b"*."),
            ListFormat::Auto => is_address || is_piece && self.has_adblock,
            _ => false,
        }
    }

    /// How many lines wait for [`finish`](Self::finish).
    pub fn waiting(&self) -> usize {
        self.wildcards.len() + self.dnsmasq.waiting() + self.unbound.waiting()
    }

    /// Adds the rules of the lines whose meaning depends on others. Returns how many of them are skipped.
    pub fn finish(mut self, rules: &mut RuleSet) -> u64 {
        let mut skipped = 0;
        for word in &self.wildcards {
            // In a list of domains, `ad.*` is a whole name's shape, and not meant for `download.example`.
            let rule = match self.has_adblock {
                true => word.to_vec(),
                false => [b"|", &word[..], b"^"].concat(),
            };
            skipped +=
                u64::from(adblock::read(&rule, self.action, &mut self.labels, rules).is_err());
        }
        self.dnsmasq.finish(self.action, rules);
        skipped + self.unbound.finish(self.action, rules)
    }

    fn add(
        &mut self,
        name: &[u8],
        reach: Reach,
        least_labels: usize,
        rules: &mut RuleSet,
    ) -> Result<(), Skip> {
        read_rule_name(&mut self.labels, name, least_labels)?;
        rules.add_name(&self.labels, reach, self.action);
        Ok(())
    }

    /// Adds each of `names` that is valid, and fails if any is not.
    fn hosts(&mut self, names: &[u8], rules: &mut RuleSet) -> Result<(), Skip> {
        let names = &names[..memchr::memchr(b'#', names).unwrap_or(names.len())];
        let mut result = Ok(());
        for name in words(names).filter(|name| !is_own_host(name) && *name != b"0.0.0.0") {
            result = result.and(self.add(name, Reach::Name, 2, rules));
        }
        result
    }
}
