//! The real XDP program, loaded in this process and given one frame at a time.

mod addresses;
mod answers;
mod filtering;
mod frames;
mod interfaces;
mod kernels;
mod links;
mod lost_replies;
mod packet;
mod parity;
mod proxies;
mod queries;
mod rates;
mod rig;
mod samples;
mod sharing;
mod signals;
mod storms;
mod tap;
mod verifier;

const ENTRY_POINT: xdpdns::xdp::EntryPoint = xdpdns::xdp::EntryPoint::Native;
