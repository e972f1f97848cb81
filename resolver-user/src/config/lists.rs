//! The settings of each `[[list]]`.

mod url;

use std::fmt::{self, Display};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use resolver_common::filter::MAX_LISTS;
use toml_edit::{InlineTable, Value};

pub use self::url::SourceUrl;
use super::error::{InvalidValue, refuse};
use super::kinds::{Choice, FilePath, Kind, LIST_SOURCE, List, Optional, PREFIX, TextKind, blame};
use super::scalars::{Span, Switch};
use super::server::PROXY;
use super::{Host, Server, suggest};
use crate::wire::DomainName;

/// The lists that the daemon makes of `[filter]` and of `[local]`. They come before all others.
pub const OWN_LISTS: [&str; 2] = ["filter", "local"];
const MOST_LISTS: usize = MAX_LISTS - OWN_LISTS.len();

#[derive(Clone, Debug, PartialEq)]
pub struct ListConfig {
    pub name: ListName,
    pub source: ListSource,
    pub format: ListFormat,
    pub action: ListAction,
    pub subdomains: bool,
    pub clients: Vec<IpNet>,
    pub refresh: Duration,
    pub ca_file: Option<PathBuf>,
    pub proxy: Option<Server>,
    pub tsig_key_file: Option<PathBuf>,
}

/// Fit for a file's name and a metric's label.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ListName(String);

impl ListName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for ListName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        if text.len() > 64
            || !text.starts_with(|c: char| c.is_ascii_alphanumeric())
            || !text.chars().all(is_plain)
        {
            refuse!(
                "a list's name has up to 64 letters, digits, dots, dashes and underscores, and starts with a letter or digit"
            );
        }
        if OWN_LISTS.contains(&text) {
            refuse!("that name stands for the rules of [{text}]; choose another");
        }
        Ok(Self(text.to_owned()))
    }
}

impl Display for ListName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// `Display` hides a URL's password.
#[derive(Clone, Debug, PartialEq)]
pub enum ListSource {
    File(PathBuf),
    Url(SourceUrl),
    Transfer { primary: Host, zone: DomainName },
}

impl FromStr for ListSource {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let url = text.trim().split_once("://");
        let url = url.map(|(scheme, rest)| (scheme.to_ascii_lowercase(), rest));
        match url.as_ref().map(|(scheme, rest)| (scheme.as_str(), *rest)) {
            None if text.is_empty() => refuse!("expected a file, or an https:// or axfr:// URL"),
            None => FilePath.parse_text(text).map(Self::File),
            Some(("https" | "http", _)) => text.trim().parse().map(Self::Url),
            Some(("axfr", rest)) => {
                let Some((host, Ok(zone))) = rest
                    .split_once('/')
                    .map(|(host, zone)| (host, zone.trim_end_matches('/').parse()))
                else {
                    refuse!(
                        "expected the primary and the zone, as in \"axfr://192.0.2.5/rpz.example\""
                    );
                };
                Ok(Self::Transfer {
                    primary: format!("tcp://{host}").parse::<Server>()?.host,
                    zone,
                })
            }
            Some(("file", _)) => refuse!("write a file's path without file://"),
            Some(_) => refuse!("expected a file, or an https:// or axfr:// URL"),
        }
    }
}

impl ListSource {
    /// What a saved copy is known by. A change of user or password leaves it the same.
    pub fn identity(&self) -> String {
        match self {
            Self::Url(url) => url.identity().to_owned(),
            _ => self.to_string(),
        }
    }

    /// The text that reads back as this source, password included. It is for the configuration file, and never for output.
    fn revealed(&self) -> String {
        match self {
            Self::Url(url) => url.revealed().to_owned(),
            _ => self.to_string(),
        }
    }
}

impl Display for ListSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Url(url) => url.fmt(f),
            Self::Transfer { primary, zone } => write!(f, "axfr://{primary}/{zone}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ListFormat {
    Auto,
    Hosts,
    Domains,
    Adblock,
    Dnsmasq,
    Unbound,
    Rpz,
}

const FORMATS: Choice<ListFormat> = Choice(&[
    ("auto", ListFormat::Auto),
    ("hosts", ListFormat::Hosts),
    ("domains", ListFormat::Domains),
    ("adblock", ListFormat::Adblock),
    ("dnsmasq", ListFormat::Dnsmasq),
    ("unbound", ListFormat::Unbound),
    ("rpz", ListFormat::Rpz),
]);

impl Display for ListFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&FORMATS.render_text(self))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ListAction {
    Block,
    Allow,
}

/// Defines the keys that a list has beside its name and source.
macro_rules! keys {
    ($($key:literal => $field:ident: $kind:expr;)+) => {
        const KEYS: &[&str] = &["name", "source", $($key),+];

        impl ListConfig {
            fn store(&mut self, key: &str, value: &Value) -> Result<(), InvalidValue> {
                match key {
                    $($key => self.$field = $kind.parse(value)?,)+
                    "name" | "source" => {}
                    _ => {
                        let guess = suggest::closest(key, KEYS.iter().copied());
                        let guess = guess.map(|key| format!("; did you mean `{key}`?")).unwrap_or_default();
                        return Err(blame(value, format_args!("a list has only the keys {}{guess}", KEYS.join(", "))));
                    }
                }
                Ok(())
            }

            /// Leaves out what has its default.
            fn to_table(&self) -> InlineTable {
                let usual = Self::new(self.name.clone(), self.source.clone());
                let mut table = InlineTable::from_iter([("name", self.name.to_string()), ("source", self.source.revealed())]);
                $(table.extend($kind.render(&self.$field).filter(|_| self.$field != usual.$field).map(|value| ($key, value)));)+
                table
            }
        }
    };
}

keys! {
    "format" => format: FORMATS;
    "action" => action: Choice(&[("block", ListAction::Block), ("allow", ListAction::Allow)]);
    "subdomains" => subdomains: Switch;
    "clients" => clients: List(PREFIX);
    "refresh" => refresh: Span(Duration::from_secs(1)..=Duration::from_hours(24 * 365));
    "ca-file" => ca_file: Optional(FilePath);
    "proxy" => proxy: Optional(PROXY);
    "tsig-key-file" => tsig_key_file: Optional(FilePath);
}

impl ListConfig {
    pub fn new(name: ListName, source: ListSource) -> Self {
        Self {
            name,
            source,
            format: ListFormat::Auto,
            action: ListAction::Block,
            subdomains: false,
            clients: Vec::new(),
            refresh: Duration::from_hours(24),
            ca_file: None,
            proxy: None,
            tsig_key_file: None,
        }
    }

    /// The format, as far as the settings tell it.
    pub fn known_format(&self) -> ListFormat {
        match self.source {
            ListSource::Transfer { .. } => ListFormat::Rpz,
            _ => self.format,
        }
    }

    /// Whether the same source would give both the same rules.
    pub fn reads_like(&self, other: &Self) -> bool {
        let reading = |list: &Self| {
            (
                list.source.identity(),
                list.format,
                list.action,
                list.subdomains,
            )
        };
        reading(self) == reading(other)
    }

    /// What is wrong with a source that earlier releases took, and that therefore must not stop a start.
    pub fn mistake(&self) -> Option<String> {
        let ListSource::Url(url) = &self.source else {
            return None;
        };
        let why = url.target().err()?;
        Some(format!("list {} cannot be downloaded: {why}", self.name))
    }

    /// Whether both ask their source in the same way, so that what it says to one holds for the other.
    pub fn asks_like(&self, other: &Self) -> bool {
        (&self.source, &self.proxy) == (&other.source, &other.proxy)
    }

    fn parse(value: &Value) -> Result<Self, InvalidValue> {
        let fields = value.as_inline_table();
        let Some((fields, name, source)) =
            fields.and_then(|fields| Some((fields, fields.get("name")?, fields.get("source")?)))
        else {
            return Err(blame(
                value,
                "a list needs a name and a source, such as name = \"ads\" and source = \"https://lists.example/ads.txt\"",
            ));
        };
        let text = name
            .as_str()
            .ok_or_else(|| blame(name, "expected a name in quotes"))?;
        let mut list = Self::new(
            text.parse().map_err(|why| blame(name, why))?,
            LIST_SOURCE.parse(source)?,
        );
        fields
            .iter()
            .try_for_each(|(key, field)| list.store(key, field))?;
        match list.conflict() {
            Some((key, why)) => Err(blame(fields.get(key).unwrap_or(value), why)),
            None => Ok(list),
        }
    }

    /// A key that would do nothing, and why.
    fn conflict(&self) -> Option<(&'static str, &'static str)> {
        let is_transfer = matches!(self.source, ListSource::Transfer { .. });
        let url = match &self.source {
            ListSource::Url(url) => Some(url),
            _ => None,
        };
        let format = self.known_format();
        let faults = [
            (
                is_transfer && !matches!(self.format, ListFormat::Auto | ListFormat::Rpz),
                "format",
                "a zone transfer is always RPZ",
            ),
            (
                self.subdomains && !matches!(format, ListFormat::Auto | ListFormat::Domains),
                "subdomains",
                "this applies only to the format \"domains\"",
            ),
            (
                self.action == ListAction::Allow && format == ListFormat::Rpz,
                "action",
                "an RPZ zone has its own actions; use rpz-passthru in it",
            ),
            (
                self.ca_file.is_some() && url.is_none(),
                "ca-file",
                "this applies only to an https:// source",
            ),
            (
                self.proxy.is_some() && url.is_none_or(SourceUrl::is_plain),
                "proxy",
                "this applies only to an https:// source",
            ),
            (
                self.tsig_key_file.is_some() && !is_transfer,
                "tsig-key-file",
                "this applies only to an axfr:// source",
            ),
        ];
        faults
            .into_iter()
            .find_map(|(is_fault, key, why)| is_fault.then_some((key, why)))
    }
}

pub(super) struct Lists;

impl Kind for Lists {
    type Parsed = Vec<ListConfig>;

    fn allowed(&self) -> String {
        format!("[[list]] tables, with the keys {}", KEYS.join(", "))
    }

    fn parse(&self, value: &Value) -> Result<Vec<ListConfig>, InvalidValue> {
        let items = value.as_array().filter(|items| items.len() <= MOST_LISTS);
        let items = items.ok_or_else(|| {
            blame(
                value,
                format_args!("expected up to {MOST_LISTS} [[list]] sections"),
            )
        })?;
        let mut lists: Vec<ListConfig> = Vec::new();
        for item in items {
            let list = ListConfig::parse(item)?;
            if lists.iter().any(|other| other.name == list.name) {
                let name = item.as_inline_table().and_then(|fields| fields.get("name"));
                return Err(blame(
                    name.unwrap_or(item),
                    "two lists have this name; rename one",
                ));
            }
            lists.push(list);
        }
        Ok(lists)
    }

    fn render(&self, lists: &Vec<ListConfig>) -> Option<Value> {
        Some(lists.iter().map(ListConfig::to_table).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(fields: &str) -> Result<ListConfig, InvalidValue> {
        ListConfig::parse(&format!("{{name='a',{fields}}}").parse().unwrap())
    }

    #[test]
    fn a_pasted_transfer_url_names_the_same_zone() {
        let usual = list("source='axfr://192.0.2.5/rpz.example'").unwrap();
        assert_eq!(list("source=' AXFR://192.0.2.5/rpz.example./ '"), Ok(usual));
    }

    #[test]
    fn both_passwords_read_back_and_neither_is_shown() {
        let read =
            list("source='https://me:s3cret@a.example',proxy='HTTP://you:s3cret@proxy:3128/'")
                .unwrap();
        assert!(!format!("{read:?}").contains("s3cret"));
        assert_eq!(ListConfig::parse(&read.to_table().into()), Ok(read));
    }

    #[test]
    fn a_proxy_that_cannot_be_used_is_refused_without_its_password() {
        for (source, scheme, why) in [
            ("/etc/ads.txt", "http", "only to an https:// source"),
            ("axfr://192.0.2.5/rpz", "http", "only to an https:// source"),
            ("http://localhost/", "http", "only to an https:// source"),
            ("https://a.example/", "https", "without TLS"),
            ("https://a.example/", "socks5", "a proxy is written"),
        ] {
            let fields = format!("source='{source}',proxy='{scheme}://me:s3cret@proxy:3128'");
            let error = list(&fields).unwrap_err().to_string();
            assert!(error.contains(why) && !error.contains("s3cret"), "{error}");
        }
    }

    #[test]
    fn a_source_that_can_never_work_is_a_mistake() {
        let mistake = |source| list(&format!("source='{source}'")).unwrap().mistake();
        assert_eq!(mistake("https://a.example:443/"), None);
        assert!(
            mistake("https://a.example:99999/")
                .unwrap()
                .contains("invalid port")
        );
    }
}
