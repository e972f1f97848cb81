//! The last good copy of each list.
//!
//! It is one file in `filter.state-dir`: a line of JSON, then the list as it came. The file's
//! modification time is when the source last confirmed it.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Seek, Write},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tempfile::{NamedTempFile, TempPath};
use tracing::warn;

use super::{
    disk::{self, DroppedAside, OpenFile},
    too_large,
};
use crate::config::{ByteSize, ListConfig};

const VERSION: u32 = 1;
const LONGEST_HEADER: u64 = 64 << 10;
/// A draft gathers this much for one write, which takes a thread.
const WRITE_SIZE: usize = 256 << 10;
/// A sync shows no progress, and a memory card needs most of this for the largest list.
const SYNC_PATIENCE: Duration = Duration::from_mins(1);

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

/// Most lists still parse when they are cut off, and the source would go on confirming what is left.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Checksum {
    length: u64,
    crc32: u32,
}

impl Checksum {
    const LONGEST: Self = Self {
        length: u64::MAX,
        crc32: u32::MAX,
    };

    async fn of(body: &OpenFile) -> Result<Self> {
        body.read(|body| {
            let mut body = flate2::CrcReader::new(body);
            let length = io::copy(&mut body, &mut io::sink())?;
            let crc32 = body.crc().sum();
            Ok(Self { length, crc32 })
        })
        .await
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Header {
    version: u32,
    source: String,
    #[serde(flatten)]
    validators: Validators,
    /// Earlier releases neither write nor read it.
    checksum: Option<Checksum>,
}

#[derive(Debug, Clone)]
pub struct ListCopy {
    pub body: OpenFile,
    pub validators: Validators,
}

impl ListCopy {
    pub async fn confirmed_at(&self) -> Option<SystemTime> {
        let modified = |file: &File| file.metadata()?.modified();
        self.body.with(modified).await.ok()
    }

    pub async fn confirm(&self) -> Result<()> {
        let touch = |file: &File| file.set_modified(SystemTime::now());
        self.body.with(touch).await
    }
}

#[derive(Debug, Clone)]
pub struct Store {
    pub folder: PathBuf,
    pub limit: ByteSize,
}

/// `None` if there is no such file.
fn read_header(path: &Path) -> Result<Option<(Header, OpenFile)>> {
    let file = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        opened => opened?,
    };
    let mut line = Vec::new();
    BufReader::new((&file).take(LONGEST_HEADER)).read_until(b'\n', &mut line)?;
    let header: Header = serde_json::from_slice(&line).context("it is not a copy of a list")?;
    ensure!(
        header.version <= VERSION,
        "it has version {}, and this xdpdns reads up to {VERSION}",
        header.version
    );
    Ok(Some((header, OpenFile::new(path, file, line.len() as u64))))
}

/// A new file in `folder`, in place of any that a killed daemon has left behind.
fn replace_drafts(folder: &Path, prefix: &str) -> Result<NamedTempFile> {
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    files
        .filter(|file| file.file_name().to_string_lossy().starts_with(prefix))
        .for_each(|file| drop(fs::remove_file(file.path())));
    fs::create_dir_all(folder)?;
    Ok(tempfile::Builder::new()
        .prefix(prefix)
        .tempfile_in(folder)?)
}

impl Store {
    pub fn path(&self, list: &ListConfig) -> PathBuf {
        self.folder.join(format!("{}.list", list.name))
    }

    /// `None` if there is no copy from this list's source.
    pub async fn open(&self, list: &ListConfig) -> Result<Option<ListCopy>> {
        let path = self.path(list);
        let open = async {
            let found = disk::run(&path, read_header).await?;
            let Some((header, body)) =
                found.filter(|(header, _)| header.source == list.source.identity())
            else {
                return Ok(None);
            };
            if let Some(saved) = header.checksum {
                ensure!(saved.length <= self.limit.bytes(), too_large(self.limit));
                let is_whole = Checksum::of(&body).await? == saved;
                ensure!(is_whole, "it is cut off or damaged");
            }
            let validators = header.validators;
            Ok(Some(ListCopy { body, validators }))
        };
        (open.await).with_context(|| format!("cannot use {}", path.display()))
    }

    /// If the folder cannot be written, the draft is in the temporary folder and lasts until the exit.
    pub async fn draft(&self, list: &ListConfig, validators: Validators) -> Result<Draft> {
        let prefix = format!(".{}.list-", list.name);
        let kept = disk::run(&self.folder, move |folder| replace_drafts(folder, &prefix));
        let (file, folder, target) = match kept.await {
            Ok(file) => (file, self.folder.clone(), Some(self.path(list))),
            Err(error) => {
                warn!(
                    "list {}: no copy is kept for a restart, since filter.state-dir cannot be written: {error}",
                    list.name
                );
                let folder = std::env::temp_dir();
                let file = disk::run(&folder, |folder| Ok(NamedTempFile::new_in(folder)?)).await;
                let file =
                    file.context("cannot write in filter.state-dir or the temporary folder")?;
                (file, folder, None)
            }
        };
        let header = Header {
            version: VERSION,
            source: list.source.identity(),
            validators,
            checksum: Some(Checksum::LONGEST),
        };
        // Room for the header, which is written last.
        let blank = [vec![b' '; serde_json::to_vec(&header)?.len()], vec![b'\n']].concat();
        let (file, name) = file.into_parts();
        Ok(Draft {
            body: OpenFile::new(&folder, file, blank.len() as u64),
            name: DroppedAside::new(name),
            target,
            header,
            unwritten: blank,
            length: 0,
            limit: self.limit,
        })
    }
}

/// A copy that is being written. Dropping it leaves the last one as it was.
#[derive(Debug)]
pub struct Draft {
    body: OpenFile,
    name: DroppedAside<TempPath>,
    target: Option<PathBuf>,
    header: Header,
    unwritten: Vec<u8>,
    length: u64,
    limit: ByteSize,
}

impl Draft {
    fn grow(&mut self, bytes: u64) -> Result<()> {
        self.length += bytes;
        ensure!(self.length <= self.limit.bytes(), too_large(self.limit));
        Ok(())
    }

    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.grow(bytes.len() as u64)?;
        self.unwritten.extend(bytes);
        if self.unwritten.len() >= WRITE_SIZE {
            self.flush().await?;
        }
        Ok(())
    }

    async fn flush(&mut self) -> Result<()> {
        let bytes = std::mem::take(&mut self.unwritten);
        let written = self.body.with(move |mut file| file.write_all(&bytes));
        written.await.context("cannot write its copy")
    }

    /// Adds what `convert` makes of `source`.
    pub(super) async fn write_from(
        &mut self,
        source: &OpenFile,
        convert: impl FnOnce(&mut dyn Read, &mut dyn Write) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        self.flush().await?;
        let body = self.body.clone();
        let added = source.read(move |source| {
            let mut file = BufWriter::new(body.blocking());
            let before = file.stream_position()?;
            convert(source, &mut file)?;
            Ok(file.stream_position()? - before)
        });
        let added = added.await?;
        self.grow(added)
    }

    pub async fn write_file(&mut self, source: &OpenFile) -> Result<()> {
        let limit = self.limit.bytes();
        self.write_from(source, move |source, copy| {
            Ok(io::copy(&mut source.take(limit), copy).map(drop)?)
        })
        .await
    }

    /// What has been written.
    pub async fn body(&mut self) -> Result<OpenFile> {
        self.flush().await?;
        Ok(self.body.clone())
    }

    /// Makes it the last good copy.
    pub async fn commit(mut self) -> Result<ListCopy> {
        let body = self.body().await?;
        if let Some(target) = self.target {
            self.header.checksum = Some(Checksum::of(&body).await?);
            let (header, path) = (serde_json::to_vec(&self.header)?, target.clone());
            let (file, name) = (self.body, self.name);
            disk::run_within(SYNC_PATIENCE, &path, move |_| {
                file.blocking().write_all_at(&header, 0)?;
                file.blocking().sync_all()?;
                Ok(name.into_inner().persist(target)?)
            })
            .await?;
        }
        let validators = self.header.validators;
        Ok(ListCopy { body, validators })
    }
}
