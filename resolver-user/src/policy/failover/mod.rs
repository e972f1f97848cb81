//! Which upstream a fetch tries next. The strategy is that of CERN's Frontier client: each error
//! has a class, and the class decides.
//!
//! A [`Topology`] is the configured order. [`Health`] is what all fetches have learned of it. A
//! [`Walk`] is one fetch's way through it.

mod health;
#[cfg(test)]
mod tests;
mod topology;
mod walk;

pub use health::{Condition, Health};
pub use topology::{Member, Pair, Path, PathId, ServerId, Topology};
pub use walk::{Attempt, Class, Mode, Walk};
