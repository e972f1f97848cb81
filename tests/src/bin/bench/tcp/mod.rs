//! The clients of the scenario `tcp`.

pub mod idle;
pub mod pipeline;
pub mod polite;

use std::net::TcpStream;

use anyhow::Result;
use lab::PATIENCE;

use crate::contender::Rig;

fn connect(rig: &Rig) -> Result<TcpStream> {
    let address = rig.address();
    let netns = &rig.link.client.netns;
    let stream = netns.run(|| Ok(TcpStream::connect_timeout(&address, PATIENCE)?))?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}
