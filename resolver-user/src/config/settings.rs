//! The table of settings. The file, the flags, the hints and the check of the manual all read it.

use std::time::Duration;

use resolver_common::filter::BlockAnswer;
use resolver_common::rate::{MAX_BURST, MAX_RATE, MAX_SLIP};
use toml_edit::Value;

use super::kinds::{
    ALLOWED_CLIENTS, COLLECTOR, Choice, FilePath, HTTPS_LISTENER, IDENTITY, INTERFACE, Kind,
    LISTENER, List, MetricsAddress, Optional, PLAIN_SERVER, PREFIX, RECORD, SUBTREE, Size,
    TLS_LISTENER, Ttl, URL_PATH, USER,
};
use super::lists::Lists;
use super::prediction::PredictionKind;
use super::scalars::{Number, OrFalse, Span, Switch};
use super::server::{PROXY, SERVER, hide_password_in_setting};
use super::weights::WeightsKind;
use super::zones::{IpFamilyKind, Zones};
use super::{
    ByteSize, Config, InvalidValue, LoadBalance, LogFormat, LogLevel, PrivateReverse, XdpMode,
    suggest,
};

/// Builds the table from entries of the form `"key" => field: kind, Live or Restart, "description";`.
macro_rules! settings {
    ($($key:literal => $($field:ident).+: $kind:expr, $applies:ident, $description:literal;)+) => {
        &[$(Setting {
            key: $key,
            description: $description,
            applies: Applies::$applies,
            store: |config, value| Kind::parse(&$kind, value).map(|parsed| config.$($field).+ = parsed),
            render: |config| Kind::render(&$kind, &config.$($field).+),
            allowed: || Kind::allowed(&$kind),
            copy: |from, to| to.$($field).+.clone_from(&from.$($field).+),
            read_words: |words| Kind::read_words(&$kind, words),
        }),+]
    };
}

/// Holds one DNS message of the largest size.
const SMALLEST_CACHE: ByteSize = ByteSize::kib(64);

/// The cap that RFC 8767 §4 recommends.
const LONGEST_TTL: Duration = Duration::from_hours(7 * 24);
/// RFC 9520 §3.2.
const LONGEST_FAILURE: Duration = Duration::from_mins(5);
const SECOND: Duration = Duration::from_secs(1);
const TIMEOUT_RANGE: Span = Span(Duration::ZERO..=LONGEST_TTL);
const OUTPUT: Size = Size {
    min: ByteSize::kib(0),
    max: ByteSize::gib(4),
};
const RESET: Span = Span(Duration::from_millis(100)..=LONGEST_TTL);
const TIMEOUT: Span = Span(Duration::from_millis(10)..=Duration::from_mins(1));
/// The upper bound only catches typing mistakes.
const COUNT: Number<u32> = Number(0..=1_000_000);

/// Every setting, in the order of the manual.
pub static SETTINGS: &[Setting] = settings! {
    "listen" => listen: Optional(List(LISTENER)), Restart,
        "Addresses to serve on, over UDP and TCP";

    "xdp.interfaces" => xdp.interfaces: List(INTERFACE), Restart,
        "Interfaces on which the kernel answers cache hits, by name or pattern";
    "xdp.mode" => xdp.mode:
        Choice(&[("auto", XdpMode::Auto), ("native", XdpMode::Native), ("generic", XdpMode::Generic), ("tc", XdpMode::Tc)]), Restart,
        "How the XDP program is attached";
    "xdp.cache-size" => xdp.cache_size: Size { min: SMALLEST_CACHE, max: ByteSize::gib(4) }, Restart,
        "Memory for the kernel's table of answers";

    "xdp.keep-attached" => xdp.keep_attached: Switch, Restart,
        "Keep answering hits from the kernel while the daemon is down";
    "xdp.pin-dir" => xdp.pin_dir: FilePath, Restart,
        "Where the program and its table are kept for that, in a BPF file system";
    "xdp.route-check" => xdp.route_check: Switch, Restart,
        "Leave a query to the daemon if the route to its client uses another interface";
    "access.allow" => access.allow: List(ALLOWED_CLIENTS), Live,
        "Clients that get answers; all others get REFUSED";

    // The ceiling only catches a mistaken unit.
    "cache.size" => cache.size: Size { min: SMALLEST_CACHE, max: ByteSize::gib(1024) }, Live,
        "Memory for the daemon's cache";
    "cache.max-ttl" => cache.max_ttl: Ttl(LONGEST_TTL), Live,
        "The longest that an answer is kept";
    "cache.max-negative-ttl" => cache.max_negative_ttl: Ttl(LONGEST_TTL), Live,
        "The longest that NXDOMAIN or NODATA is kept";

    "cache.min-ttl" => cache.min_ttl: Ttl(LONGEST_TTL), Live,
        "The shortest that an answer is kept, whatever its TTL";
    "cache.rotate" => cache.rotate: Switch, Live,
        "Vary the order of an answer's addresses";
    "cache.servfail-ttl" => cache.servfail_ttl: Ttl(LONGEST_FAILURE), Live,
        "How long a failed fetch is remembered";
    "cache.serve-stale" => cache.serve_stale: OrFalse(Span(SECOND..=LONGEST_TTL), "\"1d\""), Live,
        "How long past its expiry data is served when no upstream renews it";
    "cache.prefetch" => cache.prefetch: Switch, Live,
        "Refresh an answer that is hit shortly before it expires";
    "cache.prediction" => cache.prediction: PredictionKind, Live,
        "Learn which questions recur, and fetch them before they are asked";
    "cache.snapshot" => cache.snapshot: Optional(FilePath), Live,
        "A file in which the cache outlives the daemon";
    "cache.snapshot-interval" => cache.snapshot_interval: Span(SECOND..=LONGEST_TTL), Live,
        "How often it is saved, besides at exit and after a flush";
    "limits.clients-per-query" => limits.clients_per_query: COUNT, Live,
        "The clients that may wait for one fetch, at first";
    "limits.max-clients-per-query" => limits.max_clients_per_query: COUNT, Live,
        "How far that limit may rise";
    "limits.clients-per-query-decay" => limits.clients_per_query_decay: Span(Duration::from_millis(1)..=LONGEST_TTL), Live,
        "The time without a rise after which that limit falls by one";
    "limits.recursive-clients" => limits.recursive_clients: Number(1..=1_000_000), Live,
        "The clients that may wait for all fetches together";
    "limits.fetches-per-zone" => limits.fetches_per_zone: COUNT, Live,
        "The fetches in flight for names under one domain";
    "limits.fetches-per-server" => limits.fetches_per_server: COUNT, Live,
        "The most fetches in flight to one upstream address";
    "rate-limit.queries" => rate_limit.queries.per_second: Number(0..=MAX_RATE), Live,
        "UDP queries a second for each client";
    "rate-limit.queries-burst" => rate_limit.queries.burst: Optional(Number(1..=MAX_BURST)), Live,
        "The queries that a client that has been idle may send at once";
    "rate-limit.queries-ipv4-prefix" => rate_limit.queries.ipv4_prefix: Number(0..=32), Live,
        "IPv4 addresses that share this many bits are one client";
    "rate-limit.queries-ipv6-prefix" => rate_limit.queries.ipv6_prefix: Number(0..=128), Live,
        "IPv6 addresses that share this many bits are one client";
    "rate-limit.queries-exempt" => rate_limit.queries.exempt: List(PREFIX), Live,
        "Prefixes without this limit";
    "rate-limit.queries-slip" => rate_limit.queries.slip: Number(0..=MAX_SLIP), Live,
        "One in this many limited queries gets TC";
    "rate-limit.queries-dry-run" => rate_limit.queries.dry_run: Switch, Live,
        "Only count and log what is over the limit";
    "rate-limit.misses" => rate_limit.misses.per_second: Number(0..=MAX_RATE), Live,
        "UDP cache misses a second for each client";
    "rate-limit.misses-burst" => rate_limit.misses.burst: Optional(Number(1..=MAX_BURST)), Live,
        "The cache misses that a client that has been idle may send at once";
    "rate-limit.misses-ipv4-prefix" => rate_limit.misses.ipv4_prefix: Number(0..=32), Live,
        "IPv4 addresses that share this many bits are one client";
    "rate-limit.misses-ipv6-prefix" => rate_limit.misses.ipv6_prefix: Number(0..=128), Live,
        "IPv6 addresses that share this many bits are one client";
    "rate-limit.misses-exempt" => rate_limit.misses.exempt: List(PREFIX), Live,
        "Prefixes without this limit";
    "rate-limit.misses-slip" => rate_limit.misses.slip: Number(0..=MAX_SLIP), Live,
        "One in this many limited queries gets TC";
    "rate-limit.misses-dry-run" => rate_limit.misses.dry_run: Switch, Live,
        "Only count and log what is over the limit";
    "upstream.servers" => upstream.servers: List(SERVER), Live,
        "Recursive resolvers to fetch from";

    "upstream.backups" => upstream.backups: List(SERVER), Live,
        "Servers to ask when all others are unreachable or silent, but not when one declines a name";
    "upstream.proxies" => upstream.proxies: List(PROXY), Live,
        "HTTP proxies for DoH servers";
    "upstream.backup-proxies" => upstream.backup_proxies: List(PROXY), Live,
        "Proxies to use when the others fail, in place of going direct";
    "upstream.load-balance" => upstream.load_balance:
        Choice(&[("off", LoadBalance::Off), ("servers", LoadBalance::Servers), ("least-outstanding", LoadBalance::LeastOutstanding), ("proxies", LoadBalance::Proxies)]), Live,
        "What to spread queries over, rather than try in order";
    "upstream.weights" => upstream.weights: WeightsKind, Live,
        "Each server's share of the queries; one that is not named has 1";
    "upstream.prefer-ip-family" => upstream.prefer_ip_family: IpFamilyKind, Live,
        "Which of a name's addresses come first: 4, 6, or 0 for the family returned first";
    "upstream.failover-to-server" => upstream.failover_to_server: Switch, Live,
        "Go direct when every proxy has failed";
    "upstream.path-reset" => upstream.path_reset: RESET, Live,
        "The longest pause between probes of an unreachable address, and between look-ups of a name";
    "upstream.server-reset" => upstream.server_reset: RESET, Live,
        "The longest pause between probes of a server that fails or refuses";
    "upstream.connect-timeout" => upstream.connect_timeout: TIMEOUT, Live,
        "The time to open a connection, TLS included";
    "upstream.read-timeout" => upstream.read_timeout: TIMEOUT, Live,
        "The longest wait for a reply before the next attempt";
    "upstream.total-timeout" => upstream.total_timeout: TIMEOUT, Live,
        "The time after which a fetch ends in SERVFAIL";
    "upstream.bootstrap" => upstream.bootstrap: List(PLAIN_SERVER), Live,
        "Addresses of resolvers that look up the upstreams' names";
    "upstream.ca-file" => upstream.ca_file: Optional(FilePath), Live,
        "A PEM file of the authorities to trust, in place of the system's";
    "upstream.allow-http" => upstream.allow_http: Switch, Live,
        "Allow unencrypted http:// servers, whose replies a proxy can cache";
    "upstream.trusted-link" => upstream.trusted_link: Switch, Live,
        "No forged reply can reach this host, so UDP queries may use a few lasting ports";
    "zone" => zones: Zones, Live,
        "Suffixes with upstreams of their own";
    "local.records" => local.records: List(RECORD), Live,
        "Records to answer with, each a line of a zone file";
    "local.hosts-files" => local.hosts_files: List(FilePath), Live,
        "Hosts files to answer from, which are followed as they change";
    "local.private-reverse" => local.private_reverse:
        Choice(&[("forward", PrivateReverse::Forward), ("nxdomain", PrivateReverse::NxDomain)]), Live,
        "What becomes of reverse names of private addresses";
    "local.identity" => local.identity: OrFalse(IDENTITY, "\"dns1\""), Live,
        "The text for id.server, hostname.bind and NSID";
    "filter.answer" => filter.answer:
        Choice(&[("nxdomain", BlockAnswer::NxDomain), ("nodata", BlockAnswer::NoData), ("null", BlockAnswer::Null), ("refused", BlockAnswer::Refused)]), Live,
        "What a blocked name gets";
    "filter.ttl" => filter.ttl: Ttl(Duration::from_hours(24)), Live,
        "For how long a client may cache that";
    "filter.block" => filter.block: List(super::filter::BlockEntryKind), Live,
        "Names to block, with all below them";
    "filter.allow" => filter.allow: List(SUBTREE), Live,
        "Names never to block, with all below them";
    "filter.rebinding" => filter.rebinding: Switch, Live,
        "Block answers with private addresses, unless they are local, from a zone or for an allowed name";
    "filter.state-dir" => filter.state_dir: FilePath, Restart,
        "The folder for the last good copy of each list";
    "filter.max-list-size" => filter.max_list_size: Size { min: ByteSize::kib(1), max: ByteSize::gib(16) }, Live,
        "The largest list that is accepted, packed or unpacked";
    "list" => lists: Lists, Live,
        "Blocklists, allowlists and RPZ zones";
    "clients.max" => clients.max: Number(1..=1_000_000), Live,
        "Connections from clients, over any transport; one more is closed at once";
    "clients.max-per-address" => clients.max_per_address: COUNT, Live,
        "The same for each client address; 0 is no limit";
    "clients.ipv4-prefix" => clients.ipv4_prefix: Number(0..=32), Live,
        "IPv4 addresses that share this many bits are one client for that limit";
    "clients.ipv6-prefix" => clients.ipv6_prefix: Number(0..=128), Live,
        "IPv6 addresses that share this many bits are one client for that limit";
    "clients.max-control" => clients.max_control: Number(1..=1024), Live,
        "Connections to the control socket";
    "clients.timeout" => clients.timeout: TIMEOUT_RANGE, Live,
        "How long a connection may be idle; 0s is for ever";
    "clients.tcp-keepalive" => clients.tcp_keepalive: Ttl(Duration::from_hours(9)), Live,
        "The quiet time after which TCP probes a client; 0s is never";
    "clients.input-limit" => clients.input_limit: Size { min: ByteSize::kib(4), max: ByteSize::mib(64) }, Live,
        "The most that one connection may have sent of a request";
    "clients.max-memory" => clients.max_memory: Size { min: SMALLEST_CACHE, max: ByteSize::gib(1024) }, Live,
        "The buffers of all connections together; past it, the largest is closed";
    "clients.dns-output-hard" => clients.dns_output.hard: OUTPUT, Live,
        "Unread output that closes a DNS client at once; 0B is no limit";
    "clients.dns-output-soft" => clients.dns_output.soft: OUTPUT, Live,
        "Unread output that closes a DNS client if it lasts; 0B is no limit";
    "clients.dns-output-soft-time" => clients.dns_output.soft_time: TIMEOUT_RANGE, Live,
        "How long that may last";
    "clients.control-output-hard" => clients.control_output.hard: OUTPUT, Live,
        "Unread output that closes a control client at once; 0B is no limit";
    "clients.control-output-soft" => clients.control_output.soft: OUTPUT, Live,
        "Unread output that closes a control client if it lasts; 0B is no limit";
    "clients.control-output-soft-time" => clients.control_output.soft_time: TIMEOUT_RANGE, Live,
        "How long that may last";
    "clients.subscriber-output-hard" => clients.subscriber_output.hard: OUTPUT, Live,
        "Unread output that closes a subscriber at once; 0B is no limit";
    "clients.subscriber-output-soft" => clients.subscriber_output.soft: OUTPUT, Live,
        "Unread output that closes a subscriber if it lasts; 0B is no limit";
    "clients.subscriber-output-soft-time" => clients.subscriber_output.soft_time: TIMEOUT_RANGE, Live,
        "How long that may last";
    "tls.listen" => tls.listen: List(TLS_LISTENER), Restart,
        "Addresses to serve DNS over TLS on, by default on port 853";
    "tls.certificate" => tls.certificate: Optional(FilePath), Live,
        "A PEM file with the server's certificate and its chain";
    "tls.key" => tls.key: Optional(FilePath), Live,
        "A PEM file with its private key";
    "https.listen" => https.listen: List(HTTPS_LISTENER), Restart,
        "Addresses to serve DNS over HTTPS on, by default on port 443";
    "https.path" => https.path: URL_PATH, Restart,
        "The path that takes its queries";
    "quic.listen" => quic.listen: List(TLS_LISTENER), Restart,
        "Addresses to serve DNS over QUIC on, by default on port 853";
    "proxy-protocol.from" => proxy_protocol.from: List(PREFIX), Live,
        "Senders whose every datagram and connection starts with a PROXY header";
    "dnstap.to" => dnstap.to: OrFalse(COLLECTOR, "\"unix:/run/dnstap.sock\""), Live,
        "Where to send queries and responses";
    "dnstap.sample" => dnstap.sample: Number(1..=1_000_000), Live,
        "One query in this many is sent there";
    "control.socket" => control.socket: FilePath, Restart,
        "The Unix socket through which commands reach the daemon";

    "metrics.listen" => metrics.listen: MetricsAddress, Restart,
        "The address of the HTTP listener for metrics and health checks";

    "process.user" => process.user: Optional(USER), Restart,
        "The user to become when started as root";
    "process.threads" => process.threads: Optional(Number(1..=1024)), Restart,
        "Threads that serve queries; by default one for each CPU that the daemon may use";
    "process.drain-time" => process.drain_time: Span(Duration::ZERO..=Duration::from_hours(1)), Live,
        "How long to go on answering after SIGTERM, while /ready says 503";
    "process.watch-config" => process.watch_config: Switch, Live,
        "Reload by itself when the configuration file changes";
    "log.format" => log.format: Choice(&[("text", LogFormat::Text), ("json", LogFormat::Json)]), Restart,
        "Lines for people, or one JSON object each";
    "log.level" => log.level:
        Choice(&[("error", LogLevel::Error), ("warn", LogLevel::Warn), ("info", LogLevel::Info), ("debug", LogLevel::Debug)]), Live,
        "The least severe messages that are logged";
};

/// When a change to a setting takes effect.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Applies {
    Live,
    Restart,
}

/// One key of the configuration.
#[derive(Debug)]
pub struct Setting {
    /// The dotted path, such as `cache.max-ttl`.
    pub key: &'static str,
    pub description: &'static str,
    applies: Applies,
    store: fn(&mut Config, &Value) -> Result<(), InvalidValue>,
    render: fn(&Config) -> Option<Value>,
    allowed: fn() -> String,
    copy: fn(&Config, &mut Config),
    read_words: fn(&str) -> Value,
}

impl Setting {
    /// The setting with this dotted key, or an error that names the likely one.
    pub fn find(key: &str) -> Result<&'static Self, InvalidValue> {
        let setting = SETTINGS.iter().find(|setting| setting.key == key);
        setting.ok_or_else(|| suggest::unknown_key(key, SETTINGS.iter().map(|setting| setting.key)))
    }

    /// Whether a running daemon keeps the value that it started with.
    pub fn needs_restart(&self) -> bool {
        self.applies == Applies::Restart
    }

    /// The values that it takes, in words.
    pub fn allowed(&self) -> String {
        (self.allowed)()
    }

    pub(super) fn copy(&self, from: &Config, to: &mut Config) {
        (self.copy)(from, to);
    }

    /// The setting with this key, or all those of this section.
    pub fn matching(key: &str) -> Result<Vec<&'static Self>, InvalidValue> {
        let is_within = |setting: &&Self| {
            setting
                .key
                .strip_prefix(key)
                .is_some_and(|rest| rest.starts_with('.'))
        };
        let section: Vec<_> = SETTINGS.iter().filter(is_within).collect();
        if section.is_empty() {
            Ok(vec![Self::find(key)?])
        } else {
            Ok(section)
        }
    }

    /// The value in `config`, or `None` if it is not set.
    pub fn to_toml(&self, config: &Config) -> Option<Value> {
        (self.render)(config)
    }

    /// The value in `config` without its passwords, or null if it is not set.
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

    /// Whether it is written as any number of `[[sections]]`.
    pub(super) fn is_repeated(&self) -> bool {
        matches!(self.key, "zone" | "list")
    }

    /// Whether it may be written as a section of its own.
    pub(super) fn is_table(&self) -> bool {
        self.store(
            &mut Config::default(),
            &toml_edit::InlineTable::new().into(),
        )
        .is_ok()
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
        Value::String(text) => hide_password_in_setting(text.value()).into(),
        Value::Integer(number) => (*number.value()).into(),
        Value::Float(number) => (*number.value()).into(),
        Value::Boolean(flag) => (*flag.value()).into(),
        Value::Datetime(time) => time.value().to_string().into(),
        Value::Array(items) => items.iter().map(json).collect(),
        Value::InlineTable(table) => table
            .iter()
            .map(|(key, value)| (hide_password_in_setting(key), json(value)))
            .collect(),
    }
}
