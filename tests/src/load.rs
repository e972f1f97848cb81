//! A stream of queries faster than a socket server can answer, and a count of the replies.
//!
//! The kernel cuts each send into many datagrams, and [`Program::Tally`] counts the replies, so
//! that a query costs the client far less than it costs the server.

use std::collections::BTreeMap;
use std::io::{ErrorKind, IoSlice};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lab_ebpf::{LOAD_PORT, LOAD_PORTS, SAMPLE_ONE_IN};
use nix::sys::socket::sockopt::{RcvBufForce, SndBufForce};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg, setsockopt};
use nix::time::ClockId;

use crate::{
    Attached, End, Family, Link, Program, Query, Reply, ResponseCode, interrupt, wait_until,
};

/// The most datagrams that every kernel cuts from one send; also a quarter of a veth's ring.
const BURST: usize = 64;
/// After a stall the sender makes up this many bursts at most: more would overflow the ring.
const MOST_BURSTS_BEHIND: u32 = 3;
/// Enough that a send never waits for the server, and no sampled reply is lost.
const SOCKET_BUFFER_BYTES: usize = 16 << 20;
/// Samples are read after the run, so that checking them does not slow the sender. The socket's
/// buffer holds this many even if each takes a page.
const MOST_SAMPLES: u64 = 4000;
/// A server that has sent nothing for this long has emptied its queue.
const QUIET: Duration = Duration::from_millis(20);
const THREAD_CPU: ClockId = ClockId::CLOCK_THREAD_CPUTIME_ID;

/// How fast to send.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Pace {
    PerSecond(f64),
    Flood,
}

/// What one run of a [`Load`] did.
#[derive(Debug)]
pub struct Run {
    pub elapsed: Duration,
    /// How much of that time the sender had its core.
    pub sender_time: Duration,
    pub sent: u64,
    /// NOERROR replies that came while the run lasted.
    pub answered: u64,
    /// Replies with another response code.
    pub failed: u64,
    /// Those of them that were NXDOMAIN.
    pub no_such_name: u64,
    pub samples: Vec<Reply>,
}

impl Run {
    pub fn sent_per_second(&self) -> f64 {
        self.sent as f64 / self.elapsed.as_secs_f64()
    }

    pub fn answered_per_second(&self) -> f64 {
        self.answered as f64 / self.elapsed.as_secs_f64()
    }
}

/// Queries of one length, for one send.
#[derive(Debug)]
struct Burst {
    socket: usize,
    length: u16,
    bytes: Vec<u8>,
}

#[derive(Debug)]
pub struct Load {
    sockets: Vec<UdpSocket>,
    tally: Attached,
    bursts: Vec<Burst>,
    /// Each burst goes this many sockets further than the one before.
    rotation: usize,
    /// A run goes on where the last one ended, so that short runs do not favour the first queries.
    bursts_sent: AtomicUsize,
}

impl Load {
    /// Will send `queries` in a circle, over IPv4. They must be of one length.
    pub fn new(client: &End, server: SocketAddr, queries: &[Query]) -> Result<Self> {
        Self::from_ports(1, client, server, queries)
    }

    /// The same, with each burst from the next source port, so that a query that comes round again
    /// is not a duplicate.
    pub fn from_many_ports(client: &End, server: SocketAddr, queries: &[Query]) -> Result<Self> {
        Self::from_ports(LOAD_PORTS, client, server, queries)
    }

    fn from_ports(ports: u16, client: &End, server: SocketAddr, queries: &[Query]) -> Result<Self> {
        let queries: Vec<_> = queries.iter().map(Query::bytes).collect();
        let length = queries.first().context("a load needs a query")?.len();
        ensure!(
            queries.iter().all(|query| query.len() == length),
            "the queries of a load must be of one length"
        );
        let mut circle = queries.iter().cycle();
        let length = length.try_into()?;
        let bursts = (0..queries.len().div_ceil(BURST)).map(|_| Burst {
            socket: 0,
            length,
            bytes: circle.by_ref().take(BURST).flatten().copied().collect(),
        });
        let routes = (LOAD_PORT..LOAD_PORT + ports).map(|port| ((client.v4, port).into(), server));
        Self::open(client, routes.collect(), bursts.collect(), 1)
    }

    /// Will send `queries` to port 53, in a circle. They are gathered into bursts of one family and
    /// length, which keeps their order only roughly.
    pub fn mixed(link: &Link, queries: &[(Family, Query)]) -> Result<Self> {
        ensure!(!queries.is_empty(), "a load needs a query");
        let (mut bursts, mut filling) = (Vec::new(), BTreeMap::new());
        for (family, query) in queries {
            let query = query.bytes();
            let (socket, length) = (usize::from(*family == Family::V6), query.len().try_into()?);
            let burst = filling.entry((socket, length)).or_insert(Burst {
                socket,
                length,
                bytes: Vec::new(),
            });
            burst.bytes.extend(&query);
            if burst.bytes.len() == BURST * query.len() {
                bursts.extend(filling.remove(&(socket, length)));
            }
        }
        bursts.extend(filling.into_values());
        let route = |f| {
            (
                (link.client.address(f), LOAD_PORT).into(),
                link.server.dns(f),
            )
        };
        Self::open(&link.client, Family::BOTH.map(route).into(), bursts, 0)
    }

    fn open(
        client: &End,
        routes: Vec<(SocketAddr, SocketAddr)>,
        bursts: Vec<Burst>,
        rotation: usize,
    ) -> Result<Self> {
        // Cut before the link, so that the server gets single datagrams as it would from a wire.
        client.offload("tx-udp-segmentation off")?;
        let tally = Program::Tally.attach(client)?;
        let open = |(source, server): (SocketAddr, SocketAddr)| {
            let socket = UdpSocket::bind(source)?;
            socket.connect(server)?;
            socket.set_nonblocking(true)?;
            setsockopt(&socket, SndBufForce, &SOCKET_BUFFER_BYTES)?;
            setsockopt(&socket, RcvBufForce, &SOCKET_BUFFER_BYTES)?;
            Ok(socket)
        };
        Ok(Self {
            sockets: client
                .netns
                .run(|| routes.into_iter().map(open).collect())?,
            tally,
            bursts,
            rotation,
            bursts_sent: AtomicUsize::new(0),
        })
    }

    /// Sends from the calling thread, then waits for the server to fall quiet.
    pub fn run(&self, pace: Pace, duration: Duration) -> Result<Run> {
        let before = self.tally.replies_by_code()?;
        let (start, cpu_start) = (Instant::now(), THREAD_CPU.now()?);
        let sent = self.send(pace, start + duration)?;
        let sender_time = (THREAD_CPU.now()? - cpu_start).into();
        let after = self.tally.replies_by_code()?;
        let elapsed = start.elapsed();
        let counts: Vec<_> = after.iter().zip(before).map(|(a, b)| a - b).collect();
        let count = |code: ResponseCode| counts[usize::from(code.low())];
        let answered = count(ResponseCode::NoError);

        self.wait_for_quiet()?;
        let samples = self.take_samples()?;
        // The kernel drops a reply with a wrong address or checksum after it has been counted.
        let due = (answered / SAMPLE_ONE_IN).min(MOST_SAMPLES);
        ensure!(
            samples.len() as u64 >= due * 9 / 10,
            "only {} of {due} sampled replies reached the socket: are their headers wrong?",
            samples.len()
        );
        Ok(Run {
            elapsed,
            sender_time,
            sent,
            answered,
            failed: counts.iter().sum::<u64>() - answered,
            no_such_name: count(ResponseCode::NXDomain),
            samples,
        })
    }

    fn send(&self, pace: Pace, end: Instant) -> Result<u64> {
        let gap = match pace {
            Pace::PerSecond(rate) => Duration::try_from_secs_f64(BURST as f64 / rate)?,
            Pace::Flood => Duration::ZERO,
        };
        let (mut sent, mut due) = (0, Instant::now());
        loop {
            // Sleeping is too coarse for gaps of tens of microseconds.
            let mut now = Instant::now();
            while now < due.min(end) {
                now = Instant::now();
            }
            if now >= end {
                break;
            }
            interrupt::check()?;
            let count = self.send_burst()?;
            sent += u64::from(count);
            due = (due + gap * count / BURST as u32).max(now - gap * MOST_BURSTS_BEHIND);
        }
        Ok(sent)
    }

    /// Returns the number of queries.
    fn send_burst(&self) -> Result<u32> {
        let number = self.bursts_sent.fetch_add(1, Ordering::Relaxed);
        let burst = &self.bursts[number % self.bursts.len()];
        let socket = &self.sockets[(burst.socket + number * self.rotation) % self.sockets.len()];
        let bytes = [IoSlice::new(&burst.bytes)];
        let cut = [ControlMessage::UdpGsoSegments(&burst.length)];
        sendmsg::<()>(socket.as_raw_fd(), &bytes, &cut, MsgFlags::empty(), None)
            .context("cannot send the load")?;
        Ok(burst.bytes.len() as u32 / u32::from(burst.length))
    }

    fn wait_for_quiet(&self) -> Result<()> {
        wait_until("the replies to stop", || {
            let before = self.tally.replies_by_code()?;
            std::thread::sleep(QUIET);
            Ok(self.tally.replies_by_code()? == before)
        })
    }

    fn take_samples(&self) -> Result<Vec<Reply>> {
        let (mut samples, mut buffer) = (Vec::new(), [0; 4096]);
        for socket in &self.sockets {
            loop {
                match socket.recv(&mut buffer) {
                    Ok(length) => samples.push(Reply::parse(buffer[..length].to_vec())?),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) => return Err(error).context("cannot read the sampled replies"),
                }
            }
        }
        Ok(samples)
    }
}
