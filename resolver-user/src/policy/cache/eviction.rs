//! How much the cache may hold, and which entry goes when it holds more.
//!
//! A client can have any number of answers [made up](Entry::is_made_up), by asking for new names below
//! `localhost`, a wildcard or a dead zone. So those have a small room of their own, beside the upstreams'
//! answers, and evict only each other.

use rand::RngExt;
use resolver_common::time::Moment;
use smallvec::SmallVec;

use super::{Cache, Entry, EntryId, store::Store};
use crate::wire::Key;

/// Entries sampled for each eviction. Even when half of the cache is popular, a flood of one-off names
/// then evicts a popular entry only once in 65,536 evictions.
const SAMPLES: usize = 16;

/// Made-up answers get this fraction of `cache.size`, which by default holds about 55,000.
const MADE_UP_SHARE: u64 = 32;
/// For each shard: about 50 answers.
const LEAST_MADE_UP_BYTES: u64 = 8 << 10;

/// The two parts of the cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Room {
    Fetched,
    MadeUp,
}

impl Room {
    pub(super) const ALL: [Self; 2] = [Self::Fetched, Self::MadeUp];

    pub(super) fn of(entry: &Entry<'_>) -> Self {
        match entry.is_made_up() {
            true => Self::MadeUp,
            false => Self::Fetched,
        }
    }
}

impl Cache {
    /// This shard's share.
    pub(super) fn capacity_bytes(&self, room: Room) -> u64 {
        let share = (self.rules.capacity_bytes / self.shard.count as u64).min(Store::MAX_BYTES);
        match room {
            Room::Fetched => share,
            Room::MadeUp => (share / MADE_UP_SHARE).max(LEAST_MADE_UP_BYTES),
        }
    }

    /// Evicts up to `most` entries from rooms that hold too much, as after `cache.size` was lowered.
    /// Returns whether there may be more to evict.
    pub(super) fn evict_excess(&mut self, now: Moment, most: usize) -> bool {
        (0..most).all(|_| {
            Room::ALL.into_iter().any(|room| {
                self.used_bytes[room as usize] > self.capacity_bytes(room)
                    && self.evict(now, room, None)
            })
        })
    }

    /// Evicts the least popular of a random sample of the room's entries, never that of `spared`.
    pub(super) fn evict(&mut self, now: Moment, room: Room, spared: Option<&Key>) -> bool {
        let len = self.entries.len();
        let is_candidate = |&id: &EntryId| {
            let entry = self.entries.get(id);
            Room::of(&entry) == room && spared.is_none_or(|key| !entry.has_key(key))
        };
        let candidates: SmallVec<[_; SAMPLES]> = match room {
            Room::MadeUp => {
                let all = self.entries.made_up(&mut self.rng);
                all.filter(is_candidate).take(SAMPLES).collect()
            }
            Room::Fetched => {
                // Drawn together, so that the CPU waits for their memory only once.
                let draws: [_; SAMPLES] = std::array::from_fn(|_| self.rng.random_range(..len));
                let drawn = draws.map(EntryId::new).into_iter().filter(is_candidate);
                let mut candidates = SmallVec::from_iter(drawn);
                // Beside a few large answers, nearly all entries may be made up.
                if candidates.is_empty() {
                    let all = (draws[0]..len).chain(0..draws[0]);
                    candidates.extend(all.map(EntryId::new).find(is_candidate));
                }
                candidates
            }
        };
        let Some((victim, _)) = lowest(candidates, |id| self.priority(now, id)) else {
            return false;
        };
        let is_loss = room == Room::Fetched && !self.entries.get(victim).needs_fetch(now);
        self.evictions += u64::from(is_loss);
        self.remove(now, victim);
        true
    }

    /// The lowest is evicted first.
    pub(super) fn priority(&self, now: Moment, id: EntryId) -> f32 {
        if self.entries.get(id).needs_fetch(now) {
            -1.0
        } else {
            self.entries.usage(id).demand(now)
        }
    }
}

/// The entry with the lowest `priority`, and that priority.
pub(super) fn lowest(
    ids: impl IntoIterator<Item = EntryId>,
    priority: impl Fn(EntryId) -> f32,
) -> Option<(EntryId, f32)> {
    (ids.into_iter().map(|id| (id, priority(id)))).min_by(|one, other| one.1.total_cmp(&other.1))
}
