//! `xdpdns stats`.

use std::collections::BTreeSet;

use super::{
    table::{
        Align::{Left, Right},
        Table, sections,
    },
    units,
};
use crate::report::{
    ByPath, Counts, Histogram, MetricKind, PredictStats, PrefetchStats, Stats, StoreStats,
    UpstreamStats, Value,
};

pub(super) fn render(stats: &Stats) -> String {
    sections([
        by_path("QUERIES", &stats.queries),
        seen(["PASSED UP BY XDP", "QUERIES"], &stats.xdp_passed),
        by_path("RESPONSES", &stats.responses),
        by_path("OVER RATE LIMIT", &stats.over_rate),
        seen(["ENDED BY LIMIT", "QUERIES"], &stats.fetches.limited),
        seen(
            ["BLOCKED BY LIST", "QUERIES"],
            &Counts::from_iter(
                stats
                    .filter
                    .lists
                    .iter()
                    .map(|list| (&list.name, list.blocked)),
            ),
        ),
        prefetches(&stats.prefetches),
        prediction(&stats.predict),
        stores(stats),
        upstreams(&stats.upstreams),
        seen(["CLOSED FOR", "CONNECTIONS"], &stats.tcp_connections.closed),
        activity(stats),
    ])
}

fn by_path(title: &str, counts: &ByPath) -> String {
    let mut table = Table::new([
        (title, Left),
        ("XDP", Right),
        ("DAEMON", Right),
        ("TOTAL", Right),
    ]);
    let labels: BTreeSet<_> = counts.iter().map(|(_, label, _)| label).collect();
    for label in labels {
        let (xdp, daemon) = (counts.xdp.get(label), counts.daemon.get(label));
        table.row([&label, &xdp, &daemon, &xdp.saturating_add(daemon)]);
    }
    table.render()
}

/// Only the counts above zero.
fn seen([title, unit]: [&str; 2], reasons: &Counts) -> String {
    let mut table = Table::new([(title, Left), (unit, Right)]);
    for (reason, count) in reasons.iter().filter(|&(_, count)| count > 0) {
        table.row([&reason, &count]);
    }
    table.render()
}

fn prefetches(stats: &PrefetchStats) -> String {
    let mut table = Table::new([
        ("PREFETCHES", Left),
        ("BEGUN", Right),
        ("USED", Right),
        ("WASTED", Right),
    ]);
    for (reason, total) in stats.total.iter() {
        table.row([
            &reason,
            &total,
            &stats.used.get(reason),
            &stats.wasted.get(reason),
        ]);
    }
    table.render()
}

fn prediction(stats: &PredictStats) -> String {
    let mut table = Table::new([
        ("PREDICTION WINDOW", Left),
        ("QUEUED", Right),
        ("LEARNED", Right),
        ("REMEMBERED", Right),
    ]);
    if stats.epoch != 0 {
        table.row([
            &stats.epoch,
            &stats.queue,
            &stats.learned,
            &stats.remembered,
        ]);
    }
    table.render()
}

fn stores(stats: &Stats) -> String {
    let mut table = Table::new([
        ("STORE", Left),
        ("ENTRIES", Right),
        ("USED", Right),
        ("CAPACITY", Right),
        ("EVICTIONS", Right),
    ]);
    for (name, store) in [("cache", Some(stats.cache)), ("table", stats.table)] {
        if let Some(StoreStats {
            occupancy,
            evictions,
        }) = store
        {
            table.row([
                &name,
                &occupancy.entries,
                &units::bytes(occupancy.used_bytes),
                &units::bytes(occupancy.capacity_bytes),
                &evictions,
            ]);
        }
    }
    table.render()
}

fn upstreams(upstreams: &[UpstreamStats]) -> String {
    let mut table = Table::new([
        ("UPSTREAM", Left),
        ("ATTEMPTS", Right),
        ("MEDIAN", Right),
        ("99%", Right),
        ("TIMEOUTS", Right),
        ("ERRORS", Left),
    ]);
    for upstream in upstreams {
        table.row([
            &upstream.server,
            &upstream.attempts,
            &quantile(&upstream.latency, 0.5),
            &quantile(&upstream.latency, 0.99),
            &upstream.timeouts,
            &errors(&upstream.errors),
        ]);
    }
    table.render()
}

/// As a bound, which is all that buckets can tell.
fn quantile(latency: &Histogram, share: f64) -> String {
    match (latency.quantile(share), latency.buckets().last()) {
        (Some(bucket), _) => format!("<= {}", units::milliseconds(bucket.le_seconds)),
        (None, Some(last)) if latency.count() > 0 => {
            format!("> {}", units::milliseconds(last.le_seconds))
        }
        (None, _) => "-".to_owned(),
    }
}

pub(super) fn errors(classes: &Counts) -> String {
    let seen: Vec<_> = classes
        .iter()
        .filter(|&(_, count)| count > 0)
        .map(|(class, count)| format!("{class} {count}"))
        .collect();
    if seen.is_empty() {
        "none".to_owned()
    } else {
        seen.join(", ")
    }
}

fn activity(stats: &Stats) -> String {
    let mut table = Table::new([("ACTIVITY", Left), ("NOW", Right), ("TOTAL", Right)]);
    let mut all = stats.all_series();
    all.retain(|(declared, _)| declared.row.is_some());
    for row in all.chunk_by(|(one, _), (other, _)| one.row == other.row) {
        let cell = |kind| match row.iter().find(|(declared, _)| declared.kind == kind) {
            Some((_, Value::Number(number))) => number.to_string(),
            _ => "-".to_owned(),
        };
        table.row([
            &row[0].0.row.unwrap_or_default(),
            &cell(MetricKind::Gauge),
            &cell(MetricKind::Counter),
        ]);
    }
    table.render()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_figure_is_in_its_column() {
        let expected = "\
QUERIES  XDP  DAEMON  TOTAL
hit      900      30    930
miss       0      70     70

PASSED UP BY XDP  QUERIES
miss                   71

RESPONSES  XDP  DAEMON  TOTAL
NOERROR    899       0    899
NXDOMAIN     0      99     99

OVER RATE LIMIT  XDP  DAEMON  TOTAL
misses            24       0     24

ENDED BY LIMIT    QUERIES
fetches_per_zone       22

BLOCKED BY LIST  QUERIES
ads                   44

PREFETCHES  BEGUN  USED  WASTED
expiring       26    27      28

PREDICTION WINDOW  QUEUED  LEARNED  REMEMBERED
29                     31       32          33

STORE  ENTRIES     USED   CAPACITY  EVICTIONS
cache       11  2.0 KiB  256.0 MiB         12
table       13  1.5 KiB   64.0 MiB         14

UPSTREAM       ATTEMPTS     MEDIAN        99%  TIMEOUTS  ERRORS
192.0.2.53:53        17  <= 2.5 ms  <= 2.5 ms         9  other 18

CLOSED FOR  CONNECTIONS
idle                 37

ACTIVITY              NOW  TOTAL
fetches                15     16
waiting clients        21      -
clients-per-query      25      -
unsent replies          -     38
lost XDP signals        -     34
TCP connections        19     20
delayed handshakes      -     50
dnstap messages sent    -     46
dnstap messages lost    -     47
lost log lines          -     52
";
        assert_eq!(render(&Stats::sample()), expected);
    }

    #[test]
    fn no_replies_and_very_slow_replies_look_different() {
        let mut latency = Histogram::default();
        assert_eq!(quantile(&latency, 0.5), "-");
        latency.record(std::time::Duration::from_secs(6));
        assert_eq!(quantile(&latency, 0.5), "> 5000 ms");
    }
}
