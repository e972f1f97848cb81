//! The XDP program: answers cache hits, and passes everything else to the kernel untouched.
//!
//! Each stage leaves what it learned in the CPU's [`Scratch`], and the next one reads it from
//! there. See [`verifier`] for why.
#![no_std]
#![cfg(target_arch = "bpf")]
#![feature(asm_experimental_arch)]
#![cfg_attr(not(bpf_target_arch = "x86_64"), feature(core_intrinsics))]

mod answer;
mod datagram;
mod frame;
mod headers;
mod host;
mod maps;
mod query;
mod reply;
mod scratch;
mod verifier;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::{macros::xdp, programs::XdpContext};
use aya_log_ebpf::debug;
use resolver_common::clients::Rights;
use resolver_common::counters::{Outcome, PassReason, SLOTS};
use resolver_common::dns::{ExtendedError, Rcode};
use resolver_common::record::Status;

use crate::frame::Frame;
use crate::host::Host;
use crate::scratch::Scratch;

/// How a query ended, when it did not go up to the daemon.
enum Verdict {
    Reply(Outcome),
    Drop(Outcome),
}

#[xdp]
pub fn xdpdns(context: XdpContext) -> u32 {
    let frame = Frame::new(&context);
    let Some((scratch, host)) = ours(&frame) else {
        return XDP_PASS;
    };
    let verdict = serve(&frame, scratch, &host);
    let Some(counters) = maps::counters() else {
        return XDP_PASS;
    };
    match verdict {
        Ok(Verdict::Reply(outcome)) => {
            counters.outcomes[outcome as usize % SLOTS] += 1;
            counters.responses[usize::from(scratch.status.flags) % SLOTS] += 1;
            debug!(&context, "replied with outcome {}", outcome as u8);
            XDP_TX
        }
        Ok(Verdict::Drop(outcome)) => {
            counters.outcomes[outcome as usize % SLOTS] += 1;
            debug!(&context, "dropped with outcome {}", outcome as u8);
            XDP_DROP
        }
        Err(reason) => {
            counters.passed[reason as usize % SLOTS] += 1;
            debug!(&context, "passed up with reason {}", reason as u8);
            XDP_PASS
        }
    }
}

/// Lets through only UDP for an address and port that the daemon listens on.
#[inline(always)]
fn ours(frame: &Frame) -> Option<(&'static mut Scratch, Host)> {
    let scratch = datagram::parse(frame)?;
    let host = Host::read()?;
    host.listens(frame, &scratch.datagram)
        .then_some((scratch, host))
}

#[inline(always)]
fn serve(frame: &Frame, scratch: &mut Scratch, host: &Host) -> Result<Verdict, PassReason> {
    host.accept(frame, scratch)?;
    datagram::load(frame, scratch)?;
    query::parse(scratch)?;

    host.look_up_client(scratch);
    let outcome = if scratch.rights.has(Rights::QUERY) {
        answer::find(scratch)?;
        Outcome::Hit
    } else {
        reply::bare(
            scratch,
            Status::bare(Rcode::REFUSED.flags(), ExtendedError::PROHIBITED),
        );
        Outcome::Refused
    };

    reply::finish(scratch)?;
    host.confirm()?;
    reply::send(frame, scratch, outcome)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects a program that can reach this loop.
    loop {}
}

#[expect(unsafe_code, reason = "the kernel looks for the licence by name")]
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
