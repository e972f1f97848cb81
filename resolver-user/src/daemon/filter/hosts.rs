//! Reads the hosts files, each apart from the others, and keeps the local names in step with them.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use resolver_common::time::Moment;
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::Filtering;
use crate::{
    clock,
    config::Config,
    lists::{self, Stamp},
    policy::local::{HostsEntry, HostsFiles},
};

const BAD_HOSTS_FILE: &str = "cannot use local.hosts-files";
/// A changed file is read once it has stopped changing, or after this long if it does not stop.
const LONGEST_WAIT: Duration = Duration::from_secs(3);
/// When a file that could not be read is tried again, even if it looks the same.
const RETRY: Duration = Duration::from_secs(10);

pub(super) struct Hosts {
    /// Those of the settings in force.
    watched: BTreeMap<PathBuf, WatchedFile>,
    /// When the entries in force have to be made anew, since a name's grace ends.
    next_change: Moment,
    /// Locked apart from the rest, since comparing a large file with its last content takes a while.
    files: Arc<parking_lot::Mutex<HostsFiles>>,
}

pub(super) struct WatchedFile {
    /// As it was before the file was last read.
    stamp: Stamp,
    /// When to read it at the latest.
    due: Moment,
    warning: Option<String>,
}

impl Hosts {
    pub fn new() -> Self {
        Self {
            watched: BTreeMap::new(),
            next_change: Moment::NEVER,
            files: Arc::default(),
        }
    }

    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.watched.keys()
    }

    /// The files to read now. `stamp_of` gives a file's stamp, and whether it was the same the time before.
    pub fn take_due(
        &mut self,
        now: Moment,
        stamp_of: impl Fn(&Path) -> Option<(Stamp, bool)>,
    ) -> Vec<PathBuf> {
        let mut due = Vec::new();
        for (path, file) in &mut self.watched {
            let Some((stamp, is_steady)) = stamp_of(path) else {
                continue;
            };
            if stamp != file.stamp {
                file.due = file
                    .due
                    .min(if is_steady { now } else { now + LONGEST_WAIT });
            }
            if file.due <= now {
                (file.stamp, file.due) = (stamp, Moment::NEVER);
                due.push(path.clone());
            }
        }
        due
    }

    /// Whether a name's grace has ended since the local names were last made. It says so once.
    pub fn take_expiry(&mut self, now: Moment) -> bool {
        let has_ended = self.next_change <= now;
        if has_ended {
            self.next_change = Moment::NEVER;
        }
        has_ended
    }

    /// To be called once the settings that `watched` was read for are in force.
    pub fn watch(&mut self, watched: BTreeMap<PathBuf, WatchedFile>) {
        self.watched = watched;
    }
}

/// For `xdpdns check`.
pub fn check(config: &Config) -> Result<()> {
    for path in &config.local.hosts_files {
        if let (_, Some(warning)) = lists::read_hosts_file_blocking(path).context(BAD_HOSTS_FILE)? {
            warn!("{warning}");
        }
    }
    Ok(())
}

impl Filtering {
    pub fn hosts_warnings(&self) -> Vec<String> {
        let state = self.state.lock();
        state
            .hosts
            .watched
            .values()
            .filter_map(|file| file.warning.clone())
            .collect()
    }

    /// Reads each of the files in `config`, and fails if one exists and cannot be read.
    pub(super) async fn read_hosts_files(
        &self,
        config: &Config,
    ) -> Result<BTreeMap<PathBuf, WatchedFile>> {
        let mut watched = BTreeMap::new();
        for path in &config.local.hosts_files {
            let file = self.read_hosts_file(path).await.context(BAD_HOSTS_FILE)?;
            watched.insert(path.clone(), file);
        }
        Ok(watched)
    }

    async fn read_hosts_file(&self, path: &Path) -> Result<WatchedFile> {
        let stamp = Stamp::of(path).await;
        let (entries, warning) = lists::read_hosts_file(path).await?;
        warning.iter().for_each(|warning| warn!("{warning}"));
        let (files, path) = (self.state.lock().hosts.files.clone(), path.to_owned());
        spawn_blocking(move || files.lock().update(clock::now(), &path, entries)).await?;
        Ok(WatchedFile {
            stamp,
            due: Moment::NEVER,
            warning,
        })
    }

    /// The entries for `config`, from the files as they were last read.
    pub(super) async fn hosts_entries(&self, config: &Config) -> Result<Vec<HostsEntry>> {
        let (files, in_force) = {
            let hosts = &self.state.lock().hosts;
            (hosts.files.clone(), Vec::from_iter(hosts.paths().cloned()))
        };
        let paths = config.local.hosts_files.clone();
        let gather = move || {
            let (now, mut files) = (clock::now(), files.lock());
            files.keep_only(&[&in_force[..], &paths].concat());
            (files.entries(now, &paths), files.next_change(now))
        };
        let (entries, next_change) = spawn_blocking(gather).await?;
        self.state.lock().hosts.next_change = next_change;
        Ok(entries)
    }

    /// A file that cannot be read keeps its entries.
    pub(super) async fn reread_hosts_file(self: Arc<Self>, path: PathBuf) {
        let reread = async {
            let file = self.read_hosts_file(&path).await?;
            self.configure(None).await.map(|()| file)
        };
        let (reread, shown) = (reread.await, path.display());
        let mut state = self.state.lock();
        let Some(file) = state.hosts.watched.get_mut(&path) else {
            return;
        };
        match reread {
            Ok(new) => {
                info!("read {shown} again, which has changed");
                *file = new;
            }
            Err(error) => {
                let warning = format!("the hosts file {shown} keeps its old names: {error:#}");
                if file.warning.as_ref() != Some(&warning) {
                    warn!("{warning}");
                }
                (file.due, file.warning) = (clock::now() + RETRY, Some(warning));
            }
        }
    }

    pub(super) async fn drop_departed_names(self: Arc<Self>) {
        if let Err(error) = self.configure(None).await {
            warn!("cannot drop the names that have left the hosts files: {error:#}");
            self.state.lock().hosts.next_change = clock::now() + RETRY;
        }
    }
}
