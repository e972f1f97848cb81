//! Tells the daemon about the cache hits that the program answers.

use resolver_common::index::HitMark;
use resolver_common::key::scramble;
use resolver_common::shared::Shared;
use resolver_common::signal::Signal;

use crate::host::Host;
use crate::maps;
use crate::scratch::Scratch;
use crate::verifier::compiler_barrier;

/// Counts a hit in the slot's mark, and sends any signal that is due and has not been sent yet.
#[inline(always)]
pub fn note(cell: &Shared<u8>, scratch: &Scratch, host: &Host) {
    let before = HitMark(cell.get());
    let place = scratch.found.slot.place();
    let is_due = scratch.now >= scratch.head.lifetime.refresh_at();
    let mark = (before.after_hit(scramble(scratch.now.nanos()) as u32))
        .signalled(HitMark::EXPIRING, is_due, || send(Signal::Expiring(place)))
        .signalled(HitMark::ASKED, host.reports_hits(), || {
            send(Signal::Asked(place))
        });
    if mark != before {
        cell.set(mark.0);
    }
    compiler_barrier();
}

#[inline(always)]
fn send(signal: Signal) -> bool {
    let is_sent = maps::signal(signal);
    if !is_sent && let Some(counters) = maps::counters() {
        counters.signals_lost.count(1);
    }
    is_sent
}
