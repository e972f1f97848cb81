//! What the systemd unit allows.

use std::collections::BTreeSet;
use std::process::Command;

use anyhow::Result;

use super::printed;

const UNIT: &str = include_str!("../../../../packaging/xdpdns.service");

/// The words of every line that sets `key`.
pub fn words(key: &str) -> impl Iterator<Item = &'static str> {
    UNIT.lines()
        .filter_map(move |line| line.strip_prefix(key)?.strip_prefix('='))
        .flat_map(str::split_whitespace)
}

/// The system calls that a name in a filter stands for.
fn expand(name: &str) -> Result<Vec<String>> {
    if !name.starts_with('@') {
        return Ok(vec![name.to_owned()]);
    }
    let group = printed(Command::new("systemd-analyze").args(["syscall-filter", name]))?;
    let members = group.lines().skip(1).map(str::trim);
    let members = members.filter(|member| !member.is_empty() && !member.starts_with('#'));
    Ok(members.map(expand).collect::<Result<Vec<_>>>()?.concat())
}

/// Checks the output of `strace -f` against the filters of system calls and address families, and
/// against `MemoryDenyWriteExecute`.
pub fn assert_allows(trace: &str) -> Result<()> {
    let allowed = words("SystemCallFilter").map(expand);
    let allowed = allowed.collect::<Result<Vec<_>>>()?.concat();
    let mut used = BTreeSet::new();
    for line in trace.lines() {
        let call = line.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ');
        let Some((name, arguments)) = call.split_once('(') else {
            continue;
        };
        if name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            used.insert(name.to_owned());
        }
        let is_allowed = match name {
            "socket" => words("RestrictAddressFamilies").any(|af| arguments.starts_with(af)),
            "mmap" => !arguments.contains("PROT_WRITE|PROT_EXEC"),
            "mprotect" => !arguments.contains("PROT_EXEC"),
            _ => true,
        };
        assert!(is_allowed, "the unit forbids {call}");
    }
    assert!(used.contains("bpf") && used.contains("setuid"), "{used:?}");
    used.retain(|name| !allowed.contains(name));
    assert!(used.is_empty(), "the unit forbids {used:?}");
    Ok(())
}
