//! Sizes and durations: a number and a unit.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::time::Duration;

use super::error::{InvalidValue, refuse};

/// A number of bytes, written like `64MiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteSize(u64);

impl ByteSize {
    pub const fn kib(count: u32) -> Self {
        Self((count as u64) << 10)
    }

    pub const fn mib(count: u32) -> Self {
        Self((count as u64) << 20)
    }

    pub const fn gib(count: u32) -> Self {
        Self((count as u64) << 30)
    }

    pub const fn bytes(self) -> u64 {
        self.0
    }
}

impl FromStr for ByteSize {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        BYTES.parse(text).map(Self)
    }
}

impl Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BYTES.render(self.0.into()))
    }
}

pub fn parse_duration(text: &str) -> Result<Duration, InvalidValue> {
    MILLISECONDS.parse(text).map(Duration::from_millis)
}

pub(super) fn render_duration(duration: Duration) -> String {
    if duration.is_zero() {
        return "0s".to_owned();
    }
    MILLISECONDS.render(duration.as_millis())
}

struct Scale {
    /// Smallest first, each with its size as a multiple of the smallest.
    units: &'static [(&'static str, u64)],
    /// What a number without a unit most likely meant.
    usual: &'static str,
    example: &'static str,
}

const BYTES: Scale = Scale {
    units: &[
        ("B", 1),
        ("KiB", 1 << 10),
        ("MiB", 1 << 20),
        ("GiB", 1 << 30),
        ("TiB", 1 << 40),
    ],
    usual: "MiB",
    example: "64MiB",
};

const MILLISECONDS: Scale = Scale {
    units: &[
        ("ms", 1),
        ("s", 1000),
        ("m", 60_000),
        ("h", 3_600_000),
        ("d", 86_400_000),
    ],
    usual: "s",
    example: "90m",
};

impl Scale {
    fn parse(&self, text: &str) -> Result<u64, InvalidValue> {
        let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
        let unit = unit.trim_start_matches(' ');
        if digits.is_empty() || !unit.chars().all(char::is_alphabetic) {
            refuse!(
                "expected one whole number and one unit ({}), such as \"{}\"",
                self.names(),
                self.example
            );
        }
        let Ok(count) = digits.parse::<u64>() else {
            refuse!("the number is too large")
        };
        match self.units.iter().find(|(name, _)| *name == unit) {
            Some((_, worth)) => count
                .checked_mul(*worth)
                .ok_or_else(|| InvalidValue::new("the number is too large")),
            None if unit.is_empty() => refuse!(
                "the unit is missing ({}); did you mean \"{count}{}\"?",
                self.names(),
                self.usual
            ),
            None => match self.likely_unit(unit) {
                Some(name) => refuse!("unknown unit; did you mean \"{count}{name}\"?"),
                None => refuse!("unknown unit; use one of {}", self.names()),
            },
        }
    }

    /// Guesses a mistyped unit from its first letter, as for `MB` or `min`. An `m` means minutes, not `ms`.
    fn likely_unit(&self, unit: &str) -> Option<&'static str> {
        let unit = unit.to_ascii_lowercase();
        if unit.starts_with("ms") || unit.starts_with("milli") {
            return self
                .units
                .iter()
                .map(|(name, _)| *name)
                .find(|name| *name == "ms");
        }
        let mut names = self.units.iter().rev().map(|(name, _)| *name);
        names.find(|name| unit.starts_with(&name[..1].to_ascii_lowercase()))
    }

    fn names(&self) -> String {
        let names: Vec<_> = self.units.iter().map(|(name, _)| *name).collect();
        names.join(", ")
    }

    /// Formats `amount` in the largest unit that divides it exactly.
    fn render(&self, amount: u128) -> String {
        let fits = |worth: u128| amount >= worth && amount.is_multiple_of(worth);
        let unit = self.units.iter().rfind(|(_, worth)| fits((*worth).into()));
        let (name, worth) = unit.unwrap_or(&self.units[0]);
        format!("{}{name}", amount / u128::from(*worth))
    }
}
