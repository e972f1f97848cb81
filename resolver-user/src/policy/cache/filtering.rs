//! Keeps the cache, and so the kernel's table, in step with the filter and the local names.

use std::{sync::Arc, time::Duration};

use resolver_common::time::Moment;

use super::{Cache, Cursor, Entry, Served};
use crate::{
    policy::{
        filter::{EntryClass, Filter},
        local::LocalAnswer,
    },
    report::CacheEntry,
    wire::{Answer, Key},
};

/// For how long the kernel goes on giving a local answer after its daemon has died.
const LOCAL_LIFE: Duration = Duration::from_hours(24);

impl Cache {
    /// Entries keep their class until [`reclassify`](Self::reclassify) reaches them.
    pub fn set_filter(&mut self, filter: Arc<Filter>) {
        self.filter = filter;
    }

    /// Stores an answer from local data, so that the kernel gives it from now on.
    pub fn store_local(&mut self, now: Moment, key: &Key, answer: &Answer<'_>) {
        let ttl = LOCAL_LIFE.as_secs() as u32;
        let entry = Entry::new(
            key,
            answer,
            ttl,
            (now + LOCAL_LIFE).into(),
            EntryClass::Local,
        );
        self.insert(now, key, entry, ttl, 1);
    }

    /// Judges one slice by the current filter. Returns the next cursor unless the shard is done.
    pub fn reclassify(&mut self, now: Moment, cursor: Cursor) -> Option<Cursor> {
        let (indexes, next) = self.slice(cursor);
        for index in indexes {
            let Some(id) = self.entries.id_at(index) else {
                continue;
            };
            let entry = self.entries.get(id);
            let (key, old) = (entry.key(&self.seed), entry.class);
            match self.filter.local.answer(&key) {
                Some(LocalAnswer::Whole(answer))
                    if old == EntryClass::Local && answer == entry.answer() => {}
                // Replaced at once, or the kernel would lose it if the daemon died before the next query.
                Some(LocalAnswer::Whole(answer)) => self.store_local(now, &key, &answer),
                Some(LocalAnswer::Alias(_)) => self.remove(now, id),
                None if old == EntryClass::Local => self.remove(now, id),
                None => {
                    let class = self.filter.classify(&key, &entry.answer());
                    // A blocked record holds the reply and its list's index, and either may have changed.
                    if class != old || old == EntryClass::Blocked {
                        self.entries.update(id, |entry| entry.class = class);
                        match self.entries.get(id).needs_fetch(now) {
                            false => self.publish_new(now, id),
                            true => self.withdraw(now, id),
                        }
                    }
                }
            }
        }
        next
    }

    /// The answer of the key's entry, even if that has expired.
    pub fn last_answer(&self, key: &Key) -> Option<Answer<'_>> {
        self.entry(key).map(|entry| entry.answer())
    }

    /// What a hit would find now. This counts as none.
    pub fn peek(&self, now: Moment, key: &Key) -> Option<(Served<'_>, CacheEntry)> {
        let entry = self.entry(key).filter(|entry| !entry.needs_fetch(now))?;
        Some((entry.served(now), entry.describe(now)))
    }
}
