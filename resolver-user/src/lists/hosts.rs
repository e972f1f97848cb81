//! Reads `local.hosts-files`, whose addresses are answers and not sinks.

use std::{
    fs::File,
    io::{ErrorKind, Read},
    net::{IpAddr, Ipv4Addr},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use encoding_rs_io::DecodeReaderBytes;

use super::{
    disk,
    syntax::{address, is_own_host, read_name, words},
};
use crate::{
    config::ByteSize,
    policy::{filter::Labels, local::HostsEntry},
};

/// About two million names.
const LARGEST: ByteSize = ByteSize::mib(64);
/// Debian gives it to the machine's own name.
const DEBIAN_OWN_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 1, 1);

/// A file's entries in order, and what the operator should know about it.
type Content = (Vec<HostsEntry>, Option<String>);

pub async fn read_hosts_file(path: &Path) -> Result<Content> {
    disk::run(path, read_hosts_file_blocking).await
}

/// A missing file is empty, and a bad line is skipped. Neither is an error, since another program may be
/// about to write the file, or be in the middle of that.
pub fn read_hosts_file_blocking(path: &Path) -> Result<Content> {
    disk::refuse_pipe(path)?;
    let (shown, mut bytes) = (path.display(), Vec::new());
    let read = File::open(path).and_then(|file| {
        DecodeReaderBytes::new(file)
            .take(LARGEST.bytes() + 1)
            .read_to_end(&mut bytes)
    });
    if (read.as_ref()).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        return Ok((
            Vec::new(),
            Some(format!(
                "the hosts file {shown} is missing, and counts as empty"
            )),
        ));
    }
    read.with_context(|| format!("cannot read {shown}"))?;
    ensure!(
        bytes.len() as u64 <= LARGEST.bytes(),
        "{shown} is larger than the limit of {LARGEST}"
    );

    let own_name = nix::sys::utsname::uname()?
        .nodename()
        .to_string_lossy()
        .into_owned();
    let (entries, bad_lines) = parse(&String::from_utf8_lossy(&bytes), &own_name);
    let warning = bad_lines.first().map(|first| {
        format!(
            "{shown}: {} lines are not an address and names, such as line {first}",
            bad_lines.len()
        )
    });
    Ok((entries, warning))
}

/// Also returns the numbers of the lines that could not be read, or not whole.
fn parse(text: &str, own_name: &str) -> (Vec<HostsEntry>, Vec<usize>) {
    let (mut entries, mut labels, mut bad_lines) = (Vec::new(), Labels::default(), Vec::new());
    // A file that was emptied under its writer starts with NULs.
    let lines = text
        .trim_start_matches(['\u{feff}', '\0'])
        .lines()
        .flat_map(|line| line.split('\r'));
    for (number, line) in (1..).zip(lines) {
        let words = Vec::from_iter(words(line.split('#').next().unwrap_or(line).as_bytes()));
        let Some((first, names)) = words.split_first() else {
            continue;
        };
        let Some(address) = address(first).filter(|_| !names.is_empty()) else {
            bad_lines.push(number);
            continue;
        };
        if names_this_machine(address, names, own_name) {
            continue;
        }
        for name in names.iter().filter(|name| !is_own_host(name)) {
            match read_name(&mut labels, name) {
                Ok(()) => entries.push(HostsEntry {
                    address,
                    name: labels.suffix(labels.count()).0.into(),
                }),
                Err(_) => bad_lines.push(number),
            }
        }
    }
    bad_lines.dedup();
    (entries, bad_lines)
}

/// Whether a line gives this machine's own name a loopback address. Another host that got that answer would
/// connect to itself. Other loopback lines are meant so: they sink a name, or point a developer at their own server.
fn names_this_machine(address: IpAddr, names: &[&[u8]], own_name: &str) -> bool {
    let own_names = [own_name, own_name.split('.').next().unwrap_or(own_name)];
    let is_own = |name: &&[u8]| {
        !is_own_host(name)
            && own_names
                .iter()
                .any(|own| name.eq_ignore_ascii_case(own.as_bytes()))
    };
    address == DEBIAN_OWN_ADDRESS || address.is_loopback() && names.iter().any(is_own)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Name;

    fn parsed(text: &str) -> (Vec<String>, Vec<usize>) {
        let (entries, bad_lines) = parse(text, "myhost.lan");
        let show = |entry: &HostsEntry| format!("{} {}", entry.address, Name(&entry.name));
        (entries.iter().map(show).collect(), bad_lines)
    }

    #[test]
    fn the_machines_own_name_gets_no_loopback_address() {
        let text = "127.0.0.1 localhost\n127.0.1.1 debian.lan debian\n127.0.0.1 localhost MyHost\n\
                    ::1 myhost.lan ip6-localhost\n127.0.0.1 myhost.test\n192.0.2.5 myhost\n";
        assert_eq!(
            parsed(text).0,
            ["127.0.0.1 myhost.test.", "192.0.2.5 myhost."]
        );
    }

    #[test]
    fn a_half_written_file_gives_its_whole_lines() {
        let (entries, bad_lines) = parsed("\0\0\x00192.0.2.1 A\r192.0.2.2 b # c\r\n\n192.0.");
        assert_eq!(entries, ["192.0.2.1 a.", "192.0.2.2 b."]);
        assert_eq!(bad_lines, [4]);
    }
}
