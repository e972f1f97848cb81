//! Builds a [rule table](resolver_common::rules), and reads it in the daemon.
//!
//! The table is the only copy of the rules. A list that has not changed is read back from the old table.

use std::io;

use ipnet::IpNet;
use resolver_common::{
    filter::{Coverage, ListIndex, ListSet, MAX_LISTS},
    key::Seed,
    record::{PAGE_WORDS, Page},
    rules::{
        ClassId, LEN_BITS, MAX_BUCKET_LEN, PrefixOf, RuleHash, RuleTable, SCOPE_WORDS, Scope,
        automaton::DOMAIN_LABELS, header,
    },
};

use super::{
    automaton::Automaton,
    classes::{self, Class, Classes, NO_RULES, Rule},
    rule_set::{Effect, RuleSet, SearchBounds},
};
use crate::memory::Memory;

/// One page of the directory.
const LEAST_BUCKET_BITS: u32 = 10;
const MOST_BUCKET_BITS: u32 = 24;

#[derive(Debug, thiserror::Error)]
pub enum BuildError {
    #[error("the lists together have more rules than the table can hold")]
    TooManyRules,
    #[error("cannot allocate the rule table: {0}")]
    Memory(#[from] io::Error),
}

/// One list, for a new table.
pub struct ListInput<'a> {
    /// Empty means all clients.
    pub clients: Vec<IpNet>,
    pub rules: ListRules<'a>,
}

pub enum ListRules<'a> {
    New(&'a RuleSet),
    /// Those of this list in the old table.
    Kept(ListIndex),
}

#[derive(Debug)]
pub struct Table {
    pages: Memory<Page>,
    pub(super) classes: Vec<Class>,
    /// How many names and prefixes have each class.
    members: Vec<u32>,
    /// Each list's bounds, without its `clients` prefixes.
    list_bounds: Vec<SearchBounds>,
}

impl RuleTable for Table {
    fn page(&self, number: u32) -> Option<&Page> {
        self.pages.get(number as usize)
    }

    fn header_page(&self) -> &Page {
        &self.pages[0]
    }
}

/// Everything that goes into a table, as hashes with their classes.
struct Entries<'a> {
    new: Vec<(ClassId, &'a [RuleHash])>,
    /// The old table, and the new ID for each of its classes.
    old: Option<(&'a Table, Vec<ClassId>)>,
}

impl Entries<'_> {
    fn len(&self) -> usize {
        let kept = self
            .old
            .iter()
            .flat_map(|(table, classes)| table.members.iter().zip(classes));
        let kept = kept
            .filter(|&(_, &class)| class != NO_RULES)
            .map(|(&members, _)| members as usize);
        kept.chain(self.new.iter().map(|(_, hashes)| hashes.len()))
            .sum()
    }

    fn for_each(&self, mut visit: impl FnMut(RuleHash, ClassId)) {
        for (class, hashes) in &self.new {
            hashes.iter().for_each(|&hash| visit(hash, *class));
        }
        if let Some((table, classes)) = &self.old {
            table.for_each(|hash, class| match classes[class.0 as usize] {
                NO_RULES => {}
                class => visit(hash, class),
            });
        }
    }
}

/// The slots in the order of their buckets, before they are laid out in pages.
struct Buckets {
    bits: u32,
    lens: Vec<u32>,
    slots: Vec<u64>,
}

impl Buckets {
    /// A counting sort, which then merges the slots of one name. `None` if it needs more `bits`.
    fn sort(entries: &Entries<'_>, classes: &mut Classes, bits: u32) -> Option<Self> {
        let (shift, low) = (u64::BITS - bits, u64::MAX >> bits);
        let fits = |classes: &Classes| (classes.all.len() <= 1 << bits).then_some(());
        fits(classes)?;
        let mut ends = vec![0_u32; 1 << bits];
        entries.for_each(|hash, _| ends[(hash.0 >> shift) as usize] += 1);
        let mut total = 0;
        for start in &mut ends {
            total += std::mem::replace(start, total);
        }
        let mut slots = vec![0; total as usize];
        entries.for_each(|hash, class| {
            let end = &mut ends[(hash.0 >> shift) as usize];
            slots[*end as usize] = u64::from(class.0) << shift | hash.0 & low;
            *end += 1;
        });
        let (mut next, mut kept) = (0, 0);
        for end in &mut ends {
            let first = kept;
            for index in std::mem::replace(&mut next, *end as usize)..*end as usize {
                let slot = slots[index];
                match slots[first..kept]
                    .iter_mut()
                    .find(|other| (**other ^ slot) & low == 0)
                {
                    Some(same) if *same == slot => {}
                    Some(same) => {
                        let class = classes
                            .union([*same, slot].map(|slot| ClassId((slot >> shift) as u32)));
                        fits(classes)?;
                        *same = u64::from(class.0) << shift | slot & low;
                    }
                    None if kept - first == MAX_BUCKET_LEN => return None,
                    None => (slots[kept], kept) = (slot, kept + 1),
                }
            }
            *end = (kept - first) as u32;
        }
        slots.truncate(kept);
        Some(Self {
            bits,
            lens: ends,
            slots,
        })
    }

    /// Each bucket's first word in the table, and its length.
    fn places(&self) -> impl Iterator<Item = (usize, usize)> {
        self.lens
            .iter()
            .scan(PAGE_WORDS + self.lens.len() / 2, |next, &len| {
                let len = len as usize;
                let start = if *next % PAGE_WORDS + len > PAGE_WORDS {
                    next.next_multiple_of(PAGE_WORDS)
                } else {
                    *next
                };
                *next = start + len;
                Some((start, len))
            })
    }
}

impl Table {
    /// `allocate` gives that many zeroed pages.
    pub(super) fn build(
        seed: &Seed,
        lists: &[ListInput<'_>],
        automaton: &Automaton,
        old: Option<&Self>,
        allocate: impl FnOnce(usize) -> io::Result<Memory<Page>>,
    ) -> Result<Self, BuildError> {
        let (mut classes, mut new, mut list_bounds) = (Classes::new(), Vec::new(), Vec::new());
        let (mut everyone, mut whole, mut moved) = (
            ListSet::default(),
            SearchBounds::default(),
            [None; MAX_LISTS],
        );
        let members = Vec::from_iter(lists.iter().map(|list| {
            let mut members = RuleSet::new(*seed);
            for &prefix in &list.clients {
                members.add_prefix(PrefixOf::Client, prefix, Effect::AppliesTo);
            }
            members
        }));
        for (list, (ListInput { clients, rules }, members)) in
            (0..).map(ListIndex).zip(lists.iter().zip(&members))
        {
            if clients.is_empty() {
                everyone = everyone | ListSet::of(list);
            }
            let (bounds, groups) = match rules {
                ListRules::New(rules) => (rules.bounds.clone(), &rules.groups[..]),
                ListRules::Kept(was) => {
                    moved[usize::from(was.0)] = Some(list);
                    (
                        old.map(|old| old.list_bounds[usize::from(was.0)].clone())
                            .unwrap_or_default(),
                        &[][..],
                    )
                }
            };
            for (reach, effect, hashes) in groups.iter().chain(&members.groups) {
                let rules = reach.scopes().iter().map(|&scope| Rule {
                    list,
                    scope,
                    effect: effect.clone(),
                });
                new.push((classes.id_of(rules.collect()), &hashes[..]));
            }
            whole.depth = whole.depth.max(bounds.depth);
            whole
                .prefixes
                .extend(bounds.prefixes.iter().chain(&members.bounds.prefixes));
            list_bounds.push(bounds);
        }
        let serial = old.map_or(0, |old| old.header(header::SERIAL)) + 1;
        let old = old.map(|old| (old, old.reclassified(&moved, &mut classes)));
        let entries = Entries { new, old };
        let least = entries
            .len()
            .div_ceil(4)
            .next_power_of_two()
            .ilog2()
            .clamp(LEAST_BUCKET_BITS, MOST_BUCKET_BITS);
        let buckets =
            (least..=MOST_BUCKET_BITS).find_map(|bits| Buckets::sort(&entries, &mut classes, bits));
        drop(entries);
        let table = Self::write(
            &buckets.ok_or(BuildError::TooManyRules)?,
            classes.all,
            list_bounds,
            automaton,
            allocate,
        )?;
        table.write_header(seed, everyone, &whole);
        table.set_header(header::SERIAL, serial);
        Ok(table)
    }

    /// The new class for each of this table's, where its lists have `moved` to.
    fn reclassified(
        &self,
        moved: &[Option<ListIndex>; MAX_LISTS],
        classes: &mut Classes,
    ) -> Vec<ClassId> {
        let kept = |rule: &Rule| {
            let list =
                moved[usize::from(rule.list.0)].filter(|_| rule.effect != Effect::AppliesTo)?;
            Some(Rule {
                list,
                ..rule.clone()
            })
        };
        let reclassify = |(class, &members): (&Class, &u32)| match members {
            0 => NO_RULES,
            _ => classes.id_of(class.iter().filter_map(kept).collect()),
        };
        self.classes
            .iter()
            .zip(&self.members)
            .map(reclassify)
            .collect()
    }

    fn write(
        buckets: &Buckets,
        classes: Vec<Class>,
        list_bounds: Vec<SearchBounds>,
        automaton: &Automaton,
        allocate: impl FnOnce(usize) -> io::Result<Memory<Page>>,
    ) -> Result<Self, BuildError> {
        let end = buckets
            .places()
            .last()
            .map_or(0, |(start, len)| start + len);
        if end >> (u32::BITS - LEN_BITS) != 0 {
            return Err(BuildError::TooManyRules);
        }
        let class_page = end / PAGE_WORDS + 1;
        let automaton_page = class_page + (classes.len() * 2 * SCOPE_WORDS).div_ceil(PAGE_WORDS);
        let pages = allocate(automaton_page + automaton.pages())?;
        let set = |index: usize, word| pages[index / PAGE_WORDS].0[index % PAGE_WORDS].set(word);
        let (mut members, mut slots, mut pair) = (vec![0; classes.len()], buckets.slots.iter(), 0);
        for (bucket, (start, len)) in buckets.places().enumerate() {
            pair = pair >> 32 | ((start << LEN_BITS | len) as u64) << 32;
            if bucket % 2 == 1 {
                set(PAGE_WORDS + bucket / 2, pair);
            }
            for (index, &slot) in (start..start + len).zip(&mut slots) {
                members[(slot >> (u64::BITS - buckets.bits)) as usize] += 1;
                set(index, slot);
            }
        }
        let scopes = classes.iter().flat_map(|class| {
            [Scope::Exact, Scope::Below].map(|scope| classes::encode(class, scope))
        });
        for (first, (overriding, matches)) in
            (class_page * PAGE_WORDS..).step_by(SCOPE_WORDS).zip(scopes)
        {
            let words = [overriding.0]
                .into_iter()
                .chain(bytemuck::cast::<_, [u64; SCOPE_WORDS - 1]>(matches));
            (first..)
                .zip(words)
                .for_each(|(index, word)| set(index, word));
        }
        automaton.write(automaton_page, set);
        set(header::BUCKET_BITS, buckets.bits.into());
        set(header::CLASS_PAGE, class_page as u64);
        Ok(Self {
            pages,
            classes,
            members,
            list_bounds,
        })
    }

    fn write_header(&self, seed: &Seed, everyone: ListSet, whole: &SearchBounds) {
        self.set_header(header::EVERYONE, everyone.0);
        self.set_header(header::ADDRESS_ZONES, self.lists_with(PrefixOf::Answer).0);
        self.set_header(header::DEPTH, whole.depth.max(DOMAIN_LABELS) as u64);
        self.set_header(
            header::ROOT_CLASS,
            self.find(RuleHash::root(seed)).unwrap_or(NO_RULES).0.into(),
        );
        for &(_, is_v6, len) in whole
            .prefixes
            .iter()
            .filter(|(of, ..)| *of == PrefixOf::Client)
        {
            let first = header::CLIENT_LENGTHS[usize::from(is_v6)];
            let count = self.header(first) + 1;
            self.set_header(first, count);
            self.set_header(first + count as usize, len.into());
        }
    }

    /// Only before the table is in use.
    pub(super) fn set_header(&self, index: usize, word: u64) {
        self.header_page().0[index].set(word);
    }

    fn for_each(&self, mut visit: impl FnMut(RuleHash, ClassId)) {
        let bits = self.header(header::BUCKET_BITS) as u32;
        let (shift, low) = (u64::BITS - bits, u64::MAX >> bits);
        let word = |index: usize| Self::word(&self.pages[index / PAGE_WORDS], index);
        for bucket in 0..1_usize << bits {
            let entry = (word(PAGE_WORDS + bucket / 2) >> (bucket % 2 * 32)) as u32 as usize;
            for slot in (entry >> LEN_BITS..)
                .take(entry % (1 << LEN_BITS))
                .map(word)
            {
                visit(
                    RuleHash((bucket as u64) << shift | slot & low),
                    ClassId((slot >> shift) as u32),
                );
            }
        }
    }

    /// For each class, the lists that have a rule in it.
    fn lists_by_class(&self) -> impl Iterator<Item = ListSet> {
        self.classes.iter().map(|class| {
            let rules = class.iter().filter(|rule| rule.effect != Effect::AppliesTo);
            rules.fold(ListSet::default(), |all, rule| all | ListSet::of(rule.list))
        })
    }

    /// Visits each name and prefix, with the lists that have it.
    pub(super) fn for_each_name(&self, mut visit: impl FnMut(RuleHash, ListSet)) {
        let lists = Vec::from_iter(self.lists_by_class());
        self.for_each(|hash, class| visit(hash, lists[class.0 as usize]));
    }

    /// How many names and prefixes any of `lists` has.
    pub(super) fn names_in(&self, lists: ListSet) -> usize {
        (self.lists_by_class().zip(&self.members))
            .filter(|(own, _)| own.0 & lists.0 != 0)
            .map(|(_, &members)| members as usize)
            .sum()
    }

    fn lists_with(&self, wanted: PrefixOf) -> ListSet {
        let lists = (0..).map(ListIndex).zip(&self.list_bounds);
        let having =
            lists.filter(|(_, bounds)| bounds.prefixes.iter().any(|&(of, ..)| of == wanted));
        having.fold(ListSet::default(), |all, (list, _)| all | ListSet::of(list))
    }

    pub(super) fn coverage(&self) -> Coverage {
        match self.lists_with(PrefixOf::Client).is_empty() {
            true => Coverage::Names,
            false => Coverage::EveryQuery,
        }
    }

    /// The kinds of prefix that rules have, as in [`SearchBounds`], the shortest first.
    pub(super) fn prefixes(&self) -> Vec<(PrefixOf, bool, u8)> {
        let all = self.list_bounds.iter().flat_map(|bounds| &bounds.prefixes);
        Vec::from_iter(std::collections::BTreeSet::from_iter(all.copied()))
    }

    /// For each list, the names and prefixes that it has a rule for.
    pub(super) fn rule_counts(&self) -> [u64; MAX_LISTS] {
        let mut counts = [0; MAX_LISTS];
        for (class, &members) in self.classes.iter().zip(&self.members) {
            for rules in class.chunk_by(|one, other| one.list == other.list) {
                let is_rule = rules.iter().any(|rule| rule.effect.is_rule());
                counts[usize::from(rules[0].list.0)] += u64::from(is_rule) * u64::from(members);
            }
        }
        counts
    }

    pub(super) fn bytes(&self) -> u64 {
        size_of_val(&*self.pages) as u64
    }
}
