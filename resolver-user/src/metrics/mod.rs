//! `/metrics`, `/health` and `/ready` over HTTP.

mod exposition;
mod server;

pub use server::{BindError, Listener, Source};
