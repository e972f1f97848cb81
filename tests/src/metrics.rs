//! Prometheus's text format, as far as tests need it.

use std::collections::BTreeMap;
use std::str::FromStr;

use anyhow::{Context, Error, Result};

#[derive(Debug, Clone, PartialEq)]
pub struct Sample {
    pub name: String,
    pub labels: BTreeMap<String, String>,
    pub value: f64,
}

impl FromStr for Sample {
    type Err = Error;

    fn from_str(line: &str) -> Result<Self> {
        let (series, value) = line.rsplit_once(' ').context("no value")?;
        let (name, mut rest) = series.split_once('{').unwrap_or((series, ""));
        let mut labels = BTreeMap::new();
        while let Some((label, after)) = rest.split_once("=\"") {
            let (text, after) = after.split_once('"').context("an open quote")?;
            labels.insert(label.trim_start_matches(',').to_owned(), text.to_owned());
            rest = after;
        }
        Ok(Self {
            name: name.to_owned(),
            labels,
            value: value.parse()?,
        })
    }
}

/// One scrape.
#[derive(Debug, Clone)]
pub struct Metrics(pub Vec<Sample>);

impl FromStr for Metrics {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.lines()
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
            .map(|line| line.parse().with_context(|| format!("bad sample {line:?}")))
            .collect::<Result<_>>()
            .map(Self)
    }
}

impl Metrics {
    /// The sum of the samples of `name` that have all of `labels`; 0 if there is none.
    pub fn sum(&self, name: &str, labels: &[(&str, &str)]) -> u64 {
        let matches = |sample: &&Sample| {
            let has =
                |(key, text): &(&str, &str)| sample.labels.get(*key).is_some_and(|t| t == text);
            sample.name == name && labels.iter().all(has)
        };
        self.0.iter().filter(matches).map(|s| s.value as u64).sum()
    }

    pub fn queries(&self, path: &str, outcome: &str) -> u64 {
        let labels = [("path", path), ("outcome", outcome)];
        self.sum("xdpdns_queries_total", &labels)
    }

    pub fn all_queries(&self) -> u64 {
        self.sum("xdpdns_queries_total", &[])
    }

    pub fn passed(&self, reason: &str) -> u64 {
        self.sum("xdpdns_xdp_passed_total", &[("reason", reason)])
    }
}
