//! Ordinary clients, who ask for names that resolve while something else loads the server.

use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow};

use crate::contender::Rig;
use crate::names::{self, Name};
use crate::stream::{Outcome, Stream};

/// Enough to tell 99.9% from 100%, and few enough that the longest run has a [`Name`] for each.
const PER_SECOND: u32 = 1000;
const COLD_ONE_IN: u32 = 5;
/// The shortest time after which common stub resolvers ask again.
const IN_TIME: Duration = Duration::from_secs(1);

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
pub struct Healthy(Stream);

fn is_cold(name: Name) -> bool {
    name.0.is_multiple_of(COLD_ONE_IN)
}

impl Healthy {
    /// Puts the warm names in the server's cache.
    pub fn prepare(rig: &Rig, duration: Duration) -> Result<Self> {
        let count: u16 = (duration * PER_SECOND).as_secs().try_into()?;
        let client = rig.separate_client()?;
        let warm = (0..count.into()).map(Name).filter(|&name| !is_cold(name));
        let queries: Vec<_> = warm.map(Name::query).collect();
        names::warm(&client, &queries, names::check_answer)?;
        Ok(Self(Stream {
            client,
            count,
            per_second: PER_SECOND,
            patience: IN_TIME,
        }))
    }

    /// Asks while `load` runs on the calling thread. A wrong answer is an error.
    pub fn ask_during<T>(&self, load: impl FnOnce() -> Result<T>) -> Result<(T, Scores)> {
        let (result, outcomes) = thread::scope(|scope| {
            let client = scope.spawn(|| self.0.run());
            (load(), client.join())
        });
        let outcomes = outcomes.map_err(|_| anyhow!("a healthy client panicked"))??;
        Ok((result?, score(&outcomes)))
    }
}

fn score(outcomes: &[Outcome]) -> Scores {
    let mut scores = Scores::default();
    for (outcome, number) in outcomes.iter().zip(0..) {
        let score = if is_cold(Name(number)) {
            &mut scores.cold
        } else {
            &mut scores.warm
        };
        score.asked += 1;
        score.answered += u32::from(matches!(outcome, Outcome::Answered(_)));
    }
    scores
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_answers_score_and_cold_names_score_apart() {
        let (good, bad) = (Outcome::Answered(IN_TIME), Outcome::Failed(IN_TIME));
        let scores = score(&[good, good, bad, Outcome::Lost, good, Outcome::Lost]);
        assert_eq!((scores.warm.answered, scores.warm.asked), (2, 4));
        assert_eq!((scores.cold.answered, scores.cold.asked), (1, 2));
    }
}
