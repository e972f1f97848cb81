//! Loads the XDP program, and maps its memory into the daemon.

mod entry_point;
mod error;
mod followed_reader;
mod kernel_types;
mod pins;
mod rules;
mod sample_reader;
mod settings;
mod tap_reader;

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
};

use anyhow::{Context, Result, bail};
use aya::{
    Ebpf, EbpfLoader, VerifierLogLevel,
    maps::{Map, MapData, PerCpuArray, RingBuf},
    programs::{self, SchedClassifier, Xdp},
};
use aya_log::EbpfLogger;
use bytemuck::Zeroable;
use resolver_common::{counters::Counters, filter::MAX_LISTS, key::Seed, settings::Geometry};

pub use self::{
    entry_point::EntryPoint,
    error::{LoadError, missing_capabilities},
    followed_reader::FollowedReader,
    pins::{BPF_FS, Pins, is_bpf_fs},
    rules::{FilterSwitch, RuleMap, RulesWriter},
    sample_reader::SampleReader,
    settings::{Endpoint, Interface, SettingsWriter},
    tap_reader::TapReader,
};
use crate::{
    memory::Memory,
    policy::{Maps, TableMaps, geometry},
};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("EBPF_OBJECT"));
/// The program's diagnostics, which go to the log when flushed.
pub type Diagnostics = EbpfLogger<&'static dyn log::Log>;

/// Holds a [`Signal`](resolver_common::signal::Signal) in each item.
pub type Signals = RingBuf<MapData>;

/// The loaded program, attached to nothing yet.
pub struct Loaded {
    pub program: Program,
    pub settings: SettingsWriter,
    pub rules: RulesWriter,
    pub maps: Maps,
    pub signals: Signals,
    pub sample_reader: SampleReader,
    pub tap_reader: TapReader,
    pub followed_reader: FollowedReader,
    pub diagnostics: Option<Diagnostics>,
}

pub struct Program {
    object: Ebpf,
    geometry: Geometry,
    /// Whether it can see, on the tc hook, what conntrack has done to a query.
    pub reads_conntrack: bool,
}

/// With `debug` off, the verifier removes the program's diagnostics as dead code. With
/// `pins`, the counters are those pinned there.
pub fn load(
    table_bytes: u64,
    seed: Seed,
    debug: bool,
    pins: Option<&Pins>,
    entry_points: &[EntryPoint],
) -> Result<Loaded, LoadError> {
    try_load(table_bytes, seed, debug, pins, entry_points).map_err(LoadError::from)
}

fn try_load(
    table_bytes: u64,
    seed: Seed,
    debug: bool,
    pins: Option<&Pins>,
    entry_points: &[EntryPoint],
) -> Result<Loaded> {
    let geometry = geometry(table_bytes, seed);
    let level = if debug {
        aya_log::Level::Debug as u8
    } else {
        0
    };
    let conntrack_fields = (entry_points.contains(&EntryPoint::Tc))
        .then(kernel_types::conntrack_fields)
        .flatten();
    let offsets = conntrack_fields.unwrap_or_default();
    let mut loader = EbpfLoader::new();
    if let Some(pins) = pins {
        loader.map_pin_path("COUNTERS", pins.counters());
    }
    let mut object = loader
        // The program has no relocations, so aya need not parse the kernel's types.
        .btf(None)
        // With per-instruction logging, Linux 6.1 fills the log before it gives the reason for a rejection.
        .verifier_log_level(VerifierLogLevel::STATS)
        .override_global("GEOMETRY", bytemuck::bytes_of(&geometry), true)
        .override_global("CONNTRACK_FIELDS", bytemuck::bytes_of(&offsets), true)
        .override_global(aya_log::LEVEL, &level, true)
        .map_max_entries("INDEX", geometry.buckets)
        .map_max_entries("PAGES", geometry.pages)
        .load(OBJECT)?;
    for entry_point in entry_points {
        let program = object.program_mut(entry_point.name());
        match program.context("the object lacks an entry point")? {
            programs::Program::Xdp(program) => Xdp::load(program)?,
            program => <&mut SchedClassifier>::try_from(program)?.load()?,
        }
    }
    Ok(Loaded {
        settings: SettingsWriter::new(memory(&object, "SETTINGS", 1)?),
        rules: RulesWriter {
            current: object
                .take_map("RULES")
                .context("the object has no map RULES")?
                .try_into()?,
            switches: FilterSwitch(memory(&object, "SETTINGS", 1)?),
        },
        maps: Maps {
            seed,
            table: Some(TableMaps {
                buckets: memory(&object, "INDEX", geometry.buckets)?,
                pages: memory(&object, "PAGES", geometry.pages)?,
                key_filter: memory(&object, "KEY_FILTER", 1)?,
                settings: memory(&object, "SETTINGS", 1)?,
            }),
            waits: memory(&object, "WAITS", 1)?,
            rates: memory(&object, "RATES", 1)?,
        },
        signals: ring(&mut object, "SIGNALS")?,
        sample_reader: SampleReader {
            settings: memory(&object, "SETTINGS", 1)?,
            ring: ring(&mut object, "SAMPLES")?,
            lost: 0,
        },
        tap_reader: TapReader {
            settings: memory(&object, "SETTINGS", 1)?,
            ring: ring(&mut object, "TAP")?,
        },
        followed_reader: FollowedReader(ring(&mut object, "FOLLOWED")?),
        diagnostics: debug.then(|| EbpfLogger::init(&mut object)).transpose()?,
        program: Program {
            object,
            geometry,
            reads_conntrack: conntrack_fields.is_some(),
        },
    })
}

fn ring(object: &mut Ebpf, name: &str) -> Result<RingBuf<MapData>> {
    Ok(object
        .take_map(name)
        .with_context(|| format!("the object has no ring {name}"))?
        .try_into()?)
}

fn memory<T: Zeroable + Sync>(object: &Ebpf, name: &str, len: u32) -> Result<Memory<T>> {
    let Some(Map::Array(array)) = object.map(name) else {
        bail!("the object has no array {name}");
    };
    Memory::map(array.fd().as_fd(), len as usize).with_context(|| format!("cannot map {name}"))
}

impl Program {
    pub fn entry_point(&self, which: EntryPoint) -> Result<&programs::Program> {
        (self.object.program(which.name())).context("the object lacks an entry point")
    }

    pub fn fd(&self, which: EntryPoint) -> io::Result<BorrowedFd<'_>> {
        let fd = self
            .entry_point(which)
            .and_then(|program| Ok(program.fd()?.as_fd()));
        fd.map_err(io::Error::other)
    }

    /// The kernel's IDs of the entry points that are loaded.
    pub fn ids(&self) -> Vec<u32> {
        let infos = self.object.programs().map(|(_, program)| program.info());
        infos.filter_map(|info| Some(info.ok()?.id())).collect()
    }

    fn map(&self, name: &str) -> Result<&Map> {
        self.object
            .map(name)
            .with_context(|| format!("the object has no map {name}"))
    }

    /// The sums over all CPUs of a map's one value.
    fn sums<const WORDS: usize>(&self, name: &str) -> Result<[u64; WORDS]> {
        let per_cpu =
            PerCpuArray::<&MapData, [u64; WORDS]>::try_from(self.map(name)?)?.get(&0, 0)?;
        Ok(std::array::from_fn(|index| {
            per_cpu.iter().map(|cpu| cpu[index]).sum()
        }))
    }

    pub fn counters(&self) -> Result<Counters> {
        Ok(Counters::new(
            &self.sums("COUNTERS")?,
            &self.sums("MORE_PASSED")?,
        ))
    }

    /// The dnstap messages that found the program's ring full.
    pub fn tap_lost(&self) -> Result<u64> {
        self.sums("TAP_LOST").map(|[lost]| lost)
    }

    /// The queries that the program has blocked, by the index that their list had then.
    pub fn blocked_by_list(&self) -> Result<[u64; MAX_LISTS]> {
        self.sums("BLOCKED")
    }
}
