//! The kinds of value that a setting can take, each with its conversion from and to TOML.

use std::collections::HashSet;
use std::hash::Hash;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use toml_edit::Value;

use super::address::{DNS_PORT, parse_listener};
use super::error::{InvalidValue, excerpt, refuse};
use super::prefix::parse_prefix;
use super::suggest::closest;
use super::units::{parse_duration, render_duration};
use super::{ByteSize, InterfaceName, MetricsListen, Server};

pub(super) trait Kind {
    type Parsed;

    /// The values that it takes, for the man page.
    fn allowed(&self) -> String;

    /// The error quotes the value at fault.
    fn parse(&self, value: &Value) -> Result<Self::Parsed, InvalidValue>;

    /// `None` for a setting that is not set.
    fn render(&self, parsed: &Self::Parsed) -> Option<Value>;

    /// The value that unquoted text on a command line stands for.
    fn read_words(&self, words: &str) -> Value {
        words.into()
    }
}

/// A kind that is written as one string.
pub(super) trait TextKind {
    type Parsed;

    /// As [`Kind::allowed`].
    fn allowed(&self) -> String;

    fn parse_text(&self, text: &str) -> Result<Self::Parsed, InvalidValue>;

    fn render_text(&self, parsed: &Self::Parsed) -> String;
}

impl<K: TextKind> Kind for K {
    type Parsed = K::Parsed;

    fn allowed(&self) -> String {
        TextKind::allowed(self)
    }

    fn parse(&self, value: &Value) -> Result<K::Parsed, InvalidValue> {
        let text = match value {
            Value::String(text) => {
                return self
                    .parse_text(text.value())
                    .map_err(|why| blame(value, why));
            }
            Value::Array(_) | Value::InlineTable(_) => {
                return Err(blame(value, "expected one value in quotes"));
            }
            _ => show(value),
        };
        // Reading a bare number as text finds the better hint, such as a missing unit.
        Err(match self.parse_text(&text) {
            Ok(_) => blame(value, format_args!("expected a string; write \"{text}\"")),
            Err(why) => blame(value, why),
        })
    }

    fn render(&self, parsed: &K::Parsed) -> Option<Value> {
        Some(self.render_text(parsed).into())
    }
}

pub(super) fn blame(value: &Value, why: impl std::fmt::Display) -> InvalidValue {
    let mut error = InvalidValue::new(format!("invalid value {}: {why}", show(value)));
    error.offset = value.span().map(|span| span.start);
    error
}

fn show(value: &Value) -> String {
    match value.as_str() {
        Some(text) => format!("\"{}\"", excerpt(text)),
        None => excerpt(&value.clone().decorated("", "").to_string()),
    }
}

/// A list without repeats.
pub(super) struct List<K>(pub K);

impl<K: Kind<Parsed: Clone + Eq + Hash>> Kind for List<K> {
    type Parsed = Vec<K::Parsed>;

    fn allowed(&self) -> String {
        format!("a list, each {}", self.0.allowed())
    }

    fn parse(&self, value: &Value) -> Result<Self::Parsed, InvalidValue> {
        let Some(items) = value.as_array() else {
            let list = value.as_str().map(|words| self.read_words(words));
            let list = list.unwrap_or_else(|| Value::from_iter([value.clone()]));
            // A password may have a comma, and a piece of one must not be quoted.
            if !value.as_str().is_some_and(|words| words.contains('@')) {
                self.parse(&list)?;
            }
            return Err(blame(
                value,
                format_args!("expected a list; write {}", show(&list)),
            ));
        };
        let mut seen = HashSet::new();
        let parse_item = |item| match self.0.parse(item)? {
            parsed if seen.insert(parsed.clone()) => Ok(parsed),
            _ => Err(blame(item, "it is listed twice; remove one")),
        };
        items.iter().map(parse_item).collect()
    }

    fn render(&self, parsed: &Self::Parsed) -> Option<Value> {
        Some(
            parsed
                .iter()
                .filter_map(|item| self.0.render(item))
                .collect(),
        )
    }

    fn read_words(&self, words: &str) -> Value {
        // A shell turns ["a","b"] into [a,b]. The brackets of `[::1]:53,[::2]` are not a list's.
        let inner = words
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'));
        let inner = inner.filter(|inner| inner.matches(['[', ']']).next() != Some("]"));
        let items = inner.unwrap_or(words).split(',').map(str::trim);
        items
            .filter(|item| !item.is_empty())
            .map(|item| self.0.read_words(item))
            .collect()
    }
}

/// A setting for which being unset differs from every value.
pub(super) struct Optional<K>(pub K);

impl<K: Kind> Kind for Optional<K> {
    type Parsed = Option<K::Parsed>;

    fn allowed(&self) -> String {
        self.0.allowed()
    }

    fn parse(&self, value: &Value) -> Result<Self::Parsed, InvalidValue> {
        self.0.parse(value).map(Some)
    }

    fn render(&self, parsed: &Self::Parsed) -> Option<Value> {
        self.0.render(parsed.as_ref()?)
    }

    fn read_words(&self, words: &str) -> Value {
        self.0.read_words(words)
    }
}

/// One of a few words.
pub(super) struct Choice<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> TextKind for Choice<T> {
    type Parsed = T;

    fn allowed(&self) -> String {
        let words: Vec<_> = self.0.iter().map(|(word, _)| *word).collect();
        format!("one of \"{}\"", words.join("\", \""))
    }

    fn parse_text(&self, text: &str) -> Result<T, InvalidValue> {
        if let Some((_, choice)) = self.0.iter().find(|(word, _)| *word == text) {
            return Ok(*choice);
        }
        let words: Vec<_> = self.0.iter().map(|(word, _)| *word).collect();
        let guess =
            closest(text, words.iter().copied()).map(|word| format!("; did you mean \"{word}\"?"));
        refuse!(
            "expected one of \"{}\"{}",
            words.join("\", \""),
            guess.unwrap_or_default()
        )
    }

    fn render_text(&self, parsed: &T) -> String {
        self.0
            .iter()
            .filter(|(_, choice)| choice == parsed)
            .map(|(word, _)| *word)
            .collect()
    }
}

pub(super) struct Size {
    pub min: ByteSize,
    pub max: ByteSize,
}

impl TextKind for Size {
    type Parsed = ByteSize;

    fn allowed(&self) -> String {
        format!("a size from \"{}\" to \"{}\"", self.min, self.max)
    }

    fn parse_text(&self, text: &str) -> Result<ByteSize, InvalidValue> {
        let size = text.parse()?;
        if !(self.min..=self.max).contains(&size) {
            refuse!("the size must be from \"{}\" to \"{}\"", self.min, self.max);
        }
        Ok(size)
    }

    fn render_text(&self, size: &ByteSize) -> String {
        size.to_string()
    }
}

/// Whole seconds, up to this duration.
pub(super) struct Ttl(pub Duration);

impl TextKind for Ttl {
    type Parsed = Duration;

    fn allowed(&self) -> String {
        format!("whole seconds, up to \"{}\"", render_duration(self.0))
    }

    fn parse_text(&self, text: &str) -> Result<Duration, InvalidValue> {
        match parse_duration(text)? {
            ttl if ttl > self.0 => {
                refuse!("a TTL must be at most \"{}\"", render_duration(self.0))
            }
            ttl if ttl.subsec_nanos() != 0 => refuse!(
                "a TTL counts whole seconds; did you mean \"{}s\"?",
                ttl.as_secs() + 1
            ),
            ttl => Ok(ttl),
        }
    }

    fn render_text(&self, ttl: &Duration) -> String {
        render_duration(*ttl)
    }
}

/// A kind that is read by a function and written by `Display`. The text describes its values.
pub(super) struct Text<T>(fn(&str) -> Result<T, InvalidValue>, &'static str);

pub(super) const INTERFACE: Text<InterfaceName> =
    Text(str::parse, "an interface's name, or a pattern with * and ?");
pub(super) const LISTENER: Text<SocketAddr> = Text(
    |text| parse_listener(text, DNS_PORT),
    "an IP address, with a port if that is not 53",
);
pub(super) const TLS_LISTENER: Text<SocketAddr> = Text(
    |text| parse_listener(text, 853),
    "an IP address, with a port if that is not 853",
);
pub(super) const HTTPS_LISTENER: Text<SocketAddr> = Text(
    |text| parse_listener(text, 443),
    "an IP address, with a port if that is not 443",
);
pub(super) const URL_PATH: Text<super::UrlPath> = Text(str::parse, "the path of a URL");
pub(super) const COLLECTOR: Text<super::Collector> =
    Text(str::parse, "unix:PATH, tcp://ADDR:PORT or file:PATH");
pub(super) const LIST_SOURCE: Text<super::ListSource> =
    Text(str::parse, "a file, or an https:// or axfr:// URL");
pub(super) const SUBTREE: Text<crate::wire::DomainName> =
    Text(super::filter::parse_subtree, "a domain name");
pub(super) const RECORD: Text<super::LocalRecord> = Text(str::parse, "a line of a zone file");
pub(super) const IDENTITY: Text<super::Identity> = Text(str::parse, "a text of up to 128 bytes");
pub(super) const USER: Text<super::UserName> = Text(str::parse, "a user's name");
pub(super) const PREFIX: Text<IpNet> =
    Text(parse_prefix, "an IP address or a prefix such as 10.0.0.0/8");
pub(super) const ALLOWED_CLIENTS: Text<super::AllowedClients> = Text(
    str::parse,
    "an IP address, a prefix such as 10.0.0.0/8, or on-link",
);
pub(super) const PLAIN_SERVER: Text<SocketAddr> = Text(
    Server::parse_plain,
    "an IP address, with a port if that is not 53",
);

impl<T: ToString> TextKind for Text<T> {
    type Parsed = T;

    fn allowed(&self) -> String {
        self.1.to_owned()
    }

    fn parse_text(&self, text: &str) -> Result<T, InvalidValue> {
        self.0(text)
    }

    fn render_text(&self, parsed: &T) -> String {
        parsed.to_string()
    }
}

pub(super) struct FilePath;

impl TextKind for FilePath {
    type Parsed = PathBuf;

    fn allowed(&self) -> String {
        "the path of a file".to_owned()
    }

    fn parse_text(&self, text: &str) -> Result<PathBuf, InvalidValue> {
        if text.starts_with("~/") || text.starts_with('$') {
            refuse!("`~` and variables are not expanded; write the whole path");
        }
        if text.contains(char::is_control) {
            refuse!("the path has a control character; remove it");
        }
        Ok(text.into())
    }

    fn render_text(&self, path: &PathBuf) -> String {
        path.display().to_string()
    }
}

/// An address, `false` for none, or `true` for the default.
pub(super) struct MetricsAddress;

impl Kind for MetricsAddress {
    type Parsed = MetricsListen;

    fn allowed(&self) -> String {
        "an address and port, or false".to_owned()
    }

    fn parse(&self, value: &Value) -> Result<MetricsListen, InvalidValue> {
        let address = Text(
            |text| match text {
                "" | "false" | "off" | "no" | "none" => {
                    refuse!("to turn metrics off, write false without quotes")
                }
                _ => parse_listener(text, MetricsListen::DEFAULT_PORT),
            },
            "an address and port",
        );
        match value.as_bool() {
            Some(false) => Ok(MetricsListen::Off),
            Some(true) => Ok(MetricsListen::default()),
            None => address.parse(value).map(MetricsListen::Chosen),
        }
    }

    fn render(&self, listen: &MetricsListen) -> Option<Value> {
        Some(match listen {
            MetricsListen::Off => false.into(),
            MetricsListen::Default(address) | MetricsListen::Chosen(address) => {
                address.to_string().into()
            }
        })
    }
}
