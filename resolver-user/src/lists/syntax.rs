//! The formats that have one rule or a few to a line. Each line shows its own format, so a list may mix them.

use std::net::IpAddr;

use resolver_common::filter::Action;

use super::Skip;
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
        [b'[', rest @ ..] => rest
            .get(..7)
            .is_some_and(|word| word.eq_ignore_ascii_case(b"adblock")),
        _ => false,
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

fn is_sink(word: &[u8]) -> bool {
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

pub(super) struct LineReader {
    format: ListFormat,
    /// What a line that blocks does in this list.
    action: Action,
    /// That of a name that stands alone.
    bare_reach: Reach,
    labels: Labels,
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
            labels: Labels::default(),
        }
    }

    /// Returns the line's format, or `None` for a comment.
    pub fn read(&mut self, line: &[u8], rules: &mut RuleSet) -> Result<Option<ListFormat>, Skip> {
        let line = line.trim_ascii();
        if is_comment(line) {
            return Ok(None);
        }
        // Most lines of most lists.
        let is_name =
            matches!(self.format, ListFormat::Auto | ListFormat::Domains) && self.labels.read(line);
        if is_name {
            return self
                .add_read(self.bare_reach, self.action, 2, rules)
                .map(|()| Some(ListFormat::Domains));
        }
        let first = words(line).next().unwrap_or(line);
        let starts_with_any = |starts: &[&str]| {
            starts
                .iter()
                .any(|start| line.starts_with(start.as_bytes()))
        };
        let format = match line[0] {
            b'|' | b'@' => ListFormat::Adblock,
            _ if first.len() < line.len()
                && (first == b"0.0.0.0" || first == b"0" || address(first).is_some()) =>
            {
                ListFormat::Hosts
            }
            _ if starts_with_any(&["local=", "server=", "address="]) => ListFormat::Dnsmasq,
            _ if starts_with_any(&["server:", "local-zone:", "local-data:"]) => ListFormat::Unbound,
            _ => ListFormat::Domains,
        };
        if ![ListFormat::Auto, format].contains(&self.format) {
            return Err(Skip::Format);
        }
        let rest = line[first.len()..].trim_ascii_start();
        match format {
            ListFormat::Hosts => self.hosts(rest, rules),
            ListFormat::Unbound => self.unbound(line, rules),
            // A `#` within a word is Adblock's syntax for a page's elements, or part of a dnsmasq line.
            _ if !is_comment(rest) => Err(Skip::Syntax),
            ListFormat::Adblock => self.adblock(first, rules),
            ListFormat::Dnsmasq => self.dnsmasq(first, rules),
            _ => match first.strip_prefix(b"*.") {
                Some(name) => self.add(name, Reach::Subtree, self.action, 1, rules),
                None => self.add(first, self.bare_reach, self.action, 2, rules),
            },
        }?;
        Ok(Some(format))
    }

    /// `least_labels` is two where the syntax is so plain that a stray word would block a whole TLD.
    fn add(
        &mut self,
        name: &[u8],
        reach: Reach,
        action: Action,
        least_labels: usize,
        rules: &mut RuleSet,
    ) -> Result<(), Skip> {
        read_name(&mut self.labels, name)?;
        self.add_read(reach, action, least_labels, rules)
    }

    fn add_read(
        &self,
        reach: Reach,
        action: Action,
        least_labels: usize,
        rules: &mut RuleSet,
    ) -> Result<(), Skip> {
        let is_address = self
            .labels
            .suffix(1)
            .labels()
            .flatten()
            .all(u8::is_ascii_digit);
        if is_address || self.labels.count() < least_labels {
            return Err(Skip::Name);
        }
        rules.add_name(&self.labels, reach, action);
        Ok(())
    }

    /// Adds each of `names` that is valid, and fails if any is not.
    fn add_each<'a>(
        &mut self,
        names: impl Iterator<Item = &'a [u8]>,
        mut add: impl FnMut(&mut Self, &[u8]) -> Result<(), Skip>,
    ) -> Result<(), Skip> {
        let mut result = Ok(());
        for name in names {
            result = result.and(add(self, name));
        }
        result
    }

    fn hosts(&mut self, names: &[u8], rules: &mut RuleSet) -> Result<(), Skip> {
        let names = &names[..memchr::memchr(b'#', names).unwrap_or(names.len())];
        let blocked = words(names).filter(|name| !is_own_host(name) && *name != b"0.0.0.0");
        self.add_each(blocked, |reader, name| {
            reader.add(name, Reach::Name, reader.action, 2, rules)
        })
    }

    fn adblock(&mut self, rule: &[u8], rules: &mut RuleSet) -> Result<(), Skip> {
        let (action, rule) = rule
            .strip_prefix(b"@@")
            .map_or((self.action, rule), |rule| (Action::Allow, rule));
        // `important` would let a block beat an exception. Without it the rule blocks less, never more.
        let rule = rule.strip_suffix(b"$important").unwrap_or(rule);
        if rule.contains(&b'$') {
            return Err(Skip::Condition);
        }
        let (name, reach) = match rule
            .strip_suffix(b"^|")
            .or(rule.strip_suffix(b"^"))
            .ok_or(Skip::Pattern)?
        {
            [b'|', b'|', b'*', b'.', name @ ..] => (name, Reach::Below),
            [b'|', b'|', name @ ..] => (name, Reach::Subtree),
            [b'|', name @ ..] => (name, Reach::Name),
            _ => return Err(Skip::Pattern),
        };
        self.add(name, reach, action, 1, rules)
    }

    fn dnsmasq(&mut self, line: &[u8], rules: &mut RuleSet) -> Result<(), Skip> {
        let parts = Vec::from_iter(line.split(|&byte| byte == b'/'));
        let [
            option @ (b"local=" | b"server=" | b"address="),
            names @ ..,
            target,
        ] = &parts[..]
        else {
            return Err(Skip::NotABlock);
        };
        let action = match (*option == b"address=", *target) {
            _ if names.is_empty() => return Err(Skip::Syntax),
            (_, b"") | (true, b"#") => self.action,
            (true, sink) if is_sink(sink) => self.action,
            // Sends the name to the usual servers after all.
            (false, b"#") => Action::Allow,
            _ => return Err(Skip::NotABlock),
        };
        self.add_each(names.iter().copied(), |reader, name| {
            match name.strip_prefix(b"*.") {
                Some(parent) => reader.add(parent, Reach::Below, action, 1, rules),
                None => reader.add(
                    name.strip_prefix(b".").unwrap_or(name),
                    Reach::Subtree,
                    action,
                    1,
                    rules,
                ),
            }
        })
    }

    fn unbound(&mut self, line: &[u8], rules: &mut RuleSet) -> Result<(), Skip> {
        let line = line.split(|&byte| byte == b'#').next().unwrap_or(line);
        let line = line.strip_prefix(b"server:").unwrap_or(line).trim_ascii();
        let fields = |rest| {
            Vec::from_iter(
                <[u8]>::split(rest, |byte| b" \t\"'".contains(byte))
                    .filter(|word| !word.is_empty()),
            )
        };
        if let Some(data) = line.strip_prefix(b"local-data:") {
            return match fields(data)[..] {
                [name, .., b"A" | b"AAAA", sink] if is_sink(sink) => {
                    self.add(name, Reach::Name, self.action, 1, rules)
                }
                _ => Err(Skip::NotABlock),
            };
        }
        let (name, action) = match line.strip_prefix(b"local-zone:").map(fields).as_deref() {
            _ if line.is_empty() => return Ok(()),
            Some(&[name, b"always_transparent"]) => (name, Action::Allow),
            Some(
                &[
                    name,
                    b"always_nxdomain" | b"always_nodata" | b"always_null" | b"always_refuse"
                    | b"always_deny" | b"static" | b"refuse" | b"deny" | b"inform_deny"
                    | b"redirect",
                ],
            ) => (name, self.action),
            Some([_, _]) => return Err(Skip::NotABlock),
            _ => return Err(Skip::Syntax),
        };
        self.add(name, Reach::Subtree, action, 1, rules)
    }
}
