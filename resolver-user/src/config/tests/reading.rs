//! Valid files, however they were saved.

use std::time::Duration;

use serde_json::json;

use super::{assert_says, load, parsed};
use crate::config::*;

const EVERY_SECTION: &str = r#"# café
listen = ["0.0.0.0", "::", "127.0.0.1:5300"]
[xdp]
interfaces = ["eth0", "eth1.100"]
mode = "native"
cache-size = "4GiB"
[access]
allow = ["192.0.2.0/24", "192.0.2.7", "::1"]
[cache]
size = "64 KiB"
max-ttl = "7d"
max-negative-ttl = "90s"
min-ttl = "5s"
rotate = false
servfail-ttl = "5m"
serve-stale = "1d"
prefetch = false
snapshot = "s"
[cache.prediction]
period = 96
[limits]
clients-per-query = 200
[rate-limit]
queries-burst = 7
misses = 50
misses-burst = 9
misses-dry-run = true
[upstream]
ca-file = "/etc/ca.pem"
servers = ["192.0.2.53", "[2001:db8::53]:5300", "fe80::1%lo", "::ffff:192.0.2.54"]
[control]
socket = "/run/dns.sock"
[tls]
listen = ["::1"]
certificate = "c.pem"
key = "k.pem"
[https]
listen = ["::1"]
path = "/q"
[quic]
listen = ["::1"]
[proxy-protocol]
from = ["192.0.2.9"]
[dnstap]
to = "unix:///run/tap"
sample = 100
[metrics]
listen = "::1"
[log]
level = "debug"
format = "json"
[process]
user = "dns"
threads = 3
[local]
records = ["nas.lan. 300 IN A 192.0.2.10"]
hosts-files = ["/etc/hosts"]
private-reverse = "nxdomain"
identity = "ams-1"
[filter]
answer = "null"
block = ["ads.example"]
[[list]]
name = "ads"
source = "https://lists.example/ads.txt"
subdomains = true
clients = ["192.0.2.0/25"]
[[list]]
name = "rpz"
source = "axfr://192.0.2.5/rpz.example"
tsig-key-file = "/etc/rpz.key"
"#;

fn every_section() -> Config {
    let servers = [
        "192.0.2.53:53",
        "[2001:db8::53]:5300",
        "[fe80::1%1]:53",
        "192.0.2.54:53",
    ];
    let list =
        |name: &str, source: &str| ListConfig::new(name.parse().unwrap(), source.parse().unwrap());
    Config {
        listen: Some(parsed(&["0.0.0.0:53", "[::]:53", "127.0.0.1:5300"])),
        xdp: XdpConfig {
            interfaces: parsed(&["eth0", "eth1.100"]),
            mode: XdpMode::Native,
            cache_size: ByteSize::mib(4096),
            ..XdpConfig::default()
        },
        access: AccessConfig {
            allow: parsed(&["192.0.2.0/24", "192.0.2.7/32", "::1/128"]),
        },
        cache: CacheConfig {
            size: "65536B".parse().unwrap(),
            max_ttl: Duration::from_secs(604_800),
            max_negative_ttl: Duration::from_secs(90),
            min_ttl: Duration::from_secs(5),
            rotate: false,
            servfail_ttl: Duration::from_secs(300),
            serve_stale: Some(Duration::from_secs(86_400)),
            prefetch: false,
            snapshot: Some("s".into()),
            snapshot_interval: Duration::from_secs(300),
            prediction: Some(Prediction {
                period: 96,
                ..Prediction::default()
            }),
        },
        limits: LimitsConfig {
            clients_per_query: 200,
            max_clients_per_query: 200,
            ..LimitsConfig::default()
        },
        rate_limit: RateLimitConfig {
            queries: RateConfig {
                burst: Some(7),
                ..RateConfig::default()
            },
            misses: RateConfig {
                per_second: 50,
                burst: Some(9),
                dry_run: true,
                ..RateConfig::default()
            },
        },
        upstream: UpstreamConfig {
            servers: parsed::<std::net::SocketAddr>(&servers)
                .into_iter()
                .map(Server::from)
                .collect(),
            ca_file: Some("/etc/ca.pem".into()),
            ..UpstreamConfig::default()
        },
        zones: Vec::new(),
        local: LocalConfig {
            records: parsed(&["nas.lan. 300 IN A 192.0.2.10"]),
            hosts_files: vec!["/etc/hosts".into()],
            private_reverse: PrivateReverse::NxDomain,
            identity: "ams-1".parse().ok(),
        },
        filter: FilterConfig {
            answer: resolver_common::filter::BlockAnswer::Null,
            block: parsed(&["ads.example"]),
            ..FilterConfig::default()
        },
        lists: vec![
            ListConfig {
                subdomains: true,
                clients: parsed(&["192.0.2.0/25"]),
                ..list("ads", "https://lists.example/ads.txt")
            },
            ListConfig {
                tsig_key_file: Some("/etc/rpz.key".into()),
                ..list("rpz", "axfr://192.0.2.5/rpz.example")
            },
        ],
        clients: ClientsConfig::default(),
        tls: TlsConfig {
            listen: parsed(&["[::1]:853"]),
            certificate: Some("c.pem".into()),
            key: Some("k.pem".into()),
        },
        https: HttpsConfig {
            listen: parsed(&["[::1]:443"]),
            path: "/q".parse().unwrap(),
        },
        quic: QuicConfig {
            listen: parsed(&["[::1]:853"]),
        },
        proxy_protocol: ProxyProtocolConfig {
            from: parsed(&["192.0.2.9/32"]),
        },
        dnstap: DnstapConfig {
            to: Some(Collector::Unix("/run/tap".into())),
            sample: 100,
        },
        control: ControlConfig {
            socket: "/run/dns.sock".into(),
        },
        metrics: MetricsConfig {
            listen: MetricsListen::Chosen("[::1]:9153".parse().unwrap()),
        },
        log: LogConfig {
            level: LogLevel::Debug,
            format: LogFormat::Json,
        },
        process: ProcessConfig {
            user: "dns".parse().ok(),
            threads: Some(3),
            ..ProcessConfig::default()
        },
    }
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn an_empty_file_gives_the_defaults() {
    assert_eq!(load(""), Ok(Config::default()));
    assert_eq!(load("[cache]\n[xdp]"), Ok(Config::default()));
}

#[test]
fn every_section_is_read_whatever_the_encoding_and_line_ends() {
    let marked = format!("\u{feff}{EVERY_SECTION}").replace('\n', "\r\n");
    for content in [
        EVERY_SECTION.into(),
        EVERY_SECTION.replace('\n', "\r").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        marked.into_bytes(),
    ] {
        assert_eq!(load(content), Ok(every_section()));
    }
}

#[test]
fn every_section_reads_back_what_it_renders() {
    let config = every_section();
    let line =
        |setting: &Setting| format!("{} = {}\n", setting.key, setting.to_toml(&config).unwrap());
    assert_eq!(
        load(SETTINGS.iter().map(line).collect::<String>()),
        Ok(config)
    );
}

#[test]
fn settings_render_as_json() {
    let config =
        load("metrics = { listen = false }\ncache.max-ttl = '7200s'\nxdp.interfaces = ['a']")
            .unwrap();
    let rendered = [
        "listen",
        "metrics.listen",
        "cache.max-ttl",
        "xdp.interfaces",
    ]
    .map(|key| Setting::find(key).unwrap().to_json(&config));
    assert_eq!(
        rendered,
        [json!(null), json!(false), json!("2h"), json!(["a"])]
    );
}

#[test]
fn writing_the_default_metrics_address_chooses_it() {
    let address = "127.0.0.1:9153".parse().unwrap();
    let listen = |value| {
        load(format!("metrics.listen = {value}"))
            .unwrap()
            .metrics
            .listen
    };
    assert_eq!(listen("'127.0.0.1:9153'"), MetricsListen::Chosen(address));
    assert_eq!(listen("true"), MetricsListen::Default(address));
}

#[test]
fn the_default_negative_ttl_follows_a_lower_max_ttl() {
    let cache = load("cache.max-ttl = '10s'").unwrap().cache;
    assert_eq!(cache.max_negative_ttl, Duration::from_secs(10));
}

#[test]
fn a_file_that_is_not_text_names_the_cause() {
    for (content, cause) in [
        (
            b"\n# caf\xe9\n".to_vec(),
            "xdpdns.toml:2: byte 0xe9 is not UTF-8",
        ),
        (
            utf16(EVERY_SECTION, u16::to_le_bytes),
            "UTF-16 without a byte-order mark",
        ),
        (b"\xff\xfe#\0 ".to_vec(), "UTF-16 but is damaged"),
        (b"\xff\xfe\0\0#\0\0\0".to_vec(), "UTF-32"),
        (vec![b'#'; (1 << 20) + 1], "larger than the limit of 1MiB"),
    ] {
        assert_says(&load(content).unwrap_err(), cause);
    }
}

#[test]
fn a_file_that_cannot_be_read_names_the_cause() {
    let folder = tempfile::tempdir().unwrap();
    for (path, cause) in [
        (folder.path().join("absent"), "absent: no such file"),
        (folder.path().into(), "is a folder"),
    ] {
        let sources = Sources {
            file: Some(path),
            ..Sources::default()
        };
        assert_says(&sources.load().unwrap_err().to_string(), cause);
    }
}

#[test]
fn a_zone_inherits_all_but_servers_and_proxies() {
    let text = "[[zone]]\nname = 'Corp'\nservers = ['192.0.2.1']\npath-reset = '1m'\n\
                [upstream]\nbackups = ['192.0.2.9']\npath-reset = '2m'\ntotal-timeout = '9s'\n";
    let config = load(text).unwrap();
    let expected = UpstreamConfig {
        servers: parsed(&["192.0.2.1"]),
        path_reset: Duration::from_secs(60),
        total_timeout: Duration::from_secs(9),
        ..UpstreamConfig::default()
    };
    assert_eq!(config.zones[0].upstream, expected);
    let rendered = Setting::find("zone").unwrap().to_json(&config);
    assert_eq!(
        rendered,
        serde_json::json!([{"name": "Corp.", "servers": ["192.0.2.1:53"], "path-reset": "1m"}])
    );
}
