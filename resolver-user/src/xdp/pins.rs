//! The folder in the BPF file system through which the program outlives the daemon.
//!
//! | Entry | Is |
//! |---|---|
//! | `link-NAME` | The program's link to that interface |
//! | `counters` | Its counters, which each new program goes on with |
//! | `table/layout`, `table/index`, `table/pages` | The answer table, and how to read it |
//! | `sources` | Which servers its answers are from. An older daemon left none. |

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, ErrorKind},
    os::{
        fd::{AsFd, AsRawFd},
        unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown, lchown},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use aya::maps::{Array, Map, MapData};
use bytemuck::Zeroable;
use nix::{
    mount::{MsFlags, mount},
    sys::statfs::{BPF_FS_MAGIC, statfs},
};
use resolver_common::{
    counters::PinnedCounters,
    settings::{Geometry, LAYOUT_VERSION},
};

use super::Program;
use crate::{
    config::InterfaceName,
    host::BpfLink,
    memory::Memory,
    policy::{AnswerSources, OldTable},
};

pub const BPF_FS: &str = "/sys/fs/bpf";
const LINK: &str = "link-";
const COUNTERS: &str = "counters";
const SOURCES: &str = "sources";
const NEXT_SOURCES: &str = "next-sources";
const TABLE: &str = "table";
const NEXT_TABLE: &str = "next-table";
const TABLE_FILES: [&str; 3] = ["layout", "index", "pages"];
/// The entries other than the links and the tables.
const FILES: [&str; 3] = [COUNTERS, SOURCES, NEXT_SOURCES];
/// An element of the array that holds the sources' bytes.
type Chunk = [u8; 1024];

/// The version, then a [`Geometry`].
type Layout = [u64; 1 + size_of::<Geometry>() / 8];

/// The pin folder, locked against other daemons until this is dropped.
#[derive(Debug)]
pub struct Pins {
    folder: File,
    pub path: PathBuf,
}

#[derive(Debug, thiserror::Error)]
#[error("another xdpdns is using {}; stop it, or choose another xdp.pin-dir", .0.display())]
struct InUse(PathBuf);

pub fn is_bpf_fs(path: &Path) -> bool {
    let nearest = path.ancestors().find_map(|folder| statfs(folder).ok());
    nearest.is_some_and(|system| system.filesystem_type() == BPF_FS_MAGIC)
}

fn within(folder: &File, name: &str) -> PathBuf {
    format!("/proc/self/fd/{}/{name}", folder.as_raw_fd()).into()
}

fn unless_absent(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| {
        if error.kind() == ErrorKind::NotFound {
            Ok(())
        } else {
            Err(error)
        }
    })
}

impl Pins {
    /// Mounts the usual BPF file system if it is needed and missing.
    pub fn create(path: &Path) -> Result<Self> {
        if path.starts_with(BPF_FS) && !is_bpf_fs(path) {
            // Without the privilege, the message below says what to do.
            let _ = mount(
                Some("bpf"),
                BPF_FS,
                Some("bpf"),
                MsFlags::empty(),
                Some("mode=0755"),
            );
        }
        let shown = path.display();
        ensure!(
            is_bpf_fs(path),
            "xdp.pin-dir {shown} is not in a BPF file system; mount one with `mount -t bpf bpf {BPF_FS}`"
        );
        let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
        created.with_context(|| {
            format!("cannot create xdp.pin-dir {shown}; as root, make it for this user")
        })?;
        Self::open(path)?.with_context(|| format!("xdp.pin-dir {shown} was removed meanwhile"))
    }

    /// `None` if there is no such folder.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let folder = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => {
                opened.with_context(|| format!("cannot open xdp.pin-dir {}", path.display()))?
            }
        };
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) => bail!(InUse(path.to_owned())),
            locked => locked?,
        }
        Ok(is_bpf_fs(path).then(|| Self {
            folder,
            path: path.to_owned(),
        }))
    }

    /// Changes the owner of the folder, and of the pins that an earlier daemon left there as root. The
    /// user may have had write access to the folder before, so symbolic links are not followed.
    pub fn give_to(&self, user: u32, group: u32) -> io::Result<()> {
        let give = |file: PathBuf| unless_absent(lchown(file, Some(user), Some(group)));
        for name in [TABLE, NEXT_TABLE] {
            let table = File::options()
                .read(true)
                .custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW)
                .open(self.entry(name));
            unless_absent(table.and_then(|table| {
                TABLE_FILES
                    .iter()
                    .try_for_each(|file| give(within(&table, file)))?;
                fchown(&table, Some(user), Some(group))
            }))?;
        }
        self.interfaces()
            .iter()
            .try_for_each(|interface| give(self.link_entry(interface)))?;
        FILES.iter().try_for_each(|name| give(self.entry(name)))?;
        fchown(&self.folder, Some(user), Some(group))
    }

    /// The entry's path through `/proc/self/fd`, which still works after dropping to an unprivileged user.
    fn entry(&self, name: &str) -> PathBuf {
        within(&self.folder, name)
    }

    /// bpffs allows no dot in a name, so dots become colons, which an interface name never contains.
    fn link_entry(&self, interface: &str) -> PathBuf {
        self.entry(&format!("{LINK}{}", interface.replace('.', ":")))
    }

    /// The names of the interfaces that have a pinned link.
    pub fn interfaces(&self) -> Vec<String> {
        let files = fs::read_dir(self.entry("")).into_iter().flatten().flatten();
        files
            .filter_map(|file| {
                Some(
                    file.file_name()
                        .to_str()?
                        .strip_prefix(LINK)?
                        .replace(':', "."),
                )
            })
            .collect()
    }

    /// The IDs of the programs that the pinned links run.
    pub fn programs(&self) -> Vec<u32> {
        let program = |interface: &String| {
            Some(
                BpfLink::open(&self.link_entry(interface))
                    .ok()?
                    .target()?
                    .program,
            )
        };
        self.interfaces().iter().filter_map(program).collect()
    }

    pub fn link(&self, interface: &InterfaceName) -> Option<BpfLink> {
        BpfLink::open(&self.link_entry(interface.as_str())).ok()
    }

    pub fn pin_link(&self, interface: &InterfaceName, link: &BpfLink) -> Result<()> {
        link.pin(&self.link_entry(interface.as_str()))
            .with_context(|| format!("cannot pin the link in {}", self.path.display()))
    }

    pub fn detach(&self, interface: &str) -> Result<()> {
        let entry = self.link_entry(interface);
        let detached = BpfLink::open(&entry)
            .and_then(|link| link.detach())
            .and_then(|()| fs::remove_file(&entry));
        unless_absent(detached)
            .with_context(|| format!("cannot detach from {interface}; run as root"))
    }

    /// The path at which the counters are pinned. Removes a pinned map whose value size does not match.
    pub fn counters(&self) -> PathBuf {
        let entry = self.entry(COUNTERS);
        let info = MapData::from_pin(&entry).and_then(|map| map.info());
        if !info.is_ok_and(|info| info.value_size() as usize == size_of::<PinnedCounters>()) {
            drop(fs::remove_file(&entry));
        }
        entry
    }

    /// The table of the last daemon, if there is one.
    pub fn old_table(&self) -> Result<Option<OldTable>> {
        let [layout, index, pages] = TABLE_FILES.map(|name| self.entry(TABLE).join(name));
        if !layout.exists() {
            return Ok(None);
        }
        let layout = Array::<_, Layout>::try_from(Map::Array(MapData::from_pin(layout)?))
            .and_then(|layout| layout.get(&0, 0));
        let [version, geometry @ ..] = layout.context("its layout is unknown")?;
        ensure!(
            (1..=LAYOUT_VERSION).contains(&version),
            "its layout has version {version}, and this xdpdns reads up to {LAYOUT_VERSION}"
        );
        let Geometry {
            seed,
            buckets,
            pages: page_count,
        } = bytemuck::cast(geometry);
        Ok(Some(OldTable {
            version,
            seed,
            buckets: open_array(&index, buckets)?,
            pages: open_array(&pages, page_count)?,
        }))
    }

    /// The table's three maps appear together or not at all.
    pub fn pin_table(&self, program: &Program) -> Result<()> {
        // Loading pinned the counters, but `detach` may have removed them since.
        if !self.entry(COUNTERS).exists() {
            program.map("COUNTERS")?.pin(self.entry(COUNTERS))?;
        }
        self.remove_table(NEXT_TABLE)?;
        let next = self.entry(NEXT_TABLE);
        fs::create_dir(&next)?;
        let [layout_file, index, pages] = TABLE_FILES.map(|name| next.join(name));
        let mut words = [LAYOUT_VERSION; size_of::<Layout>() / 8];
        bytemuck::cast_slice_mut(&mut words[1..])
            .copy_from_slice(bytemuck::bytes_of(&program.geometry));
        let mut layout = Array::<_, Layout>::create(1, 0)?;
        layout.set(0, words, 0)?;
        layout.pin(layout_file)?;
        program.map("INDEX")?.pin(index)?;
        program.map("PAGES")?.pin(pages)?;
        self.remove_table(TABLE)?;
        Ok(fs::rename(next, self.entry(TABLE))?)
    }

    pub fn old_sources(&self) -> Option<AnswerSources> {
        let map = Map::Array(MapData::from_pin(self.entry(SOURCES)).ok()?);
        let chunks: Result<Vec<_>, _> = Array::<_, Chunk>::try_from(map).ok()?.iter().collect();
        AnswerSources::from_bytes(chunks.ok()?.as_flattened())
    }

    pub fn pin_sources(&self, sources: &AnswerSources) -> Result<()> {
        let mut bytes = Vec::from_iter(sources.to_bytes().flatten());
        bytes.resize(bytes.len().next_multiple_of(size_of::<Chunk>()), 0);
        let (chunks, _) = bytes.as_chunks();
        let mut array = Array::<_, Chunk>::create(chunks.len().try_into()?, 0)?;
        (0..)
            .zip(chunks)
            .try_for_each(|(index, chunk)| array.set(index, chunk, 0))?;
        unless_absent(fs::remove_file(self.entry(NEXT_SOURCES)))?;
        array.pin(self.entry(NEXT_SOURCES))?;
        Ok(fs::rename(self.entry(NEXT_SOURCES), self.entry(SOURCES))?)
    }

    fn remove_table(&self, name: &str) -> io::Result<()> {
        let folder = self.entry(name);
        TABLE_FILES
            .iter()
            .try_for_each(|file| unless_absent(fs::remove_file(folder.join(file))))?;
        unless_absent(fs::remove_dir(folder))
    }

    /// Removes all of our pins, and nothing else. A link that a daemon holds open stays attached.
    pub fn unpin(&self) -> Result<()> {
        let files = self
            .interfaces()
            .into_iter()
            .map(|interface| self.link_entry(&interface));
        (files
            .chain(FILES.map(|name| self.entry(name)))
            .try_for_each(|file| unless_absent(fs::remove_file(file))))
        .and_then(|()| {
            [TABLE, NEXT_TABLE]
                .into_iter()
                .try_for_each(|table| self.remove_table(table))
        })
        .with_context(|| format!("cannot empty {}", self.path.display()))?;
        // It may be a mount point, hold somebody else's pins, or lie where only root can write.
        drop(fs::remove_dir(&self.path));
        Ok(())
    }

    /// Whether [`unpin`](Self::unpin) was able to remove the folder too.
    pub fn is_removed(&self) -> bool {
        self.folder
            .metadata()
            .is_ok_and(|folder| folder.nlink() == 0)
    }

    /// Returns the interfaces that had a link.
    pub fn detach_all(&self) -> Result<Vec<String>> {
        let interfaces = self.interfaces();
        interfaces
            .iter()
            .try_for_each(|interface| self.detach(interface))?;
        self.unpin().map(|()| interfaces)
    }
}

fn open_array<T: Zeroable + Sync>(pin: &Path, len: u32) -> Result<Memory<T>> {
    let map = MapData::from_pin(pin)?;
    let info = map.info()?;
    ensure!(
        info.max_entries() == len && info.value_size() as usize == size_of::<T>(),
        "its maps do not have the size that its layout says"
    );
    Ok(Memory::map(map.fd().as_fd(), len as usize)?)
}
