//! Keeps the filter in step with the configuration, the lists' sources and the hosts files.

mod check;
mod hosts;
mod list;
mod load;
mod next;
mod notify;
mod refresh;
#[cfg(test)]
mod tests;
mod watch;

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use resolver_common::{filter::MAX_LISTS, key::Seed, time::Moment};
use tokio::task::{spawn_blocking, yield_now};

pub use self::{check::check, hosts::check as check_hosts_files};
use self::{
    hosts::Hosts,
    list::ListState,
    load::Loader,
    next::{Built, NextFilter, Plan},
};
use super::engine::Engine;
use crate::{
    clock,
    config::{Config, OWN_LISTS, Zone},
    lists::Store,
    policy::{
        Scope,
        filter::{Filter, MAX_RULES},
        local::LocalNames,
    },
    report::{FilterStats, ListStats},
    upstream::Upstreams,
    wire::DomainName,
    xdp::{FilterSwitch, Program, RulesWriter},
};

/// A pause is for finding a fault, and one that is forgotten should end.
const LONGEST_PAUSE: Duration = Duration::from_hours(7 * 24);

pub struct Filtering {
    engine: Arc<Engine>,
    seed: Seed,
    max_rules: usize,
    program: Option<(Arc<Program>, FilterSwitch)>,
    /// Held for the whole of a change of rules, so that two never interleave.
    changing: tokio::sync::Mutex<Option<RulesWriter>>,
    /// Held while files are copied, so that the exit waits for that.
    copying: tokio::sync::Mutex<()>,
    followers: notify::Followers,
    /// `status` and the metrics take it, so it is never held across I/O.
    state: Mutex<State>,
}

struct State {
    /// `None` until the first [`configure`](Filtering::configure).
    config: Option<Arc<Config>>,
    filter: Arc<Filter>,
    rule_counts: [u64; MAX_LISTS],
    lists: Vec<ListState>,
    hosts: Hosts,
    /// The name under which the encrypted listeners are advertised.
    server_name: Option<DomainName>,
    /// The queries that each list has blocked, up to when the counters by index stood at `counted`.
    blocked: HashMap<String, u64>,
    counted: [u64; MAX_LISTS],
}

/// `new` with only the zones that `old` has too, so that it releases a reserved name only if both do.
/// `None` if `new` removes no zone.
fn with_common_zones(old: &Config, new: &Config) -> Option<Config> {
    let has = |config: &Config, zone: &Zone| config.zones.iter().any(|own| own.name == zone.name);
    old.zones.iter().any(|zone| !has(new, zone)).then(|| {
        let mut common = new.clone();
        common.zones.retain(|zone| has(old, zone));
        common
    })
}

fn store(config: &Config) -> Store {
    Store {
        folder: config.filter.state_dir.clone(),
        limit: config.filter.max_list_size,
    }
}

impl Filtering {
    pub fn new(
        engine: Arc<Engine>,
        seed: Seed,
        kernel: Option<(Arc<Program>, RulesWriter)>,
    ) -> Arc<Self> {
        Self::with_limit(engine, seed, kernel, MAX_RULES)
    }

    fn with_limit(
        engine: Arc<Engine>,
        seed: Seed,
        kernel: Option<(Arc<Program>, RulesWriter)>,
        max_rules: usize,
    ) -> Arc<Self> {
        let (program, writer) = kernel
            .map(|(program, writer)| ((program, writer.switch()), writer))
            .unzip();
        let state = State {
            config: None,
            filter: Filter::empty(seed).into(),
            rule_counts: [0; _],
            lists: Vec::new(),
            hosts: Hosts::new(),
            server_name: None,
            blocked: HashMap::new(),
            counted: [0; _],
        };
        Arc::new(Self {
            engine,
            seed,
            max_rules,
            program,
            copying: Default::default(),
            followers: Default::default(),
            changing: writer.into(),
            state: state.into(),
        })
    }

    /// Returns whether the name has changed. It takes effect at the next [`configure`](Self::configure).
    pub fn advertise_as(&self, name: Option<DomainName>) -> bool {
        std::mem::replace(&mut self.state.lock().server_name, name.clone()) != name
    }

    /// Returns once the settings are in force, in the kernel and for cached answers too. New lists are
    /// read from their files or their copies, and nothing is fetched yet. With `None`, the settings stay,
    /// and the local names are made anew from the hosts files as they were last read.
    pub async fn configure(self: &Arc<Self>, config: Option<&Config>) -> Result<()> {
        self.configure_with(config, None).await
    }

    /// Like [`configure`](Self::configure), and switches to `upstreams` together with the local names, or
    /// not at all. A zone can release a reserved name, which must reach no other servers meanwhile.
    pub async fn configure_with(
        self: &Arc<Self>,
        config: Option<&Config>,
        upstreams: Option<Upstreams>,
    ) -> Result<()> {
        let (this, config) = (self.clone(), config.cloned().map(Arc::new));
        // A task of its own, since half a change must not be cancelled.
        tokio::spawn(async move {
            this.reconfigure(config, upstreams).await?;
            this.follow_primaries();
            Ok(())
        })
        .await?
    }

    async fn reconfigure(
        &self,
        config: Option<Arc<Config>>,
        upstreams: Option<Upstreams>,
    ) -> Result<()> {
        let mut writer = self.changing.lock().await;
        let (old_config, old_local, old_lists, server_name) = {
            let state = self.state.lock();
            (
                state.config.clone(),
                state.filter.local.clone(),
                state.lists.clone(),
                state.server_name.clone(),
            )
        };
        let hosts_files = match &config {
            Some(config) => Some(self.read_hosts_files(config).await?),
            None => None,
        };
        let Some(config) = config.or(old_config.clone()) else {
            return Ok(());
        };
        let hosts = self.hosts_entries(&config).await?;
        let (old, new) = (old_config.clone(), config.clone());
        let (local, local_meanwhile) = spawn_blocking(move || {
            let names_under = |config: &Config| {
                let mut local = LocalNames::new(config, &hosts);
                if let Some(name) = &server_name {
                    local.advertise(config, name);
                }
                Arc::new(local)
            };
            let common = old.and_then(|old| with_common_zones(&old, &new));
            (names_under(&new), common.as_ref().map(names_under))
        })
        .await?;
        let mut next = self.next_filter(&writer, config.clone(), local.clone());
        let loader = Loader {
            next: &mut next,
            store: store(&config),
            seed: self.seed,
            has_new_size_limit: (old_config.as_ref())
                .is_some_and(|old| old.filter.max_list_size != config.filter.max_list_size),
        };
        let lists = loader.load(&config.lists, &old_lists).await?;
        let is_first = old_config.is_none();
        let is_same = old_config
            .is_some_and(|old| (&old.filter, &old.lists) == (&config.filter, &config.lists));
        let has_same_names = local == old_local;
        let built = next.finish(!is_same || !has_same_names).await?;
        let filter = (built.map(|built| Self::publish(&mut writer, built))).transpose()?;
        if let Some(upstreams) = upstreams {
            // A name whose zone is removed must be reserved again before its queries lose their servers.
            if let (Some(filter), Some(local)) = (&filter, local_meanwhile) {
                let meanwhile = Arc::new(filter.with_local(local));
                (self.engine).with(|resolver, _| resolver.set_filter(&meanwhile));
            }
            self.engine.set_upstreams(upstreams);
        }
        if let Some(filter) = filter {
            self.install(filter).await?;
        }
        // At the start there are no earlier names to compare with.
        if !has_same_names && !is_first {
            (self.engine.flush(Scope::LocalTargets([old_local, local]))).await?;
        }
        let mut state = self.state.lock();
        (state.config, state.lists) = (Some(config), lists);
        if let Some(files) = hosts_files {
            state.hosts.watch(files);
        }
        Ok(())
    }

    fn config(&self) -> Option<Arc<Config>> {
        self.state.lock().config.clone()
    }

    /// `writer` is the content of `changing`, which must stay locked until the filter is installed.
    fn next_filter(
        &self,
        writer: &Option<RulesWriter>,
        config: Arc<Config>,
        local: Arc<LocalNames>,
    ) -> NextFilter {
        let plan = Plan {
            config,
            local,
            has_kernel: writer.is_some(),
            max_rules: self.max_rules,
        };
        NextFilter::new(self.state.lock().filter.clone(), plan)
    }

    /// Gives the kernel a filter's rules. The caller must [`install`](Self::install) it.
    fn publish(writer: &mut Option<RulesWriter>, built: Built) -> Result<Arc<Filter>> {
        let Built { filter, table } = built;
        if let Some(writer) = writer {
            tokio::task::block_in_place(|| writer.publish(table, filter.coverage()))?;
        }
        Ok(filter)
    }

    /// Switches the daemon to `filter`, and judges the cache again.
    async fn install(&self, filter: Arc<Filter>) -> Result<()> {
        let mut next = Some(self.engine.with(|resolver, _| resolver.set_filter(&filter)));
        let old = {
            let mut state = self.state.lock();
            self.count_blocked(&mut state);
            state
                .blocked
                .retain(|name, _| filter.index_of(name).is_some());
            state.rule_counts = filter.rule_counts();
            std::mem::replace(&mut state.filter, filter)
        };
        while let Some(cursor) = next {
            next = self
                .engine
                .with(|resolver, now| resolver.reclassify(now, cursor));
            yield_now().await;
        }
        // Unmapping a large table takes milliseconds.
        Ok(spawn_blocking(|| drop(old)).await?)
    }

    /// Credits what was counted by index since the last call to the lists that have those indexes now.
    fn count_blocked(&self, state: &mut State) {
        let in_kernel = self
            .program
            .as_ref()
            .map_or(Ok([0; _]), |(program, _)| program.blocked_by_list());
        let (Ok(in_kernel), in_daemon) = (
            in_kernel,
            self.engine.with(|resolver, _| resolver.blocked_by_list()),
        ) else {
            return;
        };
        let totals: [u64; MAX_LISTS] =
            std::array::from_fn(|index| in_kernel[index] + in_daemon[index]);
        let before = std::mem::replace(&mut state.counted, totals);
        for (index, name) in state.filter.names.iter().enumerate() {
            *state.blocked.entry(name.clone()).or_default() +=
                totals[index].saturating_sub(before[index]);
        }
    }

    /// Zero ends a pause.
    pub fn pause(&self, duration: Duration) -> Result<()> {
        ensure!(duration <= LONGEST_PAUSE, "a pause lasts at most 7d");
        let until = if duration.is_zero() {
            Moment::BOOT
        } else {
            clock::now() + duration
        };
        self.engine.with(|resolver, _| resolver.pause_filter(until));
        self.program
            .iter()
            .for_each(|(_, switch)| switch.pause(until));
        Ok(())
    }

    pub fn stats(&self) -> FilterStats {
        let state = &mut *self.state.lock();
        self.count_blocked(state);
        let configured = (state.config.iter().map(|config| &config.filter))
            .filter(|filter| {
                filter.rebinding || !filter.block.is_empty() || !filter.allow.is_empty()
            })
            .map(|_| ListStats {
                name: OWN_LISTS[0].to_owned(),
                source: "[filter]".to_owned(),
                ..ListStats::default()
            });
        let with_counts = |list: ListStats| ListStats {
            rules: state
                .filter
                .index_of(&list.name)
                .map_or(0, |index| state.rule_counts[usize::from(index.0)]),
            blocked: state.blocked.get(&list.name).copied().unwrap_or(0),
            ..list
        };
        FilterStats {
            paused_seconds: self
                .engine
                .with(|resolver, now| now.ttl_until(resolver.filter_paused_until()))
                .into(),
            table_bytes: state.filter.table_bytes(),
            lists: configured
                .chain(state.lists.iter().map(ListState::stats))
                .map(with_counts)
                .collect(),
        }
    }
}
