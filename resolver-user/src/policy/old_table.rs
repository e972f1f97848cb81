//! Reads the table that an earlier daemon left in the kernel.
//!
//! However that daemon exited, its index points only to complete records. Each is still validated like
//! a reply from an upstream.

use resolver_common::{
    dns::Rcode,
    index::{Bucket, HitMark, Slot, Tag},
    key::Seed,
    record::{Head, Lifetime, Page, RecordClass},
    time::Moment,
};

use crate::{
    memory::Memory,
    policy::StoredAnswer,
    wire::{Answer, Name},
};

#[derive(Debug)]
pub struct OldTable {
    /// Its [`LAYOUT_VERSION`](resolver_common::settings::LAYOUT_VERSION).
    pub version: u64,
    pub seed: Seed,
    pub buckets: Memory<Bucket>,
    pub pages: Memory<Page>,
}

impl OldTable {
    /// The table's fresh answers. SERVFAILs and stale answers are skipped, as they expire within
    /// moments. So are blocked and local replies, which are not the upstreams'.
    pub fn answers(&self, now: Moment) -> impl Iterator<Item = StoredAnswer<'static>> {
        let slots = self
            .buckets
            .iter()
            .flat_map(|bucket| bucket.slots.iter().zip(&bucket.marks));
        slots.filter_map(move |(slot, mark)| self.read(now, Slot(slot.get()), HitMark(mark.get())))
    }

    fn head(&self, words: &mut impl Iterator<Item = u64>) -> Option<Head> {
        let shape = bytemuck::cast(words.next()?);
        let lifetime = match self.version {
            // The expiry and the time to refresh, each in nanoseconds.
            ..=2 => Lifetime::new(
                Moment::from_nanos(words.next()?),
                Moment::from_nanos(words.next()?),
            ),
            _ => bytemuck::cast(words.next()?),
        };
        let status = bytemuck::cast(words.next()?);
        Some(Head {
            shape,
            lifetime,
            status,
        })
    }

    fn read(&self, now: Moment, slot: Slot, mark: HitMark) -> Option<StoredAnswer<'static>> {
        let page = self
            .pages
            .get(slot.place().page() as usize)
            .filter(|_| !slot.is_empty())?;
        let mut words = page.0[slot.place().word()..].iter().map(|word| word.get());
        let Head {
            shape,
            lifetime,
            status,
        } = self.head(&mut words)?;
        let (kind, expires) = (shape.kind(), lifetime.expires());
        let body = Vec::from_iter(words.take(shape.body_words()));
        let (name, sections) = body.get(..shape.body_words())?.split_at(kind.name_words());
        let name = &bytemuck::cast_slice(name)[..kind.name_len()];
        let ttl = now.ttl_until(expires);
        if ttl == 0
            || status.is_stale()
            || matches!(shape.class(), RecordClass::Blocked | RecordClass::Local)
            || Tag::of(self.seed.hash(kind, Name(name).words())) != slot.tag()
        {
            return None;
        }
        let answer = Answer::unlinked(
            status.into(),
            &bytemuck::cast_slice(sections)[..shape.sections_len()],
            ttl,
        );
        let demand = 1.0 + mark.hits() as f32;
        (answer.rcode() != Rcode::SERV_FAIL).then(|| StoredAnswer {
            kind,
            name: name.to_vec().into(),
            answer,
            ttl,
            expires: expires.into(),
            demand,
        })
    }
}
