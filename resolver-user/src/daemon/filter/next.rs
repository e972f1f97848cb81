//! Builds the next filter beside the one in force, with as many lists' new rules as fit.

use std::{collections::HashMap, sync::Arc};

use anyhow::{Result, anyhow};
use tokio::task::spawn_blocking;
use tracing::info;

use crate::{
    config::{Config, ListName},
    memory::Memory,
    policy::{
        filter::{Filter, Offer, RuleSet},
        local::LocalNames,
    },
    xdp::RuleMap,
};

/// What stays the same through the builds of one filter.
#[derive(Clone)]
pub(super) struct Plan {
    pub config: Arc<Config>,
    pub local: Arc<LocalNames>,
    pub has_kernel: bool,
    pub max_rules: usize,
}

pub(super) struct Built {
    pub filter: Arc<Filter>,
    pub table: Option<RuleMap>,
}

type Refusals = HashMap<ListName, anyhow::Error>;

pub(super) struct NextFilter {
    plan: Plan,
    in_force: Arc<Filter>,
    built: Option<Built>,
    offers: Vec<Offer>,
    refusals: Refusals,
}

impl NextFilter {
    pub fn new(in_force: Arc<Filter>, plan: Plan) -> Self {
        Self {
            plan,
            in_force,
            built: None,
            offers: Vec::new(),
            refusals: HashMap::new(),
        }
    }

    /// If not all fit, the lists that were offered first are taken.
    pub async fn offer(&mut self, list: ListName, rules: RuleSet) -> Result<()> {
        self.offers.push(Offer { list, rules });
        // Lists that overlap can add up to many times the limit. A build merges them, which bounds the memory.
        let waiting: usize = self.offers.iter().map(|offer| offer.rules.added()).sum();
        if waiting >= self.plan.max_rules {
            self.build().await?;
        }
        Ok(())
    }

    /// Takes in the offers. Returns why each list that was offered since the last call is refused, if it is.
    pub async fn settle(&mut self) -> Result<Refusals> {
        if !self.offers.is_empty() {
            self.build().await?;
        }
        Ok(std::mem::take(&mut self.refusals))
    }

    /// `None` if the filter in force can stay.
    pub async fn finish(mut self, has_new_settings: bool) -> Result<Option<Built>> {
        if has_new_settings && self.built.is_none() {
            self.build().await?;
        }
        Ok(self.built)
    }

    async fn build(&mut self) -> Result<()> {
        let (plan, offers) = (self.plan.clone(), std::mem::take(&mut self.offers));
        let base = (self.built.take()).map_or(self.in_force.clone(), |built| built.filter);
        let (built, refusals) = spawn_blocking(move || plan.build(&base, offers)).await??;
        self.built = Some(built);
        self.refusals.extend(refusals);
        Ok(())
    }
}

impl Plan {
    fn build(&self, base: &Filter, offers: Vec<Offer>) -> Result<(Built, Refusals)> {
        let has_room = base.has_room_for(&self.config, &offers, self.max_rules);
        let (mut taken, mut refusals) = (Vec::new(), Refusals::new());
        for (mut offer, has_room) in offers.into_iter().zip(has_room) {
            if has_room {
                offer.rules.sort_roughly();
                taken.push(offer);
            } else {
                let limit = self.max_rules;
                let why = anyhow!("the lists together would have more than {limit} rules");
                refusals.insert(offer.list, why);
            }
        }
        loop {
            // A table can also fail for lack of memory. One with fewer lists is better than none.
            match self.build_with(base, &taken) {
                Ok(built) => return Ok((built, refusals)),
                Err(error) => match taken.pop() {
                    Some(last) => refusals.insert(last.list, error),
                    None => return Err(error),
                },
            };
        }
    }

    fn build_with(&self, base: &Filter, offers: &[Offer]) -> Result<Built> {
        let mut table = None;
        let allocate = |pages| match self.has_kernel {
            true => RuleMap::allocate(pages).map(|(map, memory)| {
                table = Some(map);
                memory
            }),
            false => Memory::private(pages),
        };
        let rules_of = |name: &str| {
            let offer = offers.iter().find(|offer| offer.list.as_str() == name);
            offer.map(|offer| &offer.rules)
        };
        let filter = Arc::new(base.next(&self.config, self.local.clone(), rules_of, allocate)?);
        if !offers.is_empty() {
            info!(
                "built the rule table; lists with new rules: {}",
                offers.len()
            );
        }
        Ok(Built { filter, table })
    }
}
