//! Replaces a file so that a reader, a crash or a full disk sees either all of the old or all of
//! the new.

use std::{
    fs::{self, File},
    io::{self, BufWriter},
    os::unix::fs::{MetadataExt, fchown},
    path::Path,
};

use anyhow::{Context, Result};

/// An existing file keeps its owner, its mode and the symbolic links to it. A new one is for its
/// owner alone.
pub fn replace(
    path: &Path,
    write: impl FnOnce(&mut BufWriter<&File>) -> io::Result<()>,
) -> Result<()> {
    let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let folder = target
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    let prefix = format!(
        ".{}.xdpdns-",
        target.file_name().unwrap_or_default().display()
    );
    // A process that is killed while it writes leaves its file, and those would fill the disk.
    for file in fs::read_dir(folder).into_iter().flatten().flatten() {
        if file.file_name().to_string_lossy().starts_with(&prefix) {
            drop(fs::remove_file(file.path()));
        }
    }
    let replace = || {
        let new = tempfile::Builder::new()
            .prefix(&prefix)
            .tempfile_in(folder)?;
        if let Ok(old) = fs::metadata(&target) {
            // Only root can give a file away, and for anyone else it is theirs already or may become so.
            drop(fchown(new.as_file(), Some(old.uid()), Some(old.gid())));
            new.as_file().set_permissions(old.permissions())?;
        }
        let mut writer = BufWriter::new(new.as_file());
        write(&mut writer)?;
        writer.into_inner()?.sync_all()?;
        new.persist(&target)?;
        File::open(folder)?.sync_all()
    };
    replace().with_context(|| format!("cannot write {}", path.display()))
}
