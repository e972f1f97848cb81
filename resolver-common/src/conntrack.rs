//! Where the running kernel keeps a packet's conntrack state.

use bytemuck::{Pod, Zeroable};

/// Offsets in the kernel's own structures, given to the program at load time. All zeroes means that the
/// program cannot read them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct ConntrackFields {
    /// Of `_nfct` in `struct sk_buff`: the address of the packet's entry, with a state in its low three bits.
    pub entry: u32,
    /// Of `status` in `struct nf_conn`.
    pub status: u32,
}
