//! Streams queries to subscribers. The XDP and daemon paths only put samples in a bounded buffer, and
//! only while there is a subscriber; all formatting happens here.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::{
    Notify,
    mpsc::{self, UnboundedReceiver, UnboundedSender},
};

use super::engine::Engine;
use crate::{
    clock,
    control::{MonitorLine, Watch},
    policy::Sample,
    report::{Path, QueryEvent, Question, rcode_label},
    wire::Name,
    xdp::SampleReader,
};

/// Each path buffers some 3,500 samples, so this passes on at most 70,000 a second of each.
const INTERVAL: Duration = Duration::from_millis(50);
/// How many samples are formatted before yielding to query handling: a third of a millisecond's work.
const SLICE: usize = 128;

struct Subscriber {
    watch: Watch,
    /// Samples seen from each path.
    seen: [u32; 2],
    /// The subscriber's connection drains this at once into its own bounded output buffer.
    lines: UnboundedSender<Vec<u8>>,
}

pub struct Monitor {
    engine: Arc<Engine>,
    state: Mutex<State>,
    wanted: Notify,
}

struct State {
    subscribers: Vec<Subscriber>,
    sample_reader: Option<SampleReader>,
    /// Both paths sample one query in this many. Zero turns sampling off.
    every: u32,
}

impl Monitor {
    pub fn start(engine: Arc<Engine>, sample_reader: Option<SampleReader>) -> Arc<Self> {
        let state = Mutex::new(State {
            subscribers: Vec::new(),
            sample_reader,
            every: 0,
        });
        let monitor = Arc::new(Self {
            engine,
            state,
            wanted: Notify::new(),
        });
        tokio::spawn(monitor.clone().relay());
        monitor
    }

    /// Adds a subscriber. Every query that arrives after this returns is eligible for sampling.
    pub fn subscribe(&self, watch: Watch) -> UnboundedReceiver<Vec<u8>> {
        let (lines, receiver) = mpsc::unbounded_channel();
        let mut state = self.state.lock();
        state.subscribers.push(Subscriber {
            watch,
            seen: [0; 2],
            lines,
        });
        self.tune(&mut state);
        self.wanted.notify_one();
        receiver
    }

    /// Sets the lowest sampling rate from which every subscriber's own rate can be derived.
    fn tune(&self, state: &mut State) {
        state
            .subscribers
            .retain(|subscriber| !subscriber.lines.is_closed());
        let every = state.subscribers.iter().fold(0, |every, subscriber| {
            gcd(every, subscriber.watch.sample.get())
        });
        if std::mem::replace(&mut state.every, every) != every {
            state
                .sample_reader
                .iter_mut()
                .for_each(|sample_reader| sample_reader.sample(every));
            self.engine.with(|resolver, _| resolver.sample(every));
        }
    }

    async fn relay(self: Arc<Self>) {
        loop {
            if self.state.lock().every == 0 {
                self.wanted.notified().await;
            }
            tokio::time::sleep(INTERVAL).await;
            let (mut samples, mut lost) = self.engine.with(|resolver, _| resolver.take_samples());
            if let Some(sample_reader) = &mut self.state.lock().sample_reader {
                lost += sample_reader.take_samples(&mut samples);
            }
            samples.sort_by_key(|sample| sample.at);
            for slice in samples.chunks(SLICE) {
                self.deliver(slice);
                tokio::task::yield_now().await;
            }
            let mut state = self.state.lock();
            for subscriber in state.subscribers.iter().filter(|_| lost > 0) {
                drop(subscriber.lines.send(MonitorLine::Lost(lost).line()));
            }
            self.tune(&mut state);
        }
    }

    fn deliver(&self, samples: &[Sample]) {
        let (now, utc) = (clock::now(), clock::utc());
        let events: Vec<_> = samples
            .iter()
            .map(|sample| event(sample, utc.saturating_sub(now.since(sample.at))))
            .collect();
        let State {
            subscribers, every, ..
        } = &mut *self.state.lock();
        for Subscriber { watch, seen, lines } in subscribers {
            let stride = (watch.sample.get() / (*every).max(1)).max(1);
            let sampled = events.iter().filter(|event| {
                let seen = &mut seen[event.path as usize];
                *seen = (*seen + 1) % stride;
                *seen == 0
            });
            let text: Vec<u8> = sampled
                .filter(|event| watch.matches(event))
                .flat_map(|event| MonitorLine::Event(event).line())
                .collect();
            if !text.is_empty() {
                drop(lines.send(text));
            }
        }
    }
}

fn event(sample: &Sample, time: Duration) -> QueryEvent {
    QueryEvent {
        time_seconds: time.as_micros() as f64 / 1e6,
        client: sample.client.address,
        transport: sample.client.transport.into(),
        question: sample
            .question
            .as_ref()
            .map(|(kind, name)| Question::of(Name(name), *kind)),
        path: if sample.in_kernel {
            Path::Xdp
        } else {
            Path::Daemon
        },
        outcome: sample.outcome.label().to_owned(),
        rcode: sample.rcode.map(rcode_label),
    }
}

fn gcd(one: u32, other: u32) -> u32 {
    if other == 0 {
        one
    } else {
        gcd(other, one % other)
    }
}
