//! Notices when a list is due, and when a list's file or a hosts file has changed.

use std::{
    collections::{HashMap, HashSet},
    path::{Path, PathBuf},
    sync::Arc,
};

use resolver_common::time::Moment;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, timeout_at},
};

use super::Filtering;
use crate::{
    clock,
    config::{ListName, ListSource},
    daemon::files,
    lists::Stamp,
};

/// Looks at each file apart from the others, so that one on a hung file system hides no change of another.
#[derive(Default)]
struct Stamps {
    /// Each file's latest stamp, and whether it was the same the time before.
    latest: HashMap<PathBuf, (Stamp, bool)>,
    looks: JoinSet<(PathBuf, Stamp)>,
    awaited: HashSet<PathBuf>,
}

impl Stamps {
    async fn renew(&mut self, paths: HashSet<PathBuf>) {
        self.latest.retain(|path, _| paths.contains(path));
        for path in paths {
            if self.awaited.insert(path.clone()) {
                self.looks.spawn(async move {
                    let stamp = Stamp::of(&path).await;
                    (path, stamp)
                });
            }
        }
        let deadline = Instant::now() + files::INTERVAL / 4;
        while let Ok(Some(Ok((path, stamp)))) = timeout_at(deadline, self.looks.join_next()).await {
            self.awaited.remove(&path);
            let is_same = (self.latest.get(&path)).is_some_and(|&(before, _)| before == stamp);
            self.latest.insert(path, (stamp, is_same));
        }
    }

    /// `None` while there is no answer for `path`.
    fn of(&self, path: &Path) -> Option<(Stamp, bool)> {
        (self.latest.get(path).copied()).filter(|_| !self.awaited.contains(path))
    }
}

#[derive(Default)]
struct Due {
    files: Vec<ListName>,
    fetches: Vec<ListName>,
    hosts_files: Vec<PathBuf>,
    has_departed_names: bool,
}

impl Filtering {
    /// Follows the hosts files and the lists. Never returns.
    pub async fn follow(self: Arc<Self>) {
        let copy = async {
            loop {
                self.copy_files().await;
                sleep(files::INTERVAL).await;
            }
        };
        tokio::join!(self.watch(), copy);
    }

    async fn watch(self: &Arc<Self>) {
        let mut stamps = Stamps::default();
        loop {
            stamps.renew(self.watched_files()).await;
            let due = self.take_due(&stamps);
            // Apart, so that a file waits for no download. A failure is logged, and shown by `xdpdns lists`.
            for lists in [due.files, due.fetches] {
                if !lists.is_empty() {
                    tokio::spawn(self.clone().refresh_together(lists));
                }
            }
            for path in due.hosts_files {
                tokio::spawn(self.clone().reread_hosts_file(path));
            }
            if due.has_departed_names {
                tokio::spawn(self.clone().drop_departed_names());
            }
            sleep(files::INTERVAL).await;
        }
    }

    fn watched_files(&self) -> HashSet<PathBuf> {
        let state = self.state.lock();
        let lists = (state.lists.iter()).filter_map(|list| match &list.config.source {
            ListSource::File(path) => Some(path),
            _ => None,
        });
        lists.chain(state.hosts.paths()).cloned().collect()
    }

    fn take_due(&self, stamps: &Stamps) -> Due {
        let mut due = Due {
            // Even during a change, so that no name's grace ends on what a file had long ago.
            hosts_files: (self.state.lock().hosts).take_due(clock::now(), |path| stamps.of(path)),
            ..Due::default()
        };
        // A change of settings works on a copy of the lists' state, and would undo what this notes.
        let Ok(_changing) = self.changing.try_lock() else {
            return due;
        };
        let (state, now) = (&mut *self.state.lock(), clock::now());
        for list in &mut state.lists {
            if list.due == Moment::NEVER || list.refresh_lock.try_lock().is_err() {
                continue;
            }
            let queue = match &list.config.source {
                ListSource::File(path) => match stamps.of(path) {
                    // A file is read once it has stopped changing, and so is no longer being written.
                    Some((stamp, true)) if list.stamp != Some(stamp) || list.due <= now => {
                        &mut due.files
                    }
                    _ => continue,
                },
                _ if list.due <= now => &mut due.fetches,
                _ => continue,
            };
            queue.push(list.config.name.clone());
            list.due = Moment::NEVER;
        }
        due.has_departed_names = state.hosts.take_expiry(now);
        due
    }
}
