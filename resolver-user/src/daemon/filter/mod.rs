//! Keeps the filter in step with the configuration, the lists' sources and the hosts files.

mod list;
mod refresh;

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use resolver_common::{filter::MAX_LISTS, key::Seed, time::Moment};
use tokio::task::{spawn_blocking, yield_now};

use self::list::ListState;
use super::{engine::Engine, files::Files};
use crate::{
    clock,
    config::{Config, OWN_LISTS},
    lists::{self, Store},
    memory::Memory,
    policy::{
        Scope,
        filter::{Filter, RuleSet},
        local::LocalNames,
    },
    report::{FilterStats, ListStats},
    upstream::Upstreams,
    wire::DomainName,
    xdp::{FilterSwitch, Program, RuleMap, RulesWriter},
};

/// A pause is for finding a fault, and one that is forgotten should end.
const LONGEST_PAUSE: Duration = Duration::from_hours(7 * 24);

pub struct Filtering {
    engine: Arc<Engine>,
    seed: Seed,
    program: Option<(Arc<Program>, FilterSwitch)>,
    /// Held for the whole of a change of rules, so that two never interleave.
    changing: tokio::sync::Mutex<Option<RulesWriter>>,
    state: Mutex<State>,
}

struct State {
    /// `None` until the first [`configure`](Filtering::configure).
    config: Option<Arc<Config>>,
    filter: Arc<Filter>,
    rule_counts: [u64; MAX_LISTS],
    lists: Vec<ListState>,
    hosts_files: Files,
    /// The name under which the encrypted listeners are advertised.
    server_name: Option<DomainName>,
    /// The queries that each list has blocked, up to when the counters by index stood at `counted`.
    blocked: HashMap<String, u64>,
    counted: [u64; MAX_LISTS],
}

fn local_names(config: &Config) -> Result<LocalNames> {
    Ok(LocalNames::new(
        config,
        &lists::read_hosts_files(&config.local.hosts_files)?,
    ))
}

/// Reads each list that is a file, for `xdpdns check`.
pub fn check(config: &Config) -> Result<()> {
    local_names(config)?;
    config
        .lists
        .iter()
        .try_for_each(|list| list::check(list, config.filter.max_list_size))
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
        let (program, writer) = kernel
            .map(|(program, writer)| ((program, writer.switch()), writer))
            .unzip();
        let state = State {
            config: None,
            filter: Filter::empty(seed).into(),
            rule_counts: [0; _],
            lists: Vec::new(),
            hosts_files: Files::default(),
            server_name: None,
            blocked: HashMap::new(),
            counted: [0; _],
        };
        Arc::new(Self {
            engine,
            seed,
            program,
            changing: writer.into(),
            state: state.into(),
        })
    }

    /// Returns whether the name has changed. It takes effect at the next [`configure`](Self::configure).
    pub fn advertise_as(&self, name: Option<DomainName>) -> bool {
        std::mem::replace(&mut self.state.lock().server_name, name.clone()) != name
    }

    /// Returns once the settings are in force, in the kernel and for cached answers too. New lists are
    /// read from their files or their copies, and nothing is fetched yet. With `None`, the settings stay
    /// and only the files are read again.
    pub async fn configure(self: &Arc<Self>, config: Option<&Config>) -> Result<()> {
        self.configure_with(config, None).await
    }

    /// Like [`configure`](Self::configure), and switches to `upstreams` together with the local names, or
    /// not at all. A zone can release a reserved name, which must not reach the old servers meanwhile.
    pub async fn configure_with(
        self: &Arc<Self>,
        config: Option<&Config>,
        upstreams: Option<Upstreams>,
    ) -> Result<()> {
        let (this, config) = (self.clone(), config.cloned().map(Arc::new));
        // A task of its own, since half a change must not be cancelled.
        tokio::spawn(async move { this.reconfigure(config, upstreams).await }).await?
    }

    async fn reconfigure(
        &self,
        config: Option<Arc<Config>>,
        upstreams: Option<Upstreams>,
    ) -> Result<()> {
        let mut writer = self.changing.lock().await;
        let (old_config, old_local, old_lists) = {
            let state = self.state.lock();
            (
                state.config.clone(),
                state.filter.local.clone(),
                state.lists.clone(),
            )
        };
        let Some(config) = config.or(old_config.clone()) else {
            return Ok(());
        };
        self.state
            .lock()
            .hosts_files
            .first_changed(config.local.hosts_files.clone());
        let (seed, settings) = (self.seed, config.clone());
        let server_name = self.state.lock().server_name.clone();
        let (local, lists, rules) = spawn_blocking(move || {
            let (mut local, mut rules) = (local_names(&settings)?, HashMap::new());
            if let Some(name) = &server_name {
                local.advertise(&settings, name);
            }
            let lists = Vec::from_iter(settings.lists.iter().map(|list| {
                let old = old_lists.iter().find(|old| old.config.name == list.name);
                let (state, new) = ListState::load(list, old, &store(&settings), seed);
                rules.extend(new.map(|new| (list.name.to_string(), new)));
                state
            }));
            anyhow::Ok((Arc::new(local), lists, rules))
        })
        .await??;
        let is_first = old_config.is_none();
        let is_same = old_config
            .is_some_and(|old| (&old.filter, &old.lists) == (&config.filter, &config.lists));
        let has_same_names = local == old_local;
        let filter = match is_same && rules.is_empty() && has_same_names {
            true => None,
            false => Some(
                self.build(&mut writer, &config, local.clone(), rules)
                    .await?,
            ),
        };
        if let Some(upstreams) = upstreams {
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
        Ok(())
    }

    /// Builds the next filter beside the one in force, and gives the kernel its rules. The lists that are
    /// not in `rules` keep theirs. The caller must [`install`](Self::install) it.
    async fn build(
        &self,
        writer: &mut Option<RulesWriter>,
        config: &Arc<Config>,
        local: Arc<LocalNames>,
        mut rules: HashMap<String, RuleSet>,
    ) -> Result<Arc<Filter>> {
        let (old, config, has_kernel) = (
            self.state.lock().filter.clone(),
            config.clone(),
            writer.is_some(),
        );
        let (filter, table) = spawn_blocking(move || {
            let mut table = None;
            let allocate = |pages| match has_kernel {
                true => RuleMap::allocate(pages).map(|(map, memory)| {
                    table = Some(map);
                    memory
                }),
                false => Memory::private(pages),
            };
            let filter = old.next(&config, local, |name| rules.remove(name), allocate)?;
            anyhow::Ok((Arc::new(filter), table))
        })
        .await??;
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
