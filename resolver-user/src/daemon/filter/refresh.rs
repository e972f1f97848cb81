//! Refreshes lists from their sources. Lists that arrive together share one build of the rule table.

use std::{net::IpAddr, sync::Arc, time::Duration};

use anyhow::{Result, anyhow, ensure};
use futures_util::{
    FutureExt, StreamExt,
    future::{BoxFuture, join_all},
    stream,
};
use hickory_proto::rr::RecordType;
use tokio::{
    sync::OwnedMutexGuard,
    task::JoinSet,
    time::{Instant, timeout, timeout_at},
};
use tracing::warn;

use super::{Filtering, list::ListState, store};
use crate::{
    config::{Config, HostName, ListConfig, ListName, ListSource},
    lists::{self, Draft, OpenFile, Parsed, Stamp, Store, Summary, Validators},
    policy::local::LocalAnswer,
    wire::{DomainName, Key, Name},
    xdp::RulesWriter,
};

/// For one download or transfer.
const FETCH_TIMEOUT: Duration = Duration::from_mins(10);
/// Lists that have arrived wait this long for the next one. It is the delay that a dead source causes.
const BATCH_GAP: Duration = Duration::from_secs(2);
/// They wait no longer than this in all.
const LONGEST_BATCH_WAIT: Duration = Duration::from_secs(10);
/// Each list that is being parsed takes a core from the queries, and memory.
const PARSERS: usize = 2;

/// A list as its source has it now.
enum Fetched {
    Unchanged,
    File(OpenFile),
    Draft(Box<Draft>, OpenFile),
}

/// One list's refresh, from when its source has answered.
struct Refresh {
    /// The list as it was when the refresh began, with the stamp that its file had.
    list: ListState,
    /// An error at any step ends up here.
    fetched: Result<Fetched>,
    /// Set once it has been parsed.
    summary: Option<Summary>,
    _refreshing: OwnedMutexGuard<()>,
}

impl Refresh {
    fn body(&self) -> Option<&OpenFile> {
        match &self.fetched {
            Ok(Fetched::File(body) | Fetched::Draft(_, body)) => Some(body),
            Ok(Fetched::Unchanged) | Err(_) => None,
        }
    }
}

/// Waits for one task, and then for those that end soon after it. `None` if there are no more.
async fn next_batch<T: 'static>(tasks: &mut JoinSet<T>) -> Option<Vec<T>> {
    let mut batch = Vec::from_iter(tasks.join_next().await?);
    let latest = Instant::now() + LONGEST_BATCH_WAIT;
    while let Ok(Some(next)) =
        timeout_at(latest.min(Instant::now() + BATCH_GAP), tasks.join_next()).await
    {
        batch.extend(next);
    }
    Some(batch)
}

/// Where in `config` the list is, unless it has been removed or would now be read differently.
fn place_of(list: &ListConfig, config: &Config) -> Option<usize> {
    (config.lists.iter()).position(|now| now.name == list.name && now.reads_like(list))
}

impl Filtering {
    /// Keeps a copy of each file that has been read. This waits for the disk, so loading does not do it.
    pub async fn copy_files(&self) {
        let _copying = self.copying.lock().await;
        let Some(store) = self.config().as_deref().map(store) else {
            return;
        };
        let files = Vec::from_iter(
            self.state
                .lock()
                .lists
                .iter_mut()
                .filter_map(|list| Some((list.awaiting_copy.take()?, list.config.clone()))),
        );
        let store = &store;
        let copies = Vec::from_iter(files.into_iter().map(|((file, stamp), list)| async move {
            let copy = async {
                let mut draft = store.draft(&list, Validators::default()).await?;
                draft.write_file(&file).await?;
                // What has changed since it was read is not known to be good.
                if file.stamp().await == stamp {
                    draft.commit().await?;
                }
                anyhow::Ok(())
            };
            if let Err(error) = copy.await {
                warn!("list {}: cannot keep a copy: {error:#}", list.name);
            }
        }));
        join_all(copies).await;
    }

    /// Returns once the new rules of the list, or of all, are in force.
    pub async fn refresh(self: &Arc<Self>, name: Option<&str>) -> Result<()> {
        let chosen = Vec::from_iter(
            (self.state.lock().lists.iter())
                .map(|list| list.config.name.clone())
                .filter(|own| name.is_none_or(|name| own.as_str() == name)),
        );
        ensure!(
            name.is_none() || !chosen.is_empty(),
            "there is no list {:?}; see `xdpdns lists`",
            name.unwrap_or_default()
        );
        // A task of its own, since half a change must not be cancelled.
        let failures = tokio::spawn(self.clone().refresh_together(chosen)).await?;
        ensure!(
            failures.is_empty(),
            "{}\nThe rules of a list that fails stay as they were.",
            failures.join("\n")
        );
        Ok(())
    }

    /// Returns a line for each list that has failed.
    pub(super) async fn refresh_together(self: Arc<Self>, names: Vec<ListName>) -> Vec<String> {
        let (mut fetches, mut failures) = (JoinSet::new(), Vec::new());
        for name in names {
            fetches.spawn(self.clone().begin(name));
        }
        while let Some(batch) = next_batch(&mut fetches).await {
            let batch = Vec::from_iter(batch.into_iter().flatten());
            failures.extend(self.finish(batch).await);
        }
        failures.sort();
        failures
    }

    fn with_list<T>(&self, name: &ListName, step: impl FnOnce(&mut ListState) -> T) -> Option<T> {
        self.state
            .lock()
            .lists
            .iter_mut()
            .find(|list| list.config.name == *name)
            .map(step)
    }

    /// Asks the list's source. `None` if the list has been removed.
    async fn begin(self: Arc<Self>, name: ListName) -> Option<Refresh> {
        let lock = self.with_list(&name, |list| list.refresh_lock.clone())?;
        let refreshing = lock.lock_owned().await;
        let mut list = self.with_list(&name, |list| list.clone())?;
        let store = store(&*self.config()?);
        let fetched = timeout(FETCH_TIMEOUT, self.fetch(&mut list, &store)).await;
        Some(Refresh {
            fetched: fetched.unwrap_or_else(|_| Err(anyhow!("it took over {FETCH_TIMEOUT:?}"))),
            list,
            summary: None,
            _refreshing: refreshing,
        })
    }

    async fn fetch(&self, list: &mut ListState, store: &Store) -> Result<Fetched> {
        let (config, look_up) = (&list.config, |name: &HostName| self.look_up(name));
        let draft = match &config.source {
            ListSource::File(path) => {
                list.stamp = Some(Stamp::of(path).await);
                return lists::open_file(path, store.limit).await.map(Fetched::File);
            }
            ListSource::Url(url) => {
                lists::download(url, config, &list.validators(), store, &look_up).await?
            }
            ListSource::Transfer { primary, zone } => {
                self.followers.doubt(&config.name);
                let copy = list.copy.as_ref();
                lists::transfer((primary, zone), config, copy, store, &look_up).await?
            }
        };
        let Some(mut draft) = draft else {
            return Ok(Fetched::Unchanged);
        };
        let body = draft.body().await?;
        Ok(Fetched::Draft(draft.into(), body))
    }

    /// Puts what has come in force, saves the copies of what is, and notes how it went for each list.
    async fn finish(&self, mut batch: Vec<Refresh>) -> Vec<String> {
        let mut writer = self.changing.lock().await;
        if let Err(error) = self.put_in_force(&mut writer, &mut batch).await {
            for refresh in batch.iter_mut().filter(|refresh| refresh.body().is_some()) {
                refresh.fetched = Err(anyhow!("{error:#}"));
            }
        }
        // A change of settings need not wait for the disk.
        drop(writer);
        let endings = Vec::from_iter(batch.into_iter().map(|refresh| self.end(refresh)));
        join_all(endings).await.into_iter().flatten().collect()
    }

    async fn put_in_force(
        &self,
        writer: &mut Option<RulesWriter>,
        batch: &mut [Refresh],
    ) -> Result<()> {
        let Some(config) = self.config() else {
            return Ok(());
        };
        let local = self.state.lock().filter.local.clone();
        let mut next = self.next_filter(writer, config.clone(), local);
        batch.sort_by_key(|refresh| place_of(&refresh.list.config, &config));
        let (limit, seed) = (config.filter.max_list_size, self.seed);
        let mut parses = Vec::new();
        for refresh in batch.iter_mut() {
            if place_of(&refresh.list.config, &config).is_none() {
                refresh.fetched = Err(anyhow!("its settings have changed meanwhile"));
            }
            let (body, list) = (refresh.body().cloned(), refresh.list.config.clone());
            parses.push(async move { Some(lists::read(&body?, &list, limit, seed).await) }.boxed());
        }
        let mut parses = stream::iter(parses).buffered(PARSERS).boxed();
        for refresh in batch.iter_mut() {
            match parses.next().await.flatten() {
                Some(Ok(Parsed { rules, summary })) => {
                    refresh.summary = Some(summary);
                    next.offer(refresh.list.config.name.clone(), rules).await?;
                }
                Some(Err(error)) => refresh.fetched = Err(error),
                None => {}
            }
        }
        let mut refusals = next.settle().await?;
        if let Some(built) = next.finish(false).await? {
            self.install(Self::publish(writer, built)?).await?;
        }
        for refresh in batch {
            let name = &refresh.list.config.name;
            if let Some(why) = refusals.remove(name) {
                refresh.fetched = Err(why);
            } else if refresh.summary.is_some() {
                self.with_list(name, ListState::outdate_copy);
            }
        }
        Ok(())
    }

    /// Returns a line if the refresh has failed.
    async fn end(&self, refresh: Refresh) -> Option<String> {
        let (read, name) = (&refresh.list, &refresh.list.config.name);
        let kept = match refresh.fetched {
            Ok(Fetched::Unchanged) => {
                if let Some(copy) = &read.copy {
                    drop(copy.confirm().await);
                }
                Ok((read.copy.clone(), None))
            }
            Ok(Fetched::File(file)) => Ok((None, Some(file).zip(read.stamp))),
            Ok(Fetched::Draft(draft, _)) => {
                let copy = (draft.commit().await)
                    .inspect_err(|error| warn!("list {name}: cannot keep a copy: {error}"));
                Ok((copy.ok(), None))
            }
            Err(error) => Err(error),
        };
        let failure = (kept.as_ref().err()).map(|error| format!("list {name}: {error:#}"));
        // A change of settings works on a copy of the lists' state, and would undo this.
        let _changing = self.changing.lock().await;
        self.with_list(name, |list| {
            if list.config.reads_like(&read.config) {
                list.stamp = read.stamp;
                match kept {
                    Ok(kept) => {
                        (list.copy, list.awaiting_copy) = kept;
                        list.succeed(refresh.summary);
                    }
                    Err(error) => list.fail(&error),
                }
                if !list.config.asks_like(&read.config) {
                    list.ask_anew();
                }
            }
        });
        failure
    }

    /// From local data or else the upstreams. The filter has no part in it, so a list cannot block its own source.
    pub(super) fn look_up(&self, name: &HostName) -> BoxFuture<'static, Vec<IpAddr>> {
        let (name, upstreams) = (name.as_str().parse::<DomainName>(), self.engine.upstreams());
        let local = self.state.lock().filter.local.clone();
        Box::pin(async move {
            let keys = name.iter().flat_map(|name| {
                [RecordType::A, RecordType::AAAA].map(|kind| Key::own(name.as_name(), kind))
            });
            let answers = join_all(Vec::from_iter(keys).into_iter().map(async |key| {
                let follow = |key: &Key| local.first_answer(key);
                match local.answer(&key) {
                    Some(LocalAnswer::Whole(answer)) => Ok(answer),
                    Some(LocalAnswer::Alias(alias)) => {
                        upstreams
                            .fetch(key.renamed(Name(&alias.target)).into(), follow)
                            .await
                    }
                    None => upstreams.fetch(key.into(), follow).await,
                }
            }));
            let answers = answers.await;
            answers
                .iter()
                .flatten()
                .flat_map(|answer| answer.ip_addresses())
                .filter(|ip| !ip.is_unspecified())
                .collect()
        })
    }
}
