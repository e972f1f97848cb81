//! The distinct combinations of rules that names and prefixes have.

use std::{collections::HashMap, sync::Arc};

use resolver_common::{
    filter::{Action, ListIndex, ListSet, Matches},
    rules::{ClassId, Scope},
};

use super::rule_set::Effect;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rule {
    pub list: ListIndex,
    pub scope: Scope,
    pub effect: Effect,
}

/// Sorted, and without repeats.
pub type Class = Arc<[Rule]>;

/// A zone may give one name this many records of local data. Each further one would make a longer class.
const MAX_DATA_RECORDS: usize = 512;

#[derive(Debug)]
pub struct Classes {
    pub all: Vec<Class>,
    ids: HashMap<Class, ClassId>,
    unions: HashMap<[ClassId; 2], ClassId>,
    /// The latest union, which is most often the next one too.
    last_union: ([ClassId; 2], ClassId),
}

pub const NO_RULES: ClassId = ClassId(0);

impl Classes {
    pub fn new() -> Self {
        let mut classes = Self {
            all: Vec::new(),
            ids: HashMap::new(),
            unions: HashMap::new(),
            last_union: ([NO_RULES; 2], NO_RULES),
        };
        classes.id_of(Vec::new());
        classes
    }

    pub fn id_of(&mut self, mut rules: Vec<Rule>) -> ClassId {
        rules.sort_unstable();
        rules.dedup();
        let mut data = 0;
        rules.retain(|rule| {
            data += usize::from(matches!(rule.effect, Effect::Data(_)));
            data <= MAX_DATA_RECORDS || !matches!(rule.effect, Effect::Data(_))
        });
        *self.ids.entry(rules.into()).or_insert_with_key(|class| {
            self.all.push(class.clone());
            ClassId(self.all.len() as u32 - 1)
        })
    }

    pub fn union(&mut self, pair: [ClassId; 2]) -> ClassId {
        if self.last_union.0 != pair {
            let union = self.unions.get(&pair).copied().unwrap_or_else(|| {
                let union = self.id_of(pair.map(|id| &*self.all[id.0 as usize]).concat());
                self.unions.insert(pair, union);
                union
            });
            self.last_union = (pair, union);
        }
        self.last_union.1
    }
}

/// A class as the table has it for one scope: the lists in which it overrides the names above, and its matches.
pub fn encode(class: &[Rule], scope: Scope) -> (ListSet, Matches) {
    let (mut overriding, mut matches) = (ListSet::default(), Matches::default());
    for rule in class {
        let list = ListSet::of(rule.list);
        let only_in_scope = if rule.scope == scope {
            list
        } else {
            ListSet::default()
        };
        let action = match rule.effect {
            Effect::Act(Action::Allow) | Effect::AppliesTo => {
                matches.allow = matches.allow | only_in_scope;
                continue;
            }
            Effect::Act(Action::Block) => {
                matches.block = matches.block | only_in_scope;
                continue;
            }
            Effect::Adblock(verdict, _) => {
                verdict.add_to(&mut matches, only_in_scope);
                continue;
            }
            Effect::Lift | Effect::Elsewhere => {
                overriding = overriding | only_in_scope;
                continue;
            }
            Effect::Act(action) => action as u8,
            Effect::Data(_) => Action::LocalData as u8,
            Effect::Exists => 0,
        };
        overriding = overriding | list;
        if !matches.zones().has(rule.list) {
            for (bit, plane) in matches.policy.iter_mut().enumerate() {
                if action >> bit & 1 != 0 {
                    *plane = *plane | only_in_scope;
                }
            }
        }
    }
    (overriding, matches)
}
