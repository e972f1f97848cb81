//! Notices when a file changes, such as a certificate, a list or `/etc/resolv.conf`.
//!
//! Polling follows renames, symbolic links and bind mounts alike, where inotify would need a watch
//! for each step of each path.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

use crate::config::read_text;

pub const INTERVAL: Duration = Duration::from_secs(1);

/// A value that changes whenever the file's content may have changed.
#[derive(Debug, Clone, PartialEq, Eq)]
enum Version {
    Stamp {
        inode: u64,
        size: u64,
        changed: (i64, i64),
    },
    /// For a file in a folder that only root may enter. `None` if the file cannot be read at all.
    Checksum(Option<u32>),
}

impl Version {
    fn of(path: &Path) -> Self {
        match fs::metadata(path) {
            Ok(file) => Self::Stamp {
                inode: file.ino(),
                size: file.size(),
                changed: (file.ctime(), file.ctime_nsec()),
            },
            Err(_) => Self::Checksum(
                read_text(path)
                    .ok()
                    .map(|text| crc32fast::hash(text.as_bytes())),
            ),
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Files(BTreeMap<PathBuf, Version>);

impl Files {
    /// The first of `paths` that has changed since the last call. Paths new to this call are only recorded.
    pub fn first_changed(&mut self, paths: impl IntoIterator<Item = PathBuf>) -> Option<PathBuf> {
        let versions = paths.into_iter().map(|path| (Version::of(&path), path));
        let old = std::mem::replace(
            &mut self.0,
            versions.map(|(version, path)| (path, version)).collect(),
        );
        let changed = self
            .0
            .iter()
            .find(|&(path, new)| old.get(path).is_some_and(|old| old != new));
        changed.map(|(path, _)| path.clone())
    }
}
