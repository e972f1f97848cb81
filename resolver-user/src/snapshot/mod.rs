//! The cache snapshot: what the daemon knows, in a file that a later one can start from.

mod format;
#[cfg(test)]
mod tests;

use std::{
    fs::{self, File},
    io::{self, BufReader, BufWriter, ErrorKind, Seek, Write},
    path::Path,
};

use anyhow::{Result, ensure};

pub use self::format::{Clocks, Item};
use self::format::{Reader, Writer};
use crate::{
    atomic_file, clock,
    policy::{AnswerSources, Resolver},
};

const WRITE_BUFFER: usize = 256 << 10;

impl Clocks {
    pub fn now() -> Self {
        let id = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let boot = u128::from_str_radix(&id.trim().replace('-', ""), 16).unwrap_or_default();
        Self {
            boot,
            moment: clock::now(),
            utc: clock::utc(),
        }
    }
}

/// Writes the snapshot one slice of the cache at a time, so that queries are not blocked.
pub fn save<R: Send>(path: &Path, clocks: Clocks, resolver: &Resolver<R>) -> Result<()> {
    atomic_file::replace(path, |file| {
        let mut file = BufWriter::with_capacity(WRITE_BUFFER, file);
        write(&mut file, clocks, resolver)?;
        file.flush()
    })
}

/// `out` is written to only while no shard is locked.
pub fn write<R: Send>(
    out: &mut impl Write,
    clocks: Clocks,
    resolver: &Resolver<R>,
) -> io::Result<()> {
    let mut writer = Writer::new(clocks);
    writer.sources(&resolver.sources.lock());
    let (mut answers, mut patterns) = (Some(Default::default()), Some(Default::default()));
    while answers.is_some() || patterns.is_some() {
        answers = answers.and_then(|cursor| {
            resolver.export_answers(clocks.moment, cursor, |kept| writer.answer(&kept))
        });
        patterns = patterns
            .and_then(|cursor| resolver.export_patterns(cursor, |kept| writer.pattern(&kept)));
        writer.flush(out)?;
    }
    writer.finish(out)
}

/// Returns how many answers were restored. Nothing is restored from a damaged file.
pub fn load<R: Send>(path: &Path, now: Clocks, resolver: &Resolver<R>) -> Result<u64> {
    match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(0),
        // As a flush leaves it on a full disk.
        Ok(found) if found.is_file() && found.len() == 0 => return Ok(0),
        found => ensure!(found?.is_file(), "it is not a regular file"),
    }
    read(BufReader::new(File::open(path)?), now, resolver)
}

fn read<R: Send>(
    mut file: impl io::Read + Seek,
    now: Clocks,
    resolver: &Resolver<R>,
) -> Result<u64> {
    let mut zones = Vec::new();
    Reader::read(&mut file, now, |item| {
        if let Item::Zone(zone) = item {
            zones.extend_from_slice(zone);
        }
    })?;
    let outdated = resolver.outdated_since(AnswerSources::from_bytes(&zones).as_ref());
    file.rewind()?;
    let mut answers = 0;
    Reader::read(&mut file, now, |item| match item {
        Item::Answer(kept) => {
            answers += u64::from(resolver.restore_answer(now.moment, kept, outdated.as_ref()))
        }
        Item::Zone(_) => {}
        Item::Pattern(kept) => resolver.restore_pattern(now.moment, now.utc, &kept),
    })?;
    Ok(answers)
}

/// Reads `bytes` as a snapshot, ignoring its checksum so that fuzzing reaches the parser.
pub fn read_unchecked<R: Send>(bytes: &[u8], now: Clocks, resolver: &Resolver<R>) -> Result<u64> {
    let body = &bytes[..bytes.len().saturating_sub(4)];
    read(
        io::Cursor::new([body, &crc32fast::hash(body).to_be_bytes()].concat()),
        now,
        resolver,
    )
}
