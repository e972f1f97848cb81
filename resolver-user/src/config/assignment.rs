//! `KEY=VALUE` on a command line.

use std::str::FromStr;

use toml_edit::Value;

use super::error::{InvalidValue, excerpt, refuse};
use super::{Config, Setting};

/// A known key with a value that is valid for it.
#[derive(Clone, Debug)]
pub struct Assignment {
    pub(super) setting: &'static Setting,
    pub(super) value: Value,
}

impl FromStr for Assignment {
    type Err = InvalidValue;

    /// The value is TOML, or bare words, since a shell removes the quotes that TOML wants.
    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let Some((key, text)) = text.split_once('=') else {
            refuse!("expected KEY=VALUE, such as cache.max-ttl=1h");
        };
        // What comes before an `=` in a password is no key, and must not be quoted as one.
        if key.contains(':') {
            refuse!("expected KEY=VALUE, such as cache.max-ttl=1h");
        }
        let setting = Setting::find(key.trim())?;
        let text = text.trim();
        let check = |value: &Value| setting.store(&mut Config::default(), value);
        let value = match text.parse::<Value>() {
            Ok(value) if value.is_array() || check(&value).is_ok() => value,
            Ok(Value::String(quoted)) => setting.read_words(quoted.value()),
            // An unset shell variable must not empty a list.
            Err(_) if text.is_empty() => refuse!(
                "{}: the value is missing; an empty list is written []",
                setting.key
            ),
            _ => setting.read_words(text),
        };
        // Words are split at commas, and a piece of a password could no longer be recognised as one.
        if check(&value).is_err() && has_comma_in_password(text) {
            refuse!(
                "{}: invalid value \"{}\": in a password, write a comma as %2C",
                setting.key,
                excerpt(text)
            );
        }
        check(&value)?;
        Ok(Self { setting, value })
    }
}

/// Whether a list of bare words has an `@` in an item that does not start a URL.
fn has_comma_in_password(text: &str) -> bool {
    let is_rest = |item: &str| item.contains('@') && !item.contains("://");
    let is_words = matches!(text.parse(), Err(_) | Ok(Value::String(_)));
    is_words && text.split(',').skip(1).any(is_rest)
}

impl PartialEq for Assignment {
    fn eq(&self, other: &Self) -> bool {
        self.setting == other.setting && self.value.to_string() == other.value.to_string()
    }
}
