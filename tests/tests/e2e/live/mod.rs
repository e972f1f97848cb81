//! An operator can see and change a running daemon.

mod clients;
mod monitor;
mod settings;
