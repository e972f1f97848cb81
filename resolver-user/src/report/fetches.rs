//! The fetches in flight.

use serde::{Deserialize, Serialize};

use super::Question;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct FetchListing {
    /// How many there are, including those past the limit.
    pub total: u64,
    /// Oldest first.
    pub fetches: Vec<FetchEntry>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FetchEntry {
    #[serde(flatten)]
    pub question: Question,
    pub age_seconds: f64,
    pub waiters: u64,
    /// Clients over `clients-per-query`, in the kernel and the daemon together.
    pub drops: u64,
}
