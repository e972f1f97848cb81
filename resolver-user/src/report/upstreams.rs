//! The state and figures of each upstream.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Counts, Declared, Figure, Histogram, MetricKind, Series, Value, figure::figures};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct UpstreamListing {
    pub upstreams: Vec<UpstreamStats>,
}

figures! {
    /// An upstream's address, a proxy's address, or a server behind proxies.
    pub struct UpstreamStats {
        /// Unique within its zone: the two are the labels of its metrics.
        pub server: String,
        pub zone: String,
        pub role: UpstreamRole,
        /// 1 unless the upstream is flagged, declines everything or has no address.
        pub state: UpstreamState => Gauge "upstream_up",
        /// Smoothed. `None` before its first reply.
        pub round_trip_seconds: Option<f64>,
        /// Until it is next probed, if it is not up.
        pub reset_in_seconds: Option<f64>,
        /// Queries sent upstream, retransmissions and probes included.
        pub attempts: u64 => Counter "upstream_attempts",
        /// Errors in talking to an upstream.
        pub errors: Counts => Counter "upstream_errors" by "class",
        /// Queries whose reply did not come in time. They are among the errors of the class "other" too.
        pub timeouts: u64 => Counter "upstream_timeouts",
        pub last_error: Option<String>,
        /// Time that an upstream took to reply.
        pub latency: Histogram => Histogram "upstream_latency_seconds",
        /// Fetches that an upstream may have in flight now; 0 is no limit.
        pub quota: u64 => Gauge "upstream_quota",
    }
}

/// For each zone, whether any of its servers or backups is up.
pub fn zones_up(upstreams: &[UpstreamStats]) -> BTreeMap<&str, bool> {
    let mut zones = BTreeMap::<_, bool>::new();
    for upstream in upstreams {
        let is_server = matches!(upstream.role, UpstreamRole::Server | UpstreamRole::Backup);
        *zones.entry(upstream.zone.as_str()).or_default() |=
            is_server && upstream.state == UpstreamState::Up;
    }
    zones
}

impl Figure for Vec<UpstreamStats> {
    fn series<'a>(&'a self, group: Declared, out: &mut Vec<Series<'a>>) {
        for upstream in self {
            upstream.series(
                group
                    .with_label("zone", &upstream.zone)
                    .with_label("server", &upstream.server),
                out,
            );
        }
        let zone_up = group.member(
            MetricKind::Gauge,
            "zone_up",
            "1 if any server or backup of the zone is up.",
        );
        out.extend(zones_up(self).into_iter().map(|(zone, is_up)| {
            (
                zone_up.with_label("zone", zone),
                Value::Number(is_up.into()),
            )
        }));
    }
}

impl Figure for UpstreamState {
    fn series(&self, declared: Declared, out: &mut Vec<Series<'_>>) {
        out.push((declared, Value::Number((*self == Self::Up).into())));
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UpstreamRole {
    #[default]
    Server,
    Backup,
    Proxy,
    BackupProxy,
}

impl UpstreamRole {
    pub fn of(is_proxy: bool, is_backup: bool) -> Self {
        match (is_proxy, is_backup) {
            (false, false) => Self::Server,
            (false, true) => Self::Backup,
            (true, false) => Self::Proxy,
            (true, true) => Self::BackupProxy,
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Server => "server",
            Self::Backup => "backup",
            Self::Proxy => "proxy",
            Self::BackupProxy => "backup proxy",
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UpstreamState {
    #[default]
    Up,
    /// After a connect error.
    Unreachable,
    /// After a server error, or while it declines everything.
    Failing,
    Silent,
    /// Its name has given no address yet.
    Unresolved,
}

impl UpstreamState {
    pub fn label(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Unreachable => "unreachable",
            Self::Failing => "failing",
            Self::Silent => "silent",
            Self::Unresolved => "unresolved",
        }
    }
}
