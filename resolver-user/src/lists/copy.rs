//! The last good copy of each list.
//!
//! It is one file in `filter.state-dir`: a line of JSON, then the list as it came. The file's
//! modification time is when the source last confirmed it.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Seek, SeekFrom, Write},
    path::PathBuf,
    time::SystemTime,
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use tracing::warn;

use super::too_large;
use crate::config::{ByteSize, ListConfig};

const VERSION: u32 = 1;
const LONGEST_HEADER: u64 = 64 << 10;

/// What lets a source say that nothing has changed.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Validators {
    pub etag: Option<String>,
    pub last_modified: Option<String>,
    pub soa: Option<Soa>,
}

/// The timers are in seconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Soa {
    pub serial: u32,
    pub refresh: u32,
    pub retry: u32,
}

#[derive(Debug, Serialize, Deserialize)]
struct Header {
    version: u32,
    source: String,
    #[serde(flatten)]
    validators: Validators,
}

/// Only one task at a time may read it.
#[derive(Debug)]
pub struct ListCopy {
    file: File,
    body_start: u64,
    pub validators: Validators,
}

impl ListCopy {
    pub fn body(&self) -> io::Result<&File> {
        (&self.file).seek(SeekFrom::Start(self.body_start))?;
        Ok(&self.file)
    }

    pub fn confirmed_at(&self) -> Option<SystemTime> {
        self.file.metadata().and_then(|file| file.modified()).ok()
    }

    pub fn confirm(&self) -> io::Result<()> {
        self.file.set_modified(SystemTime::now())
    }
}

#[derive(Debug, Clone)]
pub struct Store {
    pub folder: PathBuf,
    pub limit: ByteSize,
}

impl Store {
    fn path(&self, list: &ListConfig) -> PathBuf {
        self.folder.join(format!("{}.list", list.name))
    }

    /// `None` if there is no copy from this list's source.
    pub fn open(&self, list: &ListConfig) -> Result<Option<ListCopy>> {
        let path = self.path(list);
        let read = |file: File| {
            let mut line = Vec::new();
            BufReader::new((&file).take(LONGEST_HEADER)).read_until(b'\n', &mut line)?;
            let Header {
                version,
                source,
                validators,
            } = serde_json::from_slice(&line).context("it is not a copy of a list")?;
            ensure!(
                version <= VERSION,
                "it has version {version}, and this xdpdns reads up to {VERSION}"
            );
            Ok((source == list.source.to_string()).then_some(ListCopy {
                file,
                body_start: line.len() as u64,
                validators,
            }))
        };
        match File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => opened
                .map_err(Into::into)
                .and_then(read)
                .with_context(|| format!("cannot use {}", path.display())),
        }
    }

    /// If the folder cannot be written, the draft is in the temporary folder and lasts until the exit.
    pub fn draft(&self, list: &ListConfig, validators: Validators) -> Result<Draft> {
        let prefix = format!(".{}.list-", list.name);
        // A daemon that was killed leaves its draft behind.
        let files = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        files
            .filter(|file| file.file_name().to_string_lossy().starts_with(&prefix))
            .for_each(|file| drop(fs::remove_file(file.path())));
        let kept = fs::create_dir_all(&self.folder).and_then(|()| {
            tempfile::Builder::new()
                .prefix(&prefix)
                .tempfile_in(&self.folder)
        });
        let (file, target) = match kept {
            Ok(file) => (file, Some(self.path(list))),
            Err(error) => {
                warn!(
                    "list {}: no copy is kept for a restart, since filter.state-dir cannot be written: {error}",
                    list.name
                );
                (
                    NamedTempFile::new()
                        .context("cannot write in filter.state-dir or the temporary folder")?,
                    None,
                )
            }
        };
        let header = Header {
            version: VERSION,
            source: list.source.to_string(),
            validators,
        };
        let (line, mut file) = (serde_json::to_string(&header)? + "\n", BufWriter::new(file));
        file.write_all(line.as_bytes())?;
        Ok(Draft {
            file,
            target,
            body_start: line.len() as u64,
            written: 0,
            limit: self.limit,
            validators: header.validators,
        })
    }
}

/// A copy that is being written. Dropping it leaves the last one as it was.
#[derive(Debug)]
pub struct Draft {
    file: BufWriter<NamedTempFile>,
    target: Option<PathBuf>,
    body_start: u64,
    written: u64,
    limit: ByteSize,
    validators: Validators,
}

impl Draft {
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.written += bytes.len() as u64;
        ensure!(self.written <= self.limit.bytes(), too_large(self.limit));
        self.file.write_all(bytes).context("cannot write its copy")
    }

    /// Adds all of `source`, from its start.
    pub fn write_file(&mut self, mut source: &File) -> io::Result<()> {
        source.rewind()?;
        self.file.flush()?;
        io::copy(
            &mut source.take(self.limit.bytes()),
            self.file.get_mut().as_file_mut(),
        )
        .map(drop)
    }

    /// What has been written. Nothing may be added after this.
    pub fn body(&mut self) -> Result<&File> {
        self.file
            .seek(SeekFrom::Start(self.body_start))
            .context("cannot write its copy")?;
        Ok(self.file.get_ref().as_file())
    }

    /// Makes it the last good copy.
    pub fn commit(self) -> io::Result<ListCopy> {
        let file = self.file.into_inner()?;
        let file = match self.target {
            Some(target) => file
                .as_file()
                .sync_all()
                .and_then(|()| Ok(file.persist(target)?))?,
            None => file.into_file(),
        };
        Ok(ListCopy {
            file,
            body_start: self.body_start,
            validators: self.validators,
        })
    }
}
