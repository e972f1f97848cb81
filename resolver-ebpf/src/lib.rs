//! The program for the XDP and tc hooks: answers cache hits, and passes everything else to the kernel
//! untouched.
//!
//! The query is copied to the CPU's [`Scratch`], where each [`stage`] leaves what it learned for the
//! next. Only the first and last steps touch the frame.
#![no_std]
#![cfg(target_arch = "bpf")]
#![feature(asm_experimental_arch)]

mod answer;
mod conntrack;
mod datagram;
mod demand;
mod filter;
mod follow;
mod frame;
mod headers;
mod host;
mod link;
mod maps;
mod proxy;
mod query;
mod rate;
mod reply;
mod rotation;
mod route;
mod scratch;
mod stage;
mod storm;
mod tap;
mod tc;
mod verifier;
mod watch;
mod xdp;

use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use aya_log_ebpf::debug;
use resolver_common::clients::Rights;
use resolver_common::counters::{Outcome, PassReason, SLOTS};
use resolver_common::dns::{ExtendedError, Flags, Rcode};
use resolver_common::rate::Admission;
use resolver_common::sample::RawSample;

use crate::datagram::Destination;
use crate::filter::Ruling;
use crate::frame::Frame;
use crate::host::Host;
use crate::scratch::Scratch;
use crate::storm::Miss;
use crate::tap::TapState;
use crate::tc::TcFrame;
use crate::verifier::{compiler_barrier, opaque, seldom};
use crate::xdp::XdpFrame;

/// What the program did with a query that it did not pass to the daemon.
enum Verdict {
    Reply(Outcome),
    Drop(Outcome),
}

impl Verdict {
    /// Once the frame is resized it has room for every write, but the verifier cannot know that. If one
    /// failed anyway, the frame would be half rewritten, so it is dropped rather than passed.
    #[inline(always)]
    fn after_writing(scratch: &Scratch, written: Option<()>) -> Self {
        match written {
            Some(()) => Self::Reply(scratch.outcome),
            None => Self::Drop(Outcome::Malformed),
        }
    }
}

/// The entry point for native mode. It supports multi-buffer frames, so drivers accept it at any MTU.
#[xdp(frags)]
#[inline(always)]
pub fn xdpdns(context: XdpContext) -> u32 {
    run(&mut XdpFrame::<true>(context))
}

/// The entry point for generic mode. It does not declare multi-buffer support, because the kernel would
/// then copy each frame into a buffer that has no room for a reply.
#[xdp]
#[inline(always)]
pub fn xdpdns_generic(context: XdpContext) -> u32 {
    run(&mut XdpFrame::<false>(context))
}

#[classifier]
#[inline(always)]
pub fn xdpdns_tc(context: TcContext) -> i32 {
    run(&mut TcFrame::<true>(context)) as i32
}

/// The entry point for tc on an interface without Ethernet headers.
#[classifier]
#[inline(always)]
pub fn xdpdns_tc_ip(context: TcContext) -> i32 {
    run(&mut TcFrame::<false>(context)) as i32
}

#[inline(always)]
fn run<F: Frame>(frame: &mut F) -> u32 {
    let Some((destination, host)) = ours(frame) else {
        return F::PASS;
    };
    let Some(mut claim) = maps::claim_scratch() else {
        return F::PASS;
    };
    let scratch = &mut *claim;
    scratch.datagram.begin(&destination, frame.interface());
    scratch.tap.state = TapState::NotSampled;
    compiler_barrier();
    let verdict = serve(frame, scratch, &host);
    let Some(counters) = maps::counters() else {
        return F::PASS;
    };
    let (outcome, rcode, action) = match verdict {
        Ok(Verdict::Reply(outcome)) => {
            let rcode = opaque(scratch.flags.rcode().0.into()) % SLOTS;
            counters.responses[rcode].count(1);
            (outcome, rcode as u32, frame.send_back(&scratch.ingress))
        }
        Ok(Verdict::Drop(outcome)) => (outcome, RawSample::DROPPED, F::DROP),
        Err(reason) => {
            maps::count_passed(counters, reason);
            if matches!(
                reason,
                PassReason::Miss | PassReason::Expired | PassReason::Filter
            ) {
                follow::report(scratch, &host, false);
            }
            debug!(frame, "passed up with reason {}", reason as u8);
            return F::PASS;
        }
    };
    counters.outcomes[opaque(outcome as usize) % SLOTS].count(1);
    if outcome == Outcome::Blocked {
        maps::count_blocked(scratch.filtering.list);
    }
    watch::report(scratch, &host, outcome, rcode);
    follow::report(scratch, &host, rcode != RawSample::DROPPED);
    tap::end(scratch, &host, rcode != RawSample::DROPPED);
    debug!(
        frame,
        "ended with outcome {} and action {}", outcome as u8, action
    );
    action
}

/// The frame's destination, if it is UDP for an address and port that the daemon listens on.
#[inline(always)]
fn ours(frame: &impl Frame) -> Option<(Destination, Host)> {
    let destination = datagram::destination(frame)?;
    let host = Host::read()?;
    host.listens(&destination, frame.interface())
        .then_some((destination, host))
}

#[inline(always)]
fn serve(
    frame: &mut impl Frame,
    scratch: &mut Scratch,
    host: &Host,
) -> Result<Verdict, PassReason> {
    if !frame.make_readable() {
        return seldom(Err(PassReason::MultiBuffer));
    }
    // Reading the clock waits for all earlier loads, so it comes before those that miss the CPU's cache.
    scratch.now = maps::now();
    datagram::read_headers(frame, &mut scratch.datagram).ok_or(PassReason::UnusualPacket)?;
    compiler_barrier();
    link::accept(frame, scratch, host)?;
    datagram::load(frame, scratch)?;
    if let Err(reason) = query::parse_query(scratch, host) {
        if seldom(reason) != PassReason::Proxy {
            return Err(reason);
        }
        proxy::strip_proxy_header(scratch, host)?;
        query::parse_query(scratch, host)?;
    }
    tap::begin(scratch, host);

    if !scratch.rights.has(Rights::QUERY) {
        reply::bare(
            scratch,
            Outcome::Refused,
            Rcode::REFUSED.flags(),
            ExtendedError::PROHIBITED,
        );
    } else {
        look_up(scratch, host);
        match rate::admit(scratch, host) {
            Admission::Drop => return Ok(Verdict::Drop(Outcome::RateLimited)),
            Admission::Slip => reply::bare(
                scratch,
                Outcome::RateLimited,
                Flags::TRUNCATED,
                ExtendedError::NONE,
            ),
            Admission::Within
                if scratch.filtering.ruling == Ruling::Drop && scratch.reply.is_ok() =>
            {
                return Ok(Verdict::Drop(Outcome::Blocked));
            }
            Admission::Within => {}
        }
    }
    compiler_barrier();
    if let Err(reason) = scratch.reply {
        let shed = seldom(scratch.miss).and_then(|miss| miss.shed(scratch));
        return shed.map(Verdict::Drop).ok_or(reason);
    }

    let verdict = host.confirm().and_then(|()| reply::send(frame, scratch));
    if verdict.is_err() {
        rate::refund(seldom(scratch), host);
    }
    verdict
}

/// Finds an answer that can be sent, or else classifies the miss.
#[inline(always)]
fn look_up(scratch: &mut Scratch, host: &Host) {
    scratch.reply = answer::find_record(scratch, host);
    let ruling = filter::rule(scratch, host);
    scratch.filtering.ruling = ruling;
    scratch.reply = match ruling {
        Ruling::Serve => scratch
            .reply
            .and_then(|()| answer::use_record(scratch, host)),
        Ruling::Reply | Ruling::Drop => Ok(()),
        Ruling::Pass => Err(PassReason::Filter),
    }
    .and_then(|()| reply::check_size(scratch));
    scratch.miss = None;
    scratch.ends_in_xdp = true;
    if let Err(reason) = scratch.reply {
        if matches!(seldom(reason), PassReason::Miss | PassReason::Expired) {
            storm::classify_miss(scratch, host);
        }
        scratch.ends_in_xdp = scratch.miss.is_some_and(Miss::is_shed);
    }
    compiler_barrier();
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
