//! Completes the DNS reply, and rewrites the frame to carry it back to the client.

use resolver_common::checksum::{Sum, WordSum};
use resolver_common::counters::{Outcome, PassReason};
use resolver_common::dns::{ExtendedError, Flags, MAX_UDP_LIMIT, OPT_LEN, reply_opt};
use resolver_common::record::{Head, ReplyHeader};

use crate::Verdict;
use crate::datagram::Datagram;
use crate::frame::{Bytes, Cursor, Frame, Window};
use crate::headers::{ethernet, ipv4, ipv6, udp};
use crate::scratch::{Message, Scratch};
use crate::verifier::{compiler_barrier, opaque, seldom};

/// What Linux gives its own packets by default.
const HOP_LIMIT: u8 = 64;

/// Prepares a reply without records.
#[inline(always)]
pub fn bare(scratch: &mut Scratch, outcome: Outcome, flags: Flags, error: ExtendedError) {
    // As one word: field by field, the compiler calls `memset` for the counts.
    scratch.head.status = bytemuck::cast(opaque(bytemuck::cast(ReplyHeader::bare(flags, error))));
    scratch.flags = flags;
    scratch.outcome = outcome;
    scratch.sections_end = scratch.query.end;
    scratch.miss = None;
    scratch.reply = check_size(scratch);
}

/// Sets `reply_len`, and fails if the client or the link cannot take that much.
#[inline(always)]
pub fn check_size(scratch: &mut Scratch) -> Result<(), PassReason> {
    let mut len = scratch.sections_end;
    if scratch.query.edns {
        len += OPT_LEN + scratch.head.status.error.option_len();
    }
    scratch.reply_len = len;
    if len > scratch.query.udp_limit.into()
        || scratch.datagram.headers_len() + len > scratch.ingress.frame_limit
    {
        return seldom(Err(PassReason::TooLarge));
    }
    Ok(())
}

/// Completes the DNS message with its header and OPT record.
#[inline(always)]
fn finish(scratch: &mut Scratch) {
    compiler_barrier();
    let end = scratch.sections_end;
    let Scratch {
        query,
        head: Head { status, .. },
        flags,
        message,
        ..
    } = scratch;
    message.set_within(2, query.flags.reply(query.dnssec_ok, *flags).0.to_be());
    let [answers, authorities, additionals] = status.counts;
    let additionals = additionals.wrapping_add(query.edns.into());
    let counts = [0, 1, 0, answers, 0, authorities, 0, additionals];
    message.set_within(4, u64::from_le_bytes(counts));
    if query.edns {
        let [first, second, third] = reply_opt(query.dnssec_ok, status.error);
        let end = opaque(end) % Message::SPAN;
        message.set_within(end, first);
        message.set_within(end + 8, second);
        message.set_within(end + 16, third);
    }
    compiler_barrier();
}

/// Writes the reply into the frame, and swaps its source and destination.
#[inline(always)]
pub fn send(frame: &mut impl Frame, scratch: &mut Scratch) -> Result<Verdict, PassReason> {
    finish(scratch);
    frame.write_reply(scratch)
}

/// Makes the query's headers those of the reply. `sum` is from [`sum_message`]. Without it, the
/// checksum is left unfinished.
#[inline(always)]
pub fn turn_headers_round<F: Frame>(
    frame: &impl Bytes,
    datagram: &Datagram,
    reply_len: usize,
    sum: Option<Sum>,
) -> Option<()> {
    let udp_len = (udp::LEN + reply_len) as u16;

    let header = frame.window::<{ udp::LEN }>(datagram.udp)?;
    // Swapping fields does not change a sum, and reading them after the swap would wait for its stores.
    let ports: u32 = header.get(udp::SOURCE);
    header.set(udp::SOURCE, ports.rotate_left(16));
    header.set(udp::LENGTH, udp_len.to_be());
    // The length counts once in the pseudo-header and once in the header.
    let length = u64::from(udp_len.to_be());
    let checksum = match sum {
        Some(sum) => sum.with(ports.into()).with(2 * length).udp_checksum(),
        None => datagram.pseudo_sum.with(length).fold(),
    };
    header.set(udp::CHECKSUM, checksum);

    write_ip(frame, datagram, udp_len)?;

    if F::HAS_ETHERNET {
        let header = frame.window::<{ ethernet::LEN }>(0)?;
        header.swap::<u32>(ethernet::DESTINATION, ethernet::SOURCE);
        header.swap::<u16>(ethernet::DESTINATION + 4, ethernet::SOURCE + 4);
    }
    Some(())
}

/// Sums the message and the pseudo-header. On the way, `store` gets each whole word of the message, and
/// its place after `to`.
#[inline(always)]
pub fn sum_message(
    scratch: &Scratch,
    to: Cursor<'_>,
    store: impl Fn(Window<'_, 8>, u64),
) -> Option<Sum> {
    let len = scratch.reply_len;
    let rest = scratch.message.get::<u64>(len - len % 8) & !(u64::MAX << (len % 8 * 8));
    let mut sum = WordSum::after(scratch.datagram.pseudo_sum).with(rest);
    to.each_word::<{ MAX_UDP_LIMIT as usize }>(len, |window, offset| {
        let word = scratch.message.get_within(offset);
        store(window, word);
        sum = sum.with(word);
    })?;
    Some(sum.finish())
}

/// Rewrites the IP header. The query's traffic class, ECN bits and flow label are cleared.
#[inline(always)]
fn write_ip(frame: &impl Bytes, datagram: &Datagram, udp_len: u16) -> Option<()> {
    if datagram.v6 {
        let header = frame.window::<{ ipv6::LEN }>(datagram.ip)?;
        header.set(0, u32::from(ipv6::VERSION << 4));
        header.set(ipv6::PAYLOAD_LEN, udp_len.to_be());
        header.set(ipv6::HOP_LIMIT, HOP_LIMIT);
        header.swap::<u64>(ipv6::SOURCE, ipv6::DESTINATION);
        header.swap::<u64>(ipv6::SOURCE + 8, ipv6::DESTINATION + 8);
    } else {
        let header = frame.window::<{ ipv4::LEN }>(datagram.ip)?;
        let total_len = udp_len.wrapping_add(ipv4::LEN as u16).to_be_bytes();
        // A datagram that is never fragmented needs no ID (RFC 6864 §4.1).
        let flags = ipv4::DONT_FRAGMENT.to_be_bytes();
        let first = [
            ipv4::PLAIN,
            0,
            total_len[0],
            total_len[1],
            0,
            0,
            flags[0],
            flags[1],
        ];
        let first = u64::from_le_bytes(first);
        // The pseudo-header has the rest of the header's fields: protocol and addresses.
        let sum = datagram.pseudo_sum.with(first).with(HOP_LIMIT.into());
        header.set(0, first);
        header.set(ipv4::TTL, u16::from_le_bytes([HOP_LIMIT, udp::PROTOCOL]));
        header.set(ipv4::CHECKSUM, sum.checksum());
        header.swap::<u32>(ipv4::SOURCE, ipv4::DESTINATION);
    }
    Some(())
}
