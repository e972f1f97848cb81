//! `xdpdns node-setup`.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use anyhow::{Context, Result, anyhow, ensure};
use nix::ifaddrs::getifaddrs;

use super::output;
use crate::{
    config::Config,
    host::{self, NFTABLES_TABLE},
};

/// Far more than a node has, and few enough for one netlink message.
const MOST_ADDRESSES: usize = 16;

fn explain(error: io::Error) -> anyhow::Error {
    match error.raw_os_error() {
        Some(libc::EPERM) => anyhow!("permission denied; run as root, or with CAP_NET_ADMIN"),
        Some(libc::ENOENT | libc::EOPNOTSUPP | libc::EPROTONOSUPPORT) => {
            anyhow!("{error}; the kernel needs the modules nf_tables and nft_ct")
        }
        _ => error.into(),
    }
}

fn own_addresses() -> Result<Vec<IpAddr>> {
    let all = getifaddrs().context("cannot list the host's addresses")?;
    let ips = all.filter_map(|entry| {
        let address = entry.address?;
        let v4 = address.as_sockaddr_in().map(|v4| v4.ip().into());
        v4.or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
    });
    Ok(ips.collect())
}

pub(super) fn run(config: &Config, undo: bool, json: bool) -> Result<String> {
    let servers: Vec<SocketAddr> = config.listen.clone().unwrap_or_default();
    ensure!(
        (1..=MOST_ADDRESSES).contains(&servers.len())
            && servers
                .iter()
                .all(|server| !server.ip().is_unspecified() && server.port() != 0),
        "`listen` must name 1 to {MOST_ADDRESSES} addresses, such as \"169.254.20.10\", and no wildcard"
    );
    host::exempt_from_conntrack(if undo { &[] } else { &servers })
        .map_err(explain)
        .with_context(|| format!("cannot change the nftables table inet {NFTABLES_TABLE}"))?;
    let (present, mut changed) = (own_addresses()?, Vec::new());
    for server in servers.iter().filter(|server| !server.ip().is_loopback()) {
        let ip = server.ip();
        let is_changed = match undo {
            true => host::remove_loopback_address(ip),
            false if !present.contains(&ip) => host::add_loopback_address(ip).map(|()| true),
            false => Ok(false),
        };
        if is_changed
            .map_err(explain)
            .with_context(|| format!("cannot change {ip} on lo"))?
        {
            changed.push(ip);
        }
    }
    if json {
        let untracked = if undo { &[][..] } else { &servers };
        let key = if undo { "removed" } else { "added" };
        return output::json(&serde_json::json!({ key: changed, "untracked": untracked }));
    }
    let addresses = changed.iter().map(|ip| match undo {
        true => format!("removed {ip} from lo\n"),
        false => format!("added {ip} to lo\n"),
    });
    let tracking = servers.iter().map(|server| match undo {
        true => format!("conntrack follows {server} again\n"),
        false => format!("conntrack leaves {server} alone\n"),
    });
    Ok(addresses.chain(tracking).collect())
}
