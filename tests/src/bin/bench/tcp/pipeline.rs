//! Connections that send without waiting for replies, all driven by the calling thread.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use lab::{PATIENCE, Query, Reply, interrupt, write_frame};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::contender::Rig;
use crate::names;

/// A prime, so that the samples go round all the names.
const SAMPLE_EVERY: usize = 1009;
/// Over a thousand replies, so that a system call costs the client little for each.
const READ_BYTES: usize = 64 << 10;

/// Queries of one length, framed and laid end to end, to be sent round and round.
pub struct Tape {
    bytes: Vec<u8>,
    frame: usize,
}

impl Tape {
    pub fn new(queries: &[Query]) -> Result<Self> {
        let mut bytes = Vec::new();
        for query in queries {
            write_frame(&mut bytes, &query.bytes())?;
        }
        let frame = bytes.len() / queries.len();
        Ok(Self { bytes, frame })
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Shape {
    pub connections: usize,
    /// Unanswered queries on each.
    pub depth: usize,
}

struct Connection {
    stream: TcpStream,
    /// Where on the tape it began, in bytes.
    origin: usize,
    written: usize,
    answered: usize,
    input: Vec<u8>,
}

pub struct Pipelines<'a> {
    tape: &'a Tape,
    depth: usize,
    connections: Vec<Connection>,
    buffer: Vec<u8>,
}

impl<'a> Pipelines<'a> {
    pub fn open(rig: &Rig, tape: &'a Tape, shape: Shape) -> Result<Self> {
        let apart = tape.bytes.len() / tape.frame / shape.connections.max(1) * tape.frame;
        let open_one = |index| {
            let stream = super::connect(rig)?;
            stream.set_nonblocking(true)?;
            Ok(Connection {
                stream,
                origin: index * apart,
                written: 0,
                answered: 0,
                input: Vec::new(),
            })
        };
        let connections = (0..shape.connections).map(open_one);
        Ok(Self {
            tape,
            depth: shape.depth,
            connections: connections.collect::<Result<_>>()?,
            buffer: vec![0; READ_BYTES],
        })
    }

    pub fn answered(&self) -> usize {
        self.connections.iter().map(|c| c.answered).sum()
    }

    /// Keeps every connection full until `end`.
    pub fn run_until(&mut self, end: Instant) -> Result<()> {
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            self.step(left)?;
        }
        Ok(())
    }

    /// Waits for the reply to every query sent, and returns how many were compared in full.
    pub fn finish(mut self) -> Result<usize> {
        self.depth = 0;
        let (end, frame) = (Instant::now() + PATIENCE, self.tape.frame);
        let waiting = |c: &Connection| c.answered < c.written / frame;
        while self.connections.iter().any(waiting) {
            let left = end.checked_duration_since(Instant::now());
            self.step(left.context("some queries got no reply")?)?;
        }
        let checked = |c: &Connection| c.answered.div_ceil(SAMPLE_EVERY);
        Ok(self.connections.iter().map(checked).sum())
    }

    fn step(&mut self, limit: Duration) -> Result<()> {
        interrupt::check()?;
        let mut waits = Vec::new();
        for connection in &mut self.connections {
            let mut events = PollFlags::POLLIN;
            events.set(PollFlags::POLLOUT, connection.fill(self.tape, self.depth)?);
            waits.push(PollFd::new(connection.stream.as_fd(), events));
        }
        match ppoll(&mut waits, Some(limit.into()), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let ready: Vec<_> = waits.iter().map(|w| w.any() != Some(false)).collect();
        (self.connections.iter_mut().zip(ready))
            .filter(|(_, ready)| *ready)
            .try_for_each(|(connection, _)| connection.read(&mut self.buffer))
    }
}

impl Connection {
    /// Writes once, and returns whether it has more to write.
    fn fill(&mut self, tape: &Tape, depth: usize) -> Result<bool> {
        let room = ((self.answered + depth) * tape.frame).saturating_sub(self.written);
        // Topping up after each reply would make the server receive a segment for each query.
        if room == 0 || room < depth * tape.frame / 4 {
            return Ok(false);
        }
        let rest = &tape.bytes[(self.origin + self.written) % tape.bytes.len()..];
        let written = match self.stream.write(&rest[..room.min(rest.len())]) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
            other => other.context("cannot send queries")?,
        };
        self.written += written;
        Ok(written < room)
    }

    fn read(&mut self, buffer: &mut [u8]) -> Result<()> {
        let length = match self.stream.read(buffer) {
            Ok(0) => bail!("the server closed a connection"),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
            other => other.context("cannot read replies")?,
        };
        self.input.extend_from_slice(&buffer[..length]);
        let used = count_replies(&self.input, &mut self.answered)?;
        self.input.drain(..used);
        Ok(())
    }
}

/// Checks and counts the whole replies in `input`, and returns how many bytes they take.
fn count_replies(input: &[u8], answered: &mut usize) -> Result<usize> {
    let mut rest = input;
    while let Some((length, after)) = rest.split_first_chunk()
        && let Some((reply, after)) = after.split_at_checked(u16::from_be_bytes(*length).into())
    {
        // RCODE and ANCOUNT (RFC 1035 §4.1.1).
        ensure!(
            matches!(reply, [_, _, _, flags, _, _, 0, 1, ..] if flags & 0xf == 0),
            "a reply is not NOERROR with one record: {reply:02x?}"
        );
        if answered.is_multiple_of(SAMPLE_EVERY) {
            names::check_answer(&Reply::parse(reply.to_vec())?)?;
        }
        *answered += 1;
        rest = after;
    }
    Ok(input.len() - rest.len())
}

#[cfg(test)]
mod tests {
    use lab::{Answer, ResponseCode};

    use super::*;
    use crate::names::Name;

    fn framed(answer: &Answer) -> Vec<u8> {
        let mut bytes = Vec::new();
        write_frame(&mut bytes, &answer.to(&Name(1).query())).unwrap();
        bytes
    }

    #[test]
    fn a_partial_reply_is_left_for_the_next_read() {
        let one = framed(&Answer::a(60));
        let (two, mut answered) = (one.repeat(2), 1);
        let used = count_replies(&two[..two.len() - 1], &mut answered).unwrap();
        assert_eq!((used, answered), (one.len(), 2));
    }

    #[test]
    fn any_error_reply_and_a_sampled_wrong_address_fail_the_run() {
        let error = framed(&Answer::empty(ResponseCode::ServFail));
        assert!(count_replies(&error, &mut 1).is_err());
        assert!(count_replies(&framed(&Answer::a(60)), &mut 0).is_err());
    }
}
