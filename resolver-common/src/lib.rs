//! What the XDP program and the daemon must agree on.
#![cfg_attr(not(test), no_std)]

pub mod counters;
