//! One list's rules, between its parser and the table. Only the hashes of its names are kept, and its patterns.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use ipnet::IpNet;
use resolver_common::{
    filter::{Action, ListSet, Matches},
    key::Seed,
    rules::{PrefixOf, RuleHash, Scope},
};

use super::{Labels, PatternError, PatternRule, pattern_set::PatternSet};
use crate::wire::RecordData;

/// Which names a rule covers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Reach {
    Name,
    Below,
    /// The name and all below it.
    Subtree,
}

impl Reach {
    pub fn scopes(self) -> &'static [Scope] {
        match self {
            Self::Name => &[Scope::Exact],
            Self::Below => &[Scope::Below],
            Self::Subtree => &[Scope::Exact, Scope::Below],
        }
    }
}

/// What a rule does that blocks or is an exception.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Verdict {
    pub is_exception: bool,
    pub is_important: bool,
}

impl Verdict {
    pub(super) fn action(self) -> Action {
        match self.is_exception {
            true => Action::Allow,
            false => Action::Block,
        }
    }

    /// Notes in `matches` that `lists` have such a rule.
    pub(super) fn add_to(self, matches: &mut Matches, lists: ListSet) {
        let set = match (self.is_exception, self.is_important) {
            (true, false) => &mut matches.allow,
            (false, false) => &mut matches.block,
            (true, true) => &mut matches.important_allow,
            (false, true) => &mut matches.important_block,
        };
        *set = *set | lists;
    }
}

/// What a list says of a name or a prefix. If it says several things, the first in this order counts.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Effect {
    /// Any but [`Action::LocalData`].
    Act(Action),
    /// One record of an RPZ zone's local data.
    Data(Arc<RecordData>),
    /// An RPZ zone has names below this one. That is no rule, but hides a wildcard above it (RFC 4592).
    Exists,
    /// The list applies to clients with this prefix.
    AppliesTo,
    /// A rule in Adblock's syntax, with all that `$badfilter` must know to disable it.
    Adblock(Verdict, Reach),
    /// The list's blocks of names above this one end here. Other lists' blocks, and those below, do not.
    Lift,
    /// The same, as a consequence of a line that is skipped. So it counts as no rule.
    Elsewhere,
}

impl Effect {
    pub(super) fn is_rule(&self) -> bool {
        !matches!(self, Self::Exists | Self::AppliesTo | Self::Elsewhere)
    }
}

/// What a look-up must try so as to find all of a list's rules.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SearchBounds {
    /// The most labels that a name has.
    pub depth: usize,
    /// Each kind of prefix, as what it is of, whether it is IPv6, and its length.
    pub prefixes: BTreeSet<(PrefixOf, bool, u8)>,
}

#[derive(Debug)]
pub struct RuleSet {
    seed: Seed,
    pub(super) groups: Vec<(Reach, Effect, Vec<RuleHash>)>,
    /// Each group's place.
    places: HashMap<(Reach, Effect), usize>,
    pub(super) bounds: SearchBounds,
    pub(super) patterns: Arc<PatternSet>,
    /// The names between an RPZ rule's and the root, each after its parent.
    ancestors: Vec<[RuleHash; 2]>,
    len: usize,
}

impl RuleSet {
    pub fn new(seed: Seed) -> Self {
        Self {
            seed,
            groups: Vec::new(),
            places: HashMap::new(),
            bounds: SearchBounds::default(),
            patterns: Arc::default(),
            ancestors: Vec::new(),
            len: 0,
        }
    }

    /// How many rules were added, repeats included.
    pub fn added(&self) -> usize {
        self.len
    }

    /// The hash under which to [`add`](Self::add) a rule for `name`, now or later.
    pub fn hash_for_rule(&mut self, name: &Labels) -> RuleHash {
        self.bounds.depth = self.bounds.depth.max(name.count());
        name.hash(&self.seed)
    }

    pub fn seed(&self) -> &Seed {
        &self.seed
    }

    pub fn add(&mut self, hash: RuleHash, reach: Reach, effect: Effect) {
        self.len += usize::from(effect != Effect::Elsewhere);
        // Most lists have one or two groups, and comparing with those is faster than hashing.
        let mut usual = self.groups.iter().take(4);
        let place = usual
            .position(|group| (group.0, &group.1) == (reach, &effect))
            .unwrap_or_else(|| {
                *self
                    .places
                    .entry((reach, effect.clone()))
                    .or_insert_with(|| {
                        self.groups.push((reach, effect, Vec::new()));
                        self.groups.len() - 1
                    })
            });
        self.groups[place].2.push(hash);
    }

    pub fn add_name(&mut self, name: &Labels, reach: Reach, action: Action) {
        let hash = self.hash_for_rule(name);
        self.add(hash, reach, Effect::Act(action));
    }

    pub fn lift_subtree(&mut self, name: &Labels) {
        let hash = self.hash_for_rule(name);
        self.add(hash, Reach::Subtree, Effect::Lift);
    }

    pub fn add_adblock_name(&mut self, name: &Labels, reach: Reach, verdict: Verdict) {
        let hash = self.hash_for_rule(name);
        self.add(hash, reach, Effect::Adblock(verdict, reach));
    }

    pub fn add_pattern(&mut self, rule: PatternRule) -> Result<(), PatternError> {
        Arc::make_mut(&mut self.patterns).add(rule)?;
        self.len += 1;
        Ok(())
    }

    /// For an RPZ zone. Call [`hide_wildcards`](Self::hide_wildcards) after the last one.
    pub fn add_zone_name(&mut self, name: &Labels, reach: Reach, effect: Effect) {
        self.bounds.depth = self.bounds.depth.max(name.count());
        let (mut parent, mut own) = (None, RuleHash::root(&self.seed));
        for hash in name.hashes(&self.seed) {
            // A zone's names are mostly sorted, so a pair mostly repeats one of the last few.
            if let Some(pair) = parent.map(|parent| [parent, own])
                && !self
                    .ancestors
                    .iter()
                    .rev()
                    .take(4)
                    .any(|known| *known == pair)
            {
                self.ancestors.push(pair);
            }
            (parent, own) = (Some(own), hash);
        }
        self.add(own, reach, effect);
    }

    /// Adds the names without rules that stand directly below a wildcard, and above another rule.
    pub fn hide_wildcards(&mut self) {
        let ancestors = std::mem::take(&mut self.ancestors);
        let parents: HashSet<_> = ancestors.iter().map(|&[parent, _]| parent).collect();
        let wildcards = self
            .groups
            .iter()
            .filter(|group| group.0 == Reach::Below)
            .flat_map(|group| &group.2);
        let hiding: HashSet<_> = wildcards
            .copied()
            .filter(|name| parents.contains(name))
            .collect();
        for [_, name] in ancestors
            .into_iter()
            .filter(|[parent, _]| hiding.contains(parent))
        {
            self.add(name, Reach::Name, Effect::Exists);
        }
    }

    /// Makes a table with these rules faster to build.
    pub fn sort_roughly(&mut self) {
        for (.., hashes) in &mut self.groups {
            *hashes = roughly_sorted(std::mem::take(hashes));
        }
    }

    pub fn add_prefix(&mut self, of: PrefixOf, prefix: IpNet, effect: Effect) {
        let (address, len) = (prefix.network(), prefix.prefix_len());
        self.bounds
            .prefixes
            .insert((of, address.to_canonical().is_ipv6(), len));
        self.add(
            RuleHash::of_prefix(&self.seed, of, address.into(), len.into()),
            Reach::Name,
            effect,
        );
    }
}

/// Orders `hashes` by their first byte. The counting sort then works on one 256th of its arrays at a time,
/// which fits the CPU's cache however long the list is.
fn roughly_sorted(hashes: Vec<RuleHash>) -> Vec<RuleHash> {
    let part = |hash: RuleHash| (hash.0 >> 56) as usize;
    let (mut next, mut total) = ([0; 256], 0);
    hashes.iter().for_each(|&hash| next[part(hash)] += 1);
    for start in &mut next {
        total += std::mem::replace(start, total);
    }
    let mut sorted = vec![RuleHash(0); total];
    for hash in hashes {
        sorted[next[part(hash)]] = hash;
        next[part(hash)] += 1;
    }
    sorted
}
