//! One query to one upstream: how it is sent, and how it can fail.

use resolver_common::time::Moment;

use super::{Destination, Probe};

/// How an attempt ended, if not with an answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorClass {
    /// An HTTP cache has held the reply for longer than this many seconds.
    TooOld(u32),
    Server,
    Connect,
    Protocol,
    /// No reply so far. One may still come.
    Timeout,
    /// Any other transport error, such as a connection reset.
    Other,
    /// SERVFAIL or REFUSED.
    Declined,
    Truncated,
    NoEdns,
    /// Not sent, because the hop's quota was full.
    Skipped,
}

/// How a destination is asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Plain,
    /// With `Cache-Control: max-age`.
    MaxAge(u32),
    NoCache,
    /// Over TCP, to an upstream that is normally asked over UDP.
    Tcp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Attempt {
    pub destination: Destination,
    pub mode: Mode,
    pub edns: bool,
    /// When to send it.
    pub at: Moment,
    /// The step of the [`AttemptOrder`](super::AttemptOrder) at which it was chosen.
    pub(super) step: u32,
    /// Whether it asks for the zone's NS records, which a resolver may know without being able to resolve.
    pub(super) is_zone_probe: bool,
}

impl Attempt {
    /// A health probe, outside any attempt order. It has no EDNS, which some servers drop.
    pub fn probe(now: Moment, probe: &Probe) -> Self {
        let destination = probe.destination;
        // A proxy's cache would answer for a server that is down.
        let mode = if destination.server.is_some() {
            Mode::NoCache
        } else {
            Mode::Plain
        };
        Self {
            destination,
            mode,
            edns: false,
            at: now,
            step: 0,
            is_zone_probe: probe.question.is_none(),
        }
    }

    /// This attempt with the time and EDNS setting that it was really sent with.
    pub(super) fn sent(self, at: Moment, edns: bool) -> Self {
        Self { at, edns, ..self }
    }
}
