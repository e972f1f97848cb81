//! Reads `local.hosts-files`, whose addresses are answers and not sinks.

use std::{net::IpAddr, path::PathBuf};

use anyhow::{Context, Result};
use tracing::warn;

use super::syntax::{address, is_own_host, read_name, words};
use crate::{config::read_text, policy::filter::Labels, wire::DomainName};

/// The entries in order. A bad line is skipped, and the first of each file is logged.
pub fn read_hosts_files(paths: &[PathBuf]) -> Result<Vec<(IpAddr, DomainName)>> {
    let (mut entries, mut labels) = (Vec::new(), Labels::default());
    for path in paths {
        let mut bad_lines = Vec::new();
        for (number, line) in (1..).zip(
            read_text(path)
                .context("cannot use local.hosts-files")?
                .lines(),
        ) {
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
    }
    Ok(entries)
}
