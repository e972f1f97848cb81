//! Reads the host's interfaces and addresses, and says when to read them again.

use std::{
    io,
    os::fd::{AsRawFd as _, OwnedFd},
    time::Duration,
};

use anyhow::{Context as _, Result};
use futures_util::TryStreamExt as _;
use nix::{
    errno::Errno,
    sys::socket::{self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType},
};
use rtnetlink::Handle;
use tokio::{
    io::Interest,
    time::{Instant, sleep_until},
};
use tokio_util::task::AbortOnDropHandle;

use super::{Host, has_tcx, netlink};
use crate::socket::Reader;

/// Bringing an interface up is a burst of events a few milliseconds long. This outlasts it, and
/// bounds a host that never stops changing to fifty snapshots a second.
const SETTLE: Duration = Duration::from_millis(20);

/// Watches the network namespace in which it was created.
#[derive(Debug)]
pub struct Watcher {
    requests: Handle,
    _connection: AbortOnDropHandle<()>,
    /// Events are never parsed, since any of them only means "look again". So the kernel's
    /// buffer is the only queue, and its overflow loses nothing.
    events: Reader<OwnedFd>,
    /// When to report a change that has been seen. Kept here so that it survives cancellation.
    report_at: Option<Instant>,
}

impl Watcher {
    /// Subscribes at once, so no change after a later [`snapshot`](Self::snapshot) is missed.
    pub async fn new() -> Result<Self> {
        const FAILED: &str = "cannot follow the host's interfaces over netlink";
        let events = subscribe().context(FAILED)?;
        let (connection, requests, _) = rtnetlink::new_connection().context(FAILED)?;
        Ok(Self {
            requests,
            _connection: AbortOnDropHandle::new(tokio::spawn(connection)),
            events,
            report_at: None,
        })
    }

    /// The host as it is now. If it changes meanwhile, [`changed`](Self::changed) says so.
    pub async fn snapshot(&self) -> Result<Host> {
        let links = self.requests.link().get().execute().map_ok(netlink::link);
        let links = links.try_collect().await;
        let links = links.context("cannot list the host's interfaces")?;
        let addresses = self.requests.address().get().execute();
        let addresses: Result<Vec<_>, _> = addresses.try_collect().await;
        let addresses = addresses.context("cannot list the host's addresses")?;
        Ok(Host {
            links,
            addresses: addresses.into_iter().filter_map(netlink::address).collect(),
            has_tcx: has_tcx(),
        })
    }

    /// Waits until a snapshot may differ from the last. Cancel-safe.
    pub async fn changed(&mut self) -> Result<()> {
        const FAILED: &str = "cannot read interface changes from netlink";
        let report_at = match self.report_at {
            Some(at) => at,
            None => {
                let event = self.events.async_io(Interest::READABLE, discard_event);
                event.await.context(FAILED)?;
                *self.report_at.insert(Instant::now() + SETTLE)
            }
        };
        sleep_until(report_at).await;
        self.report_at = None;
        loop {
            match discard_event(self.events.get_ref()) {
                Ok(()) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error).context(FAILED),
            }
        }
    }
}

fn subscribe() -> io::Result<Reader<OwnedFd>> {
    let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let events = socket::socket(
        AddressFamily::Netlink,
        SockType::Raw,
        flags,
        SockProtocol::NetlinkRoute,
    )?;
    socket::bind(
        events.as_raw_fd(),
        &NetlinkAddr::new(0, groups.cast_unsigned()),
    )?;
    Reader::register(events)
}

fn discard_event(events: &OwnedFd) -> io::Result<()> {
    match socket::recv(events.as_raw_fd(), &mut [0], MsgFlags::empty()) {
        Ok(_) | Err(Errno::ENOBUFS) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::host::Address;

    #[tokio::test]
    async fn a_snapshot_has_loopback_and_its_address() {
        let host = Watcher::new().await.unwrap().snapshot().await.unwrap();
        let lo = host.link("lo").unwrap();
        assert!(lo.loopback && lo.up && !lo.ethernet && lo.mtu >= 1280);
        assert!(host.addresses.contains(&Address {
            link: lo.index,
            ip: Ipv4Addr::LOCALHOST.into(),
            subnet: "127.0.0.0/8".parse().unwrap(),
        }));
    }
}
