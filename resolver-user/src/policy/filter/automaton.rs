//! Builds the [automaton](resolver_common::rules::automaton) by which the kernel knows the names that a pattern may
//! spare. It reads a name backwards, since most patterns end in a fixed suffix, and most names then take a few steps.

use std::collections::HashMap;

use regex_automata::{
    Anchored, MatchKind,
    hybrid::{LazyStateID, dfa::DFA},
    nfa::thompson::{self, WhichCaptures},
    util::start,
};
use regex_syntax::hir::{Hir, Look};
use resolver_common::{
    key::Seed,
    record::PAGE_WORDS,
    rules::{
        automaton::{
            DOMAIN_LABELS, DOMAIN_WORDS, DOT, END, ROW_LEN, ROWS_PER_PAGE, START, TOUCHED,
            UNTOUCHED, domain_bit,
        },
        header,
    },
};

use super::{
    Labels,
    pattern::{Pattern, Subject, any_text},
};

/// The rows take 2 MiB at most. Names that lead to a further state are left to the daemon.
const MAX_STATES: usize = 16_384;
/// For the patterns' NFA. The sets of its states may take as much again, which bounds the time of a build too.
const MAX_BUILD_BYTES: usize = 8 << 20;
/// Each pattern without a fixed end is part of every state, so more than this many are [simplified](simplified).
const MAX_OPEN_ENDED: usize = 16;
/// Few names have a piece of this length by chance.
const TELLING_LEN: usize = 5;
/// The byte of a [`Subject`] for each symbol. The first has none.
const SYMBOLS: &[u8] = b"\0.?-_0123456789abcdefghijklmnopqrstuvwxyz";
const _: () = assert!(END == 0 && SYMBOLS[DOT] == b'.' && SYMBOLS.len() <= ROW_LEN);

type Row = [u16; ROW_LEN];

/// Has no rows if no pattern can spare a name.
#[derive(Debug, Default)]
pub(super) struct Automaton {
    rows: Vec<Row>,
    /// As in `header::TOUCHED_DOMAINS`.
    domains: Vec<u64>,
}

impl Automaton {
    pub fn new<'a>(seed: &Seed, patterns: impl Iterator<Item = &'a Pattern>) -> Self {
        let patterns = patterns.filter(|pattern| pattern.can_match_a_name());
        let expressions = patterns.filter_map(|pattern| Some((pattern, pattern.expression()?)));
        let (fixed, open): (Vec<_>, Vec<_>) = expressions
            .partition(|(_, found)| found.properties().look_set_suffix().contains(Look::End));
        let domains = touched_domains(seed, fixed.iter().chain(&open).map(|&(pattern, _)| pattern));
        let open = match open.len() <= MAX_OPEN_ENDED {
            true => open.into_iter().map(|(_, found)| found).collect(),
            false => simplified(open),
        };
        let open = open
            .into_iter()
            .map(|found| Hir::concat(vec![found, any_text()]));
        let expressions = Vec::from_iter(fixed.into_iter().map(|(_, found)| found).chain(open));
        if expressions.is_empty() {
            return Self::default();
        }
        let rows = explore(&expressions).unwrap_or_else(|| vec![[TOUCHED; ROW_LEN]]);
        let finals = [[UNTOUCHED; ROW_LEN], [TOUCHED; ROW_LEN]];
        Self {
            rows: finals.into_iter().chain(rows).collect(),
            domains: domains.unwrap_or_else(|| vec![u64::MAX; DOMAIN_WORDS]),
        }
    }

    pub fn pages(&self) -> usize {
        self.rows.len().div_ceil(ROWS_PER_PAGE)
    }

    /// `set` writes a word of the table.
    pub fn write(&self, first_page: usize, set: impl Fn(usize, u64)) {
        if self.rows.is_empty() {
            return;
        }
        set(header::AUTOMATON_PAGE, first_page as u64);
        for (index, &word) in (header::TOUCHED_DOMAINS..).zip(&self.domains) {
            set(index, word);
        }
        let symbol_of = |byte: usize| {
            SYMBOLS
                .iter()
                .position(|&own| own == Subject::byte_for(byte as u8))
        };
        let symbols: [u8; 256] = std::array::from_fn(|byte| symbol_of(byte).unwrap_or(END) as u8);
        for (index, bytes) in (header::SYMBOLS..).zip(symbols.as_chunks().0) {
            set(index, u64::from_le_bytes(*bytes));
        }
        for (index, states) in (first_page * PAGE_WORDS..).zip(self.rows.as_flattened().chunks(4)) {
            set(
                index,
                (states.iter().rev()).fold(0, |word, &state| word << 16 | u64::from(state)),
            );
        }
    }
}

/// A bit for the domain of each pattern. `None` if one can match in any domain.
fn touched_domains<'a>(
    seed: &Seed,
    patterns: impl Iterator<Item = &'a Pattern>,
) -> Option<Vec<u64>> {
    let (mut words, mut labels) = (vec![0; DOMAIN_WORDS], Labels::default());
    for pattern in patterns {
        labels
            .read(pattern.fixed_suffix().get(1..)?)
            .then_some(())?;
        let (word, bit) = domain_bit(labels.hashes(seed).nth(DOMAIN_LABELS - 1)?);
        words[word] |= bit;
    }
    Some(words)
}

/// Expressions that find all that `patterns` do, and little more. Those with a telling piece become one choice
/// among such pieces, which compiles to a trie.
fn simplified(patterns: Vec<(&Pattern, Hir)>) -> Vec<Hir> {
    let (mut pieces, mut expressions) = (Vec::new(), Vec::new());
    for (pattern, expression) in patterns {
        match pattern.literals().into_iter().max_by_key(Vec::len) {
            Some(piece) if piece.len() >= TELLING_LEN => pieces.push(Hir::literal(piece)),
            _ => expressions.push(expression),
        }
    }
    expressions.extend((!pieces.is_empty()).then(|| Hir::alternation(pieces)));
    expressions
}

/// The rows from [`START`] on, the states nearest to it first. `None` if the patterns are too many for any.
fn explore(expressions: &[Hir]) -> Option<Vec<Row>> {
    let backwards = thompson::Config::new()
        .reverse(true)
        .utf8(false)
        .which_captures(WhichCaptures::None)
        .nfa_size_limit(Some(MAX_BUILD_BYTES));
    let nfa = (thompson::Compiler::new().configure(backwards))
        .build_many_from_hir(expressions)
        .ok()?;
    // It fails when its cache is full. If it cleared that, the states that are known here would be void.
    let config = DFA::config()
        .match_kind(MatchKind::All)
        .cache_capacity(2 * MAX_BUILD_BYTES)
        .minimum_cache_clear_count(Some(0));
    let dfa = DFA::builder().configure(config).build_from_nfa(nfa).ok()?;
    let cache = &mut dfa.create_cache();
    let first = dfa
        .start_state(cache, &start::Config::new().anchored(Anchored::Yes))
        .ok()?;
    let (mut states, mut rows) = (vec![first], Vec::new());
    let mut numbers = HashMap::<LazyStateID, u16>::from([(first, START)]);
    while let Some(&state) = states.get(rows.len()) {
        let mut row = [TOUCHED; ROW_LEN];
        if cache.memory_usage() < MAX_BUILD_BYTES {
            if dfa
                .next_eoi_state(cache, state)
                .is_ok_and(|last| !last.is_match())
            {
                row[END] = UNTOUCHED;
            }
            for (symbol, &byte) in SYMBOLS.iter().enumerate().skip(DOT) {
                row[symbol] = match dfa.next_state(cache, state, byte) {
                    Ok(next) if next.is_dead() => UNTOUCHED,
                    Ok(next) if !next.is_match() && !next.is_quit() => match numbers.get(&next) {
                        Some(&number) => number,
                        None if states.len() < MAX_STATES - usize::from(START) => {
                            let number = START + states.len() as u16;
                            numbers.insert(next, number);
                            states.push(next);
                            number
                        }
                        None => TOUCHED,
                    },
                    _ => TOUCHED,
                };
            }
        }
        rows.push(row);
    }
    Some(rows)
}
