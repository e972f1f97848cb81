//! Finds the rule that decides a query, by its client, its name, and the aliases and addresses in its answer.

use std::{cmp::Reverse, net::IpAddr};

use hickory_proto::rr::RecordType;
use ipnet::IpNet;
use resolver_common::{
    filter::{self, Action, ListIndex, Matches},
    rules::{ClassId, PrefixOf, RuleHash, RuleTable, Scope},
};

use super::{
    CONFIGURED, Effect, Filter, LOCAL, Labels, Reach, classes::Rule, name_rules::NameRules,
    table::Table,
};
use crate::{
    policy::chain::alias_of,
    wire::{Answer, Key, Name, UncompressedRecord},
};

/// As many lengths as an IPv6 prefix can have.
const MAX_PREFIX_LENGTHS: usize = 129;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Trigger {
    /// The rule's own name, in wire format.
    Name(Box<[u8]>, Reach),
    /// A rule that only the daemon judges, as it was written.
    Pattern(Box<str>),
    Client(IpNet),
    Address(IpNet),
    /// A private address, with `filter.rebinding`.
    Rebinding(IpAddr),
}

#[derive(Debug)]
pub struct Match<'a> {
    pub list: ListIndex,
    pub action: Action,
    pub trigger: Trigger,
    /// The answer's CNAME records that lead to `name`.
    pub aliases: Vec<UncompressedRecord>,
    /// The query's name, or an alias.
    pub name: Box<[u8]>,
    /// What the list says there.
    pub(super) rules: Vec<&'a Rule>,
}

impl Match<'_> {
    /// Whether the rule is for a name, and has `$important`. A pattern's text shows that itself.
    pub fn is_important(&self) -> bool {
        (self.rules.iter())
            .any(|rule| matches!(rule.effect, Effect::Adblock(verdict, _) if verdict.is_important))
    }
}

/// An answer's aliases, from the query's name on.
pub(super) struct AliasChain {
    records: Vec<UncompressedRecord>,
    /// The query's name, then each record's target in lower case.
    pub names: Vec<Box<[u8]>>,
}

impl AliasChain {
    pub fn of(key: &Key, answer: Option<&Answer<'_>>) -> Self {
        let mut chain = Self {
            records: Vec::new(),
            names: vec![key.name().0.into()],
        };
        // For these types the alias is itself the answer (RFC 1034 §4.3.2).
        let is_followed = !matches!(
            key.kind().record_type().into(),
            RecordType::CNAME | RecordType::ANY
        );
        let all = answer
            .filter(|answer| is_followed && answer.is_chain())
            .and_then(|answer| answer.uncompressed_records(key.name()));
        let [mut unused, ..] = all.unwrap_or_default();
        while let Some(name) = chain.names.last().map(|name| Name(name))
            && let Some(target) = alias_of(name, &unused)
        {
            let is_link = |record: &mut UncompressedRecord| {
                record.record_type == RecordType::CNAME && record.is_owned_by(name)
            };
            chain.records.extend(
                Vec::from_iter(unused.extract_if(.., is_link))
                    .into_iter()
                    .next(),
            );
            chain.names.push(target);
        }
        chain
    }
}

/// The type that `$dnstype` sees for a name of the chain. For an alias it is that of its record, as in AdGuard Home.
pub(super) fn judged_type(key: &Key, stage: usize) -> RecordType {
    match stage {
        0 => key.kind().record_type().into(),
        _ => RecordType::CNAME,
    }
}

/// An address that a name on the Internet has no business giving.
fn is_private(ip: IpAddr) -> bool {
    match ip.to_canonical() {
        IpAddr::V4(ip) => {
            let is_shared = matches!(ip.octets(), [100, 64..128, ..]);
            ip.is_private()
                || ip.is_loopback()
                || ip.is_link_local()
                || is_shared
                || ip.octets()[0] == 0
        }
        IpAddr::V6(ip) => {
            ip.is_loopback()
                || ip.is_unspecified()
                || ip.is_unique_local()
                || ip.is_unicast_link_local()
        }
    }
}

impl Filter {
    /// The prefixes of `ip` that have rules, each with its class, the shortest first.
    fn prefixes_of<'a>(
        &'a self,
        table: &'a Table,
        of: PrefixOf,
        ip: IpAddr,
    ) -> impl DoubleEndedIterator<Item = (IpNet, ClassId)> {
        let ip = ip.to_canonical();
        let kinds = self
            .prefixes
            .iter()
            .filter(move |&&(kind, is_v6, _)| (kind, is_v6) == (of, ip.is_ipv6()));
        kinds.filter_map(move |&(.., len)| {
            let class = table.find(RuleHash::of_prefix(&self.seed, of, ip.into(), len.into()))?;
            Some((IpNet::new(ip, len).ok()?.trunc(), class))
        })
    }

    /// The rules for the answer's addresses.
    pub(super) fn address_rules<'a>(
        &'a self,
        table: &'a Table,
        answer: &'a Answer<'_>,
    ) -> impl Iterator<Item = (IpNet, ClassId, ListIndex)> {
        let prefixes = answer
            .ip_addresses()
            .flat_map(|ip| self.prefixes_of(table, PrefixOf::Answer, ip));
        prefixes.flat_map(|(prefix, class)| {
            table.classes[class.0 as usize]
                .iter()
                .map(move |rule| (prefix, class, rule.list))
        })
    }

    pub(super) fn rebinding_address(&self, key: &Key, answer: &Answer<'_>) -> Option<IpAddr> {
        let private = answer
            .ip_addresses()
            .filter(|_| self.rebinding)
            .find(|&ip| is_private(ip));
        private.filter(|_| !self.local.is_in_zone(key.name()))
    }

    /// The rule that decides. Without `answer`, `None` also means that only the answer can tell. Without
    /// `client`, only the lists for everyone apply.
    ///
    /// An earlier name in the chain decides before a later one, as in BIND.
    pub fn find_match(
        &self,
        key: &Key,
        client: Option<IpAddr>,
        answer: Option<&Answer<'_>>,
    ) -> Option<Match<'_>> {
        let table = self
            .table
            .as_ref()
            .filter(|_| filter::is_filtered(key.kind()))?;
        let mut of_client = Matches::default();
        if let Some(client) = client {
            table.match_client::<MAX_PREFIX_LENGTHS>(
                &self.seed,
                client.to_canonical().into(),
                &mut of_client,
            );
        }
        let lists = table.roles().everyone | of_client.allow;
        let chain = AliasChain::of(key, answer);
        for (stage, name) in chain.names.iter().map(|name| Name(name)).enumerate() {
            let found = |list, (trigger, rules): (Trigger, Vec<_>), action| Match {
                list,
                action,
                trigger,
                aliases: chain.records[..stage].to_vec(),
                name: name.0.into(),
                rules,
            };
            let last_answer = answer.filter(|_| stage + 1 == chain.names.len());
            // The first zone, then the longest prefix, then the lowest address.
            let by_address = last_answer.and_then(|answer| {
                let rules = self
                    .address_rules(table, answer)
                    .filter(|&(.., list)| lists.has(list));
                let (prefix, class, list) = rules.min_by_key(|&(prefix, _, list)| {
                    (list, Reverse(prefix.prefix_len()), prefix)
                })?;
                let mut matches = Matches::default();
                table.add_class(class, Scope::Exact, &mut matches);
                let rules = rules_in(table, class, list, Scope::Exact, matches.action(list));
                Some(found(
                    list,
                    (Trigger::Address(prefix), rules),
                    matches.action(list),
                ))
            });
            let rules = self.name_rules(table, name, judged_type(key, stage), lists);
            let decision = rules.decide(&of_client, table.roles());
            // Anybody can make an alias to a local name, so its addresses are still judged.
            let Some(decision) = decision.filter(|decision| stage == 0 || decision.list != LOCAL)
            else {
                let private = last_answer.and_then(|answer| self.rebinding_address(key, answer));
                let by_pattern =
                    last_answer.and_then(|answer| self.blocked_address(table, answer, lists));
                let by_pattern = by_pattern
                    .map(|(list, trigger)| found(list, (trigger, Vec::new()), Action::Block));
                match by_address.or(by_pattern).or(private.map(|ip| {
                    found(
                        CONFIGURED,
                        (Trigger::Rebinding(ip), Vec::new()),
                        Action::Block,
                    )
                })) {
                    None => continue,
                    found => return found,
                }
            };
            let (list, action) = (decision.list, decision.action);
            match by_address {
                // An exception for an alias spares only that name.
                _ if action == Action::Allow && stage > 0 => continue,
                _ if decision.awaits_answer && answer.is_none() => return None,
                Some(earlier) if decision.awaits_answer && earlier.list < list => {
                    return Some(earlier);
                }
                _ => {}
            }
            let by_client =
                client.filter(|_| action < Action::Block && of_client.zones().has(list));
            let place = match by_client {
                Some(client) => self.locate_client(table, client, list, action),
                None => self.locate_name(table, name, &rules, list, action),
            };
            return Some(found(list, place?, action));
        }
        None
    }

    /// The entry of `filter.block` that would block the query, had `found` not spared it.
    pub fn overruled_block(&self, key: &Key, found: &Match<'_>) -> Option<Match<'_>> {
        let is_spared =
            matches!(found.action, Action::Allow | Action::Passthru) && found.list != LOCAL;
        let table = self.table.as_ref().filter(|_| is_spared)?;
        let own = self.name_rules(table, key.name(), judged_type(key, 0), Default::default());
        let (trigger, rules) =
            self.locate_name(table, key.name(), &own, CONFIGURED, Action::Block)?;
        Some(Match {
            list: CONFIGURED,
            action: Action::Block,
            trigger,
            aliases: Vec::new(),
            name: key.name().0.into(),
            rules,
        })
    }

    /// Whether an entry of `filter.block` with `$important` beats this match.
    pub fn yields_to_important(&self, found: &Match<'_>) -> bool {
        let is_trusted =
            (self.table.as_ref()).is_some_and(|table| table.roles().trusted.has(found.list));
        found.action != Action::Allow || !is_trusted
    }

    fn locate_client<'a>(
        &'a self,
        table: &'a Table,
        client: IpAddr,
        list: ListIndex,
        action: Action,
    ) -> Option<(Trigger, Vec<&'a Rule>)> {
        let prefixes = self.prefixes_of(table, PrefixOf::Client, client).rev();
        let mut places = prefixes.map(|(prefix, class)| {
            (
                Trigger::Client(prefix),
                rules_in(table, class, list, Scope::Exact, action),
            )
        });
        places.find(|(_, rules)| !rules.is_empty())
    }

    /// The most specific name at which `list` has `action` for `name`, or else its pattern.
    fn locate_name<'a>(
        &self,
        table: &'a Table,
        name: Name<'_>,
        found: &NameRules<'_>,
        list: ListIndex,
        action: Action,
    ) -> Option<(Trigger, Vec<&'a Rule>)> {
        let by_name = name.suffixes().find_map(|suffix| {
            let class = table.find(Labels::of(suffix).hash(&self.seed))?;
            let [exact, below] = [Scope::Exact, Scope::Below].map(|scope| {
                let mut rules = rules_in(table, class, list, scope, action);
                rules.retain(|rule| found.counts(suffix, rule));
                rules
            });
            let reach = match (exact.is_empty(), below.is_empty()) {
                (false, false) => Reach::Subtree,
                (false, true) => Reach::Name,
                (true, _) => Reach::Below,
            };
            let rules = if suffix == name { exact } else { below };
            (!rules.is_empty()).then(|| (Trigger::Name(suffix.0.into(), reach), rules))
        });
        by_name.or_else(|| {
            Some((
                Trigger::Pattern(found.pattern(list, action)?.text.clone()),
                Vec::new(),
            ))
        })
    }
}

fn rules_in(
    table: &Table,
    class: ClassId,
    list: ListIndex,
    scope: Scope,
    action: Action,
) -> Vec<&Rule> {
    let has_action = |rule: &Rule| match rule.effect {
        Effect::Act(own) => own == action,
        Effect::Data(_) => action == Action::LocalData,
        Effect::Adblock(verdict, _) => verdict.action() == action,
        Effect::Exists | Effect::AppliesTo | Effect::Lift | Effect::Elsewhere => false,
    };
    let rules = table.classes[class.0 as usize].iter();
    rules
        .filter(|rule| (rule.list, rule.scope) == (list, scope) && has_action(rule))
        .collect()
}
