//! Warns when the XDP program keeps passing up queries that it should be answering.

use std::time::Duration;

use resolver_common::counters::PassReason;
use tracing::{info, warn};

use super::kernel::Watched;
use crate::{clock, policy::PassWatch};

const INTERVAL: Duration = Duration::from_secs(1);

/// What is wrong with the program's work now.
#[derive(Debug, Default)]
pub struct Findings {
    pub warnings: Vec<String>,
    /// The interfaces on which clients keep repeating queries that the program has answered.
    pub repeating: Vec<String>,
}

/// Calls `show` with the findings, whenever they change. Never ends.
pub async fn watch(Watched { program }: Watched, show: impl Fn(Findings)) {
    let mut watch = PassWatch::default();
    let mut logged: Vec<PassReason> = Vec::new();
    loop {
        let counters = program.counters().ok();
        if let Some(found) = counters.and_then(|counters| watch.observe(clock::now(), &counters)) {
            let reasons: Vec<_> = found.iter().map(|&(reason, _)| reason).collect();
            for reason in logged.iter().filter(|reason| !reasons.contains(reason)) {
                info!(
                    "few queries go up from the kernel as {} now",
                    reason.label()
                );
            }
            let mut warnings = Vec::new();
            for (reason, percent) in found {
                let warning = format!(
                    "XDP passes {percent}% of queries to the daemon as {}: {}",
                    reason.label(),
                    advice(reason)
                );
                if !logged.contains(&reason) {
                    warn!("{warning}");
                }
                warnings.push(warning);
            }
            logged = reasons;
            show(Findings {
                warnings,
                ..Findings::default()
            });
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

fn advice(reason: PassReason) -> &'static str {
    match reason {
        PassReason::Miss | PassReason::Expired => "the table has no fresh answer",
        PassReason::TooLarge => "the replies exceed the clients' size limit or the MTU",
        PassReason::Changed => "answers or settings change while they are being read",
        PassReason::NoRoom => {
            "the driver's buffers have no room for the replies; xdp.mode \"tc\" has no such limit"
        }
        PassReason::UnusualPacket => "they have IP options, extension headers or fragments",
        PassReason::UnusualAddress => {
            "they come by an interface, or for a MAC address, that the program was not told of; \
             see `xdpdns doctor`"
        }
        PassReason::BadChecksum => "their UDP checksums are wrong",
        PassReason::UnusualQuery => "they are not plain queries of at most 512 bytes",
        PassReason::Route => {
            "xdp.route-check finds that the route to the clients uses another interface; see `xdpdns doctor`"
        }
        PassReason::MultiBuffer => {
            "a sender or GRO merges their datagrams, or the driver splits their frames; for the latter, \
             turn off header splitting or set xdp.mode to \"tc\""
        }
        PassReason::InactivePort => "they come by a port that its bond or bridge is not using",
        PassReason::UnfinishedChecksum => {
            "the interface might not finish a reply's checksum; run `ethtool -K INTERFACE tx on`, \
             and on a tap use generic mode"
        }
        PassReason::Filter => "a rule or a pause of the filter needs the daemon",
        PassReason::Proxy => {
            "they come from proxy-protocol.from, and have no header that names a client"
        }
        PassReason::Busy => {
            "packets preempt each other on one CPU; pin each queue's thread to a CPU of its own"
        }
    }
}
