//! Small XDP programs for tests and benchmarks. The host sees only the constants.
#![no_std]

#[cfg(target_arch = "bpf")]
#[expect(unsafe_code, reason = "packets and map values are raw pointers")]
mod origin;
#[cfg(target_arch = "bpf")]
#[expect(unsafe_code, reason = "a helper takes a raw context")]
mod plugin;
#[cfg(target_arch = "bpf")]
#[expect(unsafe_code, reason = "packets and map values are raw pointers")]
mod programs;

/// The first client port whose replies `tally` counts and drops. They are below the ephemeral
/// range, so other clients on the same interface never get one.
pub const LOAD_PORT: u16 = 20053;

/// How many such ports there are. A prime, so that a port meets every query of a load in turn.
pub const LOAD_PORTS: u16 = 251;

/// `tally` lets one reply in this many up to the socket. A prime, so that the sample does not
/// fall in step with the list of names.
pub const SAMPLE_ONE_IN: u64 = 1009;

/// The port that `translate` leads to port 53.
pub const SERVICE_PORT: u16 = 1053;

/// The slots of the map `REPLIES`: one for each response code that a header can hold.
pub const RCODES: u32 = 16;

/// `origin` answers with this, folded from zero over the bytes of the name, in either case.
#[inline(always)]
pub const fn fold_name(address: u32, byte: u8) -> u32 {
    address.wrapping_mul(31).wrapping_add((byte | 0x20) as u32)
}
