//! Refreshes lists from their sources, when they are due and on request.

use std::{collections::HashMap, fs::File, net::IpAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::future::{BoxFuture, join_all};
use hickory_proto::rr::RecordType;
use resolver_common::time::Moment;
use tokio::{task::spawn_blocking, time::timeout};
use tracing::{info, warn};

use super::{Filtering, list::ListState, store};
use crate::{
    clock,
    config::{HostName, ListConfig, ListName, ListSource},
    daemon::files,
    lists::{self, Draft, Parsed, Store, Validators},
    policy::local::LocalAnswer,
    wire::{DomainName, Key, Name},
};

/// For one download or transfer.
const FETCH_TIMEOUT: Duration = Duration::from_mins(10);

/// A list as its source has it now.
enum Fetched {
    Unchanged,
    File(File),
    Draft(Draft),
}

impl Filtering {
    /// Follows the hosts files and the lists. Never returns.
    pub async fn follow(self: Arc<Self>) {
        loop {
            let (due, changed_hosts) = self.poll();
            for name in due {
                let this = self.clone();
                // A failure is logged, and shown by `xdpdns lists`.
                tokio::spawn(async move { drop(this.refresh_one(&name).await) });
            }
            self.copy_files().await;
            if let Some(path) = changed_hosts {
                match self.configure(None).await {
                    Ok(()) => info!("read {} again, which has changed", path.display()),
                    Err(error) => {
                        warn!("{} has changed, and is not used: {error:#}", path.display())
                    }
                }
            }
            tokio::time::sleep(files::INTERVAL).await;
        }
    }

    /// The lists that are due, and a hosts file that has changed.
    fn poll(&self) -> (Vec<ListName>, Option<std::path::PathBuf>) {
        // A change of settings works on a copy of the lists' state, and would undo what this notes.
        let Ok(_changing) = self.changing.try_lock() else {
            return Default::default();
        };
        let (state, now, mut due) = (&mut *self.state.lock(), clock::now(), Vec::new());
        for list in &mut state.lists {
            if let ListSource::File(path) = &list.config.source
                && list.file.first_changed([path.clone()]).is_some()
            {
                // It is read at the first poll that finds it unchanged, and so no longer being written.
                (list.due, list.awaiting_copy) = (now, None);
            } else if list.due <= now {
                list.due = Moment::NEVER;
                due.push(list.config.name.clone());
            }
        }
        let hosts_files = state
            .config
            .iter()
            .flat_map(|config| config.local.hosts_files.clone());
        (due, state.hosts_files.first_changed(hosts_files))
    }

    /// Keeps a copy of each file that has been read. This waits for the disk, so loading does not do it.
    pub async fn copy_files(&self) {
        let (awaiting_copy, config) = {
            let state = &mut *self.state.lock();
            let files = state
                .lists
                .iter_mut()
                .filter_map(|list| Some((list.awaiting_copy.take()?, list.clone())));
            (Vec::from_iter(files), state.config.clone())
        };
        for ((file, mut list), store) in awaiting_copy
            .into_iter()
            .zip(config.iter().map(|config| store(config)).cycle())
        {
            let name = list.config.name.clone();
            let copy = move || {
                let mut draft = store.draft(&list.config, Validators::default())?;
                draft.write_file(&file)?;
                // What has changed since it was read is not known to be good.
                if let ListSource::File(path) = &list.config.source
                    && list.file.first_changed([path.clone()]).is_none()
                {
                    draft.commit()?;
                }
                anyhow::Ok(())
            };
            if let Ok(Err(error)) = spawn_blocking(copy).await {
                warn!("list {name}: cannot keep a copy: {error:#}");
            }
        }
    }

    /// Returns once the new rules of the list, or of all, are in force.
    pub async fn refresh(self: &Arc<Self>, name: Option<&str>) -> Result<()> {
        let all = Vec::from_iter(
            self.state
                .lock()
                .lists
                .iter()
                .map(|list| list.config.name.clone()),
        );
        let chosen = Vec::from_iter(
            all.iter()
                .filter(|own| name.is_none_or(|name| own.as_str() == name)),
        );
        ensure!(
            name.is_none() || !chosen.is_empty(),
            "there is no list {:?}; see `xdpdns lists`",
            name.unwrap_or_default()
        );
        let refreshes = chosen.into_iter().cloned().map(|name| {
            let this = self.clone();
            tokio::spawn(async move {
                this.refresh_one(&name)
                    .await
                    .with_context(|| format!("list {name}"))
            })
        });
        let results = join_all(refreshes).await.into_iter().map(|result| result?);
        let failures =
            Vec::from_iter(results.filter_map(|result| Some(format!("{:#}", result.err()?))));
        ensure!(
            failures.is_empty(),
            "{}\nThe rules of a list that fails stay as they were.",
            failures.join("\n")
        );
        Ok(())
    }

    fn with_list<T>(&self, name: &ListName, step: impl FnOnce(&mut ListState) -> T) -> Option<T> {
        self.state
            .lock()
            .lists
            .iter_mut()
            .find(|list| list.config.name == *name)
            .map(step)
    }

    async fn refresh_one(&self, name: &ListName) -> Result<()> {
        let removed = || anyhow!("it has been removed");
        let _refreshing = self
            .with_list(name, |list| list.refresh_lock.clone())
            .ok_or_else(removed)?
            .lock_owned()
            .await;
        let mut list = self
            .with_list(name, |list| list.clone())
            .ok_or_else(removed)?;
        let store = store(self.state.lock().config.as_ref().ok_or_else(removed)?);
        let fetched = timeout(FETCH_TIMEOUT, self.fetch(&mut list, &store)).await;
        let fetched = fetched.unwrap_or_else(|_| Err(anyhow!("it took over {FETCH_TIMEOUT:?}")));
        let (config, seed) = (list.config.clone(), self.seed);
        let parsed = spawn_blocking(move || {
            let mut fetched = fetched?;
            let parsed = match &mut fetched {
                Fetched::Unchanged => None,
                Fetched::File(file) => Some(lists::parse(&*file, &config, store.limit, seed)?),
                Fetched::Draft(draft) => {
                    Some(lists::parse(draft.body()?, &config, store.limit, seed)?)
                }
            };
            Ok((fetched, parsed))
        });
        self.apply_refresh(list, parsed.await?).await
    }

    async fn fetch(&self, list: &mut ListState, store: &Store) -> Result<Fetched> {
        let (config, look_up) = (&list.config, |name: &HostName| self.look_up(name));
        let draft = match &config.source {
            ListSource::File(path) => {
                list.file.first_changed([path.clone()]);
                return lists::open_file(path, store.limit).map(Fetched::File);
            }
            ListSource::Https(url) => {
                lists::download(url, config, &list.validators(), store, &look_up).await?
            }
            ListSource::Transfer { primary, zone } => {
                lists::transfer(
                    (primary, zone),
                    config,
                    list.copy.as_deref(),
                    store,
                    &look_up,
                )
                .await?
            }
        };
        Ok(draft.map_or(Fetched::Unchanged, Fetched::Draft))
    }

    /// Puts what was read in force, and notes how it went. `read` is the list as it was when that began.
    async fn apply_refresh(
        &self,
        read: ListState,
        result: Result<(Fetched, Option<Parsed>)>,
    ) -> Result<()> {
        let (mut writer, name) = (self.changing.lock().await, &read.config.name);
        let (config, local) = {
            let state = self.state.lock();
            (state.config.clone(), state.filter.local.clone())
        };
        let is_same = |list: &ListConfig| list.name == *name && list.reads_like(&read.config);
        let config = config
            .filter(|config| config.lists.iter().any(is_same))
            .context("its settings have changed meanwhile")?;
        let install = async {
            let (fetched, parsed) = result?;
            let Some(Parsed { rules, summary }) = parsed else {
                return Ok((fetched, None));
            };
            let rules = HashMap::from([(name.to_string(), rules)]);
            let filter = self.build(&mut writer, &config, local, rules).await?;
            self.install(filter).await?;
            Ok((fetched, Some(summary)))
        };
        let (fetched, summary) = install.await.inspect_err(|error| {
            self.with_list(name, |list| {
                list.file = read.file.clone();
                list.fail(error);
            });
        })?;
        let (copy, awaiting_copy) = match fetched {
            Fetched::Unchanged => (read.copy.inspect(|copy| drop(copy.confirm())), None),
            Fetched::File(file) => (None, Some(file.into())),
            Fetched::Draft(draft) => {
                let copy = spawn_blocking(|| draft.commit()).await?;
                (
                    copy.inspect_err(|error| warn!("list {name}: cannot keep a copy: {error}"))
                        .ok()
                        .map(Arc::new),
                    None,
                )
            }
        };
        self.with_list(name, |list| {
            (list.copy, list.awaiting_copy, list.file) = (copy, awaiting_copy, read.file);
            list.succeed(summary);
        });
        Ok(())
    }

    /// From local data or else the upstreams. The filter has no part in it, so a list cannot block its own source.
    fn look_up(&self, name: &HostName) -> BoxFuture<'static, Vec<IpAddr>> {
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
