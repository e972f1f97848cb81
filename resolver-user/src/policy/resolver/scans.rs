//! Work on the whole cache: flushing, shrinking, listing, saving and restoring. Each call handles one slice of one
//! shard, and returns the next cursor, or `None` when done.

use resolver_common::time::Moment;

use super::{Resolver, shards::ShardState};
use crate::{
    policy::{
        AnswerSources, Cursor, Scope, SourceChange, StoredAnswer, StoredPattern, cache::Origin,
        predict::Utc,
    },
    report::{CacheListing, FetchListing},
    wire::{Key, Name},
};

impl<R: Send> Resolver<R> {
    pub(super) fn scan(
        &self,
        cursor: Cursor,
        step: impl FnOnce(&mut ShardState<R>) -> Option<Cursor>,
    ) -> Option<Cursor> {
        let mut state = self.shards[cursor.shard].state.lock();
        let next = step(&mut state);
        // A fair unlock lets a waiting query take the shard before the scan's next slice.
        parking_lot::MutexGuard::unlock_fair(state);
        next.or(cursor.next_shard(self.shards.len()))
    }

    /// Keeps the fetches in flight from bringing back what [`flush`](Self::flush) will remove.
    pub fn begin_flush(&self, scope: &Scope) -> Cursor {
        self.shards
            .iter()
            .for_each(|cell| cell.state.lock().fetches.flush(scope));
        Cursor::default()
    }

    pub fn flush(
        &self,
        now: Moment,
        scope: &Scope,
        cursor: Cursor,
        removed: &mut u64,
    ) -> Option<Cursor> {
        self.scan(cursor, |shard| {
            shard.cache.flush(now, scope, cursor, removed)
        })
    }

    /// Evicts what exceeds `cache.size`, and gives the memory of removed entries back to the system.
    pub fn shrink(&self, now: Moment, cursor: Cursor) -> Option<Cursor> {
        self.scan(cursor, |shard| shard.cache.shrink(now).then_some(cursor))
    }

    pub fn list(
        &self,
        now: Moment,
        scope: &Scope,
        cursor: Cursor,
        limit: usize,
        listing: &mut CacheListing,
    ) -> Option<Cursor> {
        self.scan(cursor, |shard| {
            shard.cache.list(now, scope, cursor, limit, listing)
        })
    }

    pub fn export_answers(
        &self,
        now: Moment,
        cursor: Cursor,
        save: impl FnMut(StoredAnswer<'_>),
    ) -> Option<Cursor> {
        self.scan(cursor, |shard| shard.cache.export(now, cursor, save))
    }

    pub fn export_patterns(
        &self,
        cursor: Cursor,
        save: impl FnMut(StoredPattern<'_>),
    ) -> Option<Cursor> {
        self.scan(cursor, |shard| {
            shard.predictor.as_ref()?.export(cursor, save)
        })
    }

    /// The names to skip when restoring answers that came from `stored`, because their servers have
    /// changed.
    pub fn outdated_since(&self, stored: Option<&AnswerSources>) -> Option<Scope> {
        SourceChange::between(stored?, &self.sources.lock())
            .map(|change| Scope::Outdated(change.into()))
    }

    /// Caches a saved answer if it is valid, still servable, not `outdated` and not cached already.
    /// Returns whether it was cached.
    pub fn restore_answer(
        &self,
        now: Moment,
        kept: StoredAnswer<'_>,
        outdated: Option<&Scope>,
    ) -> bool {
        let Some(mut answer) = kept.answer.checked(kept.kind, &kept.name) else {
            return false;
        };
        let key = Key::new(&self.seed, kept.kind, Name(&kept.name));
        if outdated.is_some_and(|scope| scope.touches(key.name(), key.kind(), &answer)) {
            return false;
        }
        let origin = Origin::Stored {
            ttl: kept.ttl,
            expires: kept.expires,
            demand: kept.demand.round() as u32,
        };
        let cache = &mut self.shards[self.index_of(&key)].state.lock().cache;
        cache.admit(now, &key, &mut answer, origin).is_kept
    }

    pub fn restore_pattern(&self, now: Moment, utc: Utc, kept: &StoredPattern<'_>) {
        let Some(name) = Name::checked(kept.kind, kept.name) else {
            return;
        };
        let index = self.index_of(&Key::new(&self.seed, kept.kind, name));
        self.with_shard(&mut self.worker(), index, |shard| {
            if let Some(predictor) = shard.predictor(now, utc) {
                predictor.restore(now, kept);
            }
        });
    }

    /// Lists the `limit` oldest fetches.
    pub fn list_fetches(&self, now: Moment, limit: usize) -> FetchListing {
        let (mut total, mut all) = (0, Vec::new());
        for cell in &self.shards {
            let fetches = &cell.state.lock().fetches;
            total += fetches.stats().in_flight;
            all.extend(fetches.list(now, limit));
        }
        all.sort_by_key(|&(id, _)| id);
        FetchListing {
            total,
            fetches: all
                .into_iter()
                .take(limit)
                .map(|(_, fetch)| fetch)
                .collect(),
        }
    }
}
