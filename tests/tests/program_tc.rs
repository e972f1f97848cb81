//! The frame tests again, on the tc hook.

#[path = "program/addresses.rs"]
mod addresses;
#[path = "program/answers.rs"]
mod answers;
#[path = "program/filtering.rs"]
mod filtering;
#[path = "program/frames.rs"]
mod frames;
#[path = "program/lost_replies.rs"]
mod lost_replies;
#[path = "program/packet.rs"]
mod packet;
#[path = "program/parity.rs"]
mod parity;
#[path = "program/proxies.rs"]
mod proxies;
#[path = "program/queries.rs"]
mod queries;
#[path = "program/rates.rs"]
mod rates;
#[path = "program/rig.rs"]
mod rig;
#[path = "program/samples.rs"]
mod samples;
#[path = "program/sharing.rs"]
mod sharing;
#[path = "program/signals.rs"]
mod signals;
#[path = "program/storms.rs"]
mod storms;
#[path = "program/tap.rs"]
mod tap;

const ENTRY_POINT: xdpdns::xdp::EntryPoint = xdpdns::xdp::EntryPoint::Tc;
