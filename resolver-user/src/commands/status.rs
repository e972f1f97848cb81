//! `xdpdns status`.

use std::collections::BTreeMap;

use super::{table::Table, units};
use crate::report::{InterfaceStatus, Occupancy, Status, Unattached};

pub(super) fn render(status: &Status) -> String {
    let mut table = Table::pairs();
    table.row([&"state", &status.state]);
    table.row([&"version", &status.version]);
    table.row([&"pid", &status.pid]);
    table.row([&"uptime", &units::uptime(status.uptime_seconds)]);
    for address in &status.network.listen {
        table.row([&"listen", address]);
    }
    for (addresses, transport) in [
        (&status.network.tls_listen, "TLS"),
        (&status.network.https_listen, "HTTPS"),
        (&status.network.quic_listen, "QUIC"),
    ] {
        for address in addresses {
            table.row([&"listen", &format!("{address} ({transport})")]);
        }
    }
    for address in &status.network.awaited {
        table.row([
            &"awaiting",
            &format!("{address}: this host has no such address now"),
        ]);
    }
    for InterfaceStatus {
        name,
        mode,
        mode_reason,
        ..
    } in (status.network.interfaces.iter()).filter(|interface| interface.pattern.is_none())
    {
        table.row([
            &"interface",
            &format!("{name}, {mode} mode ({mode_reason})"),
        ]);
    }
    for pattern in &status.network.patterns {
        table.row([
            &"interfaces",
            &matches_of(pattern, &status.network.interfaces),
        ]);
    }
    for Unattached { name, message, .. } in &status.network.unattached {
        table.row([&"interface", &format!("{name}, {message}")]);
    }
    if status.network.interfaces.is_empty()
        && status.network.patterns.is_empty()
        && status.network.unattached.is_empty()
    {
        table.row([&"interface", &"none: serving on sockets alone, without XDP"]);
    }
    for upstream in &status.upstreams {
        table.row([&"upstream", upstream]);
    }
    table.row([&"cache", &occupancy(&status.cache)]);
    if let Some(kernel) = &status.table {
        table.row([&"table", &occupancy(kernel)]);
    }
    for warning in &status.warnings {
        table.row([&"warning", warning]);
    }
    table.render()
}

/// One line for all, since a node has hundreds. `--json` lists each.
fn matches_of(pattern: &str, interfaces: &[InterfaceStatus]) -> String {
    let mut counts = BTreeMap::<_, usize>::new();
    for interface in interfaces
        .iter()
        .filter(|one| one.pattern.as_deref() == Some(pattern))
    {
        *counts.entry(interface.mode).or_default() += 1;
    }
    let counts = Vec::from_iter(
        counts
            .iter()
            .map(|(mode, count)| format!("{count} in {mode} mode")),
    );
    match counts.is_empty() {
        true => format!("{pattern}, none attached now"),
        false => format!("{pattern}, {}", counts.join(", ")),
    }
}

fn occupancy(store: &Occupancy) -> String {
    format!(
        "{}, {} of {}",
        units::entries(store.entries),
        units::bytes(store.used_bytes),
        units::bytes(store.capacity_bytes)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_documented_json_is_shown_one_fact_a_line() {
        let status = serde_json::from_value(serde_json::json!({
            "version": "1.2.3", "pid": 7, "uptime_seconds": 61, "state": "ready",
            "listen": ["192.0.2.1:53"],
            "interfaces": [{"name": "eth0", "mode": "generic", "mode_reason": "no driver support"}],
            "upstreams": ["192.0.2.53:53"],
            "cache": {"entries": 2, "used_bytes": 300, "capacity_bytes": 1048576},
            "table": {"entries": 1, "used_bytes": 128, "capacity_bytes": 65536},
        }));
        let expected = "\
state      ready
version    1.2.3
pid        7
uptime     1m 1s
listen     192.0.2.1:53
interface  eth0, generic mode (no driver support)
upstream   192.0.2.53:53
cache      2 entries, 300 B of 1.0 MiB
table      1 entry, 128 B of 64.0 KiB
";
        assert_eq!(render(&status.unwrap()), expected);
    }
}
