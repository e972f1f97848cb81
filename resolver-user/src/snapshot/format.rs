//! The bytes of a snapshot. Numbers are big-endian.
//!
//! ```text
//! file    "xdpdns snapshot\n"  version:u32  boot-id:u128  boot-time:u64  utc:u64  item*  0:u8  crc32:u32
//! item    tag:u8  length:u32  (key answer | key pattern | zone | error)
//! key     type:u16  class:u16  DO:u8  CD:u8  name-length:u8  name
//! answer  (tag 1)  expires:i64  ttl:u32  demand:f32  flags:u16  counts:3*u16  sections
//! pattern (tag 2)  window:u64  ttl:u32  windows:u16  latest:u64  steps:u16*
//! zone    (tag 3)  the servers of one zone, as `AnswerSources` writes them
//! error   (tag 4)  code:u16, the Extended DNS Error of the answer that follows
//! ```
//!
//! Times are nanoseconds, and `expires` counts from the moment of saving. An item with an unknown
//! tag is skipped, so one can be added without a new version.

use std::{
    io::{self, Read, Write},
    iter::once,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use resolver_common::{
    dns::{ExtendedError, Flags},
    key::KeyFields,
    time::Moment,
};

use crate::{
    policy::{AnswerSources, Expiry, StoredAnswer, StoredPattern},
    wire::{Answer, Summary},
};

const MAGIC: &[u8; 16] = b"xdpdns snapshot\n";
const VERSION: u32 = 1;
const END: u8 = 0;
const ANSWER: u8 = 1;
const PATTERN: u8 = 2;
const ZONE: u8 = 3;
const ERROR: u8 = 4;
/// Twice the largest DNS message.
const MAX_ITEM: u32 = 1 << 17;

/// The clocks, read at the same instant.
#[derive(Debug, Clone, Copy)]
pub struct Clocks {
    /// Tells one boot from another. Zero if it is not known.
    pub boot: u128,
    pub moment: Moment,
    pub utc: Duration,
}

impl Clocks {
    /// The time since `earlier`. Takes the larger of the two clocks' differences, since within one boot
    /// the wall clock may have been set back.
    fn since(self, earlier: Self) -> Result<Duration> {
        let by_boot = (self.boot == earlier.boot && self.boot != 0)
            .then(|| self.moment.since(earlier.moment));
        let by_wall = self.utc.checked_sub(earlier.utc);
        by_boot
            .max(by_wall)
            .context("it is from the future by this host's clock, so its age is unknown")
    }
}

pub enum Item<'a> {
    Answer(StoredAnswer<'a>),
    Pattern(StoredPattern<'a>),
    Zone(&'a [u8]),
}

pub struct Writer {
    saved: Moment,
    pending: Vec<u8>,
    checksum: crc32fast::Hasher,
}

impl Writer {
    pub fn new(clocks: Clocks) -> Self {
        let times = [clocks.moment.nanos(), clocks.utc.as_nanos() as u64].map(u64::to_be_bytes);
        let pending = [
            MAGIC,
            &VERSION.to_be_bytes()[..],
            &clocks.boot.to_be_bytes(),
            times.as_flattened(),
        ]
        .concat();
        Self {
            saved: clocks.moment,
            pending,
            checksum: crc32fast::Hasher::new(),
        }
    }

    fn item(&mut self, tag: u8, kind: KeyFields, name: &[u8], fields: &[&[u8]]) {
        let key = [
            &kind.tail()[..],
            &[
                kind.dnssec_ok().into(),
                kind.checking_disabled().into(),
                name.len() as u8,
            ],
            name,
        ];
        self.tagged(tag, key.iter().chain(fields).copied());
    }

    fn tagged<'a>(&mut self, tag: u8, parts: impl Iterator<Item = &'a [u8]> + Clone) {
        self.pending.push(tag);
        self.pending
            .extend((parts.clone().map(|part| part.len() as u32).sum::<u32>()).to_be_bytes());
        parts.for_each(|part| self.pending.extend_from_slice(part));
    }

    pub fn sources(&mut self, sources: &AnswerSources) {
        sources
            .to_bytes()
            .for_each(|zone| self.tagged(ZONE, once(&zone[..])));
    }

    pub fn answer(&mut self, kept: &StoredAnswer<'_>) {
        let Summary {
            flags,
            counts,
            error,
        } = kept.answer.summary;
        if error != ExtendedError::NONE {
            self.tagged(ERROR, once(&error.0.to_be_bytes()[..]));
        }
        let expires = kept.expires.0.saturating_sub(Expiry::from(self.saved).0);
        let counts = counts.map(u16::to_be_bytes);
        self.item(
            ANSWER,
            kept.kind,
            &kept.name,
            &[
                &expires.to_be_bytes(),
                &kept.ttl.to_be_bytes(),
                &kept.demand.to_be_bytes(),
                &flags.0.to_be_bytes(),
                counts.as_flattened(),
                &kept.answer.sections,
            ],
        );
    }

    pub fn pattern(&mut self, kept: &StoredPattern<'_>) {
        let steps: Vec<u8> = kept
            .steps
            .iter()
            .flat_map(|step| step.to_be_bytes())
            .collect();
        let window = kept.window.as_nanos() as u64;
        self.item(
            PATTERN,
            kept.kind,
            kept.name,
            &[
                &window.to_be_bytes(),
                &kept.ttl.to_be_bytes(),
                &kept.windows.to_be_bytes(),
                &kept.latest.to_be_bytes(),
                &steps,
            ],
        );
    }

    pub fn flush(&mut self, out: &mut impl Write) -> io::Result<()> {
        self.checksum.update(&self.pending);
        out.write_all(self.pending.drain(..).as_slice())
    }

    pub fn finish(mut self, out: &mut impl Write) -> io::Result<()> {
        self.pending.push(END);
        self.flush(out)?;
        out.write_all(&self.checksum.finalize().to_be_bytes())
    }
}

pub struct Reader<R> {
    source: R,
    checksum: crc32fast::Hasher,
}

impl<R: Read> Reader<R> {
    /// The checksum is last, so `take` may have been given items of a file that turns out damaged.
    pub fn read(source: R, now: Clocks, mut take: impl FnMut(Item<'_>)) -> Result<()> {
        let mut reader = Self {
            source,
            checksum: crc32fast::Hasher::new(),
        };
        ensure!(
            reader.array().is_ok_and(|magic| &magic == MAGIC),
            "it is not a snapshot of xdpdns"
        );
        let version = u32::from_be_bytes(reader.array()?);
        ensure!(
            version == VERSION,
            "it has format version {version}, and this xdpdns reads {VERSION}"
        );
        let age = now.since(Clocks {
            boot: u128::from_be_bytes(reader.array()?),
            moment: Moment::from_nanos(u64::from_be_bytes(reader.array()?)),
            utc: Duration::from_nanos(u64::from_be_bytes(reader.array()?)),
        })?;
        let saved = i128::from(now.moment.nanos()) - age.as_nanos().cast_signed();
        let (mut body, mut error) = (Vec::new(), ExtendedError::NONE);
        while let [tag @ 1..=u8::MAX] = reader.array()? {
            let len = u32::from_be_bytes(reader.array()?);
            ensure!(len <= MAX_ITEM, "it is damaged: an item is too long");
            body.resize(len as usize, 0);
            reader.fill(&mut body)?;
            const SHORT: &str = "it is damaged: an item is too short";
            let announced = std::mem::replace(&mut error, ExtendedError::NONE);
            match tag {
                ANSWER | PATTERN => take(item(tag, &body, saved, announced).context(SHORT)?),
                ZONE => take(Item::Zone(&body)),
                ERROR => {
                    error = ExtendedError(u16::from_be_bytes(*body.first_chunk().context(SHORT)?))
                }
                _ => {}
            }
        }
        let expected = reader.checksum.clone().finalize();
        ensure!(
            u32::from_be_bytes(reader.array()?) == expected,
            "it is damaged: its checksum is wrong"
        );
        Ok(())
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        self.source
            .read_exact(bytes)
            .context("it is damaged: it is cut short")?;
        self.checksum.update(bytes);
        Ok(())
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }
}

fn field<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

/// `saved` is the moment of saving on this boot's clock, and so may be negative.
fn item(tag: u8, mut rest: &[u8], saved: i128, error: ExtendedError) -> Option<Item<'_>> {
    let rest = &mut rest;
    let (tail, [dnssec_ok, checking_disabled, name_len]) = (field(rest)?, field(rest)?);
    let kind = KeyFields::new(tail, name_len, dnssec_ok != 0, checking_disabled != 0);
    let name = rest.split_off(..usize::from(name_len))?;
    let (time, ttl) = (field(rest)?, u32::from_be_bytes(field(rest)?));
    if tag == PATTERN {
        let (windows, latest) = (
            u16::from_be_bytes(field(rest)?),
            u64::from_be_bytes(field(rest)?),
        );
        let steps = rest
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(u16::from_be_bytes)
            .collect();
        return Some(Item::Pattern(StoredPattern {
            kind,
            name,
            window: Duration::from_nanos(u64::from_be_bytes(time)),
            ttl,
            windows,
            latest,
            steps,
        }));
    }
    let expires = saved + i128::from(i64::from_be_bytes(time));
    let expires = Expiry(expires.try_into().unwrap_or(i64::MIN));
    let demand = f32::from_be_bytes(field(rest)?);
    let [flags, counts @ ..] = bytemuck::cast::<[u8; 8], [u16; 4]>(field(rest)?).map(u16::from_be);
    let answer = Answer {
        summary: Summary {
            flags: Flags(flags),
            error,
            counts,
        },
        sections: (*rest).into(),
    };
    Some(Item::Answer(StoredAnswer {
        kind,
        name: name.into(),
        answer,
        ttl,
        expires,
        demand,
    }))
}
