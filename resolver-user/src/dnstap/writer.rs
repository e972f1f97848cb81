//! The thread that takes messages from the queue and from the XDP program, and writes them out.

use std::{io, sync::atomic::Ordering::Relaxed, time::Duration};

use resolver_common::time::Moment;
use tracing::{info, warn};

use super::{BATCH_BYTES, KernelQuery, Parties, SHARED, frames, message::Exchange, output::Output};
use crate::{clock, config::Collector, wire::Transport};

/// The program's ring is emptied this often, which is enough for a million queries a second.
const POLL_INTERVAL: Duration = Duration::from_millis(5);
const RECONNECT_INTERVAL: Duration = Duration::from_secs(1);
/// How long a slow collector may hold up the end of its stream.
const FLUSH_TIME: Duration = Duration::from_secs(2);

pub fn run() {
    loop {
        let mut state = SHARED.state.lock();
        SHARED.changed.wait_while(&mut state, |state| {
            state.collector.is_none() && !state.is_stopping
        });
        let Some(collector) = state.collector.clone() else {
            return;
        };
        drop(state);
        Writer {
            collector,
            output: None,
            batch: Vec::new(),
            written: 0,
            next_attempt: Moment::BOOT,
            has_warned: false,
        }
        .serve();
        if SHARED.state.lock().is_stopping {
            return;
        }
    }
}

struct Writer {
    collector: Collector,
    output: Option<Output>,
    /// Whole frames, of which the first `written` bytes have been written.
    batch: Vec<u8>,
    written: usize,
    /// When to connect next or, while connected and idle, to check the connection.
    next_attempt: Moment,
    /// Whether the present outage has been logged.
    has_warned: bool,
}

impl Writer {
    /// Returns when the daemon stops or the collector is changed.
    fn serve(mut self) {
        loop {
            let is_busy = self.step() >= BATCH_BYTES;
            let mut state = SHARED.state.lock();
            if state.is_stopping || state.collector.as_ref() != Some(&self.collector) {
                break;
            }
            if !is_busy {
                let pause = match self.output {
                    Some(_) => POLL_INTERVAL,
                    None => self.next_attempt.since(clock::now()),
                };
                SHARED.changed.wait_for(&mut state, pause);
            }
        }
        self.finish();
    }

    /// Writes some of what is waiting. Returns the size of the batch, or zero if there is no collector.
    fn step(&mut self) -> usize {
        if clock::now() >= self.next_attempt {
            self.next_attempt = clock::now() + RECONNECT_INTERVAL;
            self.reopen();
        }
        if self.output.is_none() || self.batch.is_empty() && !self.refill() {
            return 0;
        }
        let waiting = self.batch.len();
        if let Err(error) = self.write() {
            self.disconnect(&error);
        }
        waiting
    }

    /// Opens the output, unless it is open and has not ended.
    fn reopen(&mut self) {
        if self
            .output
            .as_ref()
            .is_some_and(|output| !output.has_ended())
        {
            return;
        }
        // A rotated file gets a proper end. A collector that has gone cannot.
        drop(self.output.take().map(Output::finish));
        self.count_written();
        match Output::open(&self.collector) {
            Ok(output) => {
                info!("sending dnstap to {}", self.collector);
                (self.output, self.has_warned) = (Some(output), false);
                SHARED.is_connected.store(true, Relaxed);
            }
            Err(error) => self.disconnect(&error),
        }
    }

    /// Keeps the frames that were not written whole, for the next connection.
    fn disconnect(&mut self, error: &io::Error) {
        if !std::mem::replace(&mut self.has_warned, true) {
            warn!(
                "cannot send dnstap to {}: {error}; trying again each second",
                self.collector
            );
        }
        self.output = None;
        SHARED.is_connected.store(false, Relaxed);
        self.count_written();
    }

    /// Counts the frames that have been written, and removes them from the batch.
    fn count_written(&mut self) {
        let (count, end) = frames::whole(&self.batch[..self.written]);
        SHARED.sent.fetch_add(count, Relaxed);
        self.batch.drain(..end);
        self.written = 0;
    }

    fn write(&mut self) -> io::Result<()> {
        if self.written == 0
            && let Some(output) = &self.output
            && output.has_ended()
        {
            match output {
                Output::File(_) => self.reopen(),
                Output::Socket(_) => return Err(io::Error::other("it has closed the connection")),
            }
        }
        if let Some(output) = &mut self.output {
            self.written += output.write(&self.batch[self.written..])?;
        }
        if self.written == self.batch.len() {
            self.count_written();
        }
        Ok(())
    }

    /// Replaces a batch that has been written. Returns whether there are any messages.
    fn refill(&mut self) -> bool {
        std::mem::swap(&mut self.batch, &mut SHARED.state.lock().queue);
        if let Some(kernel) = &mut *SHARED.kernel.lock() {
            let boot = clock::utc().saturating_sub(clock::now().since(Moment::BOOT));
            let limit = self.batch.len() + 4 * BATCH_BYTES;
            while self.batch.len() < limit
                && kernel.next(&mut |query| encode(&query, boot, &mut self.batch))
            {}
        }
        !self.batch.is_empty()
    }

    fn finish(mut self) {
        let deadline = clock::now() + FLUSH_TIME;
        self.next_attempt = Moment::BOOT;
        // What is still queued is for the next collector, if there is one.
        let has_more = |writer: &Self| !writer.batch.is_empty() || SHARED.every.load(Relaxed) == 0;
        while clock::now() < deadline && has_more(&self) && self.step() > 0 {}
        let is_between_frames = self.written == 0;
        drop(
            self.output
                .take()
                .filter(|_| is_between_frames)
                .map(Output::finish),
        );
        SHARED.is_connected.store(false, Relaxed);
        self.count_written();
        let mut lost = frames::whole(&std::mem::take(&mut self.batch)).0;
        // With dnstap off, nothing would ever take the rest. Another collector does.
        while SHARED.every.load(Relaxed) == 0 && self.refill() {
            lost += frames::whole(&std::mem::take(&mut self.batch)).0;
        }
        if lost > 0 {
            SHARED.lost.fetch_add(lost, Relaxed);
            warn!(
                "{} did not take the last {lost} dnstap messages",
                self.collector
            );
        }
        SHARED.state.lock().queue.shrink_to_fit();
    }
}

/// `boot` is when the program's clock stood at zero, since 1970.
fn encode(kernel: &KernelQuery<'_>, boot: Duration, out: &mut Vec<u8>) {
    let exchange = Exchange {
        parties: Parties::Client {
            client: kernel.client,
            server: kernel.server,
            transport: Transport::Udp,
        },
        asked: boot + kernel.at.since(Moment::BOOT),
    };
    exchange.write_query(kernel.query, out);
    if !kernel.reply.is_empty() {
        exchange.write_response(exchange.asked, kernel.reply, out);
    }
}
