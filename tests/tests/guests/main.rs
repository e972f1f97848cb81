//! The real binary on Debian's kernels, with emulated cards. `cargo xtask guests` runs the tests
//! that are ignored here.

mod bonds;
mod cards;
mod kernels;
mod service;
mod site;
mod tunnels;
mod vlans;
