//! Ordinary clients, who ask for names that resolve while something else loads the server.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use lab::{Client, ResponseCode, interrupt};

use crate::contender::Rig;
use crate::names::{self, Name};

/// Enough to tell 99.9% from 100%, and few enough that the longest run has a [`Name`] for each.
const PER_SECOND: u32 = 1000;
const COLD_ONE_IN: u16 = 5;
/// The shortest time after which common stub resolvers ask again.
const IN_TIME: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Score {
    pub asked: u32,
    pub answered: u32,
}

impl Score {
    pub fn total(scores: impl IntoIterator<Item = Self>) -> Self {
        scores.into_iter().fold(Self::default(), |sum, score| Self {
            asked: sum.asked + score.asked,
            answered: sum.answered + score.answered,
        })
    }

    pub fn share(self) -> f64 {
        f64::from(self.answered) / f64::from(self.asked)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Scores {
    pub warm: Score,
    pub cold: Score,
}

/// Each name is asked once, and never again if it is lost.
pub struct Healthy {
    client: Client,
    count: u16,
}

fn is_cold(name: Name) -> bool {
    name.0.is_multiple_of(COLD_ONE_IN)
}

impl Healthy {
    /// Puts the warm names in the server's cache.
    pub fn prepare(rig: &Rig, duration: Duration) -> Result<Self> {
        let count = (duration * PER_SECOND).as_secs().try_into()?;
        let client = rig.separate_client()?;
        let warm = (0..count).map(Name).filter(|&name| !is_cold(name));
        let queries: Vec<_> = warm.map(Name::query).collect();
        names::warm(&client, &queries, names::check_answer)?;
        Ok(Self { client, count })
    }

    /// Asks while `load` runs on the calling thread. A wrong answer is an error.
    pub fn ask_during<T>(&self, load: impl FnOnce() -> Result<T>) -> Result<(T, Scores)> {
        let (result, sent, answered) = thread::scope(|scope| {
            let sender = scope.spawn(|| self.send());
            let receiver = scope.spawn(|| self.receive());
            (load(), sender.join(), receiver.join())
        });
        let panicked = |_| anyhow!("a healthy client panicked");
        let (sent, answered) = (sent.map_err(panicked)??, answered.map_err(panicked)??);
        Ok((result?, score(&sent, &answered)))
    }

    fn send(&self) -> Result<Vec<Instant>> {
        let start = Instant::now();
        let send = |number| {
            interrupt::check()?;
            thread::sleep(due(number).saturating_sub(start.elapsed()));
            let now = Instant::now();
            self.client.send(&Name(number).query())?;
            Ok(now)
        };
        (0..self.count).map(send).collect()
    }

    fn receive(&self) -> Result<Vec<Option<Instant>>> {
        let end = Instant::now() + due(self.count) + IN_TIME;
        let mut answered = vec![None; self.count.into()];
        while Instant::now() < end {
            interrupt::check()?;
            let reply = self.client.receive_within(POLL)?;
            if let Some(reply) = reply.filter(|reply| reply.code() == ResponseCode::NoError) {
                names::check_answer(&reply)?;
                if let Some(slot) = answered.get_mut(usize::from(reply.id())) {
                    slot.get_or_insert_with(Instant::now);
                }
            }
        }
        Ok(answered)
    }
}

fn due(number: u16) -> Duration {
    Duration::from_secs(number.into()) / PER_SECOND
}

/// Both lists are in the order of the names.
fn score(sent: &[Instant], answered: &[Option<Instant>]) -> Scores {
    let mut scores = Scores::default();
    for ((&sent, answered), number) in sent.iter().zip(answered).zip(0..) {
        let score = if is_cold(Name(number)) {
            &mut scores.cold
        } else {
            &mut scores.warm
        };
        score.asked += 1;
        score.answered += u32::from(answered.is_some_and(|at| at <= sent + IN_TIME));
    }
    scores
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_answer_counts_as_none() {
        let now = Instant::now();
        let (in_time, late) = (Some(now + IN_TIME), Some(now + IN_TIME * 2));
        let scores = score(&[now; 6], &[in_time, in_time, late, None, in_time, late]);
        assert_eq!((scores.warm.answered, scores.warm.asked), (2, 4));
        assert_eq!((scores.cold.answered, scores.cold.asked), (1, 2));
    }
}
