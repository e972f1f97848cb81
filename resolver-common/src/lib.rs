//! What the XDP program and the daemon must agree on: the layout of the maps, the cache key and
//! its hash, counter names and packet arithmetic.
//!
//! Memory that both sides access concurrently is made of [`shared::Shared`] integers, and all zeroes is
//! its empty state.
#![cfg_attr(not(test), no_std)]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

pub mod address;
pub mod checksum;
pub mod clients;
pub mod conntrack;
pub mod counters;
pub mod dns;
pub mod filter;
pub mod follow;
pub mod index;
pub mod key;
pub mod key_filter;
pub mod rate;
pub mod record;
pub mod rotation;
pub mod rules;
pub mod sample;
pub mod settings;
pub mod shard;
pub mod shared;
pub mod signal;
pub mod tap;
pub mod time;
pub mod waits;

#[cfg(target_endian = "big")]
compile_error!("names and checksums are handled in little-endian words");
