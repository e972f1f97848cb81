//! One cached answer.

use std::{num::NonZeroU8, time::Duration};

use resolver_common::{
    counters::Outcome,
    dns::{ExtendedError, Rcode},
    key::{KeyFields, KeyHash, Seed},
    record::{Head, RecordClass, RecordLayout, RecordLocation},
    time::Moment,
};

use super::{Expiry, Prefetch, demand::Demand};
use crate::{
    policy::{
        filter::{EntryClass, Filter},
        table::{Record, Table},
    },
    wire::{Answer, Key, Name, Summary, Ttls},
};

/// RFC 8767 §4.
const STALE_TTL: u32 = 30;

/// An entry is refreshed in the last hundredth of its life, or in this much if that is longer.
/// Both are Knot Resolver's figures.
const LAST_SECONDS: Duration = Duration::from_secs(5);

/// An answer as a client is to get it.
#[derive(Debug)]
pub struct Served<'a> {
    pub answer: Answer<'a>,
    pub ttls: Ttls,
    pub outcome: Outcome,
}

impl Served<'_> {
    pub const fn failure(error: ExtendedError, outcome: Outcome) -> Self {
        Self {
            answer: Answer::failure(error),
            ttls: Ttls::UNCHANGED,
            outcome,
        }
    }

    pub fn into_owned(self) -> Served<'static> {
        let answer = Answer {
            sections: self.answer.sections.into_owned().into(),
            ..self.answer
        };
        Served { answer, ..self }
    }
}

/// An entry's name, then its sections.
#[derive(Debug)]
enum Content {
    Own(Box<[u8]>),
    /// Held only by the entry's record in the kernel's table.
    InTable {
        len: u16,
    },
}

/// The methods that take `table` need it while the entry has a [`place`](Self::place).
#[derive(Debug)]
pub struct Entry {
    pub kind: KeyFields,
    content: Content,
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
    /// The reason for the prefetch that got this answer. Cleared by the first hit.
    pub unused_prefetch: Option<Prefetch>,
    /// How many clients have been served this answer.
    pub hits: u16,
    pub demand: Demand,
    /// The location of the entry's record in the kernel's table.
    pub place: Option<RecordLocation>,
    pub awaits_promotion: bool,
}

impl Entry {
    pub fn new(
        key: &Key,
        answer: &Answer<'_>,
        ttl: u32,
        expires: Expiry,
        class: EntryClass,
    ) -> Self {
        let life = Duration::from_secs(ttl.into());
        // Never refresh in the first half of the TTL: an upstream's own cache gives ever shorter TTLs
        // as its entry nears expiry.
        let last_moments = (life / 100).max(LAST_SECONDS).min(life / 2);
        Self {
            kind: key.kind(),
            content: Content::Own([key.name().0, &answer.sections].concat().into()),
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
            unused_prefetch: None,
            hits: 0,
            demand: Demand::default(),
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

    /// Inherits the per-key state (hit rate, demand, table record) from the entry that this one
    /// replaces.
    pub fn inherit_from(&mut self, now: Moment, previous: &Self) {
        let life = Duration::from_secs(previous.age(now).into());
        if let Some(interval) = life.checked_div(previous.hits.into()) {
            self.expect_hits_every(interval);
        }
        self.demand = previous.demand;
        self.place = previous.place;
        self.awaits_promotion = previous.awaits_promotion;
    }

    fn len(&self) -> usize {
        match &self.content {
            Content::Own(bytes) => bytes.len(),
            Content::InTable { len } => (*len).into(),
        }
    }

    /// The name and the sections of the record that holds the entry's content.
    fn in_table<'a>(&self, table: Option<&'a Table>) -> (&'a [u8], &'a [u8]) {
        let (table, place) = table
            .zip(self.place)
            .expect("an entry takes its content back before it loses its record");
        table.content(place)
    }

    /// Frees the entry's own copy, if the record that was just published has the same content.
    pub fn leave_content_to_table(&mut self) {
        if matches!(self.class, EntryClass::Clean | EntryClass::Listed) && !self.is_stale() {
            self.content = Content::InTable {
                len: self.len() as u16,
            };
        }
    }

    /// Must come before the record is withdrawn, or replaced by one with other content.
    pub fn take_content_back(&mut self, table: Option<&Table>) {
        if let Content::InTable { .. } = self.content {
            self.content = Content::Own(
                [self.name(table).0, &self.answer(table).sections]
                    .concat()
                    .into(),
            );
        }
    }

    pub fn name<'a>(&'a self, table: Option<&'a Table>) -> Name<'a> {
        Name(match &self.content {
            Content::Own(bytes) => &bytes[..self.kind.name_len()],
            Content::InTable { .. } => self.in_table(table).0,
        })
    }

    pub fn has_key(&self, key: &Key, table: Option<&Table>) -> bool {
        self.kind == key.kind() && self.name(table) == key.name()
    }

    pub fn hash(&self, seed: &Seed, table: Option<&Table>) -> KeyHash {
        seed.hash(self.kind, self.name(table).words())
    }

    pub fn key(&self, seed: &Seed, table: Option<&Table>) -> Key {
        Key::new(seed, self.kind, self.name(table))
    }

    pub fn answer(&self, table: Option<&Table>) -> Answer<'_> {
        match &self.content {
            Content::Own(bytes) => Answer {
                summary: self.summary,
                sections: bytes[self.kind.name_len()..].into(),
            },
            Content::InTable { .. } => {
                Answer::unlinked(self.summary, self.in_table(table).1, self.ttl)
            }
        }
    }

    pub fn expires(&self) -> Moment {
        self.expires.moment()
    }

    pub fn expiry(&self) -> Expiry {
        self.expires
    }

    fn served_until(&self) -> Moment {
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

    pub fn serve_stale_until(&mut self, recheck: Moment) {
        (self.recheck, self.retry_after) = (recheck, None);
    }

    pub fn is_due(&self, now: Moment) -> bool {
        now >= self.recheck && now < self.expires()
    }

    /// Each failure doubles the pause before the next refresh, from a second to about a minute.
    pub fn back_off(&mut self, now: Moment) {
        if let Some(seconds) = self.retry_after.map(NonZeroU8::get) {
            self.recheck = self.recheck.max(now + Duration::from_secs(seconds.into()));
            self.retry_after = NonZeroU8::new((2 * seconds).min(64));
        }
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

    /// The answer with its TTLs as of `now`. The entry must not [need a fetch](Self::needs_fetch).
    pub fn served(&self, now: Moment, table: Option<&Table>) -> Served<'_> {
        if self.is_stale() {
            return self.stale(table);
        }
        let answer = self.answer(table);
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

    pub fn stale(&self, table: Option<&Table>) -> Served<'_> {
        let mut answer = self.answer(table);
        answer.summary.error = ExtendedError::STALE_ANSWER;
        Served {
            answer,
            ttls: Ttls::Fixed(STALE_TTL),
            outcome: Outcome::Stale,
        }
    }

    /// Eviction priority: the lowest is evicted first.
    pub fn priority(&self, now: Moment) -> f32 {
        if self.needs_fetch(now) {
            -1.0
        } else {
            self.demand.at(now)
        }
    }

    /// The bytes charged to the cache: the struct, its buffer as the allocator rounds it, and a slot in
    /// a hash table that is between 7/16 and 7/8 full. The buffer counts even while the table holds the
    /// content, since the entry may need it back at any time.
    pub fn cost(&self) -> u64 {
        (size_of::<Self>() + (self.len() + 8).next_multiple_of(16) + 16) as u64
    }

    /// The layout of the entry's table record, without its class and rotation, and as if no list blocked it.
    /// `None` if the kernel cannot send it.
    pub fn shape(&self) -> Option<RecordLayout> {
        let sections_len = self.len() - self.kind.name_len();
        (self.class != EntryClass::DaemonOnly && Answer::fits_udp(self.kind, sections_len))
            .then(|| RecordLayout::new(self.kind, sections_len as u16))
    }

    /// Only for an entry that holds its own content.
    pub fn record(&self, filter: &Filter) -> Option<Record> {
        self.shape()?;
        let layout =
            |answer: &Answer<'_>| RecordLayout::new(self.kind, answer.sections.len() as u16);
        let rotating = |class| {
            layout(&self.answer(None))
                .with_addresses(self.answer(None).rotating_addresses(self.kind))
                .with_class(class)
        };
        let class = if self.class == EntryClass::Listed {
            RecordClass::Listed
        } else {
            RecordClass::Answer
        };
        // Without a TTL to count down from, the TTLs are fixed.
        let (shape, answer, ttl) = match self.class {
            EntryClass::Blocked => {
                let (list, reply) =
                    filter.reply_for_all(&self.key(filter.seed(), None), &self.answer(None))?;
                (layout(reply).blocked_by(list), reply.clone(), None)
            }
            EntryClass::Local => (rotating(RecordClass::Local), self.answer(None), None),
            _ if self.is_stale() => (
                rotating(class),
                self.stale(None).answer.with_ttls(Ttls::Fixed(STALE_TTL)),
                None,
            ),
            _ => (rotating(class), self.answer(None), Some(self.ttl)),
        };
        let (status, sections) = answer.linked(self.kind, ttl.unwrap_or(0));
        let status = if ttl.is_some() {
            status
        } else {
            status.with_fixed_ttls()
        };
        Some(Record {
            hash: self.hash(filter.seed(), None),
            head: Head {
                shape,
                expires: self.served_until(),
                refresh_at: if self.is_stale() {
                    Moment::NEVER
                } else {
                    self.recheck
                },
                status,
            },
            body: self.name(None).words().chain(sections).collect(),
        })
    }
}

// With a million small answers, each word here is 3% of the daemon's memory.
const _: () = assert!(size_of::<Entry>() <= 72);
