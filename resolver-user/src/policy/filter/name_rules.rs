//! All rules that one name or address meets: those of the table and the patterns, less what `$badfilter` disables.

use std::net::IpAddr;

use hickory_proto::rr::RecordType;
use resolver_common::{
    filter::{self, Action, Decision, ListIndex, ListRoles, ListSet, Matches},
    rules::{RuleTable, Scope, header},
};
use smallvec::SmallVec;

use super::{
    Conditions, Effect, Filter, Glob, Labels, Pattern, PatternRule, Trigger, Verdict,
    classes::{self, Rule},
    labels::MAX_LABELS,
    pattern::Subject,
    table::Table,
};
use crate::wire::{Answer, Name};

type ListedRule<'a> = (ListIndex, &'a PatternRule);

#[derive(Default)]
pub(super) struct NameRules<'a> {
    pub matches: Matches,
    /// The part of them that is not from patterns.
    in_table: Matches,
    patterns: Vec<ListedRule<'a>>,
    badfilters: Vec<ListedRule<'a>>,
    trusted: ListSet,
}

impl<'a> NameRules<'a> {
    /// Has only the patterns so far.
    fn of_patterns(matching: impl Iterator<Item = ListedRule<'a>>, trusted: ListSet) -> Self {
        let (badfilters, patterns): (_, Vec<_>) = matching.partition(|(_, rule)| rule.is_badfilter);
        let mut found = Self {
            badfilters,
            trusted,
            ..Self::default()
        };
        for (list, rule) in patterns {
            if !found.disables(list, &rule.pattern, &rule.conditions, rule.verdict) {
                rule.verdict.add_to(&mut found.matches, ListSet::of(list));
                found.patterns.push((list, rule));
            }
        }
        found
    }

    /// No other list disables a rule of a trusted one. There, every rule is an exception however it is written.
    fn disables(
        &self,
        list: ListIndex,
        pattern: &Pattern,
        conditions: &Conditions,
        verdict: Verdict,
    ) -> bool {
        self.badfilters.iter().any(|&(own_list, bad)| {
            let applies = match self.trusted.has(list) {
                true => own_list == list,
                false => bad.verdict == verdict,
            };
            applies && (&bad.pattern, &bad.conditions) == (pattern, conditions)
        })
    }

    /// Whether the table's `rule` for the name `owner` is disabled.
    fn is_disabled(&self, owner: Name<'_>, rule: &Rule) -> bool {
        let Effect::Adblock(verdict, reach) = rule.effect else {
            return false;
        };
        !self.badfilters.is_empty()
            && self.disables(
                rule.list,
                &Pattern::Glob(Glob::of_name(owner, reach)),
                &Conditions::default(),
                verdict,
            )
    }

    /// Whether the list has a rule with this action and `$important`.
    fn is_important(&self, list: ListIndex, action: Action) -> bool {
        match action {
            Action::Allow => self.matches.important_allow.has(list),
            Action::Block => self.matches.important_block.has(list),
            _ => false,
        }
    }

    /// Whether the table's `rule` for `owner` is in force, and its list has no more important one like it.
    pub fn counts(&self, owner: Name<'_>, rule: &Rule) -> bool {
        let is_outranked = match rule.effect {
            Effect::Adblock(verdict, _) => {
                !verdict.is_important && self.is_important(rule.list, verdict.action())
            }
            Effect::Act(action) => self.is_important(rule.list, action),
            _ => false,
        };
        !is_outranked && !self.is_disabled(owner, rule)
    }

    /// The list's most important pattern with this action.
    pub fn pattern(&self, list: ListIndex, action: Action) -> Option<&'a PatternRule> {
        let having = (self.patterns.iter())
            .filter(|(own, rule)| *own == list && rule.verdict.action() == action);
        having
            .map(|&(_, rule)| rule)
            .min_by_key(|rule| !rule.verdict.is_important)
    }

    /// Where the table alone gives the same action, its list is named, as the kernel names it.
    pub fn decide(&self, client: &Matches, roles: ListRoles) -> Option<Decision> {
        let decision = filter::decide(&self.matches, client, roles)?;
        if self.patterns.is_empty() || decision.action == Action::Allow {
            return Some(decision);
        }
        let by_table = filter::decide(&self.in_table, client, roles);
        by_table
            .filter(|own| own.action == decision.action)
            .or(Some(decision))
    }

    /// Whether an exception wins for every client, whichever lists apply to it.
    pub fn spares_everyone(&self, roles: ListRoles) -> bool {
        let worst = Matches {
            allow: self.matches.allow & roles.everyone,
            important_allow: self.matches.important_allow & roles.everyone,
            ..self.matches
        };
        let roles = ListRoles {
            everyone: ListSet::ALL,
            ..roles
        };
        filter::decide(&worst, &Matches::default(), roles)
            .is_some_and(|decision| decision.action == Action::Allow)
    }

    /// Whether the kernel, which has only the table, may take the name for one to serve when it is not.
    pub fn may_block_more_than_table(&self) -> bool {
        !self.badfilters.is_empty()
            || self
                .patterns
                .iter()
                .any(|(_, rule)| !rule.verdict.is_exception)
    }

    pub fn badfilter_lists(&self) -> ListSet {
        (self.badfilters.iter()).fold(ListSet::default(), |all, &(list, _)| {
            all | ListSet::of(list)
        })
    }
}

impl Filter {
    /// Only the patterns of `lists` are tried.
    pub(super) fn name_rules(
        &self,
        table: &Table,
        name: Name<'_>,
        record_type: RecordType,
        lists: ListSet,
    ) -> NameRules<'_> {
        let mut found = NameRules::default();
        if !self.patterns.is_empty() {
            let subject = &Subject::of_name(name);
            let sets = self.patterns.iter().filter(|(list, _)| lists.has(*list));
            let matching = sets.flat_map(|(list, set)| {
                set.matching_name(name, subject, record_type)
                    .map(|rule| (*list, rule))
            });
            found = NameRules::of_patterns(matching, table.roles().trusted);
        }
        found.in_table = match found.badfilters.is_empty() {
            true => self.table_matches(table, name),
            false => self.enabled_table_matches(table, name, &found),
        };
        found.matches.add(&found.in_table, ListSet::default());
        found
    }

    /// As the kernel finds them.
    fn table_matches(&self, table: &Table, name: Name<'_>) -> Matches {
        let (labels, mut matches) = (Labels::of(name), Matches::default());
        let hashes = labels
            .hashes(&self.seed)
            .take(table.header(header::DEPTH) as usize);
        let hashes = SmallVec::<[_; 16]>::from_iter(hashes);
        table.match_name::<MAX_LABELS>(labels.count(), |index| hashes[index], &mut matches);
        matches
    }

    /// The same, rule by rule, without those that are disabled.
    fn enabled_table_matches(
        &self,
        table: &Table,
        name: Name<'_>,
        found: &NameRules<'_>,
    ) -> Matches {
        let mut matches = Matches::default();
        for suffix in Vec::from_iter(name.suffixes()).into_iter().rev() {
            let Some(class) = table.find(Labels::of(suffix).hash(&self.seed)) else {
                continue;
            };
            let rules = table.classes[class.0 as usize].iter();
            let enabled = Vec::from_iter(
                rules
                    .filter(|rule| !found.is_disabled(suffix, rule))
                    .cloned(),
            );
            let scope = if suffix == name {
                Scope::Exact
            } else {
                Scope::Below
            };
            let (overriding, specific) = classes::encode(&enabled, scope);
            matches.add(&specific, overriding);
        }
        matches
    }

    /// The rules in Adblock's syntax that match an address in an answer.
    fn address_patterns(&self, address: IpAddr) -> Vec<ListedRule<'_>> {
        let mut sets = (self.patterns.iter())
            .filter(|(_, set)| set.has_address_rules())
            .peekable();
        if sets.peek().is_none() {
            return Vec::new();
        }
        let record_type = if address.is_ipv4() {
            RecordType::A
        } else {
            RecordType::AAAA
        };
        let address = address.to_canonical();
        let subject = &Subject::of_address(address);
        sets.flat_map(|(list, set)| {
            set.matching_address(address, subject, record_type)
                .map(|rule| (*list, rule))
        })
        .collect()
    }

    pub(super) fn lists_with_address_patterns(&self, answer: &Answer<'_>) -> ListSet {
        if self.patterns.is_empty() {
            return ListSet::default();
        }
        let matching = answer
            .ip_addresses()
            .flat_map(|address| self.address_patterns(address));
        matching.fold(ListSet::default(), |all, (list, _)| all | ListSet::of(list))
    }

    /// The first of the answer's addresses that such a rule of `lists` blocks, and no other spares.
    pub(super) fn blocked_address(
        &self,
        table: &Table,
        answer: &Answer<'_>,
        lists: ListSet,
    ) -> Option<(ListIndex, Trigger)> {
        let roles = ListRoles {
            everyone: lists,
            ..table.roles()
        };
        answer.ip_addresses().find_map(|address| {
            let matching = self.address_patterns(address).into_iter();
            let found = NameRules::of_patterns(
                matching.filter(|&(list, _)| lists.has(list)),
                roles.trusted,
            );
            let Decision { list, action, .. } = found.decide(&Matches::default(), roles)?;
            let rule = found
                .pattern(list, action)
                .filter(|_| action == Action::Block)?;
            Some((
                list,
                match rule.pattern {
                    Pattern::Address(address) => Trigger::Address(address.into()),
                    _ => Trigger::Pattern(rule.text.clone()),
                },
            ))
        })
    }
}
