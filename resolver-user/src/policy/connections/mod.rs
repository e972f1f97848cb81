//! Who may connect, and when a connection has to go.

mod admission;
mod handshakes;

use std::time::Duration;

use resolver_common::time::Moment;

pub use self::{
    admission::{ConnectionCounts, MAX_OUTSIDERS, Place},
    handshakes::HandshakeBudget,
};
use crate::{
    config::{ClientsConfig, OutputLimit},
    report::ClientClass,
};

/// Output at which a connection without a soft limit stops taking requests.
const DEFAULT_ROOM: usize = 256 * 1024;

/// Why the daemon refuses or closes a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CloseReason {
    Max,
    MaxPerAddress,
    MaxControl,
    Outsiders,
    Idle,
    Input,
    OutputHard,
    OutputSoft,
    Memory,
    Killed,
    Cancelled,
    Protocol,
    AddressChanged,
    ProxyHeader,
}

impl CloseReason {
    pub const ALL: [(Self, &str); 14] = [
        (Self::Max, "max"),
        (Self::MaxPerAddress, "max_per_address"),
        (Self::MaxControl, "max_control"),
        (Self::Outsiders, "outsiders"),
        (Self::Idle, "idle"),
        (Self::Input, "input_limit"),
        (Self::OutputHard, "output_hard"),
        (Self::OutputSoft, "output_soft"),
        (Self::Memory, "max_memory"),
        (Self::Killed, "killed"),
        (Self::Cancelled, "cancelled_streams"),
        (Self::Protocol, "protocol"),
        (Self::AddressChanged, "address_changed"),
        (Self::ProxyHeader, "proxy_header"),
    ];

    pub fn explanation(self) -> &'static str {
        match self {
            Self::Max => "clients.max is reached",
            Self::MaxPerAddress => "clients.max-per-address is reached",
            Self::MaxControl => "clients.max-control is reached",
            Self::Outsiders => {
                "it is outside access.allow, and the few places for such senders are taken"
            }
            Self::Idle => "it was idle for clients.timeout",
            Self::Input => "its request is over clients.input-limit",
            Self::OutputHard => "its unread output is over the hard limit",
            Self::OutputSoft => "its unread output stayed over the soft limit",
            Self::Memory => "it is the largest, and clients.max-memory is reached",
            Self::Killed => "it was killed",
            Self::Cancelled => "it cancelled too many streams",
            Self::Protocol => "it broke a rule of DNS over QUIC",
            Self::AddressChanged => "its QUIC packets now come from another address",
            Self::ProxyHeader => {
                "it is in proxy-protocol.from, and sent no PROXY v2 header that names a client, nor a v1 header over TCP"
            }
        }
    }
}

/// Bounds the rate at which a client cancels streams. A cancelled stream makes room for another at once,
/// while its fetch goes on, so the limit on open streams alone would bound nothing (CVE-2023-44487).
#[derive(Debug, Default)]
pub struct CancelBudget {
    /// When the budget is whole again.
    restored: Moment,
}

impl CancelBudget {
    /// Enough to give up on every open stream twice, as a browser does when its network changes.
    pub const BURST: u32 = 256;
    const INTERVAL: Duration = Duration::from_millis(20);

    pub fn spend(&mut self, now: Moment) -> Result<(), CloseReason> {
        self.restored = self.restored.max(now) + Self::INTERVAL;
        match self.restored.since(now) > Self::INTERVAL * Self::BURST {
            true => Err(CloseReason::Cancelled),
            false => Ok(()),
        }
    }
}

/// A connection's buffered bytes and pending requests after a round of I/O.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Backlog {
    pub input: usize,
    pub output: usize,
    pub in_flight: usize,
}

/// Watches one connection's buffers and idleness.
#[derive(Debug, Clone, Copy)]
pub struct Watchdog {
    pub class: ClientClass,
    /// When the last complete message was received or sent.
    pub last_active: Moment,
    over_soft_since: Option<Moment>,
}

impl Watchdog {
    pub fn new(now: Moment, class: ClientClass) -> Self {
        Self {
            class,
            last_active: now,
            over_soft_since: None,
        }
    }

    fn limit(&self, rules: &ClientsConfig) -> OutputLimit {
        match self.class {
            ClientClass::Dns => rules.dns_output,
            ClientClass::Control => rules.control_output,
            ClientClass::Subscriber => rules.subscriber_output,
        }
    }

    /// The backpressure threshold: with more buffered output than this, the connection is not read and
    /// its requests are not processed. So a client that reads its replies is never closed for sending
    /// many requests, and one that does not read reaches the soft limit.
    pub fn room(&self, rules: &ClientsConfig) -> usize {
        match self.limit(rules).soft.bytes() {
            0 => DEFAULT_ROOM,
            soft => soft as usize,
        }
    }

    /// Returns when to check again if nothing happens.
    pub fn check(
        &mut self,
        now: Moment,
        backlog: Backlog,
        rules: &ClientsConfig,
    ) -> Result<Moment, CloseReason> {
        let limit = self.limit(rules);
        let exceeds = |size: crate::config::ByteSize| {
            size.bytes() != 0 && backlog.output as u64 > size.bytes()
        };
        if backlog.input as u64 > rules.input_limit.bytes() {
            return Err(CloseReason::Input);
        }
        if exceeds(limit.hard) {
            return Err(CloseReason::OutputHard);
        }
        self.over_soft_since = exceeds(limit.soft).then(|| self.over_soft_since.unwrap_or(now));
        let is_exempt = backlog.in_flight > 0
            || self.class == ClientClass::Subscriber
            || rules.timeout.is_zero();
        let (deadline, closing) = match self.over_soft_since {
            Some(since) => (since + limit.soft_time, CloseReason::OutputSoft),
            None if is_exempt => return Ok(Moment::NEVER),
            None => (self.last_active + rules.timeout, CloseReason::Idle),
        };
        if now < deadline {
            Ok(deadline)
        } else {
            Err(closing)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KIB: usize = 1024;

    fn at(seconds: u64) -> Moment {
        Moment::BOOT + Duration::from_secs(seconds)
    }

    fn output(output: usize) -> Backlog {
        Backlog {
            output,
            ..Backlog::default()
        }
    }

    #[test]
    fn a_client_may_cancel_a_burst_of_streams_and_then_fifty_a_second() {
        let mut budget = CancelBudget::default();
        assert!((0..256).all(|_| budget.spend(at(100)).is_ok()));
        assert!((101..1000).all(|second| (0..50).all(|_| budget.spend(at(second)).is_ok())));
        assert_eq!(budget.spend(at(999)), Err(CloseReason::Cancelled));
    }

    #[test]
    fn the_soft_limit_must_be_exceeded_on_end_and_the_hard_one_only_once() {
        let (rules, mut dog) = (
            ClientsConfig::default(),
            Watchdog::new(at(0), ClientClass::Dns),
        );
        assert_eq!(dog.check(at(0), output(257 * KIB), &rules), Ok(at(10)));
        assert!(dog.check(at(9), output(256 * KIB), &rules).is_ok());
        assert_eq!(dog.check(at(9), output(1024 * KIB), &rules), Ok(at(19)));
        assert_eq!(
            dog.check(at(19), output(257 * KIB), &rules),
            Err(CloseReason::OutputSoft)
        );
        assert_eq!(
            dog.check(at(0), output(1025 * KIB), &rules),
            Err(CloseReason::OutputHard)
        );
    }

    #[test]
    fn each_class_has_its_own_output_limits() {
        let check = |class, bytes| {
            Watchdog::new(at(0), class).check(at(0), output(bytes), &ClientsConfig::default())
        };
        assert_eq!(check(ClientClass::Control, 99 << 20), Ok(at(10)));
        assert_eq!(check(ClientClass::Subscriber, 9 << 20), Ok(at(60)));
        assert_eq!(
            check(ClientClass::Subscriber, 33 << 20),
            Err(CloseReason::OutputHard)
        );
    }

    #[test]
    fn neither_a_waiting_client_nor_a_subscriber_is_idle() {
        let rules = ClientsConfig::default();
        let check = |class, backlog| Watchdog::new(at(0), class).check(at(10), backlog, &rules);
        assert_eq!(
            check(
                ClientClass::Dns,
                Backlog {
                    input: 5,
                    ..Backlog::default()
                }
            ),
            Err(CloseReason::Idle)
        );
        assert_eq!(
            check(
                ClientClass::Dns,
                Backlog {
                    in_flight: 1,
                    ..Backlog::default()
                }
            ),
            Ok(Moment::NEVER)
        );
        assert_eq!(
            check(ClientClass::Subscriber, Backlog::default()),
            Ok(Moment::NEVER)
        );
    }
}
