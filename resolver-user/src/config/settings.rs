//! The table of settings. The file, the flags, the hints and the check of the manual all read it.

use toml_edit::Value;

use super::kinds::{
    Choice, FilePath, INTERFACE, Kind, LISTENER, List, MetricsAddress, Optional, PREFIX, SERVER,
    Size, Ttl,
};
use super::{ByteSize, Config, InvalidValue, LogLevel, XdpMode, suggest};

/// Builds the table from entries of the form `"key" => field: kind, "description";`.
macro_rules! settings {
    ($($key:literal => $($field:ident).+: $kind:expr, $description:literal;)+) => {
        &[$(Setting {
            key: $key,
            description: $description,
            store: |config, value| Kind::parse(&$kind, value).map(|parsed| config.$($field).+ = parsed),
            render: |config| Kind::render(&$kind, &config.$($field).+),
            read_words: |words| Kind::read_words(&$kind, words),
        }),+]
    };
}

/// Holds one DNS message of the largest size.
const SMALLEST_CACHE: ByteSize = ByteSize::kib(64);

/// Every setting, in the order of the manual.
pub static SETTINGS: &[Setting] = settings! {
    "listen" => listen: Optional(List(LISTENER)),
        "Addresses to serve on, over UDP and TCP";

    "xdp.interfaces" => xdp.interfaces: List(INTERFACE),
        "Interfaces on which the kernel answers cache hits";
    "xdp.mode" => xdp.mode:
        Choice(&[("auto", XdpMode::Auto), ("native", XdpMode::Native), ("generic", XdpMode::Generic)]),
        "How the XDP program is attached";
    "xdp.cache-size" => xdp.cache_size: Size { min: SMALLEST_CACHE, max: ByteSize::gib(4) },
        "Memory for the kernel's table of answers";

    "access.allow" => access.allow: List(PREFIX),
        "Clients that get answers; all others get REFUSED";

    // The ceiling only catches a mistaken unit.
    "cache.size" => cache.size: Size { min: SMALLEST_CACHE, max: ByteSize::gib(1024) },
        "Memory for the daemon's cache";
    "cache.max-ttl" => cache.max_ttl: Ttl,
        "The longest that an answer is kept";
    "cache.max-negative-ttl" => cache.max_negative_ttl: Ttl,
        "The longest that NXDOMAIN or NODATA is kept";

    "upstream.servers" => upstream.servers: List(SERVER),
        "Recursive resolvers to fetch from";

    "control.socket" => control.socket: FilePath,
        "The Unix socket through which commands reach the daemon";

    "metrics.listen" => metrics.listen: MetricsAddress,
        "The address of the HTTP listener for metrics and health checks";

    "log.level" => log.level:
        Choice(&[("error", LogLevel::Error), ("warn", LogLevel::Warn), ("info", LogLevel::Info), ("debug", LogLevel::Debug)]),
        "The least severe messages that are logged";
};

/// One key of the configuration.
#[derive(Debug)]
pub struct Setting {
    /// The dotted path, such as `cache.max-ttl`.
    pub key: &'static str,
    pub description: &'static str,
    store: fn(&mut Config, &Value) -> Result<(), InvalidValue>,
    render: fn(&Config) -> Option<Value>,
    read_words: fn(&str) -> Value,
}

impl Setting {
    /// The setting with this dotted key, or an error that names the likely one.
    pub fn find(key: &str) -> Result<&'static Self, InvalidValue> {
        let setting = SETTINGS.iter().find(|setting| setting.key == key);
        setting.ok_or_else(|| suggest::unknown_key(key, SETTINGS.iter().map(|setting| setting.key)))
    }

    /// The value in `config`, or `None` if it is not set.
    pub fn to_toml(&self, config: &Config) -> Option<Value> {
        (self.render)(config)
    }

    /// The value in `config`, or null if it is not set.
    pub fn to_json(&self, config: &Config) -> serde_json::Value {
        self.to_toml(config).as_ref().map(json).into()
    }

    /// Leaves `config` as it was on an error.
    pub(super) fn store(&self, config: &mut Config, value: &Value) -> Result<(), InvalidValue> {
        (self.store)(config, value).map_err(|cause| {
            let mut error = InvalidValue::new(format!("{}: {cause}", self.key));
            error.offset = cause.offset;
            error
        })
    }

    pub(super) fn read_words(&self, words: &str) -> Value {
        (self.read_words)(words)
    }
}

impl PartialEq for Setting {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

fn json(value: &Value) -> serde_json::Value {
    match value {
        Value::String(text) => text.value().as_str().into(),
        Value::Integer(number) => (*number.value()).into(),
        Value::Float(number) => (*number.value()).into(),
        Value::Boolean(flag) => (*flag.value()).into(),
        Value::Datetime(time) => time.value().to_string().into(),
        Value::Array(items) => items.iter().map(json).collect(),
        Value::InlineTable(table) => table
            .iter()
            .map(|(key, value)| (key, json(value)))
            .collect(),
    }
}
