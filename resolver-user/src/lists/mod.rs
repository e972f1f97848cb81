//! Lists: fetching them, keeping their last good copy, and reading their formats.

mod adblock;
mod copy;
mod disk;
mod dnsmasq;
mod hosts;
mod https;
mod lines;
mod rpz;
mod syntax;
#[cfg(test)]
mod tests;
mod transfer;
mod unbound;

use std::{collections::BTreeMap, fs::File, io::Read, net::IpAddr, path::Path};

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::BoxFuture;
use resolver_common::key::Seed;

pub use self::{
    copy::{Draft, ListCopy, Store, Validators},
    disk::{OpenFile, Stamp},
    hosts::{read_hosts_file, read_hosts_file_blocking},
    https::{Busy, download},
    transfer::{read_tsig_key, transfer, tsig_key_of},
};
use self::{rpz::ZoneReader, syntax::LineReader};
use crate::{
    config::{ByteSize, HostName, ListConfig, ListFormat},
    policy::filter::{MAX_RULES, PatternError, RuleSet},
    report::SkippedLine,
    wire::write_escaped,
};

const NAMED_LINES: usize = 5;
const SHOWN_BYTES: usize = 60;
/// A file that starts with this many bad lines and no rule is not a list.
const MOST_LEADING_SKIPS: u64 = 100_000;

/// Looks up a source's name, past the filter.
pub type LookUp<'a> = &'a (dyn Fn(&HostName) -> BoxFuture<'static, Vec<IpAddr>> + Sync);

/// Why a line gives no rule.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
enum Skip {
    #[error("not a domain name")]
    Name,
    #[error("not in a known format")]
    Syntax,
    #[error("not in the list's format")]
    Format,
    #[error("a pattern or URL, and not a whole name")]
    Pattern,
    #[error("it is for URLs, and matches no name")]
    Url,
    #[error("it would match almost every name")]
    TooWide,
    #[error(transparent)]
    BadPattern(PatternError),
    #[error("it has a condition that is not supported")]
    Condition,
    #[error("it forwards or redirects, and does not block")]
    NotABlock,
    #[error("the line is too long")]
    Length,
    #[error("not a prefix length and an address")]
    Prefix,
    #[error("a forwarder sees no name servers")]
    NameServerTrigger,
    #[error("the name is outside the zone")]
    OutOfZone,
    #[error("{0}")]
    Record(String),
}

/// What was found in a list, apart from its rules.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Summary {
    /// That of most lines.
    pub format: Option<ListFormat>,
    pub skipped_lines: u64,
    pub skipped: Vec<SkippedLine>,
    pub name_server_triggers: u64,
}

impl Summary {
    fn skip(&mut self, line: u64, text: &[u8], why: &Skip) {
        self.skipped_lines += 1;
        self.name_server_triggers += u64::from(*why == Skip::NameServerTrigger);
        if self.skipped.len() < NAMED_LINES {
            let words = syntax::words(&text[..text.len().min(SHOWN_BYTES)]);
            let escape = |word| {
                let mut shown = String::new();
                write_escaped(&mut shown, word, b"").map_or(String::new(), |()| shown)
            };
            let reason = why
                .to_string()
                .chars()
                .take(2 * SHOWN_BYTES)
                .flat_map(char::escape_debug)
                .collect::<String>()
                .replace("\\'", "'");
            self.skipped.push(SkippedLine {
                line,
                reason,
                text: Vec::from_iter(words.map(escape)).join(" "),
            });
        }
    }

    fn no_rules(&self) -> anyhow::Error {
        match self.skipped.first() {
            Some(SkippedLine { line, reason, text }) => anyhow::anyhow!(
                "it has no rule, and {} lines that are skipped, such as line {line} ({reason}): {text}",
                self.skipped_lines
            ),
            None => anyhow::anyhow!("it is empty"),
        }
    }
}

#[derive(Debug)]
pub struct Parsed {
    pub rules: RuleSet,
    pub summary: Summary,
}

fn too_large(limit: ByteSize) -> anyhow::Error {
    anyhow::anyhow!("it is larger than filter.max-list-size ({limit})")
}

pub async fn open_file(path: &Path, limit: ByteSize) -> Result<OpenFile> {
    disk::run(path, move |path| {
        Ok(OpenFile::new(path, open_file_blocking(path, limit)?, 0))
    })
    .await
}

pub fn open_file_blocking(path: &Path, limit: ByteSize) -> Result<File> {
    // Opening a pipe would wait for its writer.
    let metadata = path
        .metadata()
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(metadata.is_file(), "{} is not a file", path.display());
    ensure!(metadata.len() <= limit.bytes(), too_large(limit));
    File::open(path).with_context(|| format!("cannot read {}", path.display()))
}

/// Like [`parse`], for a file that may hang.
pub async fn read(
    file: &OpenFile,
    list: &ListConfig,
    limit: ByteSize,
    seed: Seed,
) -> Result<Parsed> {
    let list = list.clone();
    file.read(move |text| parse(text, &list, limit, seed)).await
}

/// Reads a list, which may be packed with gzip. An error means that none of it may be used.
pub fn parse(source: impl Read, list: &ListConfig, limit: ByteSize, seed: Seed) -> Result<Parsed> {
    let (mut rules, mut summary, mut formats) =
        (RuleSet::new(seed), Summary::default(), [0_u64; 7]);
    let (mut plain, mut zone) = (LineReader::new(list), ZoneReader::new(list));
    // Known from the first line that is neither blank nor a comment.
    let (mut is_zone, mut has_text) = (None, false);
    lines::for_each(source, limit, |number, line| {
        has_text |= !line.is_some_and(|line| line.trim_ascii().is_empty());
        let Some(line) = line else {
            summary.skip(number, b"", &Skip::Length);
            return Ok(());
        };
        if is_zone.is_none() && !syntax::is_comment(line.trim_ascii()) {
            ensure!(
                !line.trim_ascii().starts_with(b"<"),
                "it is an HTML page, and not a list"
            );
            is_zone = Some(match list.known_format() {
                ListFormat::Auto => !syntax::has_own_format(line) && rpz::starts_a_zone(line),
                format => format == ListFormat::Rpz,
            });
        }
        let read = match is_zone {
            Some(true) => zone.read(line, &mut rules).map(|()| Some(ListFormat::Rpz)),
            Some(false) => plain.read(line, &mut rules),
            None => plain.read(line, &mut rules),
        };
        match read {
            Ok(Some(format)) => formats[format as usize] += 1,
            Ok(None) => {}
            Err(why) => summary.skip(number, line, &why),
        }
        let added = rules.added() + plain.waiting();
        ensure!(added <= MAX_RULES, "it has more than {MAX_RULES} rules");
        ensure!(
            added > 0 || summary.skipped_lines < MOST_LEADING_SKIPS,
            summary.no_rules()
        );
        Ok(())
    })?;
    summary.skipped_lines += plain.finish(&mut rules);
    ensure!(!zone.is_within_record(), "it ends within a record");
    // People empty a file of their own by commenting out its lines, and a zone by removing its records.
    let may_be_empty =
        zone.has_soa() || has_text && matches!(list.source, crate::config::ListSource::File(_));
    let has_only_name_servers = summary.skipped_lines == summary.name_server_triggers;
    if rules.added() == 0 && !(may_be_empty && has_only_name_servers) {
        bail!(summary.no_rules());
    }
    rules.hide_wildcards();
    use ListFormat::{Adblock, Dnsmasq, Domains, Hosts, Rpz, Unbound};
    let counted = BTreeMap::from(
        [Hosts, Domains, Adblock, Dnsmasq, Unbound, Rpz]
            .map(|format| (formats[format as usize], format)),
    );
    summary.format = counted
        .last_key_value()
        .filter(|&(&lines, _)| lines > 0)
        .map(|(_, &format)| format);
    Ok(Parsed { rules, summary })
}
