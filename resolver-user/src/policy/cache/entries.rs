//! Where a shard's entries are held, and how they are found.
//!
//! An ordinary answer with a record in the kernel's table is held only there, and found through the
//! table's index. The daemon keeps just its slot. Any other answer is in the daemon's own [`Store`], and
//! is found through a [`KeyIndex`]. An entry keeps its ID as it moves between the two.
//!
//! IDs have no gaps, so that their memory shrinks with the cache: a removed entry's ID goes to the entry
//! that had the highest. Scans go downwards, and so never miss one.

use bytemuck::Zeroable;
use rand::rngs::SmallRng;
use resolver_common::key::{KeyHash, Seed};

use super::{
    entry::Entry,
    key_index::KeyIndex,
    slots::{EntrySlot, Home},
    store::Store,
    usage::Usage,
};
use crate::{
    memory::MappedVec,
    policy::{
        cpu_cache::preload,
        table::{EntryId, Full, Record, Table},
    },
    wire::Key,
};

/// Enough of a stored entry for a small answer.
const PRELOADED_BYTES: usize = 64;

#[derive(Debug)]
pub struct Entries {
    seed: Seed,
    slots: MappedVec<EntrySlot>,
    store: Store,
    /// The entries in `store`.
    own: KeyIndex,
    /// Those of them that are [made up](Entry::is_made_up).
    made_up: KeyIndex,
    table: Option<Table>,
}

impl Entries {
    pub fn new(seed: Seed, table: Option<Table>) -> Self {
        Self {
            seed,
            slots: MappedVec::default(),
            store: Store::default(),
            own: KeyIndex::default(),
            made_up: KeyIndex::default(),
            table,
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// The ID with this index, if an entry has it.
    pub fn id_at(&self, index: usize) -> Option<EntryId> {
        (index < self.len()).then(|| EntryId::new(index))
    }

    /// In a random order.
    pub fn made_up(&self, rng: &mut SmallRng) -> impl Iterator<Item = EntryId> + use<'_> {
        self.made_up.shuffled(rng)
    }

    pub fn table(&self) -> Option<&Table> {
        self.table.as_ref()
    }

    pub fn find(&self, key: &Key) -> Option<EntryId> {
        (self.table().and_then(|table| table.find(key)))
            .or_else(|| (self.own.candidates(key.hash())).find(|&id| self.get(id).has_key(key)))
    }

    pub fn preload_pointer(&self, hash: KeyHash) {
        if let Some(table) = &self.table {
            table.preload_index(hash);
        }
        (self.own.candidates(hash)).for_each(|id| preload(&self.slots[id.index()]));
    }

    /// Returns whether there seems to be an entry.
    pub fn preload_answer(&self, hash: KeyHash) -> bool {
        if let Some(Home::Own(block)) = self.own.candidates(hash).next().map(|id| self.home(id)) {
            let lines = self.store.bytes_from(block).chunks(PRELOADED_BYTES);
            lines.take(2).for_each(preload);
            return true;
        }
        self.table().is_some_and(|table| table.preload_record(hash))
    }

    #[inline]
    fn home(&self, id: EntryId) -> Home {
        self.slots[id.index()].home()
    }

    #[inline]
    pub fn get(&self, id: EntryId) -> Entry<'_> {
        match (self.home(id), &self.table) {
            (Home::Own(block), _) => Entry::in_store(self.store.bytes_from(block)),
            (Home::Table { place, ttl }, Some(table)) => {
                Entry::in_table(table.read(place), place, ttl)
            }
            (Home::Table { .. }, None) => unreachable!("only a table gives out places"),
        }
    }

    pub fn usage(&self, id: EntryId) -> Usage {
        self.slots[id.index()].usage
    }

    pub fn usage_mut(&mut self, id: EntryId) -> &mut Usage {
        &mut self.slots[id.index()].usage
    }

    /// Changes anything but an entry's key and answer. One that is only in the table is copied out of it.
    pub fn update<T>(&mut self, id: EntryId, change: impl FnOnce(&mut Entry<'_>) -> T) -> T {
        let mut entry = self.get(id);
        let result = change(&mut entry);
        let head = entry.stored_head();
        let head = bytemuck::bytes_of(&head);
        match self.home(id) {
            Home::Own(block) => self.store.overwrite(block, head),
            Home::Table { .. } => {
                let copy = [head, entry.name().0, &entry.answer().sections].concat();
                self.add_own(id, entry.hash(&self.seed), &Entry::in_store(&copy));
            }
        }
        result
    }

    fn add_own(&mut self, id: EntryId, hash: KeyHash, entry: &Entry<'_>) {
        let (head, answer) = (entry.stored_head(), entry.answer());
        let parts = [bytemuck::bytes_of(&head), entry.name().0, &answer.sections];
        self.slots[id.index()].set_home(Home::Own(self.store.add(id, &parts)));
        self.own.insert(hash, id);
        if entry.is_made_up() {
            self.made_up.insert(hash, id);
        }
    }

    /// Frees the entry's own copy, if it has one. The caller must give it another home.
    fn remove_own(&mut self, id: EntryId, hash: KeyHash) {
        if let Home::Own(block) = self.home(id) {
            if self.get(id).is_made_up() {
                self.made_up.remove(hash, id);
            }
            self.own.remove(hash, id);
            self.store.remove(block);
        }
    }

    /// Adds the entry of a key that has none.
    pub fn insert(&mut self, hash: KeyHash, entry: &Entry<'_>) -> EntryId {
        let id = EntryId::new(self.len());
        self.slots.push(EntrySlot::zeroed());
        self.add_own(id, hash, entry);
        if let Some(table) = &self.table {
            table.key_filter().add(hash);
        }
        id
    }

    /// Gives the key a new answer. The old record stays until it is replaced or withdrawn.
    pub fn replace(&mut self, id: EntryId, hash: KeyHash, mut entry: Entry<'_>) {
        let previous = self.get(id);
        (entry.place, entry.awaits_promotion) = (previous.place, previous.awaits_promotion);
        self.remove_own(id, hash);
        self.add_own(id, hash, &entry);
    }

    /// Removes an entry and its record, and gives its ID to the last entry. Returns the kernel's hits that
    /// had not been collected.
    pub fn remove(&mut self, id: EntryId, hash: KeyHash) -> u32 {
        let (place, last) = (self.get(id).place, EntryId::new(self.len() - 1));
        self.remove_own(id, hash);
        let hits = self.table.as_mut().map_or(0, |table| {
            table.key_filter().remove(hash);
            place.map_or(0, |place| table.withdraw(hash, place))
        });
        if id != last {
            self.renumber(last, id);
        }
        self.slots.truncate(last.index());
        hits
    }

    fn renumber(&mut self, old: EntryId, new: EntryId) {
        self.slots[new.index()] = self.slots[old.index()];
        let entry = self.get(new);
        let place = entry.place;
        if let Home::Own(block) = self.home(new) {
            let hash = entry.hash(&self.seed);
            if entry.is_made_up() {
                self.made_up.renumber(hash, old, new);
            }
            self.own.renumber(hash, old, new);
            self.store.set_owner(block, new);
        }
        if let Some((table, place)) = self.table.as_mut().zip(place) {
            table.set_owner(place, new);
        }
    }

    /// As [`Store::compact`], and gives back the memory of unused slots too.
    pub fn compact(&mut self, extra_bytes: usize) -> bool {
        let moved = |id: EntryId, block| self.slots[id.index()].set_home(Home::Own(block));
        self.store.compact(extra_bytes, moved) | self.slots.release()
    }

    /// Publishes the entry's `record` in place of any earlier one. The entry's own copy goes, if the record
    /// holds all of it.
    pub fn publish(&mut self, id: EntryId, record: &Record) -> Result<(), Full> {
        let entry = self.get(id);
        let (previous, ttl) = (entry.place, entry.ttl_beside_record());
        let place = (self.table.as_mut().ok_or(Full::Arena)?).publish(id, record, previous)?;
        match ttl.filter(|&ttl| ttl <= Home::MAX_TTL) {
            Some(ttl) => {
                self.remove_own(id, record.hash);
                self.slots[id.index()].set_home(Home::Table { place, ttl });
            }
            None => self.update(id, |entry| entry.place = Some(place)),
        }
        Ok(())
    }

    /// Takes the entry's record out of the table. Returns the kernel's hits that had not been collected.
    pub fn withdraw(&mut self, id: EntryId) -> u32 {
        let place = self.update(id, |entry| entry.place.take());
        place.map_or(0, |place| {
            let hash = self.get(id).hash(&self.seed);
            (self.table.as_mut()).map_or(0, |table| table.withdraw(hash, place))
        })
    }

    /// Returns the kernel's hits on the entry that had not been collected.
    pub fn take_hits(&mut self, id: EntryId, hash: KeyHash) -> u32 {
        let place = self.get(id).place;
        (self.table.as_mut().zip(place)).map_or(0, |(table, place)| table.take_hits(hash, place))
    }

    /// As [`Table::collect_hits`].
    pub fn collect_hits(
        &mut self,
        buckets: usize,
        limit: usize,
        mut hit: impl FnMut(&mut Usage, u32),
    ) {
        if let Some(table) = &mut self.table {
            table.collect_hits(buckets, limit, |id, hits| {
                hit(&mut self.slots[id.index()].usage, hits)
            });
        }
    }

    /// Moves the table's index to its large span if that is due. An entry that finds no room there loses
    /// its record.
    pub fn grow_index(&mut self) {
        let without_room = self.table.as_mut().map(|table| table.grow(&self.seed));
        for id in without_room.unwrap_or_default() {
            self.withdraw(id);
        }
    }
}
