//! Reports the queries of the [sockets that are followed](resolver_common::follow).

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use resolver_common::counters::Outcome;
use resolver_common::dns::Rcode;
use resolver_common::follow::{FollowSlot, FollowedQuery, REPORTS_PER_SOCKET};

use crate::host::Host;
use crate::maps::FOLLOWED;
use crate::scratch::Scratch;
use crate::stage::stage;
use crate::verifier::seldom;

/// For a query that has been parsed.
#[inline(always)]
pub fn report(scratch: &mut Scratch, host: &Host, has_reply: bool) {
    if slot(scratch, host).next_report(scratch.now).is_some() {
        seldom(());
        scratch.has_reply = has_reply;
        report_followed(scratch, host);
    }
}

#[inline(always)]
fn slot(scratch: &Scratch, host: &Host) -> FollowSlot<'static> {
    let datagram = &scratch.datagram;
    (host.settings.followed).slot(datagram.interface, datagram.source, datagram.source_port)
}

stage! {
    fn report_followed(scratch, host) -> () {
        let slot = slot(scratch, host);
        let Some(earlier) = slot.next_report(scratch.now) else {
            return;
        };
        // A stub resolver asks again after an error, although the reply has arrived.
        let is_answered = scratch.has_reply
            && scratch.outcome != Outcome::RateLimited
            && [Rcode::NO_ERROR, Rcode::NX_DOMAIN].contains(&scratch.flags.rcode());
        let query = FollowedQuery {
            at: scratch.now,
            client: scratch.datagram.source,
            key: scratch.query.hash,
            interface: scratch.datagram.interface,
            port: scratch.datagram.source_port,
            id: scratch.message.number(0),
            earlier,
            is_answered: is_answered.into(),
        };
        // With a gap in its reports, a busy socket could look like one that waits.
        let reports = match FOLLOWED.output::<FollowedQuery>(query, BPF_RB_NO_WAKEUP.into()) {
            Ok(()) => earlier + 1,
            Err(_) => REPORTS_PER_SOCKET,
        };
        slot.set_reports(scratch.now, reports);
    }
}
