//! What the daemon decides. All of it takes the time as an argument, and owns no socket or clock.

mod access;
mod cache;
mod fetches;
mod resolver;
#[cfg(test)]
mod scenarios;
mod table;

pub use access::{Access, TooManyPrefixes};
pub use cache::{Cursor, Scope};
pub use fetches::FetchId;
pub use resolver::{Action, Client, Resolver, Rules, Step};
pub use table::{Table, geometry};
