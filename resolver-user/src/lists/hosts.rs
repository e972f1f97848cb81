//! Reads `local.hosts-files`, whose addresses are answers and not sinks.

use std::{net::IpAddr, path::Path};

use anyhow::Result;
use tracing::warn;

use super::{
    disk,
    syntax::{address, is_own_host, read_name, words},
};
use crate::{config::read_text, policy::filter::Labels, wire::DomainName};

pub async fn read_hosts_file(path: &Path) -> Result<Vec<(IpAddr, DomainName)>> {
    disk::run(path, read_hosts_file_blocking).await
}

/// The entries in order. A bad line is skipped, and the first is logged.
pub fn read_hosts_file_blocking(path: &Path) -> Result<Vec<(IpAddr, DomainName)>> {
    disk::refuse_pipe(path)?;
    let (mut entries, mut labels, mut bad_lines) = (Vec::new(), Labels::default(), Vec::new());
    for (number, line) in (1..).zip(read_text(path)?.lines()) {
        let mut words = words(line.split('#').next().unwrap_or(line).as_bytes()).peekable();
        match (words.next().map(address), words.peek()) {
            (None, _) => {}
            (Some(Some(ip)), Some(_)) => {
                for name in words.filter(|name| !is_own_host(name)) {
                    match read_name(&mut labels, name) {
                        Ok(()) => {
                            entries.push((ip, labels.suffix(labels.count()).decoded().into()))
                        }
                        Err(_) => bad_lines.push(number),
                    }
                }
            }
            _ => bad_lines.push(number),
        }
    }
    bad_lines.dedup();
    if let Some(first) = bad_lines.first() {
        warn!(
            "{}: {} lines are not an address and names, such as line {first}",
            path.display(),
            bad_lines.len()
        );
    }
    Ok(entries)
}
