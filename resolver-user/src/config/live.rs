//! The configuration of a running daemon: changing it, reading it again, and saving the changes.

use std::path::Path;

use anyhow::{Context, Result, bail};
use toml_edit::{DocumentMut, Item, Table, Value};

use super::conflicts::Draft;
use super::error::{ConfigError, Origin};
use super::text::{self, StrayBytes};
use super::{Assignment, Config, SETTINGS, Setting, Sources, file};
use crate::root_files;

#[derive(Clone)]
pub struct LiveConfig {
    sources: Sources,
    /// The configuration before the defaults that depend on other settings were filled in.
    draft: Draft,
    config: Config,
    /// What `config set` has changed since the file was last read or written.
    unsaved: Vec<&'static Setting>,
}

impl LiveConfig {
    pub fn load(sources: Sources) -> Result<Self, ConfigError> {
        let draft = sources.draft()?;
        Ok(Self {
            sources,
            config: draft.clone().finish()?,
            draft,
            unsaved: Vec::new(),
        })
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn file(&self) -> Option<&Path> {
        self.sources.file.as_deref()
    }

    /// The settings whose values differ in `other`.
    pub fn differences(&self, other: &Self) -> impl Iterator<Item = &'static Setting> {
        // JSON would not show that a password has changed.
        let text = |setting: &Setting, config: &Config| {
            setting.to_toml(config).map(|value| value.to_string())
        };
        SETTINGS
            .iter()
            .filter(move |setting| text(setting, &self.config) != text(setting, &other.config))
    }

    /// A copy with all of `assignments` applied, or an error if any is refused.
    pub fn with(&self, assignments: &[Assignment]) -> Result<Self> {
        let mut next = self.clone();
        for Assignment { setting, value } in assignments {
            next.draft.set(setting, value, Origin::Flag("config set"))?;
            if !next.unsaved.contains(setting) {
                next.unsaved.push(setting);
            }
        }
        next.config = next.draft.clone().finish()?;
        if let Some(fixed) = self
            .differences(&next)
            .find(|setting| setting.needs_restart())
        {
            bail!(
                "{} needs a restart: change it in the file or the flags. Nothing was changed",
                fixed.key
            );
        }
        Ok(next)
    }

    /// Reads the file and the flags again. Settings that need a restart keep their running values, and
    /// are returned if they would have changed.
    pub fn reloaded(&self) -> Result<(Self, Vec<&'static Setting>), ConfigError> {
        let mut next = Self::load(self.sources.clone())?;
        let pending = self
            .differences(&next)
            .filter(|setting| setting.needs_restart())
            .collect();
        next.draft.config.keep_restart_settings(&self.config);
        next.config = next.draft.clone().finish()?;
        Ok((next, pending))
    }

    /// Writes what `config set` has changed, and nothing else, so that neither flags nor somebody's
    /// edits in the meantime are touched. Returns the file and the settings written.
    pub fn rewrite(&mut self) -> Result<(&Path, Vec<&'static Setting>)> {
        let path = self
            .sources
            .file
            .as_deref()
            .context("there is no file to rewrite: the daemon was started without --config")?;
        let raw = text::read_bytes(path)?;
        let old = text::decode(path, &raw, StrayBytes::Refuse)?;
        file::apply_text(path, &old, &mut Draft::default())?;
        let mut document: DocumentMut = old.parse()?;
        for setting in &self.unsaved {
            if let Some(value) = setting.to_toml(&self.config) {
                put(&mut document, setting, value);
            }
        }
        let mut new = document.to_string();
        let mut draft = Draft::default();
        (file::apply_text(path, &new, &mut draft)
            .and_then(|()| self.sources.apply_flags(&mut draft))
            .and_then(|()| draft.finish()))
        .context("the file is left as it was, since it would no longer load")?;
        if raw.windows(2).any(|pair| pair == b"\r\n") {
            new = new.replace("\r\n", "\n").replace('\n', "\r\n");
        }
        if !self.unsaved.is_empty() {
            root_files::replace_config(path, new)?;
        }
        Ok((path, std::mem::take(&mut self.unsaved)))
    }
}

/// Keeps the comments around a value that is already there, and the form of a section.
fn put(document: &mut DocumentMut, setting: &Setting, mut value: Value) {
    let key = setting.key;
    let item = match key.split_once('.') {
        Some((section, name)) => &mut document.entry(section).or_insert(Table::new().into())[name],
        None => &mut document[key],
    };
    if let Some(old) = item.as_value() {
        *value.decor_mut() = old.decor().clone();
    }
    let new = Item::from(value);
    *item = match item {
        Item::Table(old) => new.into_table().map_or_else(
            |new| new,
            |mut table| {
                *table.decor_mut() = old.decor().clone();
                table.into()
            },
        ),
        Item::Value(_) => new,
        _ if setting.is_repeated() => new
            .into_array_of_tables()
            .map_or_else(|new| new, Item::from),
        _ => new,
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    fn live(folder: &tempfile::TempDir, text: &str) -> LiveConfig {
        let file = folder.path().join("xdpdns.toml");
        std::fs::write(&file, text).unwrap();
        let upstreams = vec!["192.0.2.1".parse().unwrap()];
        LiveConfig::load(Sources {
            file: Some(file),
            upstreams,
            ..Sources::default()
        })
        .unwrap()
    }

    fn set(live: &LiveConfig, assignments: &[&str]) -> Result<LiveConfig> {
        live.with(&Vec::from_iter(
            assignments.iter().map(|text| text.parse().unwrap()),
        ))
    }

    #[test]
    fn rewrite_keeps_comments_and_line_endings_and_leaves_flags_out() {
        let folder = tempfile::tempdir().unwrap();
        let old = "# ours\r\n[cache]\r\n# short\r\nmax-ttl = '1h' # really\r\n";
        let mut live = set(&live(&folder, old), &["cache.max-ttl=2h", "log.level=warn"]).unwrap();
        let text = std::fs::read_to_string(live.rewrite().unwrap().0).unwrap();
        let new =
            "# ours\n[cache]\n# short\nmax-ttl = \"2h\" # really\n\n[log]\nlevel = \"warn\"\n";
        assert_eq!(text, new.replace('\n', "\r\n"));
    }

    #[test]
    fn what_is_rewritten_reads_back_in_any_layout() {
        let changes = [
            "cache.prediction={period=4}",
            "zone=[{name='a',servers=['192.0.2.2']}]",
            "limits.fetches-per-zone=5",
        ];
        for old in [
            "",
            "cache = { size = '1MiB' }\nlimits.recursive-clients = 9\n",
            "[cache.prediction]\nperiod = 2\n[[zone]]\nname = 'b'\nservers = ['::1']\n",
        ] {
            let folder = tempfile::tempdir().unwrap();
            let mut live = set(&live(&folder, old), &changes).unwrap();
            live.rewrite().unwrap();
            assert_eq!(live.reloaded().unwrap().0.config, live.config, "{old}");
        }
    }

    #[test]
    fn a_reload_keeps_the_number_of_threads_and_goes_on_reporting_it() {
        let folder = tempfile::tempdir().unwrap();
        let mut live = live(&folder, "process.threads = 2");
        std::fs::write(folder.path().join("xdpdns.toml"), "process.threads = 3").unwrap();
        for _ in 0..2 {
            let (next, pending) = live.reloaded().unwrap();
            assert_eq!(
                (next.config().process.threads, pending[0].key),
                (Some(2), "process.threads")
            );
            live = next;
        }
    }

    #[test]
    fn a_key_that_needs_a_restart_is_refused_by_set_and_reported_by_reload() {
        let folder = tempfile::tempdir().unwrap();
        let running = live(&folder, "");
        let error = set(&running, &["log.level=warn", "xdp.mode=native"])
            .err()
            .unwrap();
        assert!(error.to_string().starts_with("xdp.mode needs a restart"));
        live(&folder, "xdp.mode = 'native'\nlog.level = 'warn'");
        let (next, pending) = running.reloaded().unwrap();
        assert_eq!(
            Vec::from_iter(
                running
                    .differences(&next)
                    .chain(pending)
                    .map(|setting| setting.key)
            ),
            ["log.level", "xdp.mode"]
        );
    }
}
