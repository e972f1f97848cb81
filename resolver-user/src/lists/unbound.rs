//! Unbound's `local-zone` and `local-data`. The closest zone decides, and what it does depends on its data.

use std::collections::{HashMap, HashSet};

use hickory_proto::rr::RecordType;
use resolver_common::{filter::Action, rules::RuleHash};

use super::{
    Skip,
    syntax::{is_sink, read_rule_name},
};
use crate::{
    policy::filter::{
        Anchor, Conditions, Effect, Glob, Labels, Pattern, PatternRule, Reach, RuleSet, Verdict,
    },
    wire::Name,
};

/// The types of `local-zone`, by what they mean for a filter.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ZoneKind {
    /// No name resolves, and data is ignored.
    AlwaysBlocks,
    /// No name resolves, but one with data gets that.
    Blocks,
    /// Every name gets the data of the zone's own name.
    Redirects,
    /// A name resolves unless it has data.
    Transparent,
    /// A name resolves unless it has data of the type that is asked for.
    TypeTransparent,
    /// Every name resolves, and data is ignored.
    AlwaysTransparent,
}

impl ZoneKind {
    fn read(word: &[u8]) -> Result<Self, Skip> {
        Ok(match word {
            b"always_nxdomain" | b"always_nodata" | b"always_refuse" | b"always_deny" => {
                Self::AlwaysBlocks
            }
            // Unbound's manual says that `always_null` ignores data, but it answers with that.
            b"always_null" | b"static" | b"refuse" | b"deny" | b"inform_deny" => Self::Blocks,
            b"redirect" | b"inform_redirect" => Self::Redirects,
            b"transparent" | b"inform" => Self::Transparent,
            b"typetransparent" => Self::TypeTransparent,
            b"always_transparent" => Self::AlwaysTransparent,
            b"block_a" | b"block_aaaa" => return Err(Skip::Condition),
            _ => return Err(Skip::NotABlock),
        })
    }
}

/// The `local-data` of one name.
#[derive(Default)]
struct Data {
    /// The types that have an address which leads nowhere.
    sinks: Vec<RecordType>,
    /// A real address, or an alias.
    leads_somewhere: bool,
    /// Such as TXT or MX.
    has_other_records: bool,
}

impl Data {
    fn is_block(&self) -> bool {
        !self.leads_somewhere && (!self.sinks.is_empty() || !self.has_other_records)
    }
}

#[derive(Default)]
pub(super) struct UnboundReader {
    zones: HashMap<RuleHash, ZoneKind>,
    /// The zones that count only for clients with some tag.
    tagged: HashSet<RuleHash>,
    /// By the name in wire format.
    data: HashMap<Box<[u8]>, Data>,
    /// What follows `view:` counts only for some clients.
    is_in_view: bool,
}

impl UnboundReader {
    pub fn knows(line: &[u8]) -> bool {
        let starts = [
            "server:",
            "view:",
            "local-zone:",
            "local-zone-tag:",
            "local-data:",
            "local-data-ptr:",
        ];
        starts
            .iter()
            .any(|start| line.starts_with(start.as_bytes()))
    }

    pub fn waiting(&self) -> usize {
        self.zones.len() + self.data.len()
    }

    pub fn read(
        &mut self,
        line: &[u8],
        labels: &mut Labels,
        rules: &mut RuleSet,
    ) -> Result<(), Skip> {
        let mut line = line.split(|&byte| byte == b'#').next().unwrap_or(line);
        if let Some(rest) = line.strip_prefix(b"server:") {
            (line, self.is_in_view) = (rest.trim_ascii(), false);
        }
        let Some(colon) = memchr::memchr(b':', line) else {
            return if line.is_empty() {
                Ok(())
            } else {
                Err(Skip::Syntax)
            };
        };
        let fields = line[colon + 1..].split(|byte| b" \t\"'".contains(byte));
        let fields = Vec::from_iter(fields.filter(|word| !word.is_empty()));
        self.is_in_view |= &line[..colon] == b"view";
        match (&line[..colon], &fields[..]) {
            _ if self.is_in_view => Err(Skip::Condition),
            (b"local-zone", [name, kind]) => {
                let kind = ZoneKind::read(kind)?;
                read_rule_name(labels, name, 1)?;
                // Unbound keeps the last of two zones with one name.
                self.zones.insert(rules.hash_for_rule(labels), kind);
                Ok(())
            }
            (b"local-zone-tag", [name, ..]) => {
                read_rule_name(labels, name, 1)?;
                self.tagged.insert(labels.hash(rules.seed()));
                Err(Skip::Condition)
            }
            (b"local-data", [name, record @ ..]) => {
                read_rule_name(labels, name, 1)?;
                self.read_data(labels.suffix(labels.count()), record)
            }
            (b"local-data-ptr", _) => Err(Skip::NotABlock),
            _ => Err(Skip::Syntax),
        }
    }

    fn read_data(&mut self, name: Name<'_>, record: &[&[u8]]) -> Result<(), Skip> {
        let is_ttl_or_class =
            |word: &[u8]| word[0].is_ascii_digit() || word.eq_ignore_ascii_case(b"IN");
        let mut words = record
            .iter()
            .copied()
            .skip_while(|word| is_ttl_or_class(word));
        let (label, value) = words.next().zip(words.next()).ok_or(Skip::Syntax)?;
        let data = self.data.entry(name.0.into()).or_default();
        match &label.to_ascii_uppercase()[..] {
            label @ (b"A" | b"AAAA") if is_sink(value) => {
                let record_type = if label == b"A" {
                    RecordType::A
                } else {
                    RecordType::AAAA
                };
                data.sinks
                    .extend((!data.sinks.contains(&record_type)).then_some(record_type));
                return Ok(());
            }
            b"A" | b"AAAA" | b"CNAME" => data.leads_somewhere = true,
            // These only make the zone's negative answers complete.
            b"SOA" | b"NS" => {}
            _ => data.has_other_records = true,
        }
        Err(Skip::NotABlock)
    }

    /// `action` is what a line that blocks does in this list. Returns how many lines give no rule after all.
    pub fn finish(self, action: Action, rules: &mut RuleSet) -> u64 {
        let (mut redirected, mut skipped) = (HashSet::new(), 0);
        for (name, data) in &self.data {
            let labels = Labels::of(Name(name));
            let zones = labels
                .hashes(rules.seed())
                .filter_map(|hash| Some((hash, *self.zones.get(&hash)?)));
            let (zone, own) = (zones.last(), rules.hash_for_rule(&labels));
            let is_tagged = zone.is_some_and(|(zone, _)| self.tagged.contains(&zone));
            match zone.map_or(ZoneKind::Transparent, |(_, kind)| kind) {
                _ if is_tagged => skipped += data.sinks.len() as u64,
                ZoneKind::AlwaysBlocks => {}
                ZoneKind::AlwaysTransparent => skipped += data.sinks.len() as u64,
                ZoneKind::Redirects | ZoneKind::Blocks if data.is_block() => {}
                ZoneKind::Redirects => redirected.extend([own]),
                // The zone's block of this name is left out below, if it is the zone's own.
                ZoneKind::Blocks if self.zones.contains_key(&own) => redirected.extend([own]),
                ZoneKind::Blocks => rules.add(own, Reach::Name, Effect::Elsewhere),
                _ if data.sinks.is_empty() => {}
                ZoneKind::Transparent if data.is_block() => {
                    rules.add(own, Reach::Name, Effect::Act(action))
                }
                ZoneKind::Transparent | ZoneKind::TypeTransparent => {
                    let added = rules.add_pattern(rule_for_types(Name(name), &data.sinks, action));
                    skipped += u64::from(added.is_err());
                }
            }
        }
        for (zone, kind) in self.zones {
            let (reach, effect) = match kind {
                _ if self.tagged.contains(&zone) => {
                    skipped += 1;
                    continue;
                }
                ZoneKind::Redirects if redirected.contains(&zone) => {
                    (Reach::Subtree, Effect::Elsewhere)
                }
                ZoneKind::Blocks if redirected.contains(&zone) => {
                    rules.add(zone, Reach::Name, Effect::Elsewhere);
                    (Reach::Below, Effect::Act(action))
                }
                ZoneKind::AlwaysBlocks | ZoneKind::Blocks | ZoneKind::Redirects => {
                    (Reach::Subtree, Effect::Act(action))
                }
                ZoneKind::AlwaysTransparent if action == Action::Allow => {
                    (Reach::Subtree, Effect::Act(action))
                }
                ZoneKind::Transparent | ZoneKind::TypeTransparent | ZoneKind::AlwaysTransparent => {
                    (Reach::Subtree, Effect::Lift)
                }
            };
            skipped += u64::from(effect == Effect::Elsewhere);
            rules.add(zone, reach, effect);
        }
        skipped
    }
}

/// A rule for some types of one name.
fn rule_for_types(name: Name<'_>, types: &[RecordType], action: Action) -> PatternRule {
    let name = name.to_string();
    let name = name.trim_end_matches('.');
    let labels = Vec::from_iter(types.iter().map(RecordType::to_string));
    PatternRule {
        text: format!("|{name}^$dnstype={}", labels.join("|")).into(),
        pattern: Pattern::Glob(Glob::new(Anchor::Name, name.as_bytes(), true)),
        conditions: Conditions {
            types: types.into(),
            ..Conditions::default()
        },
        verdict: Verdict {
            is_exception: action == Action::Allow,
            is_important: false,
        },
        is_badfilter: false,
    }
}
