//! Adblock's syntax, as AdGuard applies it to DNS: <https://adguard-dns.io/kb/general/dns-filtering-syntax/>.

use std::net::IpAddr;

use hickory_proto::rr::RecordType;
use resolver_common::filter::Action;

use super::{Skip, syntax::read_rule_name};
use crate::{
    policy::filter::{
        Anchor, Conditions, Glob, Labels, MAX_PATTERN_LEN, Pattern, PatternError, PatternRule,
        Reach, RuleSet, Verdict,
    },
    wire::type_from_label,
};

/// Such as `[Adblock Plus 2.0]`.
pub(super) fn is_header(line: &[u8]) -> bool {
    (line.get(..8)).is_some_and(|start| start.eq_ignore_ascii_case(b"[adblock"))
}

/// Whether a word has something that only this syntax has. `*.name` is common in plain lists of domains.
pub(super) fn is_marked(word: &[u8]) -> bool {
    let rest = word.strip_prefix(b"*.").unwrap_or(word);
    matches!(word, [b'@', b'@', ..] | [b'/', ..] | [b':', b'/', b'/', ..])
        || rest.iter().any(|byte| b"|^$*".contains(byte))
}

/// Whether a word is a valid mask that has no mark but `*`, as lists of domains have them too.
pub(super) fn is_plain_wildcard(word: &[u8]) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.*".contains(byte);
    word.contains(&b'*')
        && word.iter().all(is_plain)
        && str::from_utf8(word).is_ok_and(|mask| read_pattern(mask, false).is_ok())
}

/// `action` is what a rule that blocks does in this list.
pub(super) fn read(
    rule: &[u8],
    action: Action,
    labels: &mut Labels,
    rules: &mut RuleSet,
) -> Result<(), Skip> {
    let (is_exception, rest) =
        (rule.strip_prefix(b"@@")).map_or((false, rule), |rest| (true, rest));
    let in_list = |verdict: Verdict| Verdict {
        is_exception: verdict.is_exception || action == Action::Allow,
        ..verdict
    };
    // Nearly every rule of a large list.
    if let [b'|', b'|', name @ .., b'^'] = rest
        && read_rule_name(labels, name, 1).is_ok()
    {
        rules.add_adblock_name(
            labels,
            Reach::Subtree,
            in_list(Verdict {
                is_exception,
                is_important: false,
            }),
        );
        return Ok(());
    }
    let text = |bytes| str::from_utf8(bytes).map_err(|_| Skip::Name);
    let (mask, modifiers) = match text(rest)? {
        regex if is_regex(regex) => (regex, ""),
        // Such as a regular expression without its slashes, as Pi-hole has them.
        other if other.ends_with('$') => return Err(Skip::Syntax),
        other => other.rsplit_once('$').unwrap_or((other, "")),
    };
    let Modifiers {
        is_important,
        is_badfilter,
        conditions,
    } = Modifiers::read(modifiers, labels)?;
    let written = Verdict {
        is_exception,
        is_important,
    };
    let pattern = read_pattern(mask, !conditions.is_empty())?;
    if let Pattern::Glob(glob) = &pattern
        && let Some((name, reach)) = glob.as_name()
        && !is_badfilter
        && conditions.is_empty()
        && read_rule_name(labels, name, 1).is_ok()
    {
        rules.add_adblock_name(labels, reach, in_list(written));
        return Ok(());
    }
    let rule = PatternRule {
        text: text(rule)?.replace(char::is_control, "?").into(),
        pattern,
        conditions,
        verdict: if is_badfilter {
            written
        } else {
            in_list(written)
        },
        is_badfilter,
    };
    rules.add_pattern(rule).map_err(Skip::BadPattern)
}

#[derive(Default)]
struct Modifiers {
    is_important: bool,
    is_badfilter: bool,
    conditions: Conditions,
}

impl Modifiers {
    /// Without one of its modifiers a rule would do more than its author meant, so any other is an error.
    fn read(text: &str, labels: &mut Labels) -> Result<Self, Skip> {
        let mut all = Self::default();
        let Conditions {
            types,
            other_types,
            other_names,
        } = &mut all.conditions;
        for modifier in text.split(',').filter(|modifier| !modifier.is_empty()) {
            match modifier.split_once('=') {
                None if modifier == "important" => all.is_important = true,
                None if modifier == "badfilter" => all.is_badfilter = true,
                Some(("dnstype", values)) => {
                    for value in values.split('|') {
                        match value.strip_prefix('~') {
                            Some(other) => other_types.push(read_type(other)?),
                            None => types.push(read_type(value)?),
                        }
                    }
                }
                Some(("denyallow", names)) => {
                    for name in names.split('|') {
                        read_rule_name(labels, name.as_bytes(), 1).map_err(|_| Skip::Condition)?;
                        other_names.push(labels.suffix(labels.count()).0.into());
                    }
                }
                _ => return Err(Skip::Condition),
            }
        }
        types.sort_unstable();
        other_types.sort_unstable();
        other_names.sort_unstable();
        Ok(all)
    }
}

fn read_type(label: &str) -> Result<RecordType, Skip> {
    /// Types that lists name, and that hickory has no name for.
    const MORE: [(&str, u16); 5] = [
        ("RP", 17),
        ("LOC", 29),
        ("DNAME", 39),
        ("SPF", 99),
        ("URI", 256),
    ];
    let label = label.to_ascii_uppercase();
    let by_number = || {
        MORE.iter()
            .find(|(own, _)| *own == label)
            .map(|&(_, code)| code.into())
    };
    type_from_label(&label)
        .or_else(by_number)
        .ok_or(Skip::Condition)
}

fn is_regex(mask: &str) -> bool {
    mask.len() > 1 && mask.starts_with('/') && mask.ends_with('/')
}

fn read_pattern(mask: &str, has_conditions: bool) -> Result<Pattern, Skip> {
    if mask.len() > MAX_PATTERN_LEN {
        return Err(Skip::BadPattern(PatternError::TooLong));
    }
    // AdGuard refuses the short ones too. Others without a letter or a digit are mostly a ruler in a file's heading.
    let is_plain = is_regex(mask) || mask == "||*^" || mask.contains(char::is_alphanumeric);
    if !has_conditions && (mask.len() < 3 || !is_plain) {
        return Err(Skip::TooWide);
    }
    if is_regex(mask) {
        return Pattern::regex(&mask[1..mask.len() - 1]).map_err(Skip::BadPattern);
    }
    // AdGuard compares a mask that starts like a URL, or like `/name.`, with `http://` and the name.
    let starts = [
        ("||", Anchor::Label),
        ("|", Anchor::Name),
        ("://", Anchor::Name),
        ("http://", Anchor::Name),
    ];
    let (start, rest) = (starts.iter())
        .find_map(|&(mark, anchor)| Some((anchor, mask.strip_prefix(mark)?)))
        .or_else(|| {
            Some((
                Anchor::Name,
                mask.strip_prefix('/').filter(|rest| rest.ends_with('.'))?,
            ))
        })
        .unwrap_or((Anchor::Anywhere, mask));
    let (body, end) = match rest.strip_suffix("/*") {
        Some(body) if start != Anchor::Anywhere => (body, "^"),
        _ => rest.split_at(rest.find(['^', '|']).unwrap_or(rest.len())),
    };
    if end.contains(|mark| !"^|*".contains(mark)) || body.is_empty() && !has_conditions {
        return Err(Skip::Url);
    }
    if let Ok(address) = body.trim_matches(['[', ']']).parse::<IpAddr>() {
        return Ok(Pattern::Address(address.to_canonical()));
    }
    let is_to_end = !end.is_empty();
    let body = body.strip_suffix('.').filter(|_| is_to_end).unwrap_or(body);
    Ok(Pattern::Glob(Glob::new(
        start,
        in_ascii(body)?.as_bytes(),
        is_to_end,
    )))
}

/// In lower case, with each international label in its `xn--` form. That has no place for a `*`.
fn in_ascii(mask: &str) -> Result<String, Skip> {
    let label = |label: &str| match label.is_ascii() {
        true => Some(label.to_ascii_lowercase()),
        false => idna::domain_to_ascii(label)
            .ok()
            .filter(|_| !label.contains('*')),
    };
    let labels: Option<Vec<_>> = mask.split('.').map(label).collect();
    let ascii = labels.ok_or(Skip::Name)?.join(".");
    match ascii.contains(|byte: char| !byte.is_ascii_alphanumeric() && !"-_.*".contains(byte)) {
        true => Err(Skip::Url),
        false if ascii.contains("..") => Err(Skip::Name),
        false => Ok(ascii),
    }
}
