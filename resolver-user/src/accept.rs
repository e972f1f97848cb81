//! The accept loop of the control and metrics listeners.

use std::{convert::Infallible, io, time::Duration};

use tokio::task::JoinSet;
use tracing::warn;

use crate::{clock, logging::Throttle};

/// Out of descriptors, a listener stays readable, so retrying at once would spin. Ten tries a
/// second cost nothing and add no delay that a person notices.
pub(crate) const PAUSE: Duration = Duration::from_millis(100);

/// Serves up to `limit` connections at a time, and hands any more to `refuse`. Dropping the
/// future ends them all.
pub(crate) async fn serve_bounded<S, Accepted, Served>(
    listener: &'static str,
    limit: usize,
    mut accept: impl FnMut() -> Accepted,
    serve: impl Fn(S) -> Served,
    refuse: impl Fn(S),
) -> Infallible
where
    Accepted: Future<Output = io::Result<S>>,
    Served: Future<Output = ()> + Send + 'static,
{
    let mut connections = JoinSet::new();
    let (mut failures, mut refusals) = (Throttle::default(), Throttle::default());
    loop {
        let stream = match accept().await {
            Ok(stream) => stream,
            Err(error) => {
                if let Some(suppressed) = failures.admit(clock::now()) {
                    warn!(suppressed, "cannot accept a {listener} connection: {error}");
                }
                tokio::time::sleep(PAUSE).await;
                continue;
            }
        };
        while connections.try_join_next().is_some() {}
        if connections.len() < limit {
            connections.spawn(serve(stream));
        } else {
            if let Some(suppressed) = refusals.admit(clock::now()) {
                warn!(
                    suppressed,
                    "refused a {listener} connection: {limit} are open already"
                );
            }
            refuse(stream);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_failing_accept_is_retried_after_a_pause() {
        let mut attempts = 0;
        let accept = || {
            attempts += 1;
            assert!(attempts < 100, "the loop spins");
            async { Err::<(), _>(io::Error::from_raw_os_error(libc::EMFILE)) }
        };
        let serving = serve_bounded("test", 1, accept, |()| async {}, drop);
        assert!(tokio::time::timeout(PAUSE / 2, serving).await.is_err());
        assert!((1..=2).contains(&attempts));
    }
}
