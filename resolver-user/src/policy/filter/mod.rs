//! The filter: which rule a query meets, and what it gets then.

mod automaton;
mod classes;
mod labels;
mod matching;
mod name_rules;
mod pattern;
mod pattern_set;
mod room;
mod rule_set;
mod ruling;
mod table;

use std::{borrow::Borrow, io, sync::Arc};

use hickory_proto::rr::RecordType;
use resolver_common::{
    dns::{ExtendedError, Flags, Rcode},
    filter::{
        Action, BlockAnswer, BlockedReply, CONFIGURED, Coverage, LOCAL, ListIndex, ListSet,
        MAX_LISTS,
    },
    key::Seed,
    record::Page,
    rules::{CANARY_LABELS, PrefixOf, RuleTable, Scope, header},
};

use self::{
    automaton::Automaton,
    pattern_set::PatternSet,
    table::{ListInput, ListRules, Table},
};
pub use self::{
    labels::Labels,
    matching::{Match, Trigger},
    pattern::{Anchor, Glob, MAX_PATTERN_LEN, Pattern, PatternError},
    pattern_set::{Conditions, PatternRule},
    room::{MAX_RULES, Offer},
    rule_set::{Effect, Reach, RuleSet, Verdict},
    ruling::{EntryClass, Ruling},
    table::BuildError,
};
use super::local::LocalNames;
use crate::{
    config::{Config, FilterConfig, ListAction, OWN_LISTS},
    memory::Memory,
    wire::{Answer, Name, RecordData, UncompressedRecord},
};

/// Names by which clients learn whether the network wants them to use its DNS: Firefox's for its own DNS
/// over HTTPS, and Apple's for iCloud Private Relay. They take an address or a refusal for a fault.
const CANARIES: [Name<'_>; header::CANARIES.len()] = [
    CANARY,
    Name(b"\x04mask\x06icloud\x03com\0"),
    Name(b"\x07mask-h2\x06icloud\x03com\0"),
];
const CANARY: Name<'_> = Name(b"\x13use-application-dns\x03net\0");

/// The rules and local names in force. A change makes a new one.
#[derive(Debug, Clone)]
pub struct Filter {
    seed: Seed,
    pub local: Arc<LocalNames>,
    /// By [`ListIndex`].
    pub names: Vec<String>,
    /// `None` if nothing can be blocked.
    table: Option<Arc<Table>>,
    /// The lists that have rules which the table cannot hold.
    patterns: Vec<(ListIndex, Arc<PatternSet>)>,
    automaton: Arc<Automaton>,
    coverage: Coverage,
    prefixes: Vec<(PrefixOf, bool, u8)>,
    answer: BlockAnswer,
    ttl: u32,
    rebinding: bool,
    /// By [`BlockedReply`].
    replies: [Answer<'static>; BlockedReply::ALL.len()],
}

fn blocked_reply(reply: BlockedReply, ttl: u32) -> Answer<'static> {
    // The answer's owner is a pointer to the question's name, so it fits any other name too.
    let with = |rcode, data: Vec<_>| {
        let soa = data
            .is_empty()
            .then(|| UncompressedRecord::soa(CANARY, ttl));
        Answer::made_of(CANARY, (rcode, ExtendedError::BLOCKED), data, soa)
    };
    let zeroes = |record_type, len| {
        vec![
            RecordData {
                record_type,
                data: vec![0; len].into(),
                ttl,
            }
            .owned_by(CANARY),
        ]
    };
    match reply {
        BlockedReply::NxDomain => with(Rcode::NX_DOMAIN, Vec::new()),
        BlockedReply::NoData => with(Rcode::NO_ERROR, Vec::new()),
        BlockedReply::NullA => with(Rcode::NO_ERROR, zeroes(RecordType::A, 4)),
        BlockedReply::NullAaaa => with(Rcode::NO_ERROR, zeroes(RecordType::AAAA, 16)),
        BlockedReply::Refused => Answer::bare(Rcode::REFUSED.flags(), ExtendedError::BLOCKED),
        BlockedReply::Truncated => Answer::bare(Flags::TRUNCATED, ExtendedError::NONE),
    }
}

impl Filter {
    /// Has only the reserved names.
    pub fn empty(seed: Seed) -> Self {
        let config = Config::default();
        Self::without_rules(seed, &config.filter, LocalNames::new(&config, &[]).into())
    }

    fn without_rules(seed: Seed, config: &FilterConfig, local: Arc<LocalNames>) -> Self {
        let ttl = config.ttl.as_secs() as u32;
        Self {
            seed,
            local,
            names: OWN_LISTS.map(String::from).into(),
            table: None,
            patterns: Vec::new(),
            automaton: Arc::default(),
            coverage: Coverage::None,
            prefixes: Vec::new(),
            answer: config.answer,
            ttl,
            rebinding: config.rebinding,
            replies: BlockedReply::ALL.map(|reply| blocked_reply(reply, ttl)),
        }
    }

    /// The filter that follows this one. `rules_of` gives a list's new rules, or `None` to keep those that
    /// it has here. `allocate` gives zeroed pages, and is not called if nothing can be blocked.
    pub fn next<R: Borrow<RuleSet>>(
        &self,
        config: &Config,
        local: Arc<LocalNames>,
        mut rules_of: impl FnMut(&str) -> Option<R>,
        allocate: impl FnOnce(usize) -> io::Result<Memory<Page>>,
    ) -> Result<Self, BuildError> {
        let mut next = Self::without_rules(self.seed, &config.filter, local);
        if config.lists.is_empty() && config.filter.block.is_empty() && !config.filter.rebinding {
            return Ok(next);
        }
        let (own, none) = (next.own_rules(&config.filter), RuleSet::new(self.seed));
        let new = Vec::from_iter(config.lists.iter().map(|list| rules_of(list.name.as_str())));
        let mut lists = Vec::from_iter(own.iter().map(|rules| ListInput {
            clients: Vec::new(),
            rules: ListRules::New(rules),
        }));
        let mut trusted = ListSet::of(CONFIGURED) | ListSet::of(LOCAL);
        for (list, new) in config.lists.iter().zip(&new) {
            let index = ListIndex(lists.len() as u8);
            let name = list.name.as_str();
            let rules = match (new, self.index_of(name)) {
                (Some(rules), _) => ListRules::New(rules.borrow()),
                (None, Some(index)) => ListRules::Kept(index),
                (None, None) => ListRules::New(&none),
            };
            let patterns = match rules {
                ListRules::New(rules) => {
                    Some(&rules.patterns).filter(|set| !set.rules().is_empty())
                }
                ListRules::Kept(was) => self.patterns_of(was),
            };
            next.patterns
                .extend(patterns.map(|set| (index, set.clone())));
            if list.action == ListAction::Allow {
                trusted = trusted | ListSet::of(index);
            }
            lists.push(ListInput {
                clients: list.clients.clone(),
                rules,
            });
            next.names.push(name.to_owned());
        }
        let identities =
            |filter: &Self| Vec::from_iter(filter.patterns.iter().map(|(_, set)| Arc::as_ptr(set)));
        next.automaton = match identities(self) == identities(&next) {
            true => self.automaton.clone(),
            false => Automaton::new(
                &self.seed,
                next.patterns.iter().flat_map(|(_, set)| set.sparing()),
            )
            .into(),
        };
        let table = Table::build(
            &self.seed,
            &lists,
            &next.automaton,
            self.table.as_deref(),
            allocate,
        )?;
        table.set_header(header::TRUSTED, trusted.0);
        next.write_replies(&table);
        (next.coverage, next.prefixes) = (table.coverage(), table.prefixes());
        next.table = Some(table.into());
        Ok(next)
    }

    fn patterns_of(&self, list: ListIndex) -> Option<&Arc<PatternSet>> {
        (self.patterns.iter()).find_map(|(own, set)| (*own == list).then_some(set))
    }

    /// The same rules, with other local names. The table keeps its exceptions for the old ones.
    pub fn with_local(&self, local: Arc<LocalNames>) -> Self {
        Self {
            local,
            ..self.clone()
        }
    }

    /// The rules of [`OWN_LISTS`].
    fn own_rules(&self, config: &FilterConfig) -> [RuleSet; OWN_LISTS.len()] {
        let [mut configured, mut local] = [(); 2].map(|()| RuleSet::new(self.seed));
        for entry in &config.block {
            let verdict = Verdict {
                is_exception: false,
                is_important: entry.is_important,
            };
            configured.add_adblock_name(
                &Labels::of(Name(&entry.name.to_wire())),
                Reach::Subtree,
                verdict,
            );
        }
        for name in &config.allow {
            configured.add_name(
                &Labels::of(Name(&name.to_wire())),
                Reach::Subtree,
                Action::Allow,
            );
        }
        for (name, scope) in self.local.exceptions() {
            let reach = if scope == Scope::Exact {
                Reach::Name
            } else {
                Reach::Below
            };
            local.add_name(&Labels::of(name), reach, Action::Allow);
        }
        for zone in self.local.zones_among_exceptions() {
            local.lift_subtree(&Labels::of(zone));
        }
        [configured, local]
    }

    fn write_replies(&self, table: &Table) {
        for (index, name) in header::CANARIES.into_iter().zip(CANARIES) {
            table.set_header(index, Labels::of(name).hash(&self.seed).0);
        }
        if self.answer != BlockAnswer::NxDomain {
            table.set_header(
                header::DEPTH,
                table.header(header::DEPTH).max(CANARY_LABELS as u64),
            );
        }
        table.set_header(header::BLOCK_ANSWER, self.answer as u64);
        for (first, reply) in (header::REPLIES..)
            .step_by(header::REPLY_WORDS)
            .zip(&self.replies)
        {
            let head = [
                bytemuck::cast(reply.reply_header()),
                reply.summary.flags.0.into(),
                reply.sections.len() as u64,
            ];
            let words = head.into_iter().chain(Name(&reply.sections).words());
            (first..)
                .zip(words)
                .for_each(|(index, word)| table.set_header(index, word));
        }
    }

    pub fn seed(&self) -> &Seed {
        &self.seed
    }

    pub fn index_of(&self, name: &str) -> Option<ListIndex> {
        (0..)
            .zip(&self.names)
            .find_map(|(index, own)| (own == name).then_some(ListIndex(index)))
    }

    pub fn coverage(&self) -> Coverage {
        self.coverage
    }

    /// By [`ListIndex`]: the names and prefixes that the list has a rule for, and its patterns.
    pub fn rule_counts(&self) -> [u64; MAX_LISTS] {
        let mut counts = self.table.as_deref().map_or([0; _], Table::rule_counts);
        for (list, set) in &self.patterns {
            counts[usize::from(list.0)] += set.rules().len() as u64;
        }
        counts
    }

    pub fn table_bytes(&self) -> u64 {
        self.table.as_deref().map_or(0, Table::bytes)
    }
}
