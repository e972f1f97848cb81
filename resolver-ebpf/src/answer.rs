//! Looks up a key in the answer table, and copies out the answer's sections with their TTLs counted down.

use resolver_common::counters::{Outcome, PassReason};
use resolver_common::dns::{Flags, MAX_UDP_LIMIT};
use resolver_common::index::{Slot, Span, Tag, WAYS, first_bucket};
use resolver_common::key::NAME_WORDS;
use resolver_common::record::{HEAD_WORDS, Head, PAGE_WORDS, Page, RecordClass, TtlLink};
use resolver_common::shared::Shared;

use crate::demand;
use crate::host::Host;
use crate::maps::{INDEX, PAGES};
use crate::rotation;
use crate::scratch::{Found, Message, Scratch};
use crate::stage::stage;
use crate::verifier::{compiler_barrier, opaque, order_loads, seldom};

const MAX_SECTION_WORDS: usize = (MAX_UDP_LIMIT as usize).div_ceil(8);

stage! {
    /// Sets `found`, `head`, `flags` and `sections_end`.
    pub fn find_record(scratch, host) -> Result<(), PassReason> {
        match_record(scratch, host)
    }
}

stage! {
    /// Copies the record into the reply and counts the hit. Fails if the daemon has changed its slot since.
    pub fn use_record(scratch, host) -> Result<(), PassReason> {
        take_record(scratch, host)
    }
}

/// Starts to load the key's first bucket, which is seldom in the CPU's cache. BPF has no prefetch
/// instruction, but the CPU goes on past a load whose value nothing uses.
#[inline(always)]
pub fn prefetch_bucket(scratch: &Scratch, host: &Host) {
    let span = host.span(scratch.query.hash);
    if let Some(bucket) = INDEX.get(span.first() + first_bucket(scratch.query.hash, span.buckets()))
    {
        bucket.slots[0].get();
    }
}

#[inline(always)]
fn match_record(scratch: &mut Scratch, host: &Host) -> Result<(), PassReason> {
    locate(scratch, host.span(scratch.query.hash))?;
    order_loads();
    let record = Record::at(scratch.found.slot).ok_or(PassReason::Miss)?;
    // A record that does not start a cache line may reach into the next, so start loading that too.
    record.word(HEAD_WORDS + 4);
    scratch.head = record.head().ok_or(PassReason::Miss)?;
    compiler_barrier();
    if !record.has_name(scratch) {
        return seldom(Err(PassReason::Miss));
    }
    compiler_barrier();
    let Head {
        shape,
        lifetime,
        status,
    } = scratch.head;
    if shape.kind() != scratch.query.kind {
        return seldom(Err(PassReason::Miss));
    }
    if scratch.now >= lifetime.expires() {
        return seldom(Err(PassReason::Expired));
    }
    scratch.flags = Flags(status.flags.into());
    scratch.sections_end = scratch.query.end + shape.sections_len();
    Ok(())
}

#[inline(always)]
fn take_record(scratch: &mut Scratch, host: &Host) -> Result<(), PassReason> {
    let record = Record::at(scratch.found.slot).ok_or(PassReason::Changed)?;
    record.copy_sections(scratch);

    order_loads();
    let bucket = INDEX.get(scratch.found.bucket).ok_or(PassReason::Changed)?;
    let way = opaque(scratch.found.way as usize);
    if way >= WAYS || Slot(bucket.slots[way].get()) != scratch.found.slot {
        return seldom(Err(PassReason::Changed));
    }
    demand::note(&bucket.marks[way], scratch, host);
    scratch.outcome = match scratch.head.shape.class() {
        RecordClass::Blocked => {
            scratch.filtering.list = scratch.head.shape.blocking_list();
            Outcome::Blocked
        }
        RecordClass::Local => Outcome::Local,
        _ if scratch.head.status.is_stale() => Outcome::Stale,
        _ => Outcome::Hit,
    };
    compiler_barrier();
    rotation::rotate(scratch, host);
    count_down(scratch);
    Ok(())
}

#[inline(always)]
fn locate(scratch: &mut Scratch, span: Span) -> Result<(), PassReason> {
    let buckets = span.buckets();
    let tag = Tag::of(scratch.query.hash);
    let first = first_bucket(scratch.query.hash, buckets);
    let found = search(span.first() + first, tag, &mut scratch.found)
        || search(
            span.first() + tag.other_bucket(first, buckets),
            tag,
            &mut scratch.found,
        );
    if found { Ok(()) } else { Err(PassReason::Miss) }
}

#[inline(always)]
fn search(number: u32, tag: Tag, found: &mut Found) -> bool {
    let Some(bucket) = INDEX.get(number) else {
        return false;
    };
    for way in 0..WAYS {
        let slot = Slot(bucket.slots[way].get());
        if slot.tag() == tag {
            *found = Found {
                slot,
                bucket: number,
                way: way as u32,
            };
            return true;
        }
    }
    false
}

/// A record that the daemon may be overwriting. Data read from it is valid only if its slot is
/// unchanged afterwards.
struct Record {
    page: &'static Page,
    start: usize,
}

impl Record {
    #[inline(always)]
    fn at(slot: Slot) -> Option<Self> {
        let place = slot.place();
        Some(Self {
            page: PAGES.get(place.page())?,
            start: place.word(),
        })
    }

    #[inline(always)]
    fn word(&self, index: usize) -> u64 {
        self.page.0[opaque(self.start + index) % PAGE_WORDS].get()
    }

    #[inline(always)]
    fn head(&self) -> Option<Head> {
        let words = self
            .page
            .0
            .get(opaque(self.start)..)?
            .first_chunk::<HEAD_WORDS>()?;
        Some(bytemuck::cast(words.each_ref().map(Shared::<u64>::get)))
    }

    #[inline(always)]
    fn has_name(&self, scratch: &Scratch) -> bool {
        let words = opaque(scratch.query.kind.name_words());
        // Without `opaque`, the compiler ends the loop on `index == words` alone, and the verifier of
        // Linux 6.1 cannot prove that it terminates.
        (0..NAME_WORDS)
            .take_while(|&index| opaque(index) < words)
            .all(|index| self.word(HEAD_WORDS + index) == scratch.name[index])
    }

    #[inline(always)]
    fn copy_sections(&self, scratch: &mut Scratch) {
        let first = HEAD_WORDS + scratch.query.kind.name_words();
        let (start, end) = (scratch.query.end, scratch.sections_end);
        for index in 0..MAX_SECTION_WORDS {
            let offset = start + index * 8;
            if offset >= end {
                break;
            }
            scratch.message.set(offset, self.word(first + index));
        }
    }
}

#[inline(always)]
fn count_down(scratch: &mut Scratch) {
    let Head {
        lifetime, status, ..
    } = scratch.head;
    let smallest = scratch.now.ttl_until(lifetime.expires()) * u32::from(status.counts_down());
    let mut offset = status.first_link();
    for _ in 0..TtlLink::MAX_COUNT {
        if offset == 0 {
            break;
        }
        let field = opaque(offset) % Message::SPAN;
        let link = TtlLink(scratch.message.get_within(field));
        let ttl = smallest.wrapping_add(link.excess());
        scratch.message.set_within(field, ttl.to_be());
        offset = link.next();
    }
}
