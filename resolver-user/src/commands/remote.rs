//! Finding the daemon, and showing what it answers.

use std::{path::PathBuf, time::Duration};

use serde::de::DeserializeOwned;

use super::output;
use crate::{
    config::default_control_socket,
    control::{Client, Request, SYSTEM_SOCKET},
};

/// A busy daemon may need seconds to go through a full cache; one that takes longer is stuck.
const TIMEOUT: Duration = Duration::from_secs(10);

/// Loading lists takes as long as their downloads do, and the daemon bounds those. A flush waits for the
/// snapshot to be written.
const LOADING_TIMEOUT: Duration = Duration::from_mins(25);

pub(super) struct Remote {
    sockets: Vec<PathBuf>,
    json: bool,
}

impl Remote {
    pub fn new(chosen: Option<PathBuf>, json: bool) -> Self {
        Self {
            sockets: candidates(chosen, default_control_socket()),
            json,
        }
    }

    /// The connection is named, so that `client list` shows whose it is.
    pub fn connect(&self) -> anyhow::Result<Client> {
        let mut client = Client::connect(&self.sockets, TIMEOUT)?;
        let name = format!("xdpdns-cli/{}", std::process::id());
        client.call::<serde_json::Value>(&Request::ClientSetName { name })?;
        Ok(client)
    }

    pub fn show<T: DeserializeOwned>(
        &self,
        request: &Request,
        render: impl FnOnce(&T) -> String,
    ) -> anyhow::Result<String> {
        let mut client = self.connect()?;
        if matches!(
            request,
            Request::ListsRefresh { .. }
                | Request::Reload
                | Request::ConfigSet { .. }
                | Request::CacheFlush(_)
        ) {
            client.set_timeout(LOADING_TIMEOUT)?;
        }
        if self.json {
            // Untyped, to keep the fields that a newer daemon adds.
            output::json(&client.call::<serde_json::Value>(request)?)
        } else {
            Ok(render(&client.call(request)?))
        }
    }
}

/// The chosen socket alone; otherwise the user's own daemon, then the system's.
fn candidates(chosen: Option<PathBuf>, own: PathBuf) -> Vec<PathBuf> {
    let mut sockets = match chosen {
        Some(chosen) => vec![chosen],
        None => vec![own, SYSTEM_SOCKET.into()],
    };
    sockets.dedup();
    sockets
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_system_socket_is_a_fallback_only_when_none_was_chosen() {
        let [chosen, own, system] = ["chosen", "own", SYSTEM_SOCKET].map(PathBuf::from);
        assert_eq!(candidates(Some(chosen.clone()), own.clone()), [chosen]);
        assert_eq!(candidates(None, own.clone()), [own, system.clone()]);
        assert_eq!(candidates(None, system.clone()), [system]);
    }
}
