//! Reads the program's records of queries and replies, for dnstap.

use std::net::IpAddr;

use aya::maps::{MapData, RingBuf};
use resolver_common::{settings::Settings, tap::TapHeader};

use crate::{
    dnstap::{KernelQuery, KernelTap},
    memory::Memory,
};

pub struct TapReader {
    pub(super) settings: Memory<Settings>,
    pub(super) ring: RingBuf<MapData>,
}

impl KernelTap for TapReader {
    fn sample(&mut self, every: u32) {
        self.settings[0].tap_every.set(every.into());
    }

    fn next(&mut self, take: &mut dyn FnMut(KernelQuery<'_>)) -> bool {
        self.ring.next().map(|item| read(&item).map(take)).is_some()
    }
}

fn read(record: &[u8]) -> Option<KernelQuery<'_>> {
    let (header, messages) = record.split_at_checked(size_of::<TapHeader>())?;
    let header: TapHeader = bytemuck::pod_read_unaligned(header);
    let query_len = usize::from(header.query_len);
    Some(KernelQuery {
        at: header.at,
        client: (IpAddr::from(header.client), header.client_port).into(),
        server: (IpAddr::from(header.server), header.server_port).into(),
        query: messages.get(..query_len)?,
        reply: messages
            .get(query_len.next_multiple_of(8)..)?
            .get(..header.reply_len.into())?,
    })
}
