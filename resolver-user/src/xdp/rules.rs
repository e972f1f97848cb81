//! Gives the program its rule table.

use std::{io, os::fd::AsFd};

use anyhow::{Context, Result};
use aya::maps::{Array, ArrayOfMaps, IterableMap, MapData};
use resolver_common::{
    filter::Coverage,
    record::{PAGE_WORDS, Page},
    settings::Settings,
    time::Moment,
};

use crate::memory::Memory;

/// The map of one rule table. The kernel frees it once it is replaced, and no longer mapped.
pub struct RuleMap(Pages);

type Pages = Array<MapData, [u64; PAGE_WORDS]>;

impl RuleMap {
    pub fn allocate(pages: usize) -> io::Result<(Self, Memory<Page>)> {
        // From `<linux/bpf.h>`: `BPF_F_MMAPABLE` and `BPF_F_INNER_MAP`.
        const FLAGS: u32 = 1 << 10 | 1 << 12;
        let array = Pages::create(pages as u32, FLAGS).map_err(io::Error::other)?;
        let memory = Memory::map(array.map().fd().as_fd(), pages)?;
        Ok((Self(array), memory))
    }
}

pub struct RulesWriter {
    pub(super) current: ArrayOfMaps<MapData, Pages>,
    pub(super) switches: FilterSwitch,
}

impl RulesWriter {
    /// Each query meets either the old table or the new. Waits until no CPU reads the old one, which
    /// takes some milliseconds.
    pub fn publish(&mut self, table: Option<RuleMap>, coverage: Coverage) -> Result<()> {
        let switch = &self.switches.0[0].filter.coverage;
        let RuleMap(pages) = match table {
            Some(table) => table,
            None if switch.get() == Coverage::None as u64 => return Ok(()),
            // An empty table takes the old one's place, so that its memory is freed.
            None => RuleMap::allocate(1)?.0,
        };
        self.current
            .set(0, &pages, 0)
            .context("cannot give the XDP program its rules")?;
        switch.set(coverage as u64);
        Ok(())
    }

    pub fn switch(&self) -> FilterSwitch {
        self.switches.clone()
    }
}

#[derive(Clone)]
pub struct FilterSwitch(pub(super) Memory<Settings>);

impl FilterSwitch {
    pub fn pause(&self, until: Moment) {
        self.0[0].filter.paused_until.set(until.nanos());
    }
}
