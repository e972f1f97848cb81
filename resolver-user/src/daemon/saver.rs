//! Loads the cache snapshot at start, and saves it now and then.

use std::{
    fs::File,
    io::ErrorKind,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, anyhow, bail};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tracing::{debug, info, warn};

use super::{
    engine::{Engine, ReplyTo},
    warnings::{Topic, Warnings},
};
use crate::{
    clock,
    config::CacheConfig,
    policy::Resolver,
    snapshot::{self, Clocks},
};

/// A file that cannot be used is moved aside rather than overwritten: it may be a newer version's,
/// or not a snapshot at all.
pub fn load(path: &Path, resolver: &Resolver<ReplyTo>) {
    match snapshot::load(path, Clocks::now(), resolver) {
        Ok(answers) => info!("loaded {answers} answers from {}", path.display()),
        Err(error) => {
            let aside = path.with_added_extension("unusable");
            let is_moved = path.is_file() && std::fs::rename(path, &aside).is_ok();
            let moved = if is_moved {
                format!("; it is now {}", aside.display())
            } else {
                String::new()
            };
            warn!(
                "starting without the snapshot {}: {error:#}{moved}",
                path.display()
            );
        }
    }
}

pub struct Saver {
    engine: Arc<Engine>,
    warnings: Arc<Warnings>,
    config: Mutex<CacheConfig>,
    /// Held while the file is changed.
    turn: tokio::sync::Mutex<()>,
}

impl Saver {
    pub fn new(engine: Arc<Engine>, warnings: Arc<Warnings>, config: &CacheConfig) -> Arc<Self> {
        Arc::new(Self {
            engine,
            warnings,
            config: Mutex::new(config.clone()),
            turn: tokio::sync::Mutex::default(),
        })
    }

    pub fn configure(&self, config: &CacheConfig) {
        self.config.lock().clone_from(config);
        if config.snapshot.is_none() {
            self.warnings.show(Topic::Snapshot, None);
        }
    }

    /// Never ends. It looks at the interval each second, since that may change.
    pub async fn keep_saving(self: Arc<Self>) {
        let mut last = clock::now();
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            if clock::now().since(last) >= self.config.lock().snapshot_interval {
                last = clock::now();
                self.save().await;
            }
        }
    }

    /// A failure leaves the old snapshot as it was, and becomes a warning.
    pub async fn save(&self) {
        let _turn = self.turn.lock().await;
        if let Some(path) = self.path() {
            drop(self.write(&path).await);
        }
    }

    /// The old snapshot holds what was flushed, and a restart would bring that back. So if it cannot be
    /// replaced, it is emptied, which also makes room on a full disk for one more try.
    pub async fn save_after_flush(&self) -> Result<()> {
        let _turn = self.turn.lock().await;
        let Some(path) = self.path() else {
            return Ok(());
        };
        let Err(error) = self.write(&path).await else {
            return Ok(());
        };
        let old = path.clone();
        match spawn_blocking(move || empty(&old)).await? {
            Ok(()) => (self.write(&path).await).map_err(|error| {
                anyhow!("{error:#}; the old snapshot was emptied, so that a restart cannot bring them back")
            }),
            Err(_) => bail!("{error:#}; a restart can bring them back until that is mended"),
        }
    }

    fn path(&self) -> Option<PathBuf> {
        self.config.lock().snapshot.clone()
    }

    async fn write(&self, path: &Path) -> Result<()> {
        let (engine, path) = (self.engine.clone(), path.to_owned());
        let save =
            move || engine.with(|resolver, _| snapshot::save(&path, Clocks::now(), resolver));
        let saved = spawn_blocking(save).await?;
        let saved = saved.map_err(|error| error.context("cannot save the snapshot"));
        self.warnings.report(
            Topic::Snapshot,
            saved.as_ref().err().map(|error| format!("{error:#}")),
        );
        saved.inspect(|()| debug!("saved the snapshot"))
    }
}

fn empty(path: &Path) -> std::io::Result<()> {
    match File::options().write(true).truncate(true).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        opened => opened?.sync_all(),
    }
}
