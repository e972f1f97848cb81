//! Loads the lists from what is on this host, at a start or a change of settings. Nothing is fetched.
//!
//! No file or copy can make this fail. A list that cannot be used is left out, and its state says why.

use anyhow::Result;
use futures_util::future::join_all;
use resolver_common::key::Seed;

use super::{list::ListState, next::NextFilter};
use crate::{
    config::{ListConfig, ListSource},
    lists::{self, ListCopy, OpenFile, Parsed, Stamp, Store, Summary},
};

pub(super) struct Loader<'a> {
    pub next: &'a mut NextFilter,
    pub store: Store,
    pub seed: Seed,
    /// If so, the lists in force are read again, to tell now of those that the next start would leave out.
    pub has_new_size_limit: bool,
}

/// Where a list's offered rules are from.
enum Origin {
    File(OpenFile),
    Copy(ListCopy),
}

struct Loading {
    list: ListState,
    /// Whether the rules in force, if any, are not from its source.
    lacks_rules: bool,
    offered: Option<(Origin, Summary)>,
}

impl Loader<'_> {
    /// Offers the lists' new rules in the order of the configuration, and returns their states.
    pub async fn load(mut self, lists: &[ListConfig], old: &[ListState]) -> Result<Vec<ListState>> {
        let mut all = Vec::from_iter(lists.iter().map(|config| {
            let old = old.iter().find(|old| old.config.name == config.name);
            let kept = old.filter(|old| old.config.reads_like(config));
            Loading {
                list: kept.map_or_else(|| ListState::new(config, old), |old| old.kept_as(config)),
                lacks_rules: kept.is_none_or(ListState::is_copy_left_out),
                offered: None,
            }
        }));
        let stamps = Vec::from_iter(all.iter().map(|loading| self.probe(loading)));
        let stamps = join_all(stamps).await;
        for (loading, stamp) in all.iter_mut().zip(stamps) {
            self.offer_file(loading, stamp).await?;
            let rereads_copy = self.has_new_size_limit && loading.list.copy.is_some();
            if loading.offered.is_none() && (loading.lacks_rules || rereads_copy) {
                self.offer_copy(loading).await?;
            }
        }
        let refused_files = self.settle(&mut all).await?;
        for place in refused_files {
            if all[place].lacks_rules {
                self.offer_copy(&mut all[place]).await?;
            }
        }
        self.settle(&mut all).await?;
        Ok(all.into_iter().map(|loading| loading.list).collect())
    }

    /// The stamp of the list's file, if it is one. Its copy is looked at too: with all paths tried at once,
    /// a hung file system is waited for once, and not once for each list.
    async fn probe(&self, loading: &Loading) -> Option<Stamp> {
        let config = &loading.list.config;
        let file = async {
            match &config.source {
                ListSource::File(path) => Some(Stamp::of(path).await),
                _ => None,
            }
        };
        let copy = async {
            if loading.lacks_rules {
                Stamp::of(&self.store.path(config)).await;
            }
        };
        tokio::join!(file, copy).0
    }

    async fn offer_file(&mut self, loading: &mut Loading, stamp: Option<Stamp>) -> Result<()> {
        let list = &mut loading.list;
        let ListSource::File(path) = &list.config.source else {
            return Ok(());
        };
        if list.stamp == stamp && !list.is_failing() && !self.has_new_size_limit {
            return Ok(());
        }
        list.stamp = stamp;
        let read = async {
            let file = lists::open_file(path, self.store.limit).await?;
            let parsed = lists::read(&file, &list.config, self.store.limit, self.seed).await?;
            anyhow::Ok((Origin::File(file), parsed))
        };
        match read.await {
            Ok(read) => self.offer(loading, read).await?,
            Err(error) => list.fail(&error),
        }
        Ok(())
    }

    async fn offer_copy(&mut self, loading: &mut Loading) -> Result<()> {
        let list = &mut loading.list;
        let read = async {
            let copy = match list.copy.clone() {
                None => self.store.open(&list.config).await?,
                open => open,
            };
            let Some(copy) = copy else { return Ok(None) };
            let parsed = lists::read(&copy.body, &list.config, self.store.limit, self.seed).await?;
            anyhow::Ok(Some((Origin::Copy(copy), parsed)))
        };
        match read.await {
            Ok(Some(read)) => self.offer(loading, read).await?,
            Ok(None) => {}
            Err(error) => list.leave_out_copy(&error),
        }
        Ok(())
    }

    async fn offer(&mut self, loading: &mut Loading, read: (Origin, Parsed)) -> Result<()> {
        let (origin, Parsed { rules, summary }) = read;
        loading.offered = Some((origin, summary));
        let name = loading.list.config.name.clone();
        self.next.offer(name, rules).await
    }

    /// Notes how each offer has fared. Returns the places of the lists whose files were refused.
    async fn settle(&mut self, all: &mut [Loading]) -> Result<Vec<usize>> {
        let (refusals, mut refused_files) = (self.next.settle().await?, Vec::new());
        for (place, Loading { list, offered, .. }) in all.iter_mut().enumerate() {
            match (offered.take(), refusals.get(&list.config.name)) {
                (None, _) => {}
                (Some((Origin::File(file), summary)), None) => {
                    list.awaiting_copy = Some(file).zip(list.stamp);
                    list.succeed(Some(summary));
                }
                (Some((Origin::Copy(copy), summary)), None) => {
                    let confirmed_at = copy.confirmed_at().await;
                    list.restore(copy, summary, confirmed_at);
                }
                (Some((Origin::File(_), _)), Some(why)) => {
                    list.fail(why);
                    refused_files.push(place);
                }
                (Some((Origin::Copy(_), _)), Some(why)) => list.leave_out_copy(why),
            }
        }
        Ok(refused_files)
    }
}
