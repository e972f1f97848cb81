//! Small XDP programs for tests and benchmarks. The host sees only the constants.
#![no_std]

#[cfg(target_arch = "bpf")]
#[expect(unsafe_code, reason = "packets and map values are raw pointers")]
mod programs;

/// The client port whose replies `tally` counts and drops. It is below the ephemeral range, so
/// other clients on the same interface never get it.
pub const LOAD_PORT: u16 = 20053;

/// `tally` lets one reply in this many up to the socket. A prime, so that the sample does not
/// fall in step with the list of names.
pub const SAMPLE_ONE_IN: u64 = 1009;

/// The slots of the map `REPLIES`: one for each response code that a header can hold.
pub const RCODES: u32 = 16;
