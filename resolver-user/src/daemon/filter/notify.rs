//! Refreshes a zone when its primary sends a NOTIFY, and keeps track of who that primary is.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;
use tracing::{debug, warn};

use super::Filtering;
use crate::{
    clock,
    config::{Host, ListConfig, ListName, ListSource},
    lists,
    logging::Throttle,
    policy::Primary,
};

/// After each refresh and each look-up that a NOTIFY can cause. It bounds the work that a stream of them
/// makes, and is too short for an operator to notice.
const PAUSE: Duration = Duration::from_secs(1);

/// One for each list that is a zone transfer.
#[derive(Default)]
pub(super) struct Followers(Mutex<HashMap<ListName, Follower>>);

struct Follower {
    list: ListConfig,
    primary: Arc<Primary>,
    _task: AbortOnDropHandle<()>,
}

impl Followers {
    /// Has the addresses and the key of the list's primary renewed.
    pub fn doubt(&self, name: &ListName) {
        if let Some(follower) = self.0.lock().get(name) {
            follower.primary.is_in_doubt.notify_one();
        }
    }
}

impl Filtering {
    /// Call it after each change of settings.
    pub(super) fn follow_primaries(self: &Arc<Self>) {
        let mut followers = self.followers.0.lock();
        let mut old = std::mem::take(&mut *followers);
        for list in self.config().iter().flat_map(|config| &config.lists) {
            let kept = old.remove(&list.name).filter(|old| {
                (&old.list.source, &old.list.tsig_key_file) == (&list.source, &list.tsig_key_file)
            });
            if let Some(follower) = kept.or_else(|| self.start_follower(list)) {
                follower.primary.is_in_doubt.notify_one();
                followers.insert(list.name.clone(), follower);
            }
        }
        let primaries = Vec::from_iter(followers.values().map(|follower| follower.primary.clone()));
        (self.engine).with(|resolver, _| resolver.set_primaries(primaries));
    }

    /// `None` unless the list is a zone transfer.
    fn start_follower(self: &Arc<Self>, list: &ListConfig) -> Option<Follower> {
        let ListSource::Transfer {
            primary: host,
            zone,
        } = &list.source
        else {
            return None;
        };
        let primary = Arc::new(Primary::new(zone));
        if let Host::Address(address) = host {
            primary.set_addresses([address.ip()]);
        }
        let task = {
            let (this, list, host, primary) =
                (self.clone(), list.clone(), host.clone(), primary.clone());
            tokio::spawn(async move {
                tokio::join!(
                    this.refresh_on_notify(&list.name, &primary),
                    this.resolve_doubts(&list, &host, &primary)
                );
            })
        };
        Some(Follower {
            list: list.clone(),
            primary,
            _task: AbortOnDropHandle::new(task),
        })
    }

    /// A refresh waits for one that is under way, which may have asked before the zone changed.
    async fn refresh_on_notify(self: &Arc<Self>, name: &ListName, primary: &Primary) {
        loop {
            primary.has_changed.notified().await;
            debug!("list {name}: its primary has sent a NOTIFY");
            // The list's state keeps a failure, and has it tried again.
            drop(self.refresh(Some(name.as_str())).await);
            sleep(PAUSE).await;
        }
    }

    /// What cannot be looked up or read stays as it was. A transfer fails for the same cause, and reports it.
    async fn resolve_doubts(&self, list: &ListConfig, host: &Host, primary: &Primary) {
        let mut log = Throttle::default();
        loop {
            primary.is_in_doubt.notified().await;
            let turned_away = primary.take_turned_away();
            if let Ok(Some(key)) = lists::tsig_key_of(list).await {
                primary.set_key(key);
            }
            if let Host::Name(name, _) = host
                && let addresses = self.look_up(name).await
                && !addresses.is_empty()
            {
                primary.set_addresses(addresses);
            }
            if let Some(notify) = turned_away
                && let Err(why) = primary.reconsider(&notify, clock::utc().as_secs())
                && let Some(suppressed) = log.admit(clock::now())
            {
                let (name, sender) = (&list.name, notify.sender);
                warn!(
                    suppressed,
                    "list {name}: a NOTIFY from {sender} is not taken: {why}"
                );
            }
            sleep(PAUSE).await;
        }
    }
}
