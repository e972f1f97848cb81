//! Looks up the addresses of upstreams that are given by name.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use hickory_proto::rr::RecordType;
use socket2::{Domain, Socket, Type};
use tokio::{sync::Semaphore, time::timeout};

use super::{fetch, set::UpstreamSet};
use crate::{
    config::HostName,
    wire::{DomainName, Key},
};

/// Only so many look-ups begin at once, or a thousand zones would overflow the bootstrap server's socket.
static TURNS: Semaphore = Semaphore::const_new(64);
/// A slower look-up goes on beside the next, so that a dead server holds up no other zone.
const LONGEST_TURN: Duration = Duration::from_millis(100);

/// Looks up A and AAAA for `name`. Returns the addresses, in the order the replies came, and their
/// smallest TTL. A family whose look-up fails keeps its `old` addresses. `None` if neither look-up
/// finds an address.
pub async fn look_up(
    bootstrap: &Arc<UpstreamSet>,
    name: &HostName,
    old: &[IpAddr],
) -> Option<(Vec<IpAddr>, Duration)> {
    if name.is_localhost() {
        return Some((
            vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
            Duration::MAX,
        ));
    }
    let name: DomainName = name.as_str().parse().ok()?;
    let turn = TURNS.acquire().await;
    let mut found = pin!(ask(bootstrap, &name, old));
    if let Ok(found) = timeout(LONGEST_TURN, &mut found).await {
        return found;
    }
    drop(turn);
    found.await
}

async fn ask(
    bootstrap: &Arc<UpstreamSet>,
    name: &DomainName,
    old: &[IpAddr],
) -> Option<(Vec<IpAddr>, Duration)> {
    let family = |record_type| {
        let key = Arc::new(Key::own(name.as_name(), record_type));
        async move {
            (
                record_type == RecordType::A,
                fetch::run(bootstrap.clone(), key.clone()).await,
                key,
            )
        }
    };
    let mut families = FuturesUnordered::from_iter([RecordType::A, RecordType::AAAA].map(family));
    let (mut found, mut kept, mut ttl) = (Vec::new(), Vec::new(), u32::MAX);
    while let Some((is_v4, result, key)) = families.next().await {
        let Ok(answer) = result else {
            kept.extend(old.iter().filter(|ip| ip.is_ipv4() == is_v4));
            continue;
        };
        let records = answer
            .decoded(key.name())
            .into_iter()
            .take(answer.summary.counts[0].into())
            .inspect(|record| ttl = ttl.min(record.ttl));
        let usable =
            |ip: &IpAddr| ip.is_ipv4() == is_v4 && !ip.is_unspecified() && !ip.is_multicast();
        found.extend(
            records
                .filter_map(|record| record.data.ip_addr())
                .filter(usable),
        );
    }
    (!found.is_empty()).then(|| ([found, kept].concat(), Duration::from_secs(ttl.into())))
}

/// Leaves out the addresses of a family that this host has no route for, unless that is all of them.
pub fn routable(addresses: &[IpAddr]) -> Vec<IpAddr> {
    // Connecting a UDP socket sends nothing.
    let has_route = |ip: &IpAddr| {
        let target = SocketAddr::new(*ip, resolver_common::dns::DNS_PORT);
        let socket = Socket::new(Domain::for_address(target), Type::DGRAM, None);
        let code = socket
            .and_then(|socket| socket.connect(&target.into()))
            .err()
            .and_then(|error| error.raw_os_error());
        !matches!(
            code,
            Some(libc::ENETUNREACH | libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT)
        )
    };
    let [v4, v6] = [true, false].map(|is_v4| {
        addresses
            .iter()
            .filter(|ip| ip.is_ipv4() == is_v4)
            .any(has_route)
    });
    let is_kept = |ip: &IpAddr| if ip.is_ipv4() { v4 || !v6 } else { v6 || !v4 };
    addresses.iter().copied().filter(is_kept).collect()
}
