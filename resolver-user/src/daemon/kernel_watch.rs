//! Warns when the XDP program's replies do not arrive, or it keeps passing up queries that it should be
//! answering.

use std::time::Duration;

use nix::net::if_::if_indextoname;
use resolver_common::counters::PassReason;
use tracing::{info, warn};

use super::kernel::{Watched, list_names};
use crate::{
    clock,
    policy::{PassWatch, RepeatWatch},
    xdp::{FollowedReader, Program},
};

const INTERVAL: Duration = Duration::from_secs(1);

/// What is wrong with the program's work now.
#[derive(Debug, Default)]
pub struct Findings {
    pub warnings: Vec<String>,
    /// The interfaces on which clients keep repeating queries that the program has answered.
    pub repeating: Vec<String>,
}

/// Calls `show` with the findings every second. Never ends.
pub async fn watch(watched: Watched, show: impl Fn(Findings)) {
    let (mut passes, mut repeats) = (Passes::default(), Repeats::default());
    loop {
        passes.update(&watched.program);
        repeats.update(&mut watched.followed_reader.lock());
        let warnings = repeat_warning(&repeats.interfaces).into_iter();
        let warnings = warnings.chain(watched.reply_paths.warnings());
        show(Findings {
            warnings: (warnings.chain(passes.found.iter().map(pass_warning))).collect(),
            repeating: repeats.interfaces.clone(),
        });
        tokio::time::sleep(INTERVAL).await;
    }
}

#[derive(Default)]
struct Repeats {
    watch: RepeatWatch,
    interfaces: Vec<String>,
}

impl Repeats {
    fn update(&mut self, reader: &mut FollowedReader) {
        reader.take().for_each(|query| self.watch.note(&query));
        let name = |index| Some(if_indextoname(index).ok()?.to_string_lossy().into_owned());
        let mut found = Vec::from_iter(self.watch.judge(clock::now()).into_iter().filter_map(name));
        found.retain(|name| !name.is_empty());
        let logged = std::mem::replace(&mut self.interfaces, found);
        let new = self.interfaces.iter().filter(|name| !logged.contains(name));
        if let Some(warning) = repeat_warning(new) {
            warn!("{warning}");
        }
        let ended = logged.iter().filter(|name| !self.interfaces.contains(name));
        if let Some(names) = list_names(ended.map(String::as_str)) {
            info!("{names}: clients no longer repeat queries that the kernel has answered");
        }
    }
}

fn repeat_warning<'a>(interfaces: impl IntoIterator<Item = &'a String>) -> Option<String> {
    let names = list_names(interfaces.into_iter().map(String::as_str))?;
    Some(format!(
        "{names}: clients keep repeating queries that the kernel has answered, so its replies are \
         probably lost; see `xdpdns doctor`, and `xdpdns detach` to let the daemon answer them"
    ))
}

#[derive(Default)]
struct Passes {
    watch: PassWatch,
    /// Each reason with its percentage.
    found: Vec<(PassReason, u64)>,
}

impl Passes {
    fn update(&mut self, program: &Program) {
        let counters = program.counters().ok();
        let Some(found) = counters.and_then(|counters| self.watch.observe(clock::now(), &counters))
        else {
            return;
        };
        let lacks = |all: &[(PassReason, u64)], reason| all.iter().all(|one| one.0 != reason);
        for (reason, _) in self.found.iter().filter(|old| lacks(&found, old.0)) {
            info!(
                "few queries go up from the kernel as {} now",
                reason.label()
            );
        }
        for new in found.iter().filter(|new| lacks(&self.found, new.0)) {
            warn!("{}", pass_warning(new));
        }
        self.found = found;
    }
}

fn pass_warning(&(reason, percent): &(PassReason, u64)) -> String {
    format!(
        "XDP passes {percent}% of queries to the daemon as {}: {}",
        reason.label(),
        advice(reason)
    )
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
        PassReason::TcPrograms => {
            "other tc programs on their interface must see each query before its reply"
        }
        PassReason::Conntrack => {
            "NAT or a stateful firewall handles them before the program, and must handle the replies; \
             if no NAT leads to the server, run `xdpdns node-setup`"
        }
        PassReason::Busy => {
            "packets preempt each other on one CPU; pin each queue's thread to a CPU of its own"
        }
    }
}
