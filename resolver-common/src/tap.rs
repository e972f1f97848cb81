//! The program's record of one query and its reply, for dnstap.

use bytemuck::{Pod, Zeroable};

use crate::address::Address;
use crate::time::Moment;

/// Holds some 6,000 records of the usual size.
pub const RING_BYTES: u32 = 1 << 20;

/// The query follows, padded to whole words, and then the reply.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct TapHeader {
    pub at: Moment,
    pub client: Address,
    pub server: Address,
    pub client_port: u16,
    pub server_port: u16,
    pub query_len: u16,
    /// Zero if the query was dropped.
    pub reply_len: u16,
}
