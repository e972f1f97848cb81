//! A client with one query at a time, timed by the kernel's stamp on each reply, so that the wait
//! for its own core is no part of its latency.

use std::io::{IoSliceMut, Read};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use lab::{Query, Reply, read_frame, wait_until, write_frame};
use nix::errno::Errno;
use nix::sys::socket::sockopt::ReceiveTimestampns;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt};
use nix::sys::time::TimeSpec;

use super::pipeline::Pipelines;
use crate::contender::Rig;
use crate::names::{self, Name};

/// Enough samples in a second for a 99th percentile, and next to no load.
const PAUSE: Duration = Duration::from_micros(500);

pub struct Polite(TcpStream);

impl Polite {
    pub fn open(rig: &Rig) -> Result<Self> {
        let stream = super::connect(rig)?;
        setsockopt(&stream, ReceiveTimestampns, &true)?;
        // The kernel switches stamping on a moment later, from a work queue.
        let polite = Self(stream);
        wait_until("the kernel to stamp replies", || {
            write_frame(&polite.0, &Name(0).query().bytes())?;
            Ok(matches!(polite.receive(true)?, Some((Some(_), _))))
        })?;
        Ok(polite)
    }

    /// The latency of each query. `others` run in the pauses, on this thread, so that they cannot
    /// take the core between the reading of the clock and the sending.
    pub fn ask_for(
        &self,
        duration: Duration,
        queries: &[Query],
        others: &mut Pipelines,
    ) -> Result<Vec<Duration>> {
        let end = Instant::now() + duration;
        let mut latencies = Vec::new();
        others.run_until(Instant::now() + PAUSE)?;
        for query in queries.iter().cycle().take_while(|_| Instant::now() < end) {
            let bytes = query.bytes();
            let sent = SystemTime::now();
            write_frame(&self.0, &bytes)?;
            let (arrived, reply) = loop {
                others.run_until(Instant::now() + PAUSE)?;
                if let Some(received) = self.receive(Instant::now() >= end)? {
                    break received;
                }
            };
            ensure!(reply.id() == query.id, "asked {query:?}, got {reply:?}");
            names::check_answer(&reply)?;
            let arrived = arrived.context("the kernel did not stamp a reply")?;
            let latency = arrived.duration_since(sent);
            latencies.push(latency.context("the clock was set back")?);
        }
        ensure!(!latencies.is_empty(), "the polite client asked nothing");
        Ok(latencies)
    }

    fn receive(&self, wait: bool) -> Result<Option<(Option<SystemTime>, Reply)>> {
        let mut flags = MsgFlags::empty();
        flags.set(MsgFlags::MSG_DONTWAIT, !wait);
        // Larger than any reply here.
        let mut buffer = [0; 512];
        let mut control = nix::cmsg_space!(TimeSpec);
        let mut parts = [IoSliceMut::new(&mut buffer)];
        let received = recvmsg::<()>(self.0.as_raw_fd(), &mut parts, Some(&mut control), flags);
        let received = match received {
            Err(Errno::EAGAIN) if !wait => return Ok(None),
            other => other.context("the polite client got no reply")?,
        };
        let length = received.bytes;
        ensure!(length > 0, "the server closed the polite connection");
        let stamp = received.cmsgs()?.find_map(|message| match message {
            ControlMessageOwned::ScmTimestampns(stamp) => Some(Duration::from(stamp)),
            _ => None,
        });
        let arrived = stamp.map(|stamp| UNIX_EPOCH + stamp);
        let reply = read_frame(buffer[..length].chain(&self.0))?;
        Ok(Some((arrived, Reply::parse(reply)?)))
    }
}
