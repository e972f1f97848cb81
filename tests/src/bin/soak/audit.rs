//! The daemon's counters, against each other and against the clients' own.

use anyhow::{Context, Result, ensure};
use lab::{Metrics, wait_until};

use crate::{
    clients::Clients,
    judge::Tally,
    service::{Footprint, Service},
};

/// The counts when the last daemon was about to be killed. The kernel's go on; the daemon's do not.
#[derive(Debug, Clone, Copy, Default)]
pub struct Mark {
    sent: u64,
    in_kernel: u64,
}

/// Stops the load until the daemon is idle and its counters add up.
pub fn audit(service: &Service, clients: &Clients, since: Mark) -> Result<(Mark, Footprint)> {
    let _gate = clients.gate.write();
    let (mut verdict, mut mark) = (Ok(()), since);
    wait_until("the counters to add up", || {
        let (tally, metrics) = (clients.judge.tally(), service.daemon.metrics()?);
        mark = Mark {
            sent: tally.sent,
            in_kernel: metrics.sum("xdpdns_queries_total", &[("path", "xdp")]),
        };
        verdict = add_up(&metrics, tally, since);
        Ok(verdict.is_ok())
    })
    .with_context(|| format!("{verdict:?}"))?;
    Ok((mark, service.footprint()?))
}

fn add_up(metrics: &Metrics, tally: Tally, since: Mark) -> Result<()> {
    for gauge in ["xdpdns_waiters", "xdpdns_fetches_in_flight"] {
        ensure!(metrics.sum(gauge, &[]) == 0, "{gauge} stays above 0");
    }
    for path in ["xdp", "daemon"] {
        let sum = |name| metrics.sum(name, &[("path", path)]);
        let (queries, replies) = (sum("xdpdns_queries_total"), sum("xdpdns_responses_total"));
        let dropped = metrics.queries(path, "duplicate") + metrics.queries(path, "over_limit");
        ensure!(
            queries == replies + dropped,
            "{path}: {queries} queries, {replies} replies, {dropped} dropped"
        );
    }
    let counted = metrics.all_queries().checked_sub(since.in_kernel);
    let counted = counted.context("the kernel's counters fell")?;
    let (replies, sent) = (tally.recent, tally.sent - since.sent);
    ensure!(
        (replies..=sent).contains(&counted),
        "{counted} queries counted, of {sent} sent and {replies} replied to"
    );
    within_capacity(metrics)
}

pub fn within_capacity(metrics: &Metrics) -> Result<()> {
    for store in ["cache", "table"] {
        let [used, capacity] = ["used", "capacity"]
            .map(|what| metrics.sum(&format!("xdpdns_{store}_{what}_bytes"), &[]));
        ensure!(
            capacity > 0 && used <= capacity,
            "the {store} uses {used} of {capacity} bytes"
        );
    }
    Ok(())
}
