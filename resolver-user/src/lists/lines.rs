//! Splits a list into lines, whatever its packing, its encoding and its line ends.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

use super::too_large;
use crate::config::ByteSize;

/// Room for a hosts line with thousands of names.
const LONGEST_LINE: usize = 128 << 10;

/// The text in UTF-8, without a byte-order mark.
fn decoded<'a>(source: impl Read + 'a) -> Result<impl Read + 'a> {
    let mut source = BufReader::new(source);
    let unpacked: Box<dyn Read> = match source.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(source)),
        _ => Box::new(source),
    };
    let mut unpacked = BufReader::new(unpacked);
    // A list starts with ASCII, which shows UTF-16 that has no mark.
    let mark: &[u8] = match unpacked.fill_buf().context("it is cut off or damaged")? {
        [1..=0x7f, 0, 1..=0x7f, 0, ..] => &[0xff, 0xfe],
        [0, 1..=0x7f, 0, 1..=0x7f, ..] => &[0xfe, 0xff],
        _ => &[],
    };
    Ok(DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(mark.chain(unpacked)))
}

/// Calls `visit` with each line and its number. A line that is too long is `None`.
pub(super) fn for_each(
    source: impl Read,
    limit: ByteSize,
    mut visit: impl FnMut(u64, Option<&[u8]>) -> Result<()>,
) -> Result<()> {
    let (mut text, mut buffer) = (decoded(source)?, vec![0; 2 * LONGEST_LINE]);
    let (mut held, mut total, mut number) = (0, 0, 0);
    let (mut is_too_long, mut follows_return) = (false, false);
    loop {
        let read = text
            .read(&mut buffer[held..])
            .context("it is cut off or damaged")?;
        total += read as u64;
        ensure!(total <= limit.bytes(), too_large(limit));
        let (filled, mut start) = (held + read, 0);
        ensure!(
            memchr::memchr(0, &buffer[held..filled]).is_none(),
            "it has NUL bytes, so it is not text"
        );
        let last = (read == 0 && (held > 0 || is_too_long)).then_some(filled);
        for end in memchr::memchr2_iter(b'\n', b'\r', &buffer[held..filled])
            .map(|end| held + end)
            .chain(last)
        {
            let (line, ending) = (&buffer[start..end], buffer[..filled].get(end));
            if !(follows_return && line.is_empty() && ending == Some(&b'\n')) {
                number += 1;
                // Files that were joined have a mark in the middle.
                let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
                visit(
                    number,
                    (!std::mem::take(&mut is_too_long) && line.len() <= LONGEST_LINE)
                        .then_some(line),
                )?;
            }
            (start, follows_return) = (end + 1, ending == Some(&b'\r'));
        }
        if read == 0 {
            return Ok(());
        }
        held = filled - start;
        if held > LONGEST_LINE {
            (held, is_too_long, follows_return) = (0, true, false);
        }
        buffer.copy_within(filled - held..filled, 0);
    }
}
