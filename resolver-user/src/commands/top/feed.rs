//! The two connections to the daemon. Each has a thread, so that a stuck daemon never holds up
//! the keys or the screen.

use std::{
    num::NonZeroU32,
    sync::{Arc, Weak},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::Result;
use tokio::sync::mpsc::{self, Receiver, Sender};

use super::model::EVENTS_PER_SECOND;
use crate::{
    commands::remote::Remote,
    control::{Client, MonitorLine, Request, Watch},
    report::{QueryEvent, Stats},
};

const INTERVAL: Duration = Duration::from_secs(1);
/// Half a second of events. Behind a full queue the daemon's own limits take over.
const QUEUE: usize = 1024;

pub(super) enum Update {
    Stats(Box<Stats>, Instant),
    /// Why there is no snapshot.
    Gone(String),
    /// It stands for so many queries.
    Query(Box<QueryEvent>, NonZeroU32),
    /// Why there are no events.
    Unwatched(String),
}

pub(super) struct Feed {
    remote: Arc<Remote>,
    sender: Sender<Update>,
    updates: Receiver<Update>,
    subscription: Option<Subscription>,
}

/// Once this is dropped, its thread ends with the next event.
struct Subscription {
    sample: Arc<NonZeroU32>,
    thread: JoinHandle<()>,
}

impl Feed {
    /// Fails without a daemon. One that goes away later is waited for.
    pub fn start(remote: Remote) -> Result<Self> {
        let client = remote.connect()?;
        let (sender, updates) = mpsc::channel(QUEUE);
        let feed = Self {
            remote: Arc::new(remote),
            sender,
            updates,
            subscription: None,
        };
        let (remote, sender) = (feed.remote.clone(), feed.sender.clone());
        thread::spawn(move || poll(&remote, Some(client), &sender));
        Ok(feed)
    }

    pub async fn next(&mut self) -> Update {
        (self.updates.recv().await).expect("the feed holds a sender")
    }

    /// Subscribes anew if the sample has changed or the stream has ended.
    pub fn watch(&mut self, sample: Option<NonZeroU32>) {
        let running = (self.subscription.as_ref()).filter(|old| !old.thread.is_finished());
        if running.map(|old| *old.sample) == sample {
            return;
        }
        self.subscription = sample.map(Arc::new).map(|sample| {
            let (remote, sender) = (self.remote.clone(), self.sender.clone());
            let wanted = Arc::downgrade(&sample);
            let thread = thread::spawn(move || {
                if let Err(error) = relay(&remote, &wanted, &sender)
                    && wanted.strong_count() > 0
                {
                    drop(sender.blocking_send(Update::Unwatched(format!("{error:#}"))));
                }
            });
            Subscription { sample, thread }
        });
    }
}

fn poll(remote: &Remote, mut kept: Option<Client>, updates: &Sender<Update>) {
    loop {
        let client = kept.take().map_or_else(|| remote.connect(), Ok);
        let update = client.and_then(|mut client| {
            let stats = client.call(&Request::Stats)?;
            kept = Some(client);
            Ok(Update::Stats(stats, Instant::now()))
        });
        let update = update.unwrap_or_else(|error| Update::Gone(format!("{error:#}")));
        if updates.blocking_send(update).is_err() {
            return;
        }
        thread::sleep(INTERVAL);
    }
}

/// Hangs up on a surge, without waiting for the snapshot that will bring a sparser sample.
fn relay(remote: &Remote, wanted: &Weak<NonZeroU32>, updates: &Sender<Update>) -> Result<()> {
    let Some(sample) = wanted.upgrade().as_deref().copied() else {
        return Ok(());
    };
    let mut lines = remote.connect()?.subscribe(Watch {
        sample,
        ..Watch::default()
    })?;
    let (mut since, mut count) = (Instant::now(), 0);
    // A quarter more, since events come in batches that do not line up with seconds.
    while count < EVENTS_PER_SECOND + EVENTS_PER_SECOND / 4 {
        let line = lines.receive()?;
        if wanted.strong_count() == 0 {
            break;
        }
        if since.elapsed() >= INTERVAL {
            (since, count) = (Instant::now(), 0);
        }
        // Lost events do no harm: events only give shares of what the counters say.
        if let MonitorLine::Event(event) = line {
            count += 1;
            drop(updates.blocking_send(Update::Query(Box::new(event), sample)));
        }
    }
    Ok(())
}
