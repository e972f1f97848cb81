//! `xdpdns fetches`.

use super::table::{
    Align::{Left, Right},
    Table, sections,
};
use crate::report::FetchListing;

pub(super) fn render(listing: &FetchListing) -> String {
    let mut table = Table::new([
        ("NAME", Left),
        ("CLASS", Left),
        ("TYPE", Left),
        ("FLAGS", Left),
        ("AGE", Right),
        ("WAITERS", Right),
        ("DROPS", Right),
    ]);
    for fetch in &listing.fetches {
        let question = &fetch.question;
        table.row([
            &question.name,
            &question.class,
            &question.record_type,
            &question.flags().unwrap_or("-"),
            &format!("{:.3} s", fetch.age_seconds),
            &fetch.waiters,
            &fetch.drops,
        ]);
    }
    let count = match (listing.fetches.len() as u64, listing.total) {
        (shown, total) if shown < total => {
            format!("the oldest {shown} of {total} in flight; see more with --limit\n")
        }
        (_, total) => format!("{total} in flight\n"),
    };
    sections([table.render(), count])
}
