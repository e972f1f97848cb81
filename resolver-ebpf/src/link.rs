//! Checks that the ingress interface would deliver the datagram, and can carry a reply.

use resolver_common::address::Address;
use resolver_common::counters::PassReason;
use resolver_common::settings::{Link, ReplyPath};

use crate::conntrack::Tracking;
use crate::frame::{Bytes, Frame};
use crate::headers::ethernet;
use crate::host::Host;
use crate::route;
use crate::scratch::Scratch;
use crate::verifier::{compiler_barrier, seldom};

const UNUSUAL: PassReason = PassReason::UnusualAddress;

/// What later stages need of the frame's interface.
#[repr(C)]
pub struct Ingress {
    /// The longest frame that fits the interface's MTU.
    pub frame_limit: usize,
    /// An [`UnfinishedChecksum`](resolver_common::settings::UnfinishedChecksum).
    pub unfinished_checksum: u16,
    /// A [`ReplyPath`].
    pub reply_path: u8,
}

/// Leaves to the kernel any datagram that it might not deliver, or not reply to.
#[inline(always)]
pub fn accept<F: Frame>(frame: &F, scratch: &mut Scratch, host: &Host) -> Result<(), PassReason> {
    let mut to_mac = 0;
    if F::HAS_ETHERNET {
        let header = frame.window::<{ ethernet::LEN }>(0).ok_or(UNUSUAL)?;
        let from_group_mac = header.get::<u8>(ethernet::SOURCE) & 1 != 0;
        if from_group_mac {
            return seldom(Err(UNUSUAL));
        }
        to_mac = header.get::<u64>(ethernet::DESTINATION) << 16 >> 16;
    }
    let Scratch {
        datagram, ingress, ..
    } = scratch;
    let Some(link) = host.link(datagram.interface) else {
        return seldom(Err(UNUSUAL));
    };
    if link.inactive.get() != 0 {
        return seldom(Err(PassReason::InactivePort));
    }
    if F::HAS_ETHERNET && link.macs.iter().all(|mac| mac.get() != to_mac)
        || datagram.source_port == 0
    {
        return seldom(Err(UNUSUAL));
    }
    let (source, destination) = (datagram.source, datagram.destination);
    // With a call for each family, the compiler drops the other family's tests.
    if datagram.v6 {
        check_addresses(link, source, destination)?;
    } else {
        check_addresses(link, source.last_32_bits(), destination.last_32_bits())?;
    }
    ingress.frame_limit = usize::from(link.mtu.get()) + datagram.ip;
    ingress.unfinished_checksum = link.unfinished_checksum.get();
    let reply_path = link.reply_path.get();
    ingress.reply_path = reply_path;
    if reply_path > ReplyPath::ToPeer as u8 {
        check_reply_path(frame, seldom(reply_path))?;
    }
    let via = link.route_via.get();
    if via != 0 && !seldom(route::is_symmetric(frame, datagram, via)) {
        return Err(PassReason::Route);
    }
    compiler_barrier();
    Ok(())
}

/// Fails if something on this host expects the reply to come through the network stack.
#[inline(always)]
fn check_reply_path(frame: &impl Frame, path: u8) -> Result<(), PassReason> {
    if path == ReplyPath::DaemonForTcPrograms as u8 {
        return Err(PassReason::TcPrograms);
    }
    if path == ReplyPath::DaemonForConntrack as u8 {
        return Err(PassReason::Conntrack);
    }
    match frame.tracking() {
        Some(Tracking::Untracked) => Ok(()),
        Some(Tracking::Tracked) if path == ReplyPath::DirectUnlessNat as u8 => Ok(()),
        _ => Err(PassReason::Conntrack),
    }
}

#[inline(always)]
fn check_addresses(link: &Link, source: Address, destination: Address) -> Result<(), PassReason> {
    // From the network, these are forged (RFC 1122 §3.2.1.3).
    let is_local = source.is_loopback() || destination.is_loopback() || source.is(destination);
    if !source.is_unicast() || is_local && link.loopback.get() == 0 {
        return seldom(Err(UNUSUAL));
    }
    Ok(())
}
