//! The settings for connections, with their defaults.

use std::time::Duration;

use super::ByteSize;

#[derive(Clone, Debug, PartialEq)]
pub struct ClientsConfig {
    pub max: u32,
    /// Zero is no limit.
    pub max_per_address: u32,
    /// Addresses that share this many bits count as one for `max_per_address`.
    pub ipv4_prefix: u8,
    pub ipv6_prefix: u8,
    pub max_control: u32,
    /// Zero is never.
    pub timeout: Duration,
    /// Zero is off.
    pub tcp_keepalive: Duration,
    pub input_limit: ByteSize,
    pub max_memory: ByteSize,
    pub dns_output: OutputLimit,
    pub control_output: OutputLimit,
    pub subscriber_output: OutputLimit,
}

/// A size of zero is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard: ByteSize,
    pub soft: ByteSize,
    pub soft_time: Duration,
}

impl Default for ClientsConfig {
    /// The counts, the keepalive and the subscribers' limits are Redis's.
    fn default() -> Self {
        let output = |hard, soft, seconds| OutputLimit {
            hard: ByteSize::kib(hard),
            soft: ByteSize::kib(soft),
            soft_time: Duration::from_secs(seconds),
        };
        Self {
            max: 10_000,
            max_per_address: 0,
            ipv4_prefix: 32,
            ipv6_prefix: 128,
            max_control: 32,
            timeout: Duration::from_secs(10),
            tcp_keepalive: Duration::from_secs(300),
            // Twice the largest DNS message.
            input_limit: ByteSize::kib(128),
            max_memory: ByteSize::mib(256),
            dns_output: output(1024, 256, 10),
            control_output: output(0, 0, 0),
            subscriber_output: output(32 * 1024, 8 * 1024, 60),
        }
    }
}
