//! Listing and flushing. Both visit every entry, a slice at a time so that queries go on between.

use std::{iter::Rev, ops::Range, sync::Arc};

use resolver_common::{key::KeyFields, time::Moment};

use super::{Cache, Entry};
use crate::{
    policy::{SourceChange, local::LocalNames},
    report::{CacheEntry, CacheListing, Question, rcode_label, record_text},
    wire::{Answer, Name},
};

/// Entries in one slice: well under a millisecond of work, for which their shard is locked.
const SLICE: usize = 256;

/// A set of names. Names are in lower-case wire format.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Scope {
    Name(Box<[u8]>),
    Subtree(Box<[u8]>),
    All,
    /// Names whose cached answers came from servers that are no longer configured for them.
    Outdated(Box<SourceChange>),
    /// Targets of aliases whose local data differs between these two. The names' own entries are left to
    /// [`Cache::reclassify`].
    LocalTargets([Arc<LocalNames>; 2]),
}

impl Scope {
    pub fn holds(&self, name: Name<'_>, kind: KeyFields) -> bool {
        match self {
            Self::Name(only) => name == Name(only),
            Self::Subtree(top) => name.suffixes().any(|suffix| suffix == Name(top)),
            Self::All => true,
            Self::Outdated(change) => change.outdates(name, kind),
            Self::LocalTargets(_) => false,
        }
    }

    fn holds_target(&self, target: Name<'_>, kind: KeyFields) -> bool {
        match self {
            Self::LocalTargets([old, new]) => old.differs_at(target, new),
            _ => self.holds(target, kind),
        }
    }

    /// Whether `name`, or any CNAME target in `answer`, is in scope. An alias's entry holds its
    /// target's data too.
    pub(in crate::policy) fn touches(
        &self,
        name: Name<'_>,
        kind: KeyFields,
        answer: &Answer<'_>,
    ) -> bool {
        self.holds(name, kind)
            || answer.is_chain()
                && (answer.decoded(name).iter()).any(|record| match &record.data {
                    hickory_proto::rr::RData::CNAME(target) => {
                        self.holds_target(Name(&Name::encode(target)), kind)
                    }
                    _ => false,
                })
    }
}

/// How far a scan has come.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cursor {
    pub(in crate::policy) shard: usize,
    /// The indexes below this are left. `None` before the shard's first slice.
    left: Option<usize>,
}

impl Cursor {
    /// The next slice of `0..extent` in this shard, and the cursor after it unless the shard is done. It goes
    /// downwards, as the cache's entries do when they move. So it misses none, but may meet one twice.
    pub fn slice(self, extent: usize) -> (Rev<Range<usize>>, Option<Self>) {
        let end = self.left.map_or(extent, |left| left.min(extent));
        let start = end.saturating_sub(SLICE);
        let left = Some(start);
        (
            (start..end).rev(),
            (start > 0).then_some(Self { left, ..self }),
        )
    }

    /// The start of the next shard, if there is one among `count`.
    pub(in crate::policy) fn next_shard(self, count: usize) -> Option<Self> {
        (self.shard + 1 < count).then_some(Self {
            shard: self.shard + 1,
            left: None,
        })
    }
}

impl Cache {
    pub(super) fn slice(&self, cursor: Cursor) -> (Rev<Range<usize>>, Option<Cursor>) {
        cursor.slice(self.entries.len())
    }

    /// Flushes one slice and adds the count to `removed`. Returns the next cursor unless the shard is
    /// done.
    pub fn flush(
        &mut self,
        now: Moment,
        scope: &Scope,
        cursor: Cursor,
        removed: &mut u64,
    ) -> Option<Cursor> {
        let (indexes, next) = self.slice(cursor);
        for index in indexes {
            if let Some(id) = self.entries.id_at(index)
                && let entry = self.entries.get(id)
                && scope.touches(entry.name(), entry.kind, &entry.answer())
            {
                self.remove(now, id);
                *removed += 1;
            }
        }
        next
    }

    /// Lists one slice, up to `limit` entries in all. Returns the next cursor unless the shard is done.
    pub fn list(
        &self,
        now: Moment,
        scope: &Scope,
        cursor: Cursor,
        limit: usize,
        listing: &mut CacheListing,
    ) -> Option<Cursor> {
        let (indexes, next) = self.slice(cursor);
        for id in indexes.filter_map(|index| self.entries.id_at(index)) {
            let entry = self.entries.get(id);
            if now < entry.kept_until(self.rules.stale_window)
                && scope.holds(entry.name(), entry.kind)
            {
                listing.total += 1;
                if listing.entries.len() < limit {
                    listing.entries.push(entry.describe(now));
                }
            }
        }
        next
    }
}

impl Entry<'_> {
    pub(super) fn describe(&self, now: Moment) -> CacheEntry {
        let answer = self.answer();
        let records = answer.decoded(self.name()).into_iter().map(|mut record| {
            record.decrement_ttl(self.age(now));
            record_text(&record)
        });
        CacheEntry {
            question: Question::of(self.name(), self.kind),
            stale: now >= self.expires(),
            rcode: rcode_label(answer.rcode().0.into()),
            ttl_seconds: self.ttl_left(now),
            size_bytes: self.cost(),
            in_kernel: self.place.is_some(),
            records: records.collect(),
        }
    }
}
