//! Reads the table's maps as the XDP program does, which `tests/tests/program` runs for real.

use resolver_common::{
    index::{HitMark, Slot, Span, Tag, first_bucket},
    record::{HEAD_WORDS, Head},
    signal::Signal,
    time::Moment,
};

use crate::{policy::TableMaps, wire::Key};

/// If the program would answer `key`, leaves its mark and returns its signals.
pub fn hit(maps: &TableMaps, now: Moment, key: &Key, random: u32) -> Option<Vec<Signal>> {
    let (span, tag) = (
        Span(maps.settings[0].spans[key.hash().shard()].get()),
        Tag::of(key.hash()),
    );
    let first = first_bucket(key.hash(), span.buckets());
    let buckets = [first, tag.other_bucket(first, span.buckets())]
        .map(|number| &maps.buckets[(span.first() + number) as usize]);
    let mut ways = buckets
        .into_iter()
        .flat_map(|bucket| bucket.slots.iter().zip(&bucket.marks));
    let (slot, cell) = ways.find(|(slot, _)| Slot(slot.get()).tag() == tag)?;
    let place = Slot(slot.get()).place();
    let record = &maps.pages[place.page() as usize].0[place.word()..];
    let head: Head =
        bytemuck::cast::<[u64; HEAD_WORDS], _>(std::array::from_fn(|index| record[index].get()));
    let has_name = key
        .name()
        .words()
        .zip(&record[HEAD_WORDS..])
        .all(|(word, stored)| word == stored.get());
    (has_name && head.shape.kind() == key.kind() && now < head.lifetime.expires()).then_some(())?;

    let mut signals = Vec::new();
    let mut send = |signal| {
        signals.push(signal);
        true
    };
    let mark = (HitMark(cell.get()).after_hit(random))
        .signalled(HitMark::EXPIRING, now >= head.lifetime.refresh_at(), || {
            send(Signal::Expiring(place))
        })
        .signalled(HitMark::ASKED, true, || send(Signal::Asked(place)));
    cell.set(mark.0);
    Some(signals)
}
