//! Names in order of popularity, and sequences of them that follow Zipf's law.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rand::SeedableRng;
use rand::distr::{Distribution, weighted::WeightedIndex};
use rand::rngs::StdRng;

/// Few enough for every contender's cache, so that only expiry causes a second miss.
const GENERATED: usize = 10_000;
/// Room for the usual lists of a million names.
const MAX_FILE_MIB: u64 = 64;
/// RFC 1035 §2.3.4, for a name as text without its final dot.
const MAX_NAME: usize = 253;
const MAX_LABEL: usize = 63;

/// A place in a [`Ranking`]. The most popular name has 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rank(pub usize);

/// One name or more, each once, in lower case and without the final dot.
#[derive(Debug)]
pub struct Ranking(Vec<String>);

impl Ranking {
    pub fn generated() -> Self {
        let name = |number| format!("site{number}.example.com");
        Self((0..GENERATED).map(name).collect())
    }

    pub fn read(path: &Path) -> Result<Self> {
        File::open(path)
            .map_err(Into::into)
            .and_then(Self::parse)
            .with_context(|| format!("cannot read names from {}", path.display()))
    }

    fn parse(source: impl Read) -> Result<Self> {
        let (mut bytes, limit) = (Vec::new(), MAX_FILE_MIB << 20);
        let length = source.take(limit + 1).read_to_end(&mut bytes)?;
        ensure!(length as u64 <= limit, "it is over {MAX_FILE_MIB} MiB");
        ensure!(
            !matches!(bytes[..], [0xff, 0xfe, ..] | [0xfe, 0xff, ..]),
            "it is UTF-16; save it as UTF-8"
        );
        // Lossy, so that a comment may be in any encoding.
        let text = String::from_utf8_lossy(&bytes);
        let lines = text.trim_start_matches('\u{feff}').lines();
        let (mut names, mut seen) = (Vec::new(), HashSet::new());
        for (line, number) in lines.zip(1u32..) {
            let entry = line.split_once('#').map_or(line, |(entry, _)| entry).trim();
            if !entry.is_empty() {
                let name = name(entry).with_context(|| format!("line {number}"))?;
                if seen.insert(name.clone()) {
                    names.push(name);
                }
            }
        }
        ensure!(!names.is_empty(), "it has no names");
        Ok(Self(names))
    }

    pub fn names(&self) -> &[String] {
        &self.0
    }

    /// Independent draws, in which the nth name has 1/n of the weight of the first.
    pub fn draw(&self, count: usize, seed: u64) -> Result<Vec<Rank>> {
        let zipf = WeightedIndex::new((1..=self.0.len()).map(|n| 1.0 / n as f64))?;
        let draws = zipf.sample_iter(StdRng::seed_from_u64(seed));
        Ok(draws.take(count).map(Rank).collect())
    }
}

fn name(entry: &str) -> Result<String> {
    let name = entry.strip_suffix('.').unwrap_or(entry);
    ensure!(name.len() <= MAX_NAME, "a name is over {MAX_NAME} bytes");
    ensure!(
        name.chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)),
        "{entry:?} is not a name: expected one a line, of ASCII letters, digits, `-`, `_` and `.`"
    );
    ensure!(
        name.split('.').all(|l| (1..=MAX_LABEL).contains(&l.len())),
        "{entry:?} has a label that is empty or over {MAX_LABEL} bytes"
    );
    Ok(name.to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_keeps_its_order_and_loses_marks_comments_and_repeats() {
        let list = b"\xef\xbb\xbfB.org.\r\n\r\n# caf\xe9\r\n  a.org # two\nb.org\n_c.org";
        let ranking = Ranking::parse(&list[..]).unwrap();
        assert_eq!(ranking.names(), ["b.org", "a.org", "_c.org"]);
    }

    #[test]
    fn a_bad_list_is_refused_with_the_cause() {
        let (label, name) = ("a".repeat(64), "a.".repeat(128));
        for (list, cause) in [
            (
                &b"a.org\n\n1,b.org"[..],
                "line 3: \"1,b.org\" is not a name",
            ),
            (b"a..org", "empty"),
            (label.as_bytes(), "over 63"),
            (name.as_bytes(), "over 253"),
            (b"# nothing\n", "no names"),
            (b"\xff\xfea\0", "UTF-16"),
        ] {
            let error = format!("{:#}", Ranking::parse(list).unwrap_err());
            assert!(error.contains(cause), "{error}");
        }
        let endless = Ranking::parse(std::io::repeat(b'a')).unwrap_err();
        assert_eq!(endless.to_string(), "it is over 64 MiB");
    }

    #[test]
    fn draws_follow_zipfs_law_and_repeat_with_their_seed() {
        let ranking = Ranking::parse(&b"a\nb\nc"[..]).unwrap();
        let draws = ranking.draw(11_000, 1).unwrap();
        for (rank, expected) in [(0, 6000), (1, 3000), (2, 2000)] {
            let count = draws.iter().filter(|&&draw| draw == Rank(rank)).count();
            assert!(count.abs_diff(expected) < 200, "{count} of rank {rank}");
        }
        assert_eq!(draws, ranking.draw(11_000, 1).unwrap());
    }
}
