//! What is known of one list, and when it is next refreshed.

use std::{
    fs::File,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use resolver_common::{key::Seed, time::Moment};
use tracing::{info, warn};

use crate::{
    clock,
    config::{ByteSize, ListConfig, ListSource},
    daemon::files::Files,
    lists::{self, ListCopy, Parsed, Store, Summary, Validators},
    policy::filter::RuleSet,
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
    pub copy: Option<Arc<ListCopy>>,
    /// The source as it was last read, if it is a file.
    pub file: Files,
    /// Open if the file has been read, and has yet to be copied.
    pub awaiting_copy: Option<Arc<File>>,
    pub due: Moment,
    summary: Summary,
    confirmed_at: Option<SystemTime>,
    error: Option<String>,
    failures: u32,
}

pub(super) fn check(list: &ListConfig, limit: ByteSize) -> Result<()> {
    let check = || {
        match &list.source {
            ListSource::File(path) => {
                let parsed = lists::parse(
                    lists::open_file(path, limit)?,
                    list,
                    limit,
                    bytemuck::Zeroable::zeroed(),
                )?;
                log_skipped(list, &parsed.summary);
            }
            ListSource::Https(_) => drop(Trust::load(list.ca_file.as_deref())?),
            ListSource::Transfer { .. } => drop(lists::read_tsig_key(list)?),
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

impl ListState {
    /// Reads what is on this host: the list's file, or else its last good copy. Returns no rules if those in
    /// force stay, as they also do while a new source has yet to be fetched.
    pub fn load(
        config: &ListConfig,
        old: Option<&Self>,
        store: &Store,
        seed: Seed,
    ) -> (Self, Option<RuleSet>) {
        let mut state = Self {
            config: config.clone(),
            refresh_lock: old.map(|old| old.refresh_lock.clone()).unwrap_or_default(),
            copy: None,
            file: Files::default(),
            awaiting_copy: None,
            due: Moment::BOOT,
            summary: old.map(|old| old.summary.clone()).unwrap_or_default(),
            confirmed_at: old.and_then(|old| old.confirmed_at),
            error: None,
            failures: 0,
        };
        let kept = old.filter(|old| old.config.reads_like(config));
        if let Some(old) = kept {
            state = Self {
                config: config.clone(),
                ..old.clone()
            };
            if old.config != *config {
                state.schedule();
            }
        }
        if let ListSource::File(path) = &config.source {
            if state.file.first_changed([path.clone()]).is_none() && kept.is_some() {
                return (state, None);
            }
            let read = lists::open_file(path, store.limit)
                .and_then(|file| Ok((lists::parse(&file, config, store.limit, seed)?, file)));
            match read {
                Ok((Parsed { rules, summary }, file)) => {
                    state.awaiting_copy = Some(file.into());
                    state.succeed(Some(summary));
                    return (state, Some(rules));
                }
                Err(error) => state.fail(&error),
            }
        }
        let rules = kept.is_none().then(|| state.load_copy(store, seed));
        let rules = rules
            .transpose()
            .inspect_err(|error| warn!("list {}: {error:#}", config.name));
        (state, rules.ok().flatten().flatten())
    }

    fn load_copy(&mut self, store: &Store, seed: Seed) -> Result<Option<RuleSet>> {
        let Some(copy) = store.open(&self.config)? else {
            return Ok(None);
        };
        let Parsed { rules, summary } = lists::parse(copy.body()?, &self.config, store.limit, seed)
            .context("cannot use its last copy")?;
        info!("list {}: its last good copy is in force", self.config.name);
        (self.summary, self.confirmed_at, self.copy) =
            (summary, copy.confirmed_at(), Some(copy.into()));
        if self.error.is_none() {
            self.schedule();
        }
        Ok(Some(rules))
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
        self.due = clock::now() + left.unwrap_or_default();
    }

    /// Without a `summary`, the source has confirmed the rules in force.
    pub fn succeed(&mut self, summary: Option<Summary>) {
        if let Some(summary) = summary {
            info!("list {}: loaded", self.config.name);
            log_skipped(&self.config, &summary);
            self.summary = summary;
        }
        (self.confirmed_at, self.error, self.failures) = (Some(SystemTime::now()), None, 0);
        self.due = clock::now() + self.interval();
    }

    pub fn fail(&mut self, error: &anyhow::Error) {
        let error = String::from_iter(
            format!("{error:#}")
                .chars()
                .map(|c| if c.is_control() { ' ' } else { c }),
        );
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
        self.due = clock::now() + retry.min(self.config.refresh);
    }

    /// Without the counts that the filter keeps.
    pub fn stats(&self) -> ListStats {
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
            failing: self.error.is_some(),
            last_error: self.error.clone(),
            ..ListStats::default()
        }
    }
}
