//! Where a shard's entries are held, and how they are found.
//!
//! An ordinary answer with a record in the kernel's table is held only there, and found through the
//! table's index. The daemon keeps just its slot. Any other answer has an [`OwnEntry`], which is found
//! through a hash table. An entry keeps its ID as it moves between the two, so a scan never misses one.

use hashbrown::{HashTable, hash_table::OccupiedEntry};
use resolver_common::key::{KeyHash, Seed};

use super::{
    entry::{EntryRef, OwnEntry},
    slots::{Home, Slots},
    usage::Usage,
};
use crate::{
    policy::{
        cpu_cache::preload,
        table::{EntryId, Full, Record, Table},
    },
    wire::Key,
};

#[derive(Debug)]
pub struct Entries {
    seed: Seed,
    slots: Slots,
    /// Without gaps, so that an element's address is known without reading it.
    own: Vec<Own>,
    own_by_key: HashTable<KeyIndexEntry>,
    table: Option<Table>,
}

#[derive(Debug)]
struct Own {
    id: EntryId,
    half_hash: u32,
    entry: OwnEntry,
}

/// An element of `own_by_key`. Holds half of the hash, so that resizing need not read each entry.
#[derive(Debug, Clone, Copy)]
struct KeyIndexEntry {
    half_hash: u32,
    /// Into `own`.
    index: u32,
}

fn spread(half_hash: u32) -> u64 {
    u64::from(half_hash) << 32 | u64::from(half_hash)
}

impl Entries {
    pub fn new(seed: Seed, table: Option<Table>) -> Self {
        Self {
            seed,
            slots: Slots::default(),
            own: Vec::new(),
            own_by_key: HashTable::new(),
            table,
        }
    }

    pub fn len(&self) -> usize {
        self.slots.in_use()
    }

    /// One past the index of the highest ID ever used.
    pub fn extent(&self) -> usize {
        self.slots.extent()
    }

    /// The ID with this index, if an entry has it.
    pub fn id_at(&self, index: usize) -> Option<EntryId> {
        let id = (index < self.extent()).then(|| EntryId::new(index))?;
        (self.slots[id].home() != Home::Vacant).then_some(id)
    }

    pub fn table(&self) -> Option<&Table> {
        self.table.as_ref()
    }

    pub fn find(&self, key: &Key) -> Option<EntryId> {
        self.table().and_then(|table| table.find(key)).or_else(|| {
            let mut candidates = self.own_with_hash(key.hash());
            candidates.find_map(|own| own.entry.borrowed().has_key(key).then_some(own.id))
        })
    }

    fn own_with_hash(&self, hash: KeyHash) -> impl Iterator<Item = &Own> {
        (self.own_by_key.iter_hash(spread(hash.0 as u32)))
            .filter(move |pointer| pointer.half_hash == hash.0 as u32)
            .map(|pointer| &self.own[pointer.index as usize])
    }

    pub fn preload_pointer(&self, hash: KeyHash) {
        if let Some(table) = &self.table {
            table.preload_index(hash);
        }
        self.own_with_hash(hash).for_each(preload);
    }

    /// Returns whether there seems to be an entry.
    pub fn preload_answer(&self, hash: KeyHash) -> bool {
        let own = self.own_with_hash(hash).next().inspect(|own| {
            preload(&self.slots[own.id]);
            preload(own.entry.bytes());
        });
        own.is_some() || self.table().is_some_and(|table| table.preload_record(hash))
    }

    #[inline]
    pub fn get(&self, id: EntryId) -> EntryRef<'_> {
        match (self.slots[id].home(), &self.table) {
            (Home::Own(index), _) => self.own[index].entry.borrowed(),
            (Home::Table { place, ttl }, Some(table)) => {
                EntryRef::in_table(table.read(place), place, ttl)
            }
            _ => unreachable!("the cache keeps no ID of a removed entry"),
        }
    }

    pub fn usage(&self, id: EntryId) -> Usage {
        self.slots[id].usage
    }

    pub fn usage_mut(&mut self, id: EntryId) -> &mut Usage {
        &mut self.slots[id].usage
    }

    /// For changing an entry. One that is only in the table is copied out of it first.
    pub fn make_own(&mut self, id: EntryId) -> &mut OwnEntry {
        let index = match self.slots[id].home() {
            Home::Own(index) => index,
            _ => {
                let entry = self.get(id);
                self.add_own(id, entry.hash(&self.seed), entry.owned())
            }
        };
        &mut self.own[index].entry
    }

    fn add_own(&mut self, id: EntryId, hash: KeyHash, entry: OwnEntry) -> usize {
        let (index, half_hash) = (self.own.len(), hash.0 as u32);
        self.own.push(Own {
            id,
            half_hash,
            entry,
        });
        self.slots[id].set_home(Home::Own(index));
        self.own_by_key.insert_unique(
            spread(half_hash),
            KeyIndexEntry {
                half_hash,
                index: index as u32,
            },
            |pointer| spread(pointer.half_hash),
        );
        index
    }

    /// Frees the entry's own copy, if it has one.
    fn move_home(&mut self, id: EntryId, home: Home) {
        let old = self.slots[id].home();
        self.slots[id].set_home(home);
        let Home::Own(index) = old else {
            return;
        };
        self.pointer_to(index).remove();
        let last = self.own.len() - 1;
        if index != last {
            self.pointer_to(last).get_mut().index = index as u32;
            self.slots[self.own[last].id].set_home(old);
        }
        self.own.swap_remove(index);
    }

    fn pointer_to(&mut self, index: usize) -> OccupiedEntry<'_, KeyIndexEntry> {
        let hash = spread(self.own[index].half_hash);
        (self.own_by_key)
            .find_entry(hash, |pointer| pointer.index as usize == index)
            .expect("each own entry is in the hash table")
    }

    /// Adds the entry of a key that has none.
    pub fn insert(&mut self, hash: KeyHash, entry: OwnEntry) -> EntryId {
        let id = self.slots.allocate();
        self.add_own(id, hash, entry);
        if let Some(table) = &self.table {
            table.key_filter().add(hash);
        }
        id
    }

    /// Gives the key a new answer. The old record stays until it is replaced or withdrawn.
    pub fn replace(&mut self, id: EntryId, hash: KeyHash, mut entry: OwnEntry) {
        let previous = self.get(id);
        (entry.place, entry.awaits_promotion) = (previous.place, previous.awaits_promotion);
        match self.slots[id].home() {
            Home::Own(index) => self.own[index].entry = entry,
            _ => drop(self.add_own(id, hash, entry)),
        }
    }

    /// Removes an entry and its record. Returns the kernel's hits that had not been collected.
    pub fn remove(&mut self, id: EntryId, hash: KeyHash) -> u32 {
        let place = self.get(id).place;
        self.move_home(id, Home::Vacant);
        self.slots.free(id);
        self.table.as_mut().map_or(0, |table| {
            table.key_filter().remove(hash);
            place.map_or(0, |place| table.withdraw(hash, place))
        })
    }

    /// Publishes the entry's `record` in place of any earlier one. The entry's own copy goes, if the record
    /// holds all of it.
    pub fn publish(&mut self, id: EntryId, record: &Record) -> Result<(), Full> {
        let previous = self.get(id).place;
        let place = (self.table.as_mut().ok_or(Full::Arena)?).publish(id, record, previous)?;
        let entry = self.make_own(id);
        entry.place = Some(place);
        if let Some(ttl) = entry.ttl_beside_record()
            && ttl <= Home::MAX_TTL
        {
            self.move_home(id, Home::Table { place, ttl });
        }
        Ok(())
    }

    /// Takes the entry's record out of the table. Returns the kernel's hits that had not been collected.
    pub fn withdraw(&mut self, id: EntryId) -> u32 {
        let place = self.make_own(id).place.take();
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
                hit(&mut self.slots[id].usage, hits)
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
