//! Storm control, with XDP and without.

/// Makes two tests of each function that takes a [`Path`].
macro_rules! on_both_paths {
    ($($rule:ident),+ $(,)?) => {$(
        mod $rule {
            use crate::storm::Path;

            #[test]
            fn with_xdp() -> anyhow::Result<()> {
                super::$rule(Path::Xdp)
            }

            #[test]
            fn without_xdp() -> anyhow::Result<()> {
                super::$rule(Path::Daemon)
            }
        }
    )+};
}

mod failures;
mod limits;
mod rates;
mod reference;
mod waiters;

use std::ops::Range;

use anyhow::Result;
use lab::{Answer, Client, Query, ResponseCode, wait_until};

use crate::site::{Script, Site, native, on_sockets};

/// Where whatever the kernel could drop or answer is expected to end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Path {
    Xdp,
    Daemon,
}

impl Path {
    fn label(self) -> &'static str {
        match self {
            Self::Xdp => "xdp",
            Self::Daemon => "daemon",
        }
    }

    /// `settings` holds `KEY=VALUE` words.
    fn site(self, script: impl Script, settings: &str) -> Result<Site> {
        Site::new(script, |launch, link| {
            let launch = match self {
                Self::Xdp => native(launch, link),
                Self::Daemon => on_sockets(launch, link),
            };
            let settings = settings.split_whitespace();
            settings.fold(launch, |launch, setting| launch.flag("--set", setting))
        })
    }
}

/// Each ID makes a client of its own.
fn crowd(client: &Client, name: &str, ids: Range<u16>) -> Result<()> {
    ids.into_iter()
        .try_for_each(|id| client.send(&Query::a(name).id(id)))
}

/// Returns once the server has read all that `client` sent, and fails if a reply was still due.
/// The name is new, so that the kernel cannot answer it ahead of the daemon.
fn settle(client: &Client) -> Result<()> {
    let name = format!("n{}.settle.example.net", rand::random::<u64>());
    client.ask(&Query::a(&name).id(u16::MAX)).map(drop)
}

/// Takes `count` replies that have `code`, and gives their IDs in rising order.
fn replies(client: &Client, count: u16, code: ResponseCode) -> Result<Vec<u16>> {
    let mut ids = Vec::new();
    for _ in 0..count {
        let reply = client.receive()?;
        assert_eq!(reply.code(), code, "{reply:?}");
        ids.push(reply.id());
    }
    ids.sort_unstable();
    Ok(ids)
}

impl Site {
    fn release(&self, name: &str, answer: &Answer) -> Result<()> {
        self.upstream.wait_for(name, 0)?.reply(answer);
        Ok(())
    }

    fn figure(&self, metric: &str) -> Result<u64> {
        Ok(self.daemon.metrics()?.sum(metric, &[]))
    }

    fn await_figure(&self, metric: &str, value: u64) -> Result<()> {
        wait_until(&format!("{metric} to be {value}"), || {
            Ok(self.figure(metric)? == value)
        })
    }

    fn await_log(&self, text: &str) -> Result<()> {
        wait_until(&format!("the log to say {text:?}"), || {
            Ok(self.daemon.process.log().contains(text))
        })
    }
}
