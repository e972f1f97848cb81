//! One cached answer.

use std::{num::NonZeroU32, time::Duration};

use resolver_common::{
    key::{KeyHash, Kind, Seed},
    record::{Head, Place, Shape},
    time::Moment,
};

use super::demand::Demand;
use crate::{
    policy::table::Record,
    wire::{Answer, Key, Name, Summary, Ttls},
};

/// An entry's number, which a later entry may reuse.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct EntryId(NonZeroU32);

impl EntryId {
    pub fn new(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    pub fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

#[derive(Debug)]
pub struct Entry {
    pub kind: Kind,
    /// The name, then the sections.
    bytes: Box<[u8]>,
    summary: Summary,
    /// The smallest TTL in the sections, in seconds.
    ttl: u32,
    expires: Moment,
    pub demand: Demand,
    /// Its record in the kernel's table.
    pub place: Option<Place>,
    pub is_nominee: bool,
}

impl Entry {
    pub fn new(now: Moment, key: &Key, answer: &Answer<'_>, ttl: u32) -> Self {
        Self {
            kind: key.kind(),
            bytes: [key.name().0, &answer.sections].concat().into(),
            summary: answer.summary,
            ttl,
            expires: now + Duration::from_secs(ttl.into()),
            demand: Demand::default(),
            place: None,
            is_nominee: false,
        }
    }

    /// Takes over what belongs to the key rather than to its answer.
    pub fn succeed(&mut self, previous: &Self) {
        self.demand = previous.demand;
        self.place = previous.place;
        self.is_nominee = previous.is_nominee;
    }

    pub fn name(&self) -> Name<'_> {
        Name(&self.bytes[..self.kind.name_len()])
    }

    pub fn has_key(&self, key: &Key) -> bool {
        self.kind == key.kind() && self.name() == key.name()
    }

    pub fn hash(&self, seed: &Seed) -> KeyHash {
        seed.hash(self.kind, self.name().words())
    }

    pub fn answer(&self) -> Answer<'_> {
        Answer {
            summary: self.summary,
            sections: self.bytes[self.kind.name_len()..].into(),
        }
    }

    pub fn is_expired(&self, now: Moment) -> bool {
        now >= self.expires
    }

    pub fn ttl_left(&self, now: Moment) -> u32 {
        now.ttl_until(self.expires)
    }

    pub fn age(&self, now: Moment) -> u32 {
        self.ttl.saturating_sub(self.ttl_left(now))
    }

    pub fn ttls(&self, now: Moment) -> Ttls {
        Ttls::Aged(self.age(now))
    }

    /// What is lost with this entry.
    pub fn worth(&self, now: Moment) -> f32 {
        if self.is_expired(now) {
            -1.0
        } else {
            self.demand.at(now)
        }
    }

    /// Its memory: itself, its bytes as the allocator rounds them, and a place in a hash table
    /// that is between 7/16 and 7/8 full.
    pub fn cost(&self) -> u64 {
        (size_of::<Self>() + (self.bytes.len() + 8).next_multiple_of(16) + 16) as u64
    }

    /// That of its record, unless the kernel could never send it.
    pub fn shape(&self) -> Option<Shape> {
        let answer = self.answer();
        answer
            .fits_udp(self.kind)
            .then(|| Shape::new(self.kind, answer.sections.len() as u16))
    }

    pub fn record(&self, seed: &Seed) -> Option<Record> {
        let shape = self.shape()?;
        let (status, sections) = self.answer().linked(self.kind, self.ttl);
        Some(Record {
            hash: self.hash(seed),
            head: Head {
                shape,
                expires: self.expires,
                status,
            },
            body: self.name().words().chain(sections).collect(),
        })
    }
}
