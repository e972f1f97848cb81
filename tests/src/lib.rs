//! Private networks, peers and clients for testing the real xdpdns.

mod answer;
mod certificate;
mod client;
mod daemon;
pub mod guest;
pub mod interrupt;
mod link;
mod load;
mod metrics;
mod mount;
mod netns;
pub mod peers;
mod process;
mod program;
mod query;
mod squid;
mod upstream;
mod wait;

pub use answer::{Answer, Record};
pub use certificate::Certificate;
pub use client::{Client, Reply, read_frame, write_frame};
pub use daemon::{Daemon, Launch, binary};
pub use hickory_proto::op::ResponseCode;
pub use hickory_proto::rr::RecordType;
pub use link::{End, Family, Link};
pub use load::{Load, Pace, Run};
pub use metrics::{Metrics, Sample};
pub use mount::Mount;
pub use netns::Netns;
pub use nix::sys::signal::Signal;
pub use process::{Output, Process};
pub use program::{Attached, Program, deny_frames, pad_frames};
pub use query::{Opt, Query, flag, wire_name};
pub use squid::Squid;
pub use upstream::{Request, Transport, Upstream};
pub use wait::{PATIENCE, wait_for, wait_until};
