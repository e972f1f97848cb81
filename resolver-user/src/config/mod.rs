//! The configuration: a strict TOML file, overridden by flags.
//!
//! To add a setting, give it a field in `model.rs`, an entry in `settings.rs` and a row in
//! `docs/configuration.md`. Rules that span several settings go in `conflicts.rs`.

mod access;
mod address;
mod assignment;
mod clients;
mod conflicts;
mod dnstap;
mod error;
mod file;
mod filter;
mod interface;
mod kinds;
mod limits;
mod listeners;
mod lists;
mod live;
mod local;
mod mistakes;
mod model;
mod prediction;
mod prefix;
mod process;
mod reverse;
mod scalars;
mod server;
mod settings;
mod sources;
mod suggest;
#[cfg(test)]
mod tests;
mod text;
mod units;
mod upstreams;
mod weights;
mod zones;

pub use access::{AccessConfig, AllowedClients};
pub use address::ListenAddress;
pub use assignment::Assignment;
pub use clients::{ClientsConfig, OutputLimit};
pub use dnstap::{Collector, DnstapConfig};
pub use error::{ConfigError, InvalidValue};
pub use filter::FilterConfig;
pub use interface::InterfaceName;
pub use limits::{LimitsConfig, RateConfig, RateLimitConfig};
pub use listeners::{HttpsConfig, ProxyProtocolConfig, QuicConfig, TlsConfig, UrlPath};
pub use lists::{ListAction, ListConfig, ListFormat, ListName, ListSource, OWN_LISTS, SourceUrl};
pub use live::LiveConfig;
pub use local::{Identity, LocalConfig, LocalRecord, PrivateReverse};
pub use model::{
    CacheConfig, Config, ControlConfig, LogConfig, LogFormat, LogLevel, MetricsConfig,
    MetricsListen, XdpConfig, XdpMode, default_control_socket,
};
pub use prediction::Prediction;
pub use prefix::parse_prefix;
pub use process::{ProcessConfig, UserName};
pub use server::{Host, HostName, Scheme, Server, hide_passwords};
pub use settings::{SETTINGS, Setting};
pub use sources::Sources;
pub use units::{ByteSize, parse_duration};
pub use upstreams::{upstreams, with_upstreams};
pub use weights::Weights;
pub use zones::{IpFamily, LoadBalance, UpstreamConfig, Zone};

/// Reads a text file, in the encoding that its byte-order mark gives, or else UTF-8.
pub fn read_text(path: &std::path::Path) -> Result<String, ConfigError> {
    text::read(path, text::StrayBytes::Replace)
}

/// Like [`read_text`], for bytes that have already been read from `path`.
pub fn decode_text(path: &std::path::Path, bytes: &[u8]) -> Result<String, ConfigError> {
    text::decode(path, bytes, text::StrayBytes::Replace)
}
