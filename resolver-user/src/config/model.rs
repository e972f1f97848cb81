//! The settings as typed values, with their defaults.

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use nix::unistd::Uid;

use super::{
    AccessConfig, ByteSize, ClientsConfig, DnstapConfig, FilterConfig, HttpsConfig, InterfaceName,
    LimitsConfig, ListConfig, LocalConfig, Prediction, ProcessConfig, ProxyProtocolConfig,
    QuicConfig, RateLimitConfig, TlsConfig, UpstreamConfig, Zone,
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    /// `None` means port 53 on the addresses of `xdp.interfaces`, or on 127.0.0.1 without any.
    pub listen: Option<Vec<SocketAddr>>,
    pub xdp: XdpConfig,
    pub access: AccessConfig,
    pub cache: CacheConfig,
    pub limits: LimitsConfig,
    pub rate_limit: RateLimitConfig,
    /// As configured. [`with_upstreams`](super::with_upstreams) adds what the system gives.
    pub upstream: UpstreamConfig,
    pub zones: Vec<Zone>,
    pub local: LocalConfig,
    pub filter: FilterConfig,
    pub lists: Vec<ListConfig>,
    pub clients: ClientsConfig,
    pub tls: TlsConfig,
    pub https: HttpsConfig,
    pub quic: QuicConfig,
    pub proxy_protocol: ProxyProtocolConfig,
    pub dnstap: DnstapConfig,
    pub control: ControlConfig,
    pub metrics: MetricsConfig,
    pub log: LogConfig,
    pub process: ProcessConfig,
}

impl Config {
    /// Takes from `running` each setting that [needs a restart](super::Setting::needs_restart).
    pub(super) fn keep_restart_settings(&mut self, running: &Self) {
        // If the encrypted listeners cannot change yet, keep their certificate and key too.
        if self.encrypted_listeners() != running.encrypted_listeners() {
            self.tls = running.tls.clone();
        }
        for setting in super::SETTINGS
            .iter()
            .filter(|setting| setting.needs_restart())
        {
            setting.copy(running, self);
        }
    }

    /// The addresses for TLS, HTTPS and QUIC, each with its setting.
    pub(super) fn encrypted_listeners(&self) -> [(&'static str, &[SocketAddr]); 3] {
        [
            ("tls.listen", &self.tls.listen),
            ("https.listen", &self.https.listen),
            ("quic.listen", &self.quic.listen),
        ]
    }

    /// The certificates and keys that it names.
    pub fn pem_files(&self) -> Vec<PathBuf> {
        let of_lists = self
            .lists
            .iter()
            .flat_map(|list| [&list.ca_file, &list.tsig_key_file]);
        self.tls_files()
            .chain(of_lists.flatten())
            .cloned()
            .collect()
    }

    /// The certificates and keys of the listeners and the upstreams. Those of a list are read for each fetch.
    pub fn tls_files(&self) -> impl Iterator<Item = &PathBuf> {
        let authorities = self.all_upstreams().map(|upstream| &upstream.ca_file);
        [&self.tls.certificate, &self.tls.key]
            .into_iter()
            .chain(authorities)
            .flatten()
    }

    /// `[upstream]`, then each zone's.
    pub fn all_upstreams(&self) -> impl Iterator<Item = &UpstreamConfig> {
        [&self.upstream]
            .into_iter()
            .chain(self.zones.iter().map(|zone| &zone.upstream))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct XdpConfig {
    pub interfaces: Vec<InterfaceName>,
    pub mode: XdpMode,
    pub cache_size: ByteSize,
    pub keep_attached: bool,
    pub pin_dir: PathBuf,
    pub route_check: bool,
}

impl Default for XdpConfig {
    fn default() -> Self {
        Self {
            interfaces: Vec::new(),
            mode: XdpMode::Auto,
            cache_size: ByteSize::mib(20),
            keep_attached: false,
            pin_dir: "/sys/fs/bpf/xdpdns".into(),
            route_check: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpMode {
    Auto,
    Native,
    Generic,
    Tc,
}

#[derive(Clone, Debug, PartialEq)]
pub struct CacheConfig {
    pub size: ByteSize,
    /// Whole seconds.
    pub max_ttl: Duration,
    /// Whole seconds, and never above `max_ttl` once loaded.
    pub max_negative_ttl: Duration,
    pub min_ttl: Duration,
    pub rotate: bool,
    /// Whole seconds.
    pub servfail_ttl: Duration,
    /// For how long past its expiry data may be served.
    pub serve_stale: Option<Duration>,
    pub prefetch: bool,
    pub prediction: Option<Prediction>,
    pub snapshot: Option<PathBuf>,
    pub snapshot_interval: Duration,
}

impl Default for CacheConfig {
    fn default() -> Self {
        Self {
            size: ByteSize::mib(256),
            max_ttl: Duration::from_hours(24),
            max_negative_ttl: Duration::from_hours(1),
            min_ttl: Duration::ZERO,
            rotate: true,
            servfail_ttl: Duration::from_secs(1),
            serve_stale: None,
            prefetch: true,
            prediction: None,
            snapshot: None,
            snapshot_interval: Duration::from_mins(5),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ControlConfig {
    pub socket: PathBuf,
}

impl Default for ControlConfig {
    fn default() -> Self {
        Self {
            socket: default_control_socket(),
        }
    }
}

/// Where this user's daemon has its control socket, unless told otherwise.
pub fn default_control_socket() -> PathBuf {
    // Worked out once, so that a reload finds the same path after the daemon has changed user.
    static PATH: LazyLock<PathBuf> =
        LazyLock::new(|| control_socket_for(Uid::effective(), std::env::var_os("XDG_RUNTIME_DIR")));
    PATH.clone()
}

fn control_socket_for(user: Uid, runtime_folder: Option<OsString>) -> PathBuf {
    // The XDG Base Directory Specification says to ignore a relative path.
    let folder = match runtime_folder
        .map(PathBuf::from)
        .filter(|path| path.is_absolute())
    {
        _ if user.is_root() => PathBuf::from("/run/xdpdns"),
        Some(runtime_folder) => runtime_folder.join("xdpdns"),
        None => PathBuf::from(format!("/tmp/xdpdns-{user}")),
    };
    folder.join("control.sock")
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct MetricsConfig {
    pub listen: MetricsListen,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetricsListen {
    Off,
    /// The default address. The user did not choose it, so a busy port is only a warning.
    Default(SocketAddr),
    Chosen(SocketAddr),
}

impl MetricsListen {
    pub(super) const DEFAULT_PORT: u16 = 9153;
}

impl Default for MetricsListen {
    fn default() -> Self {
        Self::Default((Ipv4Addr::LOCALHOST, Self::DEFAULT_PORT).into())
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct LogConfig {
    pub level: LogLevel,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_control_socket_is_private_to_each_user() {
        for (user, runtime_folder, socket) in [
            (0, Some("/run/user/1000"), "/run/xdpdns/control.sock"),
            (
                1000,
                Some("/run/user/1000"),
                "/run/user/1000/xdpdns/control.sock",
            ),
            (1000, Some(""), "/tmp/xdpdns-1000/control.sock"),
            (1000, None, "/tmp/xdpdns-1000/control.sock"),
        ] {
            let found = control_socket_for(Uid::from_raw(user), runtime_folder.map(Into::into));
            assert_eq!(found, PathBuf::from(socket));
        }
    }
}
