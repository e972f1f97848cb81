//! Decides which lists' new rules fit within the limit on all lists.
//!
//! A name counts once, however many lists have it, as it does in the table. So whether a set of lists fits
//! does not depend on the order in which they came, and what was in force before a restart fits after it.

use std::collections::HashMap;

use resolver_common::{filter::ListSet, rules::RuleHash};

use super::{Filter, RuleSet};
use crate::config::{Config, ListName};

/// For all lists together. The table can hold 8 million more, which leaves room for the daemon's own rules.
pub const MAX_RULES: usize = 50_000_000;

/// The low bits of a hash make way for a tag, which says where the name is from.
const TAG_BITS: u32 = 7;
/// The tag of the lists that have no new rules. Each offer has two more.
const UNCHANGED: u32 = 0;

fn old_tag(offer: usize) -> u32 {
    2 * offer as u32 + 1
}

fn new_tag(offer: usize) -> u32 {
    old_tag(offer) + 1
}

/// A list's new rules.
#[derive(Debug)]
pub struct Offer {
    pub list: ListName,
    pub rules: RuleSet,
}

/// How many names there are with each set of tags.
struct Census(HashMap<u128, usize>);

impl Census {
    fn names_with_any(&self, tags: u128) -> usize {
        let having = self.0.iter().filter(|&(own, _)| own & tags != 0);
        having.map(|(_, names)| names).sum()
    }
}

impl Filter {
    /// For each offer, whether it fits. If not all do, each is tried in turn beside those taken before it.
    /// A list whose offer does not fit keeps the rules that it has here.
    pub fn has_room_for(&self, config: &Config, offers: &[Offer], limit: usize) -> Vec<bool> {
        let unchanged = (config.lists.iter())
            .filter(|list| offers.iter().all(|offer| offer.list != list.name))
            .filter_map(|list| self.index_of(list.name.as_str()))
            .fold(ListSet::default(), |all, list| all | ListSet::of(list));
        let kept = (self.table.as_ref()).map_or(0, |table| table.names_in(unchanged));
        let offered: usize = offers.iter().map(|offer| offer.rules.added()).sum();
        if kept + offered <= limit {
            return vec![true; offers.len()];
        }
        let census = self.census(unchanged, offers);
        let with_all = |tag: fn(usize) -> u32| {
            (0..offers.len()).fold(1 << UNCHANGED, |tags, offer| tags | 1 << tag(offer))
        };
        if census.names_with_any(with_all(new_tag)) <= limit {
            return vec![true; offers.len()];
        }
        let mut in_force: u128 = with_all(old_tag);
        Vec::from_iter((0..offers.len()).map(|offer| {
            let replaced = in_force & !(1 << old_tag(offer)) | 1 << new_tag(offer);
            let fits = census.names_with_any(replaced) <= limit;
            if fits {
                in_force = replaced;
            }
            fits
        }))
    }

    fn census(&self, unchanged: ListSet, offers: &[Offer]) -> Census {
        let tagged = |hash: RuleHash, tag: u32| hash.0 >> TAG_BITS << TAG_BITS | u64::from(tag);
        let (mut names, mut old_lists) = (Vec::new(), vec![(UNCHANGED, unchanged)]);
        for (place, Offer { list, rules }) in offers.iter().enumerate() {
            let hashes = rules.groups.iter().flat_map(|(.., hashes)| hashes);
            names.extend(hashes.map(|&hash| tagged(hash, new_tag(place))));
            let old = self.index_of(list.as_str());
            old_lists.extend(old.map(|old| (old_tag(place), ListSet::of(old))));
        }
        if let Some(table) = &self.table {
            table.for_each_name(|hash, lists| {
                let having = old_lists.iter().filter(|(_, old)| old.0 & lists.0 != 0);
                names.extend(having.map(|&(tag, _)| tagged(hash, tag)));
            });
        }
        names.sort_unstable();
        let mut census = HashMap::new();
        for same in names.chunk_by(|one, other| one >> TAG_BITS == other >> TAG_BITS) {
            let tags = (same.iter()).fold(0, |tags, name| tags | 1 << (name % (1 << TAG_BITS)));
            *census.entry(tags).or_default() += 1;
        }
        Census(census)
    }
}
