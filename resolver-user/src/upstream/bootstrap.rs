//! Looks up the addresses of upstreams that are given by name.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use hickory_proto::rr::RecordType;

use super::{fetch, plan::Plan};
use crate::{config::HostName, report::DomainName, wire::Key};

/// The addresses of `name`, the family that was returned first before the other. A family whose
/// look-up fails keeps its `old` addresses. `None` if neither gives any.
pub async fn look_up(
    bootstrap: &Arc<Plan>,
    name: &HostName,
    old: &[IpAddr],
) -> Option<Vec<IpAddr>> {
    if name.is_localhost() {
        return Some(vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]);
    }
    let name: DomainName = name.as_str().parse().ok()?;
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
    let (mut found, mut kept) = (Vec::new(), Vec::new());
    while let Some((is_v4, result, key)) = families.next().await {
        let Ok(answer) = result else {
            kept.extend(old.iter().filter(|ip| ip.is_ipv4() == is_v4));
            continue;
        };
        let records = answer
            .decoded(key.name())
            .into_iter()
            .take(answer.summary.counts[0].into());
        let usable =
            |ip: &IpAddr| ip.is_ipv4() == is_v4 && !ip.is_unspecified() && !ip.is_multicast();
        found.extend(
            records
                .filter_map(|record| record.data.ip_addr())
                .filter(usable),
        );
    }
    (!found.is_empty()).then(|| [found, kept].concat())
}
