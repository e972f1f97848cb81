//! The settings of `[upstream]` and of each `[[zone]]`.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use toml_edit::{InlineTable, Value};

use super::error::InvalidValue;
use super::kinds::{Kind, blame};
use super::reverse::{prefix_in, reverse_zones};
use super::{Config, Host, SETTINGS, Scheme, Server, Setting, Weights};
use crate::wire::DomainName;

const SECTION: &str = "upstream.";
/// Far more than can be tried within any timeout.
const MOST_SERVERS: usize = 64;
pub(super) const MOST_ZONES: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub struct UpstreamConfig {
    pub servers: Vec<Server>,
    pub backups: Vec<Server>,
    pub proxies: Vec<Server>,
    pub backup_proxies: Vec<Server>,
    pub load_balance: LoadBalance,
    pub weights: Weights,
    pub prefer_ip_family: IpFamily,
    pub failover_to_server: bool,
    pub path_reset: Duration,
    pub server_reset: Duration,
    pub connect_timeout: Duration,
    pub read_timeout: Duration,
    pub total_timeout: Duration,
    pub bootstrap: Vec<SocketAddr>,
    pub ca_file: Option<PathBuf>,
    pub allow_http: bool,
    pub trusted_link: bool,
}

impl Default for UpstreamConfig {
    /// A stub resolver gives up after five seconds. With these timeouts it gets SERVFAIL before then,
    /// after two or three upstreams have been tried.
    fn default() -> Self {
        Self {
            servers: Vec::new(),
            backups: Vec::new(),
            proxies: Vec::new(),
            backup_proxies: Vec::new(),
            load_balance: LoadBalance::Off,
            weights: Weights::default(),
            prefer_ip_family: IpFamily::V4,
            failover_to_server: true,
            path_reset: Duration::from_mins(5),
            server_reset: Duration::from_mins(30),
            connect_timeout: Duration::from_secs(1),
            read_timeout: Duration::from_millis(800),
            total_timeout: Duration::from_secs(4),
            bootstrap: Vec::new(),
            ca_file: None,
            allow_http: false,
            trusted_link: false,
        }
    }
}

impl UpstreamConfig {
    pub fn all_servers(&self) -> impl Iterator<Item = &Server> {
        self.servers.iter().chain(&self.backups)
    }

    pub fn all_proxies(&self) -> impl Iterator<Item = &Server> {
        self.proxies.iter().chain(&self.backup_proxies)
    }

    /// Whether DoH servers are reached without a proxy, at once or when no proxy is left.
    pub fn goes_direct(&self) -> bool {
        self.backup_proxies.is_empty() && (self.failover_to_server || self.proxies.is_empty())
    }

    /// Each server and proxy that the daemon connects to, as `(server, is_proxy, is_backup)`.
    pub fn first_hops(&self) -> impl Iterator<Item = (&Server, bool, bool)> {
        let lists = [
            (&self.servers, false, false),
            (&self.backups, false, true),
            (&self.proxies, true, false),
            (&self.backup_proxies, true, true),
        ];
        (lists.into_iter().flat_map(|(list, is_proxy, is_backup)| {
            list.iter().map(move |server| (server, is_proxy, is_backup))
        }))
        .filter(|(server, is_proxy, _)| *is_proxy || !server.scheme.is_doh() || self.goes_direct())
    }

    /// Whether any address has to be looked up.
    pub fn has_names(&self) -> bool {
        self.first_hops()
            .any(|(server, ..)| matches!(server.host, Host::Name(..)))
    }

    pub fn needs_bootstrap(&self) -> bool {
        self.first_hops()
            .any(|(server, ..)| matches!(&server.host, Host::Name(name, _) if !name.is_localhost()))
    }

    /// The key at fault, without its section, and why.
    pub(super) fn conflict(&self) -> Option<(&'static str, String)> {
        let lists = [("servers", &self.servers), ("backups", &self.backups)];
        let proxy_lists = [
            ("proxies", &self.proxies),
            ("backup-proxies", &self.backup_proxies),
        ];
        let has_doh = self.all_servers().any(|server| server.scheme.is_doh());
        let faults = lists
            .into_iter()
            .chain(proxy_lists)
            .filter(|(_, list)| list.len() > MOST_SERVERS);
        let too_long = faults.map(|(key, _)| (key, format!("there are more than {MOST_SERVERS}")));
        let unencrypted = lists.into_iter().filter(|_| !self.allow_http).filter_map(|(key, list)| {
            let server = list.iter().find(|server| server.scheme == Scheme::Http)?;
            Some((key, format!("\"{server}\" is not encrypted; use https://, or set allow-http = true beside it")))
        });
        let unused = (proxy_lists
            .into_iter()
            .filter(|(_, list)| !list.is_empty() && !has_doh))
        .map(|(key, _)| {
            (
                key,
                "proxies carry only DNS over HTTPS, and there is no such server".to_owned(),
            )
        });
        let twice = (self
            .backups
            .iter()
            .filter(|backup| self.servers.contains(backup)))
        .map(|server| {
            (
                "backups",
                format!("\"{server}\" is among the servers too; remove one"),
            )
        });
        // They would have the same label in `upstreams` and in the metrics.
        let alike = [lists, proxy_lists]
            .into_iter()
            .filter_map(|[first, second]| {
                let mut shown = HashMap::new();
                let (key, server) = [first, second]
                    .into_iter()
                    .flat_map(|(key, list)| list.iter().map(move |server| (key, server)))
                    .filter(|(_, server)| server.credentials.is_some())
                    .find(|&(_, server)| {
                        (shown.insert(server.to_string(), server))
                            .is_some_and(|other| other != server)
                    })?;
                Some((
                    key,
                    format!("\"{server}\" is listed with two passwords; remove one"),
                ))
            });
        let weights = self.weights.servers().filter_map(|server| {
            let why = if !self.servers.contains(server) {
                format!("\"{server}\" is not among the servers; write it as it is written there")
            } else if !self.load_balance.spreads_over_servers() {
                "weights need load-balance = \"servers\" or \"least-outstanding\"".to_owned()
            } else {
                return None;
            };
            Some(("weights", why))
        });
        too_long
            .chain(weights)
            .chain(unencrypted)
            .chain(unused)
            .chain(twice)
            .chain(alike)
            .next()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoadBalance {
    Off,
    /// In turn, by weight.
    Servers,
    /// To the server with the fewest unanswered queries for its weight.
    LeastOutstanding,
    Proxies,
}

impl LoadBalance {
    pub fn spreads_over_servers(self) -> bool {
        matches!(self, Self::Servers | Self::LeastOutstanding)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IpFamily {
    V4,
    V6,
    FirstReturned,
}

pub(super) struct IpFamilyKind;

impl Kind for IpFamilyKind {
    type Parsed = IpFamily;

    fn allowed(&self) -> String {
        "4, 6, or 0 for the family that is returned first".to_owned()
    }

    fn parse(&self, value: &Value) -> Result<IpFamily, InvalidValue> {
        match value.as_integer() {
            Some(4) => Ok(IpFamily::V4),
            Some(6) => Ok(IpFamily::V6),
            Some(0) => Ok(IpFamily::FirstReturned),
            _ => Err(blame(
                value,
                "expected 4, 6, or 0 for the first one returned, without quotes",
            )),
        }
    }

    fn render(&self, family: &IpFamily) -> Option<Value> {
        Some(Value::from(match family {
            IpFamily::V4 => 4,
            IpFamily::V6 => 6,
            IpFamily::FirstReturned => 0,
        }))
    }
}

/// A suffix with upstreams of its own.
#[derive(Clone, Debug, PartialEq)]
pub struct Zone {
    /// As it is written, which may be a prefix.
    pub name: DomainName,
    /// The names that it serves: its own, or the reverse zones of its prefix that no other zone has.
    pub(super) serves: Vec<DomainName>,
    pub upstream: UpstreamConfig,
    /// The settings that the zone sets itself rather than inherits.
    own: Vec<&'static Setting>,
}

impl Config {
    /// Each name that has upstreams of its own, with the zone that gives them.
    pub fn zone_names(&self) -> impl Iterator<Item = (&DomainName, &Zone)> {
        (self.zones.iter()).flat_map(|zone| zone.serves.iter().map(move |name| (name, zone)))
    }
}

/// A name that is written out beats a prefix, and a longer prefix a shorter one.
fn share_out_names(zones: &mut [Zone]) {
    let mut zones = Vec::from_iter(zones.iter_mut().map(|zone| (prefix_in(&zone.name), zone)));
    zones.sort_by_key(|(prefix, _)| prefix.map(|prefix| Reverse(prefix.prefix_len())));
    let mut taken = HashSet::new();
    for (prefix, zone) in zones {
        zone.serves = prefix.map_or_else(|| vec![zone.name.clone()], reverse_zones);
        zone.serves.retain(|name| !taken.contains(name));
        if taken.len() + zone.serves.len() > MOST_ZONES {
            zone.serves.clear();
        }
        taken.extend(zone.serves.clone());
    }
}

impl Zone {
    fn own_values(&self) -> impl Iterator<Item = (&'static Setting, Value)> {
        let config = Config {
            upstream: self.upstream.clone(),
            ..Config::default()
        };
        self.own
            .iter()
            .filter_map(move |&setting| Some((setting, setting.to_toml(&config)?)))
    }

    /// Takes from `[upstream]` what it does not set itself, other than its servers, their
    /// weights and proxies, and the trust in the link to them.
    pub(super) fn inherit(&mut self, from: &UpstreamConfig) -> Result<(), InvalidValue> {
        let mut config = Config {
            upstream: from.clone(),
            ..Config::default()
        };
        let UpstreamConfig {
            servers,
            backups,
            proxies,
            backup_proxies,
            ..
        } = &mut config.upstream;
        [servers, backups, proxies, backup_proxies]
            .into_iter()
            .for_each(Vec::clear);
        (config.upstream.weights, config.upstream.trusted_link) = (Weights::default(), false);
        self.own_values()
            .try_for_each(|(setting, value)| setting.store(&mut config, &value))?;
        self.upstream = config.upstream;
        Ok(())
    }

    fn parse(value: &Value) -> Result<Self, InvalidValue> {
        let name = value
            .as_inline_table()
            .and_then(|fields| Some((fields, fields.get("name")?)));
        let Some((fields, name)) = name else {
            return Err(blame(
                value,
                "a zone needs a name, such as name = \"corp.example\"",
            ));
        };
        let text = name
            .as_str()
            .ok_or_else(|| blame(name, "expected a name in quotes"))?;
        if text.starts_with("*.") {
            return Err(blame(
                name,
                "a zone covers every name below it; leave out \"*.\"",
            ));
        }
        let name = text.parse().map_err(|why| blame(name, why))?;
        let (mut config, mut own) = (Config::default(), Vec::new());
        for (key, field) in fields.iter().filter(|(key, _)| *key != "name") {
            let setting = Setting::find(&format!("{SECTION}{key}")).map_err(|why| {
                blame(
                    field,
                    format_args!("a zone has the keys of [upstream]: {why}"),
                )
            })?;
            setting.store(&mut config, field)?;
            own.push(setting);
        }
        if config.upstream.servers.is_empty() {
            return Err(blame(value, "a zone needs servers"));
        }
        own.sort_by_key(|&setting| SETTINGS.iter().position(|other| other == setting));
        Ok(Self {
            name,
            serves: Vec::new(),
            upstream: config.upstream,
            own,
        })
    }
}

pub(super) struct Zones;

impl Kind for Zones {
    type Parsed = Vec<Zone>;

    fn allowed(&self) -> String {
        "[[zone]] tables, each with a name and any keys of [upstream]".to_owned()
    }

    fn parse(&self, value: &Value) -> Result<Vec<Zone>, InvalidValue> {
        let items = value.as_array().filter(|items| items.len() <= MOST_ZONES);
        let items = items.ok_or_else(|| {
            blame(
                value,
                format_args!("expected up to {MOST_ZONES} [[zone]] sections"),
            )
        })?;
        let mut zones: Vec<Zone> = Vec::new();
        for item in items {
            let zone = Zone::parse(item)?;
            if zones.iter().any(|other| other.name == zone.name) {
                let name = item.as_inline_table().and_then(|fields| fields.get("name"));
                return Err(blame(
                    name.unwrap_or(item),
                    "this zone is there twice; remove one",
                ));
            }
            zones.push(zone);
        }
        share_out_names(&mut zones);
        Ok(zones)
    }

    fn render(&self, zones: &Vec<Zone>) -> Option<Value> {
        let table = |zone: &Zone| -> InlineTable {
            let own = zone
                .own_values()
                .map(|(setting, value)| (&setting.key[SECTION.len()..], value));
            [("name", Value::from(zone.name.to_string()))]
                .into_iter()
                .chain(own)
                .collect()
        };
        Some(zones.iter().map(table).collect())
    }
}
