//! Every figure of the daemon, for both `xdpdns stats` and `/metrics`. A new one takes one field here.

use super::{
    ByPath, Counts, Declared, Figure, FilterStats, Series, UpstreamStats, figure::figures,
};

figures! {
    /// A figure that an older daemon does not send reads as zero.
    pub struct Stats {
        pub build: Build => Group "",
        /// Time since the daemon started.
        pub uptime_seconds: u64 => Gauge "uptime_seconds",
        /// Listen addresses that this host does not have now.
        pub awaited_addresses: u64 => Gauge "awaited_addresses",
        /// Each query once, where it ended.
        pub queries: ByPath => Counter "queries" by "outcome",
        /// Each query once, by what it came over.
        pub transport_queries: Counts => Counter "transport_queries" by "transport",
        /// Queries that XDP passed up to the daemon.
        pub xdp_passed: Counts => Counter "xdp_passed" by "reason",
        /// Replies to clients.
        pub responses: ByPath => Counter "responses" by "rcode",
        /// Queries over a rate limit, in a dry run too.
        pub over_rate: ByPath => Counter "over_rate" by "limit",
        /// The daemon's cache.
        pub cache: StoreStats => Group "cache_",
        /// The kernel's table, if XDP is in use.
        pub table: Option<StoreStats> => Group "table_",
        pub fetches: Fetches => Group "",
        /// The limit in force; 0 is none.
        pub clients_per_query: u64 => Gauge "clients_per_query" in "clients-per-query",
        pub prefetches: PrefetchStats => Group "prefetches",
        pub predict: PredictStats => Group "predict_",
        /// Replies over UDP that the host refused to send.
        pub replies_unsent: u64 => Counter "replies_unsent" in "unsent replies",
        /// Signals from XDP that found their ring full.
        pub xdp_signals_lost: u64 => Counter "xdp_signals_lost" in "lost XDP signals",
        /// 1 if the kernel refused the XDP program, so that only sockets serve.
        pub xdp_refused: bool => Gauge "xdp_refused",
        /// 1 while clients keep repeating queries that XDP has answered on this interface.
        pub xdp_clients_repeating: Counts => Gauge "xdp_clients_repeating" by "interface",
        pub upstreams: Vec<UpstreamStats> => Group "",
        pub tcp_connections: Connections => Group "",
        pub handshakes: HandshakeStats => Group "handshakes_",
        /// When the first certificate of the server's chain expires, in seconds since 1970.
        pub certificate_expiry_timestamp_seconds: Option<u64> => Gauge "certificate_expiry_timestamp_seconds",
        pub filter: FilterStats => Group "",
        pub dnstap: DnstapStats => Group "dnstap_",
        /// Lines of the log that standard error did not take.
        pub log_lines_lost: u64 => Counter "log_lines_lost" in "lost log lines",
        /// The warnings that `xdpdns status` shows now.
        pub warnings: Counts => Gauge "warnings" by "topic",
    }

    #[derive(Copy, Eq)]
    pub struct HandshakeStats {
        /// TLS and QUIC handshakes that wait for their share of the CPU.
        pub waiting: u64 => Gauge "waiting",
        /// Times that a handshake has waited for it for over a second.
        pub delayed: u64 => Counter "delayed" in "delayed handshakes",
    }

    #[derive(Copy, Eq)]
    pub struct DnstapStats {
        /// 1 while the dnstap collector is connected, or its file is open.
        pub connected: bool => Gauge "connected",
        /// Messages written to the dnstap collector.
        pub sent: u64 => Counter "sent" in "dnstap messages sent",
        /// Messages left out because the dnstap collector was slow or absent.
        pub lost: u64 => Counter "lost" in "dnstap messages lost",
    }

    pub struct Build {
        /// Always 1; the label gives the version.
        pub version: String => Gauge "build_info" by "version",
    }

    /// The figures of the cache or the table.
    #[derive(Copy, Eq)]
    pub struct StoreStats {
        @serde(flatten)
        pub occupancy: Occupancy => Group "",
        /// Answers removed to make room.
        pub evictions: u64 => Counter "evictions",
    }

    /// How full the cache or the table is.
    #[derive(Copy, Eq)]
    pub struct Occupancy {
        /// Answers that it holds.
        pub entries: u64 => Gauge "entries",
        /// Memory that its answers take.
        pub used_bytes: u64 => Gauge "used_bytes",
        /// Memory that its answers may take.
        pub capacity_bytes: u64 => Gauge "capacity_bytes",
    }

    pub struct Fetches {
        /// Fetches waiting for an upstream.
        pub in_flight: u64 => Gauge "fetches_in_flight" in "fetches",
        /// Fetches started.
        pub total: u64 => Counter "fetches" in "fetches",
        /// Clients waiting for a fetch.
        pub waiters: u64 => Gauge "waiters" in "waiting clients",
        /// Waits and fetches that a limit ended.
        pub limited: Counts => Counter "fetch_limited" by "limit",
    }

    pub struct PrefetchStats {
        /// Fetches begun without a client.
        pub total: Counts => Counter "" by "reason",
        /// Prefetches whose answer a client got.
        pub used: Counts => Counter "_used" by "reason",
        /// Prefetches that failed, or whose answer was gone before any client got it.
        pub wasted: Counts => Counter "_wasted" by "reason",
    }

    /// All zero while prediction is off.
    #[derive(Copy, Eq)]
    pub struct PredictStats {
        /// The number of the current window, counted from 1970.
        pub epoch: u64 => Gauge "epoch",
        /// Questions still to be fetched in the current window.
        pub queue: u64 => Gauge "queue",
        /// Questions that clients have asked in the current window.
        pub learned: u64 => Gauge "learned",
        /// Questions known from any window.
        pub remembered: u64 => Gauge "remembered",
    }

    pub struct Connections {
        /// The most connections from clients that may be open, as far as the open-file limit allows.
        pub max: u64 => Gauge "tcp_connections_max",
        /// The buffers of all connections, those to the control socket too.
        pub buffer_bytes: u64 => Gauge "connection_buffer_bytes",
        /// Connections that the daemon refused or closed, those to the control socket too.
        pub closed: Counts => Counter "connections_closed" by "reason",
        /// Connections from clients that are open, over any transport.
        pub open: u64 => Gauge "tcp_connections_open" in "TCP connections",
        /// Connections accepted from clients, over any transport.
        pub total: u64 => Counter "tcp_connections" in "TCP connections",
        /// Connections from clients that are open.
        pub open_by_transport: Counts => Gauge "transport_connections_open" by "transport",
    }
}

impl Stats {
    /// In the order of their declaration.
    pub fn all_series(&self) -> Vec<Series<'_>> {
        let mut all = Vec::new();
        self.series(Declared::default(), &mut all);
        all
    }
}

#[cfg(test)]
impl Stats {
    /// A snapshot in which no two figures are equal.
    pub(crate) fn sample() -> Self {
        let store = |entries, used_bytes, capacity_bytes, evictions| StoreStats {
            occupancy: Occupancy {
                entries,
                used_bytes,
                capacity_bytes,
            },
            evictions,
        };
        let mut latency = super::Histogram::default();
        latency.record(std::time::Duration::from_millis(2));
        Self {
            build: Build {
                version: "1.2.3".into(),
            },
            uptime_seconds: 61,
            queries: ByPath {
                xdp: Counts::from_iter([("hit", 900)]),
                daemon: Counts::from_iter([("hit", 30), ("miss", 70)]),
            },
            xdp_passed: Counts::from_iter([("miss", 71)]),
            responses: ByPath {
                xdp: Counts::from_iter([("NOERROR", 899)]),
                daemon: Counts::from_iter([("NXDOMAIN", 99)]),
            },
            over_rate: ByPath {
                xdp: Counts::from_iter([("misses", 24)]),
                daemon: Counts::default(),
            },
            replies_unsent: 38,
            transport_queries: Counts::from_iter([("quic", 45)]),
            dnstap: DnstapStats {
                connected: true,
                sent: 46,
                lost: 47,
            },
            handshakes: HandshakeStats {
                waiting: 49,
                delayed: 50,
            },
            certificate_expiry_timestamp_seconds: Some(51),
            log_lines_lost: 52,
            awaited_addresses: 54,
            warnings: Counts::from_iter([("listener", 53)]),
            clients_per_query: 25,
            prefetches: PrefetchStats {
                total: Counts::from_iter([("expiring", 26)]),
                used: Counts::from_iter([("expiring", 27)]),
                wasted: Counts::from_iter([("expiring", 28)]),
            },
            predict: PredictStats {
                epoch: 29,
                queue: 31,
                learned: 32,
                remembered: 33,
            },
            xdp_signals_lost: 34,
            xdp_refused: true,
            xdp_clients_repeating: Counts::from_iter([("eth0", 1)]),
            cache: store(11, 2048, 1 << 28, 12),
            table: Some(store(13, 1536, 1 << 26, 14)),
            fetches: Fetches {
                in_flight: 15,
                total: 16,
                waiters: 21,
                limited: Counts::from_iter([("fetches_per_zone", 22)]),
            },
            upstreams: vec![UpstreamStats {
                server: "192.0.2.53:53".into(),
                attempts: 17,
                errors: Counts::from_iter([("other", 18)]),
                timeouts: 9,
                latency,
                quota: 23,
                zone: ".".into(),
                ..UpstreamStats::default()
            }],
            filter: FilterStats {
                paused_seconds: 39,
                table_bytes: 40,
                lists: vec![super::ListStats {
                    name: "ads".into(),
                    rules: 41,
                    skipped_lines: 42,
                    age_seconds: Some(43),
                    blocked: 44,
                    ..Default::default()
                }],
            },
            tcp_connections: Connections {
                open: 19,
                total: 20,
                max: 35,
                buffer_bytes: 36,
                closed: Counts::from_iter([("idle", 37)]),
                open_by_transport: Counts::from_iter([("https", 48)]),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_keeps_its_field_names() {
        let mut stats = Stats::sample();
        stats.upstreams.clear();
        let expected = r#"{
            "build": {"version": "1.2.3"},
            "uptime_seconds": 61,
            "queries": {"xdp": {"hit": 900}, "daemon": {"hit": 30, "miss": 70}},
            "xdp_passed": {"miss": 71},
            "responses": {"xdp": {"NOERROR": 899}, "daemon": {"NXDOMAIN": 99}},
            "cache": {"entries": 11, "used_bytes": 2048, "capacity_bytes": 268435456, "evictions": 12},
            "table": {"entries": 13, "used_bytes": 1536, "capacity_bytes": 67108864, "evictions": 14},
            "fetches": {"in_flight": 15, "total": 16, "waiters": 21, "limited": {"fetches_per_zone": 22}},
            "over_rate": {"xdp": {"misses": 24}, "daemon": {}},
            "replies_unsent": 38,
            "handshakes": {"waiting": 49, "delayed": 50},
            "certificate_expiry_timestamp_seconds": 51,
            "log_lines_lost": 52,
            "awaited_addresses": 54,
            "warnings": {"listener": 53},
            "clients_per_query": 25,
            "prefetches": {"total": {"expiring": 26}, "used": {"expiring": 27}, "wasted": {"expiring": 28}},
            "predict": {"epoch": 29, "queue": 31, "learned": 32, "remembered": 33},
            "xdp_signals_lost": 34,
            "xdp_refused": true,
            "xdp_clients_repeating": {"eth0": 1},
            "upstreams": [],
            "tcp_connections": {"open": 19, "total": 20, "max": 35, "buffer_bytes": 36, "closed": {"idle": 37}, "open_by_transport": {"https": 48}},
            "transport_queries": {"quic": 45},
            "dnstap": {"connected": true, "sent": 46, "lost": 47},
            "filter": {"paused_seconds": 39, "table_bytes": 40, "lists": [{
                "name": "ads", "source": "", "format": null, "rules": 41, "skipped_lines": 42, "skipped": [],
                "name_server_triggers": 0, "age_seconds": 43, "failing": false, "last_error": null, "blocked": 44
            }]}
        }"#;
        let expected: serde_json::Value = serde_json::from_str(expected).unwrap();
        assert_eq!(serde_json::to_value(&stats).unwrap(), expected);
        assert_eq!(serde_json::from_value::<Stats>(expected).unwrap(), stats);
    }
}
