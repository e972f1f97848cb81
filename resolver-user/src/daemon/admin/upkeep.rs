//! What the daemon does by itself: following files, trying again what has failed, and watching for trouble.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use tokio::time::sleep;
use tracing::{error, info};

use super::Admin;
use crate::{
    clock,
    daemon::{
        files::{self, Files},
        kernel_watch,
        warnings::Topic,
    },
    metrics,
};

/// How often a listener that cannot be opened is tried again, and the certificate's dates are checked.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

impl Admin {
    /// Starts tasks that never end. The arguments have those files as they were before the start read them.
    pub fn start_upkeep(self: &Arc<Self>, config_file: Files, followed: Files) {
        tokio::spawn(self.clone().retry_listeners());
        tokio::spawn(self.clone().watch_certificate());
        tokio::spawn(self.clone().watch_kernel());
        tokio::spawn(self.clone().follow_files(followed));
        tokio::spawn(self.clone().follow_config_file(config_file));
        tokio::spawn(self.filtering.clone().follow());
        tokio::spawn(self.saver.clone().keep_saving());
    }

    async fn retry_listeners(self: Arc<Self>) {
        loop {
            sleep(CHECK_INTERVAL).await;
            let mut running = self.running.lock().await;
            if running.listeners.has_failures() {
                running.retry_listeners();
                self.show(&running);
            }
        }
    }

    /// Tries until the address is free.
    pub async fn await_metrics_listener(
        &self,
        address: SocketAddr,
    ) -> io::Result<metrics::Listener> {
        loop {
            let bound = metrics::Listener::bind(address);
            self.warnings.report(
                Topic::Metrics,
                bound.as_ref().err().map(ToString::to_string),
            );
            if let Ok(listener) = bound {
                info!("listening for metrics on {address}");
                let mut running = self.running.lock().await;
                running.metrics = Some(listener.local_addr()?);
                self.show(&running);
                return Ok(listener);
            }
            sleep(CHECK_INTERVAL).await;
        }
    }

    async fn watch_certificate(self: Arc<Self>) {
        while let Some(certificate) = &self.certificate {
            self.warnings
                .report(Topic::Certificate, certificate.warnings(clock::utc()));
            sleep(CHECK_INTERVAL).await;
        }
    }

    async fn watch_kernel(self: Arc<Self>) {
        if let Some(watched) = self.kernel.clone() {
            kernel_watch::watch(watched, |findings| {
                self.warnings.show(Topic::Kernel, findings.warnings);
                self.cached_status.lock().repeating = findings.repeating;
            })
            .await;
        }
    }

    /// Reads certificates and `/etc/resolv.conf` again when they change.
    async fn follow_files(self: Arc<Self>, mut seen: Files) {
        loop {
            let paths = files::followed_files(self.running.lock().await.live.config());
            if let Some(changed) = seen.poll(paths).await {
                let (reread, changed) = (
                    self.running.lock().await.reread_files().await,
                    changed.display(),
                );
                if reread.is_ok() {
                    info!("read {changed} again, which has changed");
                }
                let failure = reread
                    .err()
                    .map(|error| format!("{changed} has changed, and is not used: {error:#}"));
                self.warnings.report(Topic::Files, failure);
            }
            sleep(files::INTERVAL).await;
        }
    }

    /// With `process.watch-config`, reloads when the file changes.
    async fn follow_config_file(self: Arc<Self>, mut seen: Files) {
        loop {
            sleep(files::INTERVAL).await;
            let running = self.running.lock().await;
            let is_watched = running.live.config().process.watch_config;
            let path = running.live.file().map(Into::into);
            drop(running);
            if let Some(file) = seen.poll(path).await.filter(|_| is_watched)
                && let Err(error) = self.reload().await
            {
                error!("{} has changed, and is not used: {error:#}", file.display());
            }
        }
    }
}
