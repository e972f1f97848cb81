//! Checks across several settings, run after the file and all flags have been applied.

use std::collections::HashMap;
use std::net::SocketAddr;

use hickory_proto::rr::RecordType;
use toml_edit::Value;

use super::error::{ConfigError, InvalidValue, Origin, excerpt};
use super::units::render_duration;
use super::upstreams::own_upstream;
use super::{Config, MetricsListen, Setting};

/// Each address costs a socket for every core, and a wildcard serves any number of addresses.
const MOST_LISTENERS: usize = 256;

/// `sun_path` has 108 bytes, the last one for the terminator (unix(7)).
pub(super) const LONGEST_SOCKET_PATH: usize = 107;

/// A configuration that is not yet checked as a whole, and where each setting came from.
#[derive(Clone, Default)]
pub(super) struct Draft {
    pub config: Config,
    pub origins: HashMap<&'static str, Origin>,
}

impl Draft {
    pub(super) fn set(
        &mut self,
        setting: &Setting,
        value: &Value,
        origin: Origin,
    ) -> Result<(), InvalidValue> {
        setting.store(&mut self.config, value)?;
        self.origins.insert(setting.key, origin);
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Config, ConfigError> {
        self.check("listen", listeners)?;
        self.check("upstream.servers", servers)?;
        if let Some((key, _)) = self.config.upstream.conflict() {
            self.check(&format!("upstream.{key}"), |config| {
                Some(config.upstream.conflict()?.1)
            })?;
        }
        for zone in &mut self.config.zones {
            zone.inherit(&self.config.upstream)
                .map_err(ConfigError::new)?;
        }
        self.check("zone", zones)?;
        self.check("local.records", aliases)?;
        self.check("tls.listen", unused_certificate)?;
        for (key, addresses) in self.config.encrypted_listeners() {
            self.check(key, |config| encrypted_listener(config, key, addresses))?;
        }
        self.check("control.socket", control_socket)?;
        self.check("metrics.listen", metrics)?;
        if self.origins.contains_key("cache.max-negative-ttl") {
            self.check("cache.max-negative-ttl", |config| {
                above_max_ttl(config, config.cache.max_negative_ttl)
            })?;
        }
        self.check("cache.min-ttl", |config| {
            above_max_ttl(config, config.cache.min_ttl)
        })?;
        if self.origins.contains_key("limits.max-clients-per-query") {
            self.check("limits.max-clients-per-query", clients_per_query)?;
        }
        let limits = &mut self.config.limits;
        if limits.max_clients_per_query != 0 {
            limits.max_clients_per_query =
                limits.max_clients_per_query.max(limits.clients_per_query);
        }
        let cache = &mut self.config.cache;
        cache.max_negative_ttl = cache.max_negative_ttl.min(cache.max_ttl);
        Ok(self.config)
    }

    /// Runs `fault`, and reports any problem against `key` and the place where it was set.
    fn check(
        &self,
        key: &str,
        fault: impl Fn(&Config) -> Option<String>,
    ) -> Result<(), ConfigError> {
        match (fault(&self.config), self.origins.get(key)) {
            (None, _) => Ok(()),
            (Some(why), Some(origin)) => Err(ConfigError::at(origin, format_args!("{key}: {why}"))),
            (Some(why), None) => Err(ConfigError::new(format_args!("{key}: {why}"))),
        }
    }
}

fn listeners(config: &Config) -> Option<String> {
    let listen = config.listen.as_ref()?;
    if listen.is_empty() {
        return Some("the list is empty, so nothing would be served; give an address, or leave the setting out".into());
    }
    if listen.len() > MOST_LISTENERS {
        return Some(format!(
            "there are more than {MOST_LISTENERS} addresses; use \"0.0.0.0\" or \"[::]\" to serve on all"
        ));
    }
    listen.iter().find_map(|&wide| {
        let narrow = listen
            .iter()
            .find(|&&other| other != wide && covers(wide, other))?;
        Some(format!(
            "\"{wide}\" already covers \"{narrow}\"; remove one"
        ))
    })
}

fn servers(config: &Config) -> Option<String> {
    let listen = config.listen.as_ref()?;
    let mut servers = config
        .all_upstreams()
        .flat_map(|upstream| upstream.all_servers());
    servers
        .find(|server| {
            server
                .address()
                .is_some_and(|address| listen.contains(&address))
        })
        .map(own_upstream)
}

fn zones(config: &Config) -> Option<String> {
    config.zones.iter().find_map(|zone| {
        let (key, why) = zone.upstream.conflict()?;
        Some(format!("{key} of {}: {why}", zone.name))
    })
}

fn aliases(config: &Config) -> Option<String> {
    let (records, mut counts) = (&config.local.records, HashMap::<_, usize>::new());
    for record in records {
        *counts.entry(&record.owner).or_default() += 1;
    }
    let mut aliases = records
        .iter()
        .filter(|record| record.data.record_type == RecordType::CNAME);
    let crowded = aliases.find(|alias| counts[&alias.owner] > 1)?;
    Some(format!(
        "{} has a CNAME, and so can have no other record (RFC 2181 §10.1)",
        crowded.owner
    ))
}

fn unused_certificate(config: &Config) -> Option<String> {
    let has_listener = config
        .encrypted_listeners()
        .iter()
        .any(|(_, addresses)| !addresses.is_empty());
    (!has_listener && (config.tls.certificate.is_some() || config.tls.key.is_some())).then(|| {
        "it is empty, as are https.listen and quic.listen, so the certificate or key would not be used".into()
    })
}

fn encrypted_listener(config: &Config, key: &str, addresses: &[SocketAddr]) -> Option<String> {
    if !addresses.is_empty() && (config.tls.certificate.is_none() || config.tls.key.is_none()) {
        return Some("it needs both tls.certificate and tls.key".into());
    }
    // `listen` takes a port for both UDP and TCP. QUIC takes it for UDP, and the others for TCP.
    let plain = config
        .listen
        .iter()
        .flatten()
        .map(|&address| ("listen", address));
    let tls = config.tls.listen.iter().filter(|_| key == "https.listen");
    plain
        .chain(tls.map(|&address| ("tls.listen", address)))
        .find_map(|(other_key, other)| {
            let own = addresses
                .iter()
                .find(|&&own| covers(own, other) || covers(other, own))?;
            Some(format!(
                "\"{own}\" clashes with \"{other}\" in `{other_key}`; choose another port"
            ))
        })
}

fn control_socket(config: &Config) -> Option<String> {
    let path = &config.control.socket;
    let shown = excerpt(&path.to_string_lossy());
    if path.file_name().is_none() || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
        return Some(format!(
            "\"{shown}\" names no file; give a path such as \"/run/xdpdns/control.sock\""
        ));
    }
    (path.as_os_str().len() > LONGEST_SOCKET_PATH).then(|| {
        format!("\"{shown}\" is longer than the {LONGEST_SOCKET_PATH} bytes that a Unix socket's path can have; choose a shorter one")
    })
}

fn metrics(config: &Config) -> Option<String> {
    let MetricsListen::Chosen(metrics) = config.metrics.listen else {
        return None;
    };
    let mut listen = config.listen.iter().flatten();
    let dns = listen.find(|&&dns| covers(dns, metrics) || covers(metrics, dns))?;
    Some(format!(
        "\"{metrics}\" clashes with \"{dns}\" in `listen`, which takes the TCP port too; choose another port"
    ))
}

fn above_max_ttl(config: &Config, ttl: std::time::Duration) -> Option<String> {
    let cache = &config.cache;
    (ttl > cache.max_ttl).then(|| {
        format!(
            "\"{}\" is above cache.max-ttl (\"{}\"), which caps every answer; lower it, or raise cache.max-ttl",
            render_duration(ttl),
            render_duration(cache.max_ttl),
        )
    })
}

fn clients_per_query(config: &Config) -> Option<String> {
    let (start, ceiling) = (
        config.limits.clients_per_query,
        config.limits.max_clients_per_query,
    );
    (ceiling != 0 && ceiling < start).then(|| {
        format!("{ceiling} is below limits.clients-per-query ({start}); raise it, or write 0 for no ceiling")
    })
}

/// Whether a socket bound to `wide` also covers `narrow`. Port 0 never does: each bind gets a new port.
fn covers(wide: SocketAddr, narrow: SocketAddr) -> bool {
    let same_port = wide.port() == narrow.port() && wide.port() != 0;
    let wildcard = wide.ip().is_unspecified() && wide.is_ipv4() == narrow.is_ipv4();
    same_port && (wildcard || wide == narrow)
}
