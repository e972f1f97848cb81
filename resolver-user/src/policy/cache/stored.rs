//! Exports cache entries for a later daemon to restore.

use std::borrow::Cow;

use resolver_common::{key::KeyFields, time::Moment};

use super::{Cache, Cursor, Expiry};
use crate::wire::Answer;

/// A cache entry in the form in which it is saved and restored.
#[derive(Debug, Clone, PartialEq)]
pub struct StoredAnswer<'a> {
    pub kind: KeyFields,
    pub name: Cow<'a, [u8]>,
    pub answer: Answer<'a>,
    /// The smallest TTL in `answer`, which runs out at `expires`.
    pub ttl: u32,
    pub expires: Expiry,
    pub demand: f32,
}

impl Cache {
    /// Calls `save` for each answer in one slice that can still be served. Returns the next cursor
    /// unless the shard is done.
    pub fn export(
        &self,
        now: Moment,
        cursor: Cursor,
        mut save: impl FnMut(StoredAnswer<'_>),
    ) -> Option<Cursor> {
        let (indexes, next) = self.slice(cursor);
        for id in indexes.filter_map(|index| self.entries.id_at(index)) {
            let entry = self.entries.get(id);
            let (ttl, expires) = (entry.data_ttl(), entry.expiry());
            if ttl > 0 && now < entry.kept_until(self.rules.stale_window) {
                save(StoredAnswer {
                    kind: entry.kind,
                    name: entry.name().0.into(),
                    answer: entry.answer(),
                    ttl,
                    expires,
                    demand: self.entries.usage(id).demand(now),
                });
            }
        }
        next
    }
}
