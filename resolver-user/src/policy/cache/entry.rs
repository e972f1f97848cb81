//! One cached answer.

use std::{num::NonZeroU8, time::Duration};

use bytemuck::{Pod, Zeroable};
use resolver_common::{
    counters::Outcome,
    dns::{ExtendedError, Flags, Rcode},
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

/// By their numbers in a [`StoredHead`].
const CLASSES: [EntryClass; 5] = [
    EntryClass::Clean,
    EntryClass::Listed,
    EntryClass::Blocked,
    EntryClass::DaemonOnly,
    EntryClass::Local,
];

/// How an entry starts in the daemon's store. Its name and its sections follow.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct StoredHead {
    kind: KeyFields,
    expires: i64,
    recheck: Moment,
    ttl: u32,
    /// `u32::MAX` for none.
    place: u32,
    flags: Flags,
    error: ExtendedError,
    counts: [u16; 3],
    sections_len: u16,
    retry_after: u8,
    class: u8,
    awaits_promotion: u8,
    _padding: u8,
}

#[derive(Debug, Clone, Copy)]
struct Content<'a> {
    name: Name<'a>,
    sections: &'a [u8],
    /// Whether the sections are a record's, with links in place of their TTLs.
    is_linked: bool,
}

/// An entry as it was read, wherever it is held.
#[derive(Debug, Clone, Copy)]
pub struct Entry<'a> {
    pub kind: KeyFields,
    content: Content<'a>,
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

impl<'a> Entry<'a> {
    pub fn new(
        key: &'a Key,
        answer: &'a Answer<'_>,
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
            content: Content {
                name: key.name(),
                sections: &answer.sections,
                is_linked: false,
            },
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

    /// Reads the entry that `bytes` start with.
    #[inline]
    pub fn in_store(bytes: &'a [u8]) -> Self {
        let (head, rest) = bytes.split_at(size_of::<StoredHead>());
        let head: StoredHead = bytemuck::pod_read_unaligned(head);
        let (name, rest) = rest.split_at(head.kind.name_len());
        Self {
            kind: head.kind,
            content: Content {
                name: Name(name),
                sections: &rest[..head.sections_len.into()],
                is_linked: false,
            },
            summary: Summary {
                flags: head.flags,
                error: head.error,
                counts: head.counts,
            },
            ttl: head.ttl,
            expires: Expiry(head.expires),
            recheck: head.recheck,
            retry_after: NonZeroU8::new(head.retry_after),
            class: CLASSES[usize::from(head.class)],
            place: (head.place != u32::MAX).then(|| RecordLocation::from_bits(head.place)),
            awaits_promotion: head.awaits_promotion != 0,
        }
    }

    pub fn stored_head(&self) -> StoredHead {
        StoredHead {
            kind: self.kind,
            expires: self.expires.0,
            recheck: self.recheck,
            ttl: self.ttl,
            place: self.place.map_or(u32::MAX, RecordLocation::bits),
            flags: self.summary.flags,
            error: self.summary.error,
            counts: self.summary.counts,
            sections_len: self.content.sections.len() as u16,
            retry_after: self.retry_after.map_or(0, NonZeroU8::get),
            class: match self.class {
                EntryClass::Clean => 0,
                EntryClass::Listed => 1,
                EntryClass::Blocked => 2,
                EntryClass::DaemonOnly => 3,
                EntryClass::Local => 4,
            },
            awaits_promotion: self.awaits_promotion.into(),
            _padding: 0,
        }
    }

    /// The original TTL, if that is all that [`Entry::in_table`] needs beside the entry's record.
    pub fn ttl_beside_record(&self) -> Option<u32> {
        let is_ordinary = matches!(self.class, EntryClass::Clean | EntryClass::Listed)
            && self.retry_after == Some(NonZeroU8::MIN)
            && !self.is_made_up();
        is_ordinary.then_some(self.ttl)
    }

    pub fn expires(&self) -> Moment {
        self.expires.moment()
    }

    /// When the answer was fetched.
    pub fn fetched(&self) -> Expiry {
        self.expires - Duration::from_secs(self.ttl.into())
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

    /// Whether it is a SERVFAIL or local data, and so not an upstream's answer.
    pub fn is_made_up(&self) -> bool {
        self.summary.flags.rcode() == Rcode::SERV_FAIL || self.class == EntryClass::Local
    }

    /// When the entry can be deleted. Only an upstream's data is served stale.
    pub fn kept_until(&self, stale_window: Duration) -> Moment {
        match self.is_made_up() {
            true => self.expires(),
            false => (self.expires + stale_window).moment(),
        }
    }

    pub fn is_due(&self, now: Moment) -> bool {
        now >= self.recheck && now < self.expires()
    }

    /// The answer's original TTL. Zero for a cached SERVFAIL, and for local data.
    pub fn data_ttl(&self) -> u32 {
        if self.is_made_up() { 0 } else { self.ttl }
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

    /// The reverse of [`record`](Self::record), for an entry that had a
    /// [`ttl_beside_record`](Self::ttl_beside_record).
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

    /// The bytes charged to the cache: about those that the entry takes while the daemon holds it. They count
    /// even while only the table holds the entry, since it may lose its record at any time.
    pub fn cost(&self) -> u64 {
        /// In the store, an entry has a label of 8 bytes and a head of 48. Its slot takes 12, and its part of
        /// the index 11 to 32. If the cost rose, the snapshot of an earlier version's full cache would no
        /// longer fit in the same `cache.size`.
        const FIXED: usize = 88;
        const { assert!(size_of::<StoredHead>() == 48) };
        let len = self.name().0.len() + self.content.sections.len();
        (FIXED + (len + 8).next_multiple_of(16)) as u64
    }

    /// The layout of the entry's table record, without its class and rotation, and as if no list blocked it.
    /// `None` if the kernel cannot send it.
    pub fn shape(&self) -> Option<RecordLayout> {
        let sections_len = self.content.sections.len();
        // The daemon joins a stale alias to whatever is known of its target at the time of each query.
        let needs_daemon =
            self.class == EntryClass::DaemonOnly || self.is_stale() && self.answer().is_chain();
        (!needs_daemon && Answer::fits_udp(self.kind, sections_len))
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
                (shape.blocked_by(list), reply.into_owned(), None)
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
