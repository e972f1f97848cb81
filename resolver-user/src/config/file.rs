//! Reads the configuration file into a draft.

use std::path::Path;

use toml_edit::{Document, Item, Key, TableLike, TomlError};

use super::conflicts::Draft;
use super::error::{ConfigError, Origin, excerpt};
use super::server::hide_passwords;
use super::text::{self, StrayBytes};
use super::{SETTINGS, Setting, suggest};

pub(super) fn apply(path: &Path, draft: &mut Draft) -> Result<(), ConfigError> {
    apply_text(path, &text::read(path, StrayBytes::Refuse)?, draft)
}

pub(super) fn apply_text(path: &Path, text: &str, draft: &mut Draft) -> Result<(), ConfigError> {
    let file = ConfigFile { path, text };
    let document = Document::parse(text).map_err(|error| file.syntax_error(&error))?;
    file.apply_table("", document.as_table(), draft)
}

struct ConfigFile<'a> {
    path: &'a Path,
    text: &'a str,
}

impl ConfigFile<'_> {
    fn apply_table(
        &self,
        prefix: &str,
        table: &dyn TableLike,
        draft: &mut Draft,
    ) -> Result<(), ConfigError> {
        for (name, item) in table.iter() {
            // Displaying a key quotes it where needed, so "a.b" is not taken for b in [a].
            let key = format!("{prefix}{}", Key::new(name));
            let offset = table.key(name).and_then(Key::span).map(|span| span.start);
            self.apply_item(&key, item, offset, draft)?;
        }
        Ok(())
    }

    fn apply_item(
        &self,
        key: &str,
        item: &Item,
        offset: Option<usize>,
        draft: &mut Draft,
    ) -> Result<(), ConfigError> {
        let origin = self.origin(offset);
        let keys = SETTINGS.iter().map(|setting| setting.key);
        let prefix = format!("{key}.");
        let is_section = keys.clone().any(|known| known.starts_with(&prefix));
        if let Some(table) = item.as_table_like().filter(|_| is_section) {
            return self.apply_table(&prefix, table, draft);
        }
        let why = match (Setting::find(key), item) {
            (Ok(setting), Item::Value(value)) => {
                return draft.set(setting, value, origin).map_err(|error| {
                    ConfigError::at(&self.origin(error.offset.or(offset)), error)
                });
            }
            (Ok(setting), Item::Table(table)) if setting.is_table() => {
                let value = table.clone().into_inline_table().into();
                return self.apply_item(key, &Item::Value(value), offset, draft);
            }
            (Ok(setting), Item::ArrayOfTables(tables)) if setting.is_repeated() => {
                let value = tables.clone().into_array().into();
                return self.apply_item(key, &Item::Value(value), offset, draft);
            }
            (Ok(setting), _) if setting.is_repeated() => {
                format!("write each {key} as [[{key}]], with double brackets")
            }
            (Ok(_), _) => format!("`{key}` is a setting, not a section; write it as key = value"),
            (Err(_), Item::ArrayOfTables(_)) if is_section => {
                format!("there is only one [{key}]; write it with single brackets")
            }
            (Err(_), Item::Table(table)) if table.is_dotted() => {
                return self.apply_table(&prefix, table, draft);
            }
            (Err(error), Item::Value(_)) => error.to_string(),
            (Err(_), _) => suggest::unknown_section(key, keys),
        };
        Err(ConfigError::at(&origin, why))
    }

    fn origin(&self, offset: Option<usize>) -> Origin {
        match offset {
            Some(offset) => Origin::at(self.path, self.text.as_bytes(), offset),
            None => Origin::File(self.path.to_owned()),
        }
    }

    fn syntax_error(&self, error: &TomlError) -> ConfigError {
        let cause = error.message();
        // An error at the very end belongs to the last line that has anything on it.
        let origin = self.origin(
            error
                .span()
                .map(|span| span.start.min(self.text.trim_end().len())),
        );
        let Origin::Line(_, number) = origin else {
            return ConfigError::at(&origin, format_args!("invalid TOML: {cause}"));
        };
        let line = self
            .text
            .lines()
            .nth(number - 1)
            .unwrap_or_default()
            .trim_matches([' ', '\t']);
        // Hidden first, since a hint quotes pieces of the line.
        let line = &hide_passwords(line);
        let fix = match cause.starts_with("duplicate") {
            true => Some("give each key and each section once".to_owned()),
            false => suggest::syntax_fix(line),
        };
        let fix = fix.map(|fix| format!("; {fix}")).unwrap_or_default();
        ConfigError::at(
            &origin,
            format_args!("invalid TOML in `{}`: {cause}{fix}", excerpt(line)),
        )
    }
}
