//! Notices when a file changes, such as a certificate, a list or `/etc/resolv.conf`.
//!
//! Polling follows renames, symbolic links and bind mounts alike, where inotify would need a watch
//! for each step of each path.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

use tokio::task::spawn_blocking;

use crate::config::{Config, read_text};

pub const INTERVAL: Duration = Duration::from_secs(1);

pub const RESOLV_CONF: &str = "/etc/resolv.conf";
/// Where Debian and Red Hat keep the system's CA certificates. An update replaces a file in the folder.
const SYSTEM_ROOTS: [&str; 2] = ["/etc/ssl/certs", "/etc/pki/tls/certs/ca-bundle.crt"];

/// The files that are read again when they change, without a reload.
pub fn followed_files(config: &Config) -> BTreeSet<PathBuf> {
    let has_root_zone = config
        .zones
        .iter()
        .any(|zone| zone.name.as_name().is_root());
    let uses_resolv_conf = config.upstream.servers.is_empty() && !has_root_zone
        || config
            .all_upstreams()
            .any(|upstream| upstream.needs_bootstrap() && upstream.bootstrap.is_empty());
    let uses_system_roots = config.all_upstreams().any(|upstream| {
        upstream.ca_file.is_none()
            && upstream
                .all_servers()
                .any(|server| server.scheme.is_encrypted())
    });
    let mut files = BTreeSet::from_iter(config.tls_files().cloned());
    files.extend(uses_resolv_conf.then(|| RESOLV_CONF.into()));
    if uses_system_roots {
        files.extend(SYSTEM_ROOTS.map(PathBuf::from));
        files.extend(std::env::var_os("SSL_CERT_FILE").map(PathBuf::from));
    }
    files
}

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
    /// As [`first_changed`](Self::first_changed), on a thread that serves no queries: a file system may hang.
    pub async fn poll(&mut self, paths: impl IntoIterator<Item = PathBuf>) -> Option<PathBuf> {
        let (mut next, paths) = (self.clone(), Vec::from_iter(paths));
        if paths.is_empty() {
            return self.first_changed([]);
        }
        let changed;
        (changed, *self) =
            (spawn_blocking(move || (next.first_changed(paths), next)).await).ok()?;
        changed
    }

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
