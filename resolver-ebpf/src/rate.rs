//! Holds each client to its rate limits.

use resolver_common::counters::{Outcome, RateLimit};
use resolver_common::rate::{Account, Admission};
use resolver_common::signal::Signal;

use crate::host::Host;
use crate::maps::{self, RATES};
use crate::scratch::Scratch;
use crate::storm::Miss;
use crate::verifier::rejoin;

/// Between two signals from one CPU that name a limited client.
const SIGNAL_INTERVAL_NANOS: u64 = 1_000_000_000;

/// Charges a query that ends in the kernel. One that would go up is only checked, since the daemon
/// will charge it.
#[inline(always)]
pub fn admit(scratch: &mut Scratch, host: &Host) -> Admission {
    let is_miss = |scratch: &Scratch| scratch.miss.is_some_and(Miss::is_chargeable);
    if !scratch.ends_here && is_miss(scratch) {
        scratch.ends_here = is_stopped(scratch, host, RateLimit::Misses);
    }
    rejoin();
    let admission = judge(scratch, host, RateLimit::Queries);
    rejoin();
    if admission == Admission::Within && scratch.ends_here && is_miss(scratch) {
        return judge(scratch, host, RateLimit::Misses);
    }
    admission
}

/// For an answer that was charged and then could not be sent, since the daemon will charge it too.
#[inline(always)]
pub fn refund(scratch: &Scratch, host: &Host) {
    rejoin();
    if matches!(scratch.outcome, Outcome::Hit | Outcome::Stale)
        && let Some((account, _)) = account(scratch, host, RateLimit::Queries)
    {
        account.refund();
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
    if !scratch.ends_here && (dry_run || !account.is_over()) {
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
        counters.over_rate[limit as usize] += 1;
    }
    if scratch.now.nanos() >= scratch.next_limited_signal {
        scratch.next_limited_signal = scratch.now.nanos() + SIGNAL_INTERVAL_NANOS;
        maps::signal(Signal::Limited(limit, scratch.datagram.source));
    }
}
