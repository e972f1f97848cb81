//! When one question was asked, and when that suggests it will be asked again.

use std::time::Duration;

use resolver_common::key::{KeyFields, KeyHash};

use crate::{
    config::Prediction,
    wire::{Key, Name},
};

/// Time on the wall clock, since 1970 began in UTC.
pub type Utc = Duration;

/// The number of steps in a window. A step of the default window is 14 ms.
const STEPS: u128 = u16::MAX as u128;

/// A moment, as the number of its window and a step within it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct When {
    pub window: u64,
    /// Counts from 1, since zero in `QueryPattern::steps` means no query.
    step: u16,
}

impl When {
    pub fn at(time: Utc, rules: &Prediction) -> Self {
        let (time, window) = (time.as_nanos(), rules.window.as_nanos());
        Self {
            window: (time / window) as u64,
            step: (time % window * STEPS / window) as u16 + 1,
        }
    }

    pub fn start_of(window: u64) -> Self {
        Self { window, step: 1 }
    }

    pub fn time(self, rules: &Prediction) -> Utc {
        let window = rules.window.as_nanos();
        Duration::from_nanos_u128(
            u128::from(self.window) * window + u128::from(self.step - 1) * window / STEPS,
        )
    }
}

#[derive(Debug)]
pub struct QueryPattern {
    pub hash: KeyHash,
    pub kind: KeyFields,
    pub name: Box<[u8]>,
    /// The TTL of the last answer, in seconds.
    pub ttl: u32,
    /// Whether its last client was served although rules block the name for some. This is not saved.
    pub is_served_despite_rules: bool,
    /// In how many windows it has ever been asked.
    pub windows: u16,
    /// The last window in which it was asked.
    pub latest: u64,
    /// A ring buffer over window `latest` and the `period` windows before it. Each element is the step
    /// of the window's first query, or zero for none.
    steps: Box<[u16]>,
    /// When the pattern is next due, and the expected query to prefetch for. With no expected query,
    /// the pattern is forgotten when it comes due.
    pub plan: Option<(Utc, Option<When>)>,
}

/// A query pattern in the form in which it is saved and restored.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StoredPattern<'a> {
    pub kind: KeyFields,
    pub name: &'a [u8],
    /// The length of a window.
    pub window: Duration,
    pub ttl: u32,
    pub windows: u16,
    pub latest: u64,
    pub steps: Box<[u16]>,
}

impl QueryPattern {
    pub fn new(key: &Key, rules: &Prediction) -> Self {
        Self {
            hash: key.hash(),
            kind: key.kind(),
            name: key.name().0.into(),
            ttl: 0,
            is_served_despite_rules: false,
            windows: 0,
            latest: 0,
            steps: vec![0; usize::from(rules.period) + 1].into(),
            plan: None,
        }
    }

    pub fn kept(&self, rules: &Prediction) -> StoredPattern<'_> {
        let Self {
            kind,
            ttl,
            windows,
            latest,
            ..
        } = *self;
        StoredPattern {
            kind,
            name: &self.name,
            window: rules.window,
            ttl,
            windows,
            latest,
            steps: self.steps.clone(),
        }
    }

    /// Loads a saved history. `kept` must have as many steps as this pattern.
    pub fn recall(&mut self, kept: &StoredPattern<'_>) {
        (self.ttl, self.windows, self.latest) = (kept.ttl, kept.windows, kept.latest);
        self.steps.clone_from(&kept.steps);
    }

    pub fn has_key(&self, key: &Key) -> bool {
        self.kind == key.kind() && Name(&self.name) == key.name()
    }

    fn period(&self) -> u64 {
        self.steps.len() as u64 - 1
    }

    fn index(&self, window: u64) -> usize {
        (window % self.steps.len() as u64) as usize
    }

    fn step_in(&self, window: u64) -> Option<u16> {
        let is_remembered = window <= self.latest && self.latest - window <= self.period();
        Some(self.steps[self.index(window)]).filter(|&step| is_remembered && step != 0)
    }

    /// Records a query. Returns whether it is the first in its window.
    pub fn note(&mut self, ask: When) -> bool {
        if self.step_in(ask.window).is_some() {
            return false;
        }
        // More than a period away from the history, as after a large clock step: start afresh.
        if ask.window.abs_diff(self.latest) > self.period() {
            self.steps.fill(0);
            self.latest = ask.window;
        }
        while self.latest < ask.window {
            self.latest += 1;
            self.steps[self.index(self.latest)] = 0;
        }
        self.steps[self.index(ask.window)] = ask.step;
        self.windows = self.windows.saturating_add(1);
        true
    }

    /// The first expected query after window `after`. One is expected in a window that is one period
    /// after a query, or `i` windows after one query and `2i` after another, at the earliest of their
    /// steps.
    pub fn next(&self, after: u64) -> Option<When> {
        let period = self.period();
        let remembered = (self.latest.saturating_sub(period)..=self.latest).rev();
        let asks: Vec<(u64, u16)> = remembered
            .filter_map(|window| Some((window, self.step_in(window)?)))
            .collect();
        (after.max(self.latest) + 1..=self.latest + period).find_map(|window| {
            let before = |distance| self.step_in(window.checked_sub(distance)?);
            let rhythms = (asks.iter().map(|&(asked, step)| (window - asked, step)))
                .take_while(|&(distance, _)| 2 * distance <= period)
                .filter_map(|(distance, step)| Some(step.min(before(2 * distance)?)));
            let step = rhythms.chain(before(period)).min()?;
            Some(When { window, step })
        })
    }
}
