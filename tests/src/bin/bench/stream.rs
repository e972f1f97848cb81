//! A steady stream of queries from a client that asks each name once and never retries.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use lab::{Client, ResponseCode, interrupt};

use crate::names::{self, Name};

const POLL: Duration = Duration::from_millis(20);

/// The first reply to a query, with its latency.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Answered(Duration),
    /// With any code but NOERROR.
    Failed(Duration),
    Lost,
}

pub struct Stream {
    pub client: Client,
    pub count: u16,
    pub per_second: u32,
    /// A later reply counts as none.
    pub patience: Duration,
}

impl Stream {
    /// Returns an outcome for each [`Name`], in order. A wrong answer is an error.
    pub fn run(&self) -> Result<Vec<Outcome>> {
        let (sent, replies) = thread::scope(|scope| {
            let sender = scope.spawn(|| self.send());
            let replies = self.receive(|| sender.is_finished());
            (sender.join(), replies)
        });
        let sent = sent.map_err(|_| anyhow!("a client panicked"))??;
        let outcome = |(sent, reply)| outcome(sent, reply, self.patience);
        Ok(sent.into_iter().zip(replies?).map(outcome).collect())
    }

    fn send(&self) -> Result<Vec<Instant>> {
        let start = Instant::now();
        let send = |number: u16| {
            interrupt::check()?;
            let due = Duration::from_secs(number.into()) / self.per_second;
            thread::sleep(due.saturating_sub(start.elapsed()));
            let now = Instant::now();
            self.client.send(&Name(number.into()).query())?;
            Ok(now)
        };
        (0..self.count).map(send).collect()
    }

    fn receive(&self, all_sent: impl Fn() -> bool) -> Result<Vec<Option<Arrival>>> {
        let mut replies = vec![None; self.count.into()];
        let mut end = None;
        while end.is_none_or(|end| Instant::now() < end && replies.contains(&None)) {
            interrupt::check()?;
            if let Some(reply) = self.client.receive_within(POLL)? {
                let (at, code) = (Instant::now(), reply.code());
                if code == ResponseCode::NoError {
                    names::check_answer(&reply)?;
                }
                if let Some(slot) = replies.get_mut(usize::from(reply.id())) {
                    slot.get_or_insert((at, code));
                }
            }
            end = end.or_else(|| all_sent().then(|| Instant::now() + self.patience));
        }
        Ok(replies)
    }
}

type Arrival = (Instant, ResponseCode);

fn outcome(sent: Instant, reply: Option<Arrival>, patience: Duration) -> Outcome {
    match reply.filter(|&(at, _)| at <= sent + patience) {
        Some((at, ResponseCode::NoError)) => Outcome::Answered(at - sent),
        Some((at, _)) => Outcome::Failed(at - sent),
        None => Outcome::Lost,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_is_a_failure_and_a_late_answer_is_a_loss() {
        let (now, limit) = (Instant::now(), Duration::from_secs(1));
        let after = |delay, code| outcome(now, Some((now + delay, code)), limit);
        assert_eq!(
            after(limit, ResponseCode::NoError),
            Outcome::Answered(limit)
        );
        assert_eq!(after(limit, ResponseCode::ServFail), Outcome::Failed(limit));
        assert_eq!(after(limit * 2, ResponseCode::NoError), Outcome::Lost);
        assert_eq!(outcome(now, None, limit), Outcome::Lost);
    }
}
