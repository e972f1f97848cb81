//! Answers that hold their question and their time of issue, so that a reply can be rebuilt.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lab::{Answer, Opt, Query, Record, RecordType, Reply, ResponseCode, flag};

/// The one name that outlasts a run.
pub const LASTING: &str = "lasting.test";
/// The load's names are spread over `z0.test`, `z1.test` and so on.
pub const ZONES: usize = 5;
pub const HEADER_LEN: usize = 12;
/// With a pointer for an owner.
const RECORD_HEAD_LEN: usize = 12;
const EMPTY_OPT_LEN: usize = 11;
/// On both sides of the limits of 512 and 1,232 bytes, for one to three records.
const TEXT_LENGTHS: [usize; 8] = [16, 17, 40, 90, 150, 300, 450, 1100];

/// The time since the run began.
pub fn now() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

pub fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// One answer to one question.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Issue {
    question: u64,
    is_text: bool,
    pub at: Duration,
    pub ttl: u32,
}

impl Issue {
    pub fn new(query: &Query, at: Duration) -> Self {
        let name = query.name.to_ascii_lowercase();
        let dnssec_ok = query.opt.as_ref().is_some_and(|o| o.flags & Opt::DO != 0);
        let question = hash((&name, query.kind, dnssec_ok));
        Self {
            question,
            is_text: query.kind == RecordType::TXT,
            at,
            ttl: if name == LASTING {
                3600
            } else {
                1 + (question % 4) as u32
            },
        }
    }

    fn is_negative(self) -> bool {
        self.question.is_multiple_of(7)
    }

    /// Every part of its data differs between two issues, so a mixture of them is neither.
    pub fn answer(self) -> Answer {
        let stamp = [self.at.as_nanos() as u64, hash(self)].map(u64::to_be_bytes);
        let stamp = stamp.as_flattened();
        if self.is_negative() {
            let numbers = [self.ttl; 5].map(u32::to_be_bytes);
            let data = [&[16], stamp, &[0, 0], numbers.as_flattened()].concat();
            let soa = Record::new(RecordType::SOA, self.ttl, data);
            return Answer::empty(ResponseCode::NXDomain).authority(soa);
        }
        let length = TEXT_LENGTHS[hash(self.question) as usize % TEXT_LENGTHS.len()];
        let text: Vec<u8> = stamp.iter().copied().cycle().take(length).collect();
        Answer::new(
            (0..=(self.question % 3) as u32).map(|number| match self.is_text {
                true => Record::txt(self.ttl + number, &text),
                false => Record::new(RecordType::AAAA, self.ttl + number, stamp),
            }),
        )
    }

    /// The issue that `reply` is, byte for byte, and the seconds that its TTLs have lost.
    pub fn of(query: &Query, reply: &Reply) -> Result<(Self, u32)> {
        let blank = Self::new(query, Duration::ZERO);
        let length_byte = usize::from(blank.is_text || blank.is_negative());
        let start = HEADER_LEN + query.question().len() + RECORD_HEAD_LEN + length_byte;
        let time = reply.bytes.get(start..).and_then(<[u8]>::first_chunk);
        let at = Duration::from_nanos(u64::from_be_bytes(*time.context("no record")?));
        ensure!(at <= now(), "a wrong answer, with no time of issue");
        let issue = Self { at, ..blank };
        let left = *reply.ttls().first().context("no record")?;
        let age = issue.ttl.checked_sub(left).context("a TTL has grown")?;

        let right = issue.answer().aged(age).to(query);
        // The daemon writes an OPT record of its own.
        let end = reply.bytes.len() - query.opt.as_ref().map_or(0, |_| EMPTY_OPT_LEN);
        let is_right = match reply.has(flag::TC) {
            true => right[HEADER_LEN..].starts_with(&reply.bytes[HEADER_LEN..end]),
            false => reply.bytes.len() == right.len() && reply.bytes[..end] == right[..end],
        };
        ensure!(
            is_right,
            "a wrong or torn answer; the right one is {right:02x?}"
        );
        Ok((issue, age))
    }
}
