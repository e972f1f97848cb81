//! What must hold for any input to a parser. The crate in `tests/fuzz` compiles this module too.

mod control;
mod list;
mod proxy;
mod query;
mod reply;
mod snapshot;
mod transfer;
mod zone;

use resolver_common::key::{Seed, scramble};

pub struct Target {
    pub name: &'static str,
    /// Panics at a fault. Returns whether the parser took the input.
    pub check: fn(&[u8]) -> bool,
    /// Inputs that it takes.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const ALL: &[Target] = &[
    query::TARGET,
    reply::TARGET,
    control::TARGET,
    snapshot::TARGET,
    list::TARGET,
    zone::TARGET,
    transfer::TARGET,
    proxy::TARGET,
];

fn hash_seed() -> Seed {
    Seed {
        kind: scramble(1),
        name: std::array::from_fn(|index| scramble(index as u64 + 2)),
    }
}
