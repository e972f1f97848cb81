//! What is known of one list, and when it is next refreshed.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use resolver_common::time::Moment;
use tracing::{info, warn};

use crate::{
    clock,
    config::{ByteSize, ListConfig, ListSource},
    lists::{self, Busy, ListCopy, OpenFile, Stamp, Summary, Validators},
    report::ListStats,
    upstream::Trust,
};

/// After a failure. It doubles with each further one, up to an hour.
const FIRST_RETRY: Duration = Duration::from_secs(10);
const LONGEST_RETRY: Duration = Duration::from_hours(1);

#[derive(Clone)]
pub(super) struct ListState {
    pub config: ListConfig,
    /// Held for the whole of a refresh.
    pub refresh_lock: Arc<tokio::sync::Mutex<()>>,
    /// The saved copy that the rules in force came from.
    pub copy: Option<ListCopy>,
    /// The source as it was last read, if it is a file.
    pub stamp: Option<Stamp>,
    /// The file whose rules are in force, with the stamp that it had then, until it is copied.
    pub awaiting_copy: Option<(OpenFile, Stamp)>,
    /// [`Moment::NEVER`] while a refresh that was due is under way.
    pub due: Moment,
    /// Until when the source has asked to be left alone.
    busy_until: Moment,
    summary: Summary,
    confirmed_at: Option<SystemTime>,
    error: Option<String>,
    /// Why its saved copy could not be put in force.
    copy_error: Option<String>,
    failures: u32,
}

pub(super) fn check(list: &ListConfig, limit: ByteSize) -> Result<()> {
    let check = || {
        match &list.source {
            ListSource::File(path) => {
                let parsed = lists::parse(
                    lists::open_file_blocking(path, limit)?,
                    list,
                    limit,
                    bytemuck::Zeroable::zeroed(),
                )?;
                log_skipped(list, &parsed.summary);
            }
            ListSource::Url(url) => {
                if !url.is_plain() || list.ca_file.is_some() {
                    Trust::load(list.ca_file.as_deref())?;
                }
            }
            ListSource::Transfer { .. } => {
                drop((list.tsig_key_file.as_deref().map(lists::read_tsig_key)).transpose()?)
            }
        }
        anyhow::Ok(())
    };
    check().with_context(|| format!("list {}", list.name))
}

fn log_skipped(list: &ListConfig, summary: &Summary) {
    if let Some(first) = summary.skipped.first() {
        warn!(
            "list {}: {} lines are skipped, such as line {} ({}); `xdpdns lists` names more",
            list.name, summary.skipped_lines, first.line, first.reason
        );
    }
}

fn one_line(error: &anyhow::Error) -> String {
    format!("{error:#}").replace(char::is_control, " ")
}

impl ListState {
    /// Of a list that has yet to be read. The rules of an `old` one with its name stay in force until then.
    pub fn new(config: &ListConfig, old: Option<&Self>) -> Self {
        let same_source = old.filter(|old| old.config.asks_like(config));
        let busy_until = same_source.map_or(Moment::BOOT, |old| old.busy_until);
        Self {
            config: config.clone(),
            refresh_lock: old.map(|old| old.refresh_lock.clone()).unwrap_or_default(),
            copy: None,
            stamp: None,
            awaiting_copy: None,
            due: busy_until,
            busy_until,
            summary: old.map(|old| old.summary.clone()).unwrap_or_default(),
            confirmed_at: old.and_then(|old| old.confirmed_at),
            error: None,
            copy_error: None,
            failures: 0,
        }
    }

    /// Under settings that give the same rules.
    pub fn kept_as(&self, config: &ListConfig) -> Self {
        let mut kept = Self {
            config: config.clone(),
            ..self.clone()
        };
        if !self.config.asks_like(config) {
            kept.ask_anew();
        } else if self.config != *config {
            kept.schedule();
        }
        kept
    }

    /// After a change of password or proxy, which the operator wants to see tried.
    pub fn ask_anew(&mut self) {
        (self.due, self.busy_until) = (Moment::BOOT, Moment::BOOT);
    }

    pub fn is_failing(&self) -> bool {
        self.error.is_some() || self.is_copy_left_out()
    }

    pub fn is_copy_left_out(&self) -> bool {
        self.copy_error.is_some()
    }

    /// Notes that the rules in force are those of `copy`.
    pub fn restore(&mut self, copy: ListCopy, summary: Summary, confirmed_at: Option<SystemTime>) {
        info!("list {}: its last good copy is in force", self.config.name);
        (self.summary, self.confirmed_at) = (summary, confirmed_at);
        (self.copy, self.copy_error) = (Some(copy), None);
        if self.error.is_none() {
            self.schedule();
        }
    }

    /// The source is asked for the whole list next, so that it cannot confirm a copy that is of no use.
    pub fn leave_out_copy(&mut self, why: &anyhow::Error) {
        let error = format!("its saved copy is left out: {}", one_line(why));
        if self.copy_error.as_ref() != Some(&error) {
            warn!("list {}: {error}", self.config.name);
        }
        (self.copy, self.copy_error) = (None, Some(error));
        if self.error.is_none() {
            self.schedule();
        }
    }

    /// Notes that the rules in force are newer than any copy.
    pub fn outdate_copy(&mut self) {
        (self.copy, self.copy_error, self.awaiting_copy) = (None, None, None);
    }

    pub fn validators(&self) -> Validators {
        self.copy
            .as_ref()
            .map(|copy| copy.validators.clone())
            .unwrap_or_default()
    }

    /// `None` if it has never loaded, or the wall clock has gone back since.
    fn age(&self) -> Option<Duration> {
        self.confirmed_at?.elapsed().ok()
    }

    fn interval(&self) -> Duration {
        let by_soa = self
            .validators()
            .soa
            .map(|soa| Duration::from_secs(soa.refresh.max(1).into()));
        self.config.refresh.min(by_soa.unwrap_or(Duration::MAX))
    }

    fn schedule(&mut self) {
        let is_current = self.error.is_none()
            && (self.copy.is_some() || matches!(self.config.source, ListSource::File(_)));
        let left = self
            .age()
            .filter(|_| is_current)
            .map(|age| self.interval().saturating_sub(age));
        self.due = self.busy_until.max(clock::now() + left.unwrap_or_default());
    }

    /// Without a `summary`, the source has confirmed the rules in force.
    pub fn succeed(&mut self, summary: Option<Summary>) {
        if let Some(summary) = summary {
            info!("list {}: loaded", self.config.name);
            log_skipped(&self.config, &summary);
            self.summary = summary;
        }
        (self.confirmed_at, self.error, self.failures) = (Some(SystemTime::now()), None, 0);
        (self.copy_error, self.busy_until) = (None, Moment::BOOT);
        self.due = clock::now() + self.interval();
    }

    pub fn fail(&mut self, error: &anyhow::Error) {
        let asked_wait = error.downcast_ref().map(Busy::wait);
        self.busy_until = clock::now() + asked_wait.unwrap_or_default();
        let error = one_line(error);
        if self.error.as_ref() != Some(&error) {
            warn!(
                "list {}: {error}; its rules stay as they were",
                self.config.name
            );
        }
        let backed_off = (FIRST_RETRY * (1 << self.failures.min(10))).min(LONGEST_RETRY);
        let retry = self.validators().soa.map_or(backed_off, |soa| {
            Duration::from_secs(soa.retry.max(1).into())
        });
        (self.error, self.failures) = (Some(error), self.failures.saturating_add(1));
        self.due = self
            .busy_until
            .max(clock::now() + retry.min(self.config.refresh));
    }

    /// Without the counts that the filter keeps.
    pub fn stats(&self) -> ListStats {
        let errors = Vec::from_iter(
            [&self.error, &self.copy_error]
                .into_iter()
                .flatten()
                .cloned(),
        );
        ListStats {
            name: self.config.name.to_string(),
            source: self.config.source.to_string(),
            format: self.summary.format.map(|format| format.to_string()),
            skipped_lines: self.summary.skipped_lines,
            skipped: self.summary.skipped.clone(),
            name_server_triggers: self.summary.name_server_triggers,
            age_seconds: self
                .confirmed_at
                .map(|_| self.age().unwrap_or_default().as_secs()),
            failing: self.is_failing(),
            last_error: self.is_failing().then(|| errors.join("; ")),
            ..ListStats::default()
        }
    }
}
