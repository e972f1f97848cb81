//! Which upstream a fetch tries next. The strategy is that of CERN's Frontier client: each error
//! has a class, and the class decides.
//!
//! A [`Topology`] is the configured order. [`Health`] is what all fetches have learned about its
//! members. An [`AttemptOrder`] picks one fetch's next attempt, and a [`Fetch`] decides when to send
//! it.

mod attempt;
mod balance;
mod fetch;
#[cfg(test)]
mod fetch_tests;
mod health;
mod lookups;
mod order;
#[cfg(test)]
mod tests;
mod topology;
mod verdict;

pub use attempt::{Attempt, ErrorClass, Mode};
pub use fetch::{Fetch, SendId, Step, Transports, loop_check_time};
pub use health::{Condition, Health, Probe};
pub use lookups::LookupTimer;
pub use order::AttemptOrder;
pub use topology::{Destination, Hop, HopId, Member, ServerId, Topology};
pub use verdict::{AttemptError, Reply, TransportError, classify};
