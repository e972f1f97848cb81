//! Reads the program's reports of the sockets that it follows.

use std::iter;

use aya::maps::{MapData, RingBuf};
use resolver_common::follow::{FollowedQuery, RING_BYTES};

pub struct FollowedReader(pub(super) RingBuf<MapData>);

impl FollowedReader {
    /// Takes at most one ring's worth.
    pub fn take(&mut self) -> impl Iterator<Item = FollowedQuery> {
        let read = |bytes: &[u8]| bytemuck::try_pod_read_unaligned(bytes).ok();
        iter::from_fn(move || self.0.next().map(|item| read(&item)))
            .take(RING_BYTES as usize / size_of::<FollowedQuery>())
            .flatten()
    }
}
