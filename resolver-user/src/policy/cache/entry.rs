//! One cached answer.

use std::{num::NonZeroU8, time::Duration};

use resolver_common::{
    counters::Outcome,
    dns::{ExtendedError, Rcode},
    key::{KeyFields, KeyHash, Seed},
    record::{Head, Lifetime, RecordClass, RecordLayout, RecordLocation},
    time::Moment,
};

use super::{Expiry, Served};
use crate::{
    policy::{
        filter::{EntryClass, Filter},
        table::{Record, RecordRef},
    },
    wire::{Answer, Key, Name, Summary, Ttls},
};

/// RFC 8767 §4.
const STALE_TTL: u32 = 30;

/// An entry is refreshed in the last hundredth of its life, or in this much if that is longer.
/// Both are Knot Resolver's figures.
const LAST_SECONDS: Duration = Duration::from_secs(5);

/// An entry that the daemon holds. Its bytes are the name, then the sections.
pub type OwnEntry = Entry<Box<[u8]>>;

/// For reading an entry, wherever it is held.
pub type EntryRef<'a> = Entry<Content<'a>>;

#[derive(Debug, Clone, Copy)]
pub struct Content<'a> {
    name: Name<'a>,
    sections: &'a [u8],
    /// Whether the sections are a record's, with links in place of their TTLs.
    is_linked: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Entry<C> {
    pub kind: KeyFields,
    content: C,
    summary: Summary,
    /// The smallest TTL in the sections, in seconds.
    ttl: u32,
    expires: Expiry,
    /// For a fresh entry, the time from which a hit starts a refresh. For a stale entry, the time until
    /// which it is served without a fetch.
    recheck: Moment,
    /// The seconds to wait if the next refresh fails. `None` once the entry is served stale.
    retry_after: Option<NonZeroU8>,
    pub class: EntryClass,
    /// The location of the entry's record in the kernel's table.
    pub place: Option<RecordLocation>,
    pub awaits_promotion: bool,
}

impl OwnEntry {
    pub fn new(
        key: &Key,
        answer: &Answer<'_>,
        ttl: u32,
        expires: Expiry,
        class: EntryClass,
    ) -> Self {
        let (life, expires) = (Duration::from_secs(ttl.into()), expires.as_in_a_record());
        // Never refresh in the first half of the TTL: an upstream's own cache gives ever shorter TTLs
        // as its entry nears expiry.
        let last_moments = (life / 100).max(LAST_SECONDS).min(life / 2);
        Self {
            kind: key.kind(),
            content: [key.name().0, &answer.sections].concat().into(),
            summary: answer.summary,
            ttl,
            expires,
            retry_after: Some(NonZeroU8::MIN),
            class,
            recheck: if answer.rcode() == Rcode::SERV_FAIL || class == EntryClass::Local {
                Moment::NEVER
            } else {
                expires.moment() - last_moments
            },
            place: None,
            awaits_promotion: false,
        }
    }

    /// Widens the refresh window for a name that is queried steadily but seldom, and would miss the
    /// usual window. It spans three expected hits, which gives a 95% chance of at least one.
    pub fn expect_hits_every(&mut self, interval: Duration) {
        if self.recheck != Moment::NEVER {
            let half = Duration::from_secs(self.ttl.into()) / 2;
            self.recheck = self.recheck.min(self.expires() - half.min(3 * interval));
        }
    }

    pub fn serve_stale_until(&mut self, recheck: Moment) {
        (self.recheck, self.retry_after) = (recheck, None);
    }

    /// Each failure doubles the pause before the next refresh, from a second to about a minute.
    pub fn back_off(&mut self, now: Moment) {
        if let Some(seconds) = self.retry_after.map(NonZeroU8::get) {
            self.recheck = self.recheck.max(now + Duration::from_secs(seconds.into()));
            self.retry_after = NonZeroU8::new((2 * seconds).min(64));
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.content
    }

    #[inline]
    pub fn borrowed(&self) -> EntryRef<'_> {
        let (name, sections) = self.content.split_at(self.kind.name_len());
        self.with_content(Content {
            name: Name(name),
            sections,
            is_linked: false,
        })
    }

    /// The original TTL, if that is all that [`EntryRef::in_table`] needs beside the entry's record.
    pub fn ttl_beside_record(&self) -> Option<u32> {
        let is_ordinary = matches!(self.class, EntryClass::Clean | EntryClass::Listed)
            && self.retry_after == Some(NonZeroU8::MIN);
        is_ordinary.then_some(self.ttl)
    }
}

impl<C> Entry<C> {
    fn with_content<D>(&self, content: D) -> Entry<D> {
        Entry {
            kind: self.kind,
            content,
            summary: self.summary,
            ttl: self.ttl,
            expires: self.expires,
            recheck: self.recheck,
            retry_after: self.retry_after,
            class: self.class,
            place: self.place,
            awaits_promotion: self.awaits_promotion,
        }
    }

    pub fn expires(&self) -> Moment {
        self.expires.moment()
    }

    pub fn expiry(&self) -> Expiry {
        self.expires
    }

    pub fn served_until(&self) -> Moment {
        if self.is_stale() {
            self.recheck
        } else {
            self.expires()
        }
    }

    /// Whether the entry can no longer be served, fresh or stale, without a fetch.
    pub fn needs_fetch(&self, now: Moment) -> bool {
        now >= self.served_until()
    }

    /// False for a SERVFAIL and for local data.
    fn is_from_upstream(&self) -> bool {
        self.summary.flags.rcode() != Rcode::SERV_FAIL && self.class != EntryClass::Local
    }

    /// When the entry can be deleted. Only an upstream's data is served stale.
    pub fn kept_until(&self, stale_window: Duration) -> Moment {
        match self.is_from_upstream() {
            true => (self.expires + stale_window).moment(),
            false => self.expires(),
        }
    }

    pub fn is_due(&self, now: Moment) -> bool {
        now >= self.recheck && now < self.expires()
    }

    /// The answer's original TTL. Zero for a cached SERVFAIL, and for local data.
    pub fn data_ttl(&self) -> u32 {
        if self.is_from_upstream() { self.ttl } else { 0 }
    }

    pub fn is_stale(&self) -> bool {
        self.retry_after.is_none()
    }

    pub fn ttl_left(&self, now: Moment) -> u32 {
        now.ttl_until(self.expires())
    }

    /// Local data does not age.
    pub fn age(&self, now: Moment) -> u32 {
        self.data_ttl().saturating_sub(self.ttl_left(now))
    }
}

impl<'a> EntryRef<'a> {
    /// The reverse of [`record`](Self::record), for an entry that had a
    /// [`ttl_beside_record`](OwnEntry::ttl_beside_record).
    #[inline]
    pub fn in_table(record: RecordRef<'a>, place: RecordLocation, ttl: u32) -> Self {
        let RecordRef {
            head,
            name,
            sections,
        } = record;
        Self {
            kind: head.shape.kind(),
            content: Content {
                name,
                sections,
                is_linked: true,
            },
            summary: head.status.into(),
            ttl,
            expires: head.lifetime.expires().into(),
            recheck: head.lifetime.refresh_at(),
            retry_after: Some(NonZeroU8::MIN),
            class: match head.shape.class() {
                RecordClass::Listed => EntryClass::Listed,
                _ => EntryClass::Clean,
            },
            place: Some(place),
            awaits_promotion: false,
        }
    }

    pub fn owned(&self) -> OwnEntry {
        self.with_content([self.name().0, &self.answer().sections].concat().into())
    }

    pub fn name(&self) -> Name<'a> {
        self.content.name
    }

    pub fn has_key(&self, key: &Key) -> bool {
        self.kind == key.kind() && self.name() == key.name()
    }

    pub fn hash(&self, seed: &Seed) -> KeyHash {
        seed.hash(self.kind, self.name().words())
    }

    pub fn key(&self, seed: &Seed) -> Key {
        Key::new(seed, self.kind, self.name())
    }

    pub fn answer(&self) -> Answer<'a> {
        match self.content.is_linked {
            true => Answer::unlinked(self.summary, self.content.sections, self.ttl),
            false => Answer {
                summary: self.summary,
                sections: self.content.sections.into(),
            },
        }
    }

    /// The answer with its TTLs as of `now`. The entry must not [need a fetch](Self::needs_fetch).
    pub fn served(&self, now: Moment) -> Served<'a> {
        if self.is_stale() {
            return self.stale();
        }
        let answer = self.answer();
        Served {
            // Matches the XDP program's counting, which cannot tell an upstream's stale data from ours.
            outcome: if self.class == EntryClass::Local {
                Outcome::Local
            } else if answer.is_stale() {
                Outcome::Stale
            } else {
                Outcome::Hit
            },
            answer,
            ttls: Ttls::Aged(self.age(now)),
        }
    }

    pub fn stale(&self) -> Served<'a> {
        let mut answer = self.answer();
        answer.summary.error = ExtendedError::STALE_ANSWER;
        Served {
            answer,
            ttls: Ttls::Fixed(STALE_TTL),
            outcome: Outcome::Stale,
        }
    }

    /// The bytes charged to the cache: those of an [`OwnEntry`], with its buffer as the allocator rounds it.
    /// They count even while only the table holds the entry, since it may lose its record at any time.
    pub fn cost(&self) -> u64 {
        /// About the entry itself, its slot and its place in a hash table. If this rose, the snapshot of
        /// an earlier version's full cache would no longer fit in the same `cache.size`.
        const FIXED: usize = 88;
        const { assert!(size_of::<OwnEntry>() <= 64) };
        let len = self.name().0.len() + self.content.sections.len();
        (FIXED + (len + 8).next_multiple_of(16)) as u64
    }

    /// The layout of the entry's table record, without its class and rotation, and as if no list blocked it.
    /// `None` if the kernel cannot send it.
    pub fn shape(&self) -> Option<RecordLayout> {
        let sections_len = self.content.sections.len();
        (self.class != EntryClass::DaemonOnly && Answer::fits_udp(self.kind, sections_len))
            .then(|| RecordLayout::new(self.kind, sections_len as u16))
    }

    pub fn record(&self, filter: &Filter) -> Option<Record> {
        let (shape, answer) = (self.shape()?, self.answer());
        let rotating = shape.with_addresses(answer.rotating_addresses(self.kind));
        let class = if self.class == EntryClass::Listed {
            RecordClass::Listed
        } else {
            RecordClass::Answer
        };
        // Without a TTL to count down from, the TTLs are fixed.
        let (shape, answer, ttl) = match self.class {
            EntryClass::Blocked => {
                let (list, reply) = filter.reply_for_all(&self.key(filter.seed()), &answer)?;
                let shape = RecordLayout::new(self.kind, reply.sections.len() as u16);
                (shape.blocked_by(list), reply.clone(), None)
            }
            EntryClass::Local => (rotating.with_class(RecordClass::Local), answer, None),
            _ if self.is_stale() => (
                rotating.with_class(class),
                self.stale().answer.with_ttls(Ttls::Fixed(STALE_TTL)),
                None,
            ),
            _ => (rotating.with_class(class), answer, Some(self.ttl)),
        };
        let (status, sections) = answer.linked(self.kind, ttl.unwrap_or(0));
        let status = if ttl.is_some() {
            status
        } else {
            status.with_fixed_ttls()
        };
        Some(Record {
            hash: self.hash(filter.seed()),
            head: Head {
                shape,
                // A stale entry is served until its recheck, and so is never refreshed.
                lifetime: Lifetime::new(self.served_until(), self.recheck),
                status,
            },
            body: self.name().words().chain(sections).collect(),
        })
    }
}
