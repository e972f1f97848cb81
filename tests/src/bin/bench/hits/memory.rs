//! The memory that a server holds, in its process and in its BPF maps.

use std::collections::HashMap;
use std::fs;

use anyhow::Result;

pub const MIB: f64 = (1 << 20) as f64;

/// In bytes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Memory {
    /// The proportional set size, without the pages of maps.
    pub process: u64,
    pub maps: u64,
}

impl Memory {
    pub fn of(process: u32) -> Result<Self> {
        let descriptors = fs::read_dir(format!("/proc/{process}/fdinfo"))?.flatten();
        // By ID, since a map can be open more than once. A socket may close meanwhile.
        let maps: HashMap<_, _> = descriptors
            .filter_map(|entry| fs::read_to_string(entry.path()).ok())
            .filter_map(|info| {
                let field = |name| info.lines().find_map(|line| figure(line, name));
                Some((field("map_id:")?, field("memlock:")?))
            })
            .collect();
        let smaps = fs::read_to_string(format!("/proc/{process}/smaps"))?;
        Ok(Self {
            process: pss_beside_maps(&smaps),
            maps: maps.values().sum(),
        })
    }

    pub fn mib(self) -> f64 {
        (self.process + self.maps) as f64 / MIB
    }
}

fn figure(line: &str, name: &str) -> Option<u64> {
    let rest = line.strip_prefix(name)?;
    rest.split_whitespace().next()?.parse().ok()
}

fn pss_beside_maps(smaps: &str) -> u64 {
    let (mut kib, mut in_map) = (0, false);
    for line in smaps.lines() {
        in_map |= line.ends_with("anon_inode:bpf-map");
        if let Some(pss) = figure(line, "Pss:") {
            kib += if in_map { 0 } else { pss };
            in_map = false;
        }
    }
    kib << 10
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mapped_pages_of_a_map_are_left_out() {
        let smaps = "1-2 rw-p [heap]\nPss: 4 kB\nPss_Dirty: 4 kB\n\
                     2-3 rw-s anon_inode:bpf-map\nPss: 64 kB\n3-4 rw-p\nPss: 8 kB\n";
        assert_eq!(pss_beside_maps(smaps), 12 << 10);
    }
}
