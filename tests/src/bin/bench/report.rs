//! Figures over rounds, and tables of them.

use std::fmt;
use std::time::Duration;

use serde_json::{Value, json};

use crate::chart::Bar;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

impl Spread {
    /// Of one value or more.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        Self {
            least: values[0],
            median: values[last / 2].midpoint(values[last.div_ceil(2)]),
            most: values[last],
        }
    }
}

/// Of one round or more.
pub fn median<T>(rounds: &[T], figure: impl Fn(&T) -> f64) -> f64 {
    Spread::of(rounds.iter().map(figure)).median
}

/// Of one latency or more, by nearest rank.
pub fn percentile(mut latencies: Vec<Duration>, percentile: usize) -> Duration {
    let rank = (latencies.len() * percentile).div_ceil(100);
    *latencies.select_nth_unstable(rank - 1).1
}

pub fn thousands(rate: f64) -> String {
    format!("{:.0} k", rate / 1e3)
}

pub fn percent(share: f64) -> String {
    format!("{:.0}%", share * 1e2)
}

/// Markdown that is also aligned for a terminal: names on the left, figures on the right.
pub struct Table {
    rows: Vec<Vec<String>>,
    /// One that starts with "Target" is a verdict.
    pub notes: Vec<String>,
    /// What the chart shows of it.
    pub bars: Vec<Bar>,
}

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        Self {
            rows: vec![headings.iter().map(|&heading| heading.into()).collect()],
            notes: Vec::new(),
            bars: Vec::new(),
        }
    }

    pub fn row(&mut self, cells: impl Into<Vec<String>>) {
        self.rows.push(cells.into());
    }

    pub fn column(&mut self, heading: &str, cells: impl Iterator<Item = String>) {
        let cells = [heading.to_owned()].into_iter().chain(cells);
        for (row, cell) in self.rows.iter_mut().zip(cells) {
            row.push(cell);
        }
    }

    pub fn json(&self) -> Value {
        let (verdicts, notes): (Vec<_>, Vec<_>) =
            (self.notes.iter()).partition(|note| note.starts_with("Target"));
        json!({
            "headings": self.rows[0],
            "rows": self.rows[1..],
            "verdicts": verdicts,
            "notes": notes,
        })
    }

    fn width(&self, column: usize) -> usize {
        let cells = self.rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, row) in self.rows.iter().enumerate() {
            for (column, cell) in row.iter().enumerate() {
                match (column, self.width(column)) {
                    (0, width) => write!(f, "| {cell:<width$} |")?,
                    (_, width) => write!(f, " {cell:>width$} |")?,
                }
            }
            if index == 0 {
                write!(f, "\n|{}|", "-".repeat(self.width(0) + 2))?;
                for column in 1..row.len() {
                    write!(f, "{}:|", "-".repeat(self.width(column) + 1))?;
                }
            }
            writeln!(f)?;
        }
        self.notes
            .iter()
            .try_for_each(|note| writeln!(f, "\n{note}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_keeps_verdicts_apart_from_other_notes() {
        let mut table = Table::new(&["Server"]);
        table.row(["BIND".into()]);
        table.notes = vec!["Target of 2×: met.".into(), "All were right.".into()];
        let json = table.json();
        assert_eq!(json["rows"], json!([["BIND"]]));
        assert_eq!(json["verdicts"], json!(["Target of 2×: met."]));
        assert_eq!(json["notes"], json!(["All were right."]));
    }

    #[test]
    fn the_median_is_the_middle_value_or_between_the_middle_two() {
        assert_eq!(Spread::of([9.0, 1.0, 2.0]).median, 2.0);
        assert_eq!(Spread::of([9.0, 1.0, 2.0, 4.0]).median, 3.0);
    }
}
