//! A dnstap file. It holds one stream, which a restarted daemon continues.

use std::{
    fs::{self, File},
    io::{self, BufReader, Read, Seek, SeekFrom, Write},
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use tracing::warn;

use super::frames::{self, Control};

const FINGERPRINT_LEN: usize = 128;

#[derive(Debug)]
pub struct LogFile {
    file: File,
    path: PathBuf,
    /// Whether the last write failed.
    is_failing: bool,
    /// How the last frames that were appended begin.
    last_start: Vec<u8>,
}

impl LogFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut options = File::options();
        // What people looked up is private. Without O_NONBLOCK, opening a FIFO could wait for ever.
        options
            .read(true)
            .append(true)
            .create(true)
            .mode(0o640)
            .custom_flags(libc::O_NONBLOCK);
        let file = options.open(path)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        if metadata.len() > 0 {
            file.set_len(end_of_data(&file, metadata.len())?)?;
        }
        let mut log = Self {
            file,
            path: path.to_owned(),
            is_failing: false,
            last_start: Vec::new(),
        };
        if metadata.len() == 0 {
            log.write_whole(&Control::Start.frame())?;
        }
        Ok(log)
    }

    /// Writes all of `frames` or, as on a full disk, none.
    fn write_whole(&mut self, frames: &[u8]) -> io::Result<()> {
        let len = self.file.metadata()?.len();
        self.file
            .write_all(frames)
            .or_else(|error| self.file.set_len(len).and(Err(error)))
    }

    /// Whether the file has been renamed, removed or emptied, as logrotate does.
    pub fn is_rotated(&self) -> bool {
        let (Ok(open), Ok(named)) = (self.file.metadata(), fs::metadata(&self.path)) else {
            return true;
        };
        (open.dev(), open.ino()) != (named.dev(), named.ino())
            || !holds(&self.file, &Control::Start.frame(), 0)
    }

    /// Returns whether `frames` were written.
    pub fn append(&mut self, frames: &[u8]) -> bool {
        let result = self.write_whole(frames);
        if let Err(error) = &result
            && !self.is_failing
        {
            warn!(
                "cannot write dnstap to {}: {error}; trying again each second",
                self.path.display()
            );
        }
        self.is_failing = result.is_err();
        if result.is_ok() {
            self.last_start = frames[..frames.len().min(FINGERPRINT_LEN)].to_vec();
        }
        result.is_ok()
    }

    pub fn finish(mut self) -> io::Result<()> {
        if holds(&self.file, &Control::Start.frame(), 0) {
            self.write_whole(&Control::Stop.frame())
        } else if !self.last_start.is_empty() && holds(&self.file, &self.last_start, 0) {
            // It was emptied just before our last write, which without a start is no stream.
            self.file.set_len(0)
        } else {
            Ok(())
        }
    }
}

fn holds(file: &File, frame: &[u8], offset: u64) -> bool {
    let mut found = vec![0; frame.len()];
    file.read_exact_at(&mut found, offset).is_ok() && found == frame
}

/// Where the last whole message ends, in a file of `len` bytes.
fn end_of_data(file: &File, len: u64) -> io::Result<u64> {
    let (start, stop) = (Control::Start.frame(), Control::Stop.frame());
    if !holds(file, &start, 0) {
        return Err(io::Error::other(
            "it is not a dnstap file, and is left as it is; remove it, or choose another",
        ));
    }
    if holds(file, &stop, len - stop.len() as u64) {
        return Ok(len - stop.len() as u64);
    }
    // The writer was killed, perhaps in the middle of a frame.
    let mut reader = BufReader::with_capacity(1 << 20, file);
    let mut end = reader.seek(SeekFrom::Start(start.len() as u64))?;
    while end + 4 <= len {
        let payload = u64::from(frames::read_number(&mut reader)?);
        if payload == 0 {
            return Err(io::Error::other(
                "it holds several streams, and is left as it is; choose another",
            ));
        }
        if io::copy(&mut reader.by_ref().take(payload), &mut io::sink())? < payload {
            break;
        }
        end += 4 + payload;
    }
    Ok(end)
}
