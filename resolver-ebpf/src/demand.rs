//! Tells the daemon about hits that it never sees.

use resolver_common::index::Mark;
use resolver_common::key::scramble;
use resolver_common::shared::Shared;
use resolver_common::signal::Signal;

use crate::host::Host;
use crate::maps;
use crate::scratch::Scratch;
use crate::verifier::rejoin;

/// Counts a hit on its slot's mark, and sends each signal that the mark does not show as sent.
#[inline(always)]
pub fn note(cell: &Shared<u8>, scratch: &Scratch, host: &Host) {
    let before = Mark(cell.get());
    let mut mark = before.after_hit(scramble(scratch.now.nanos()) as u32);
    let place = scratch.found.slot.place();
    if scratch.now >= scratch.head.refresh_at
        && !mark.has(Mark::EXPIRING)
        && send(Signal::Expiring(place))
    {
        mark = mark.with(Mark::EXPIRING);
    }
    if !mark.has(Mark::ASKED) && host.wants_asks() && send(Signal::Asked(place)) {
        mark = mark.with(Mark::ASKED);
    }
    if mark != before {
        cell.set(mark.0);
    }
    rejoin();
}

#[inline(always)]
fn send(signal: Signal) -> bool {
    let is_sent = maps::signal(signal);
    if !is_sent && let Some(counters) = maps::counters() {
        counters.signals_lost += 1;
    }
    is_sent
}
