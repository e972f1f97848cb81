//! Checks that the ingress interface would deliver the datagram, and can carry a reply.

use resolver_common::counters::PassReason;

use crate::frame::{Bytes, Frame};
use crate::headers::{ethernet, udp};
use crate::host::Host;
use crate::route;
use crate::scratch::Scratch;
use crate::verifier::compiler_barrier;

const UNUSUAL: PassReason = PassReason::UnusualAddress;

/// What later stages need of the frame's link header and of its interface.
#[repr(C)]
pub struct Ingress {
    /// In the form of [`resolver_common::settings::mac`].
    to_mac: u64,
    /// The largest DNS message that fits the interface's MTU.
    pub limit: usize,
    route_via: u32,
    /// An [`UnfinishedChecksum`](resolver_common::settings::UnfinishedChecksum).
    pub unfinished_checksum: u16,
}

/// Leaves to the kernel any datagram that it might not deliver, or not reply to.
#[inline(always)]
pub fn accept<F: Frame>(frame: &F, scratch: &mut Scratch, host: &Host) -> Result<(), PassReason> {
    if !scratch.datagram.plain {
        return Err(PassReason::UnusualPacket);
    }
    if F::HAS_ETHERNET {
        let header = frame.window::<{ ethernet::LEN }>(0).ok_or(UNUSUAL)?;
        let from_group_mac = header.get::<u8>(ethernet::SOURCE) & 1 != 0;
        if from_group_mac {
            return Err(UNUSUAL);
        }
        scratch.ingress.to_mac = header.get::<u64>(ethernet::DESTINATION) << 16 >> 16;
    }
    check_addresses::<F>(scratch, host)?;
    let via = scratch.ingress.route_via;
    if via != 0 && !route::is_symmetric(frame, &scratch.datagram, via) {
        return Err(PassReason::Route);
    }
    compiler_barrier();
    Ok(())
}

#[inline(always)]
fn check_addresses<F: Frame>(scratch: &mut Scratch, host: &Host) -> Result<(), PassReason> {
    let Scratch {
        datagram, ingress, ..
    } = scratch;
    let link = host.link(datagram.interface).ok_or(UNUSUAL)?;
    if link.inactive.get() != 0 {
        return Err(PassReason::InactivePort);
    }
    if F::HAS_ETHERNET && link.macs.iter().all(|mac| mac.get() != ingress.to_mac)
        || datagram.source_port == 0
        || !datagram.source.is_unicast()
    {
        return Err(UNUSUAL);
    }
    // From the network, these are forged (RFC 1122 §3.2.1.3).
    if link.loopback.get() == 0
        && (datagram.source.is_loopback()
            || datagram.destination.is_loopback()
            || datagram.source.is(datagram.destination))
    {
        return Err(UNUSUAL);
    }
    let headers = datagram.udp.wrapping_sub(datagram.ip) + udp::LEN;
    ingress.limit = usize::from(link.mtu.get()).saturating_sub(headers);
    ingress.route_via = link.route_via.get();
    ingress.unfinished_checksum = link.unfinished_checksum.get();
    Ok(())
}
