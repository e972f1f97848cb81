//! Enforces the per-client rate limits.

use resolver_common::counters::{Outcome, RateLimit};
use resolver_common::rate::{Account, Admission};
use resolver_common::signal::Signal;

use crate::host::Host;
use crate::maps::{self, RATES};
use crate::scratch::Scratch;
use crate::stage::stage;
use crate::storm::Miss;

/// The least time between two reports of a rate-limited client from one CPU.
const SIGNAL_INTERVAL_NANOS: u64 = 1_000_000_000;

/// Charges a query that the program answers or drops. A query bound for the daemon is only checked,
/// since the daemon will charge it.
#[inline(always)]
pub fn admit(scratch: &mut Scratch, host: &Host) -> Admission {
    let is_miss = |scratch: &Scratch| scratch.miss.is_some_and(Miss::is_chargeable);
    if !scratch.ends_in_xdp && is_miss(scratch) {
        check_miss_rate(scratch, host);
    }
    // Most servers have no limit, and are spared the call.
    let admission = if host.rate_rule(RateLimit::Queries).interval == 0 {
        Admission::Within
    } else {
        charge_query(scratch, host)
    };
    if admission == Admission::Within && scratch.ends_in_xdp && is_miss(scratch) {
        return charge_miss(scratch, host);
    }
    admission
}

stage! {
    fn check_miss_rate(scratch, host) -> () {
        scratch.ends_in_xdp = is_stopped(scratch, host, RateLimit::Misses);
    }
}

stage! {
    fn charge_query(scratch, host) -> Admission {
        judge(scratch, host, RateLimit::Queries)
    }
}

stage! {
    fn charge_miss(scratch, host) -> Admission {
        judge(scratch, host, RateLimit::Misses)
    }
}

stage! {
    /// Undoes the charge for an answer that could not be sent, since the daemon will charge the query again.
    pub fn refund(scratch, host) -> () {
        if matches!(scratch.outcome, Outcome::Hit | Outcome::Stale | Outcome::Blocked | Outcome::Local)
            && let Some((account, _)) = account(scratch, host, RateLimit::Queries)
        {
            account.refund();
        }
    }
}

/// The client's account and whether this is a dry run, if the limit applies to the client.
#[inline(always)]
fn account(scratch: &Scratch, host: &Host, limit: RateLimit) -> Option<(Account<'static>, bool)> {
    let rule = host.rate_rule(limit);
    if !rule.applies(limit, scratch.rights) {
        return None;
    }
    let seed = &maps::geometry().seed;
    let account = RATES
        .get(0)?
        .account(limit, &rule, seed, scratch.datagram.source, scratch.now);
    Some((account, rule.dry_run != 0))
}

#[inline(always)]
fn is_stopped(scratch: &Scratch, host: &Host, limit: RateLimit) -> bool {
    account(scratch, host, limit).is_some_and(|(account, dry_run)| !dry_run && account.is_over())
}

#[inline(always)]
fn judge(scratch: &mut Scratch, host: &Host, limit: RateLimit) -> Admission {
    let Some((account, dry_run)) = account(scratch, host, limit) else {
        return Admission::Within;
    };
    if !scratch.ends_in_xdp && (dry_run || !account.is_over()) {
        return Admission::Within;
    }
    let admission = account.charge();
    if admission != Admission::Within {
        report(scratch, limit);
    }
    if dry_run {
        Admission::Within
    } else {
        admission
    }
}

#[inline(always)]
fn report(scratch: &mut Scratch, limit: RateLimit) {
    if let Some(counters) = maps::counters() {
        counters.over_rate[limit as usize].count(1);
    }
    if scratch.now.nanos() >= scratch.next_limited_signal {
        scratch.next_limited_signal = scratch.now.nanos() + SIGNAL_INTERVAL_NANOS;
        maps::signal(Signal::Limited(limit, scratch.datagram.source));
    }
}
