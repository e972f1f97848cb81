//! What each panel shows.

use std::fmt::Display;

use ratatui::{
    layout::Constraint::{Fill, Length},
    prelude::*,
    widgets::{Paragraph, Row, Table, Wrap},
};
use resolver_common::counters::Outcome;

use super::{
    busiest::Busiest,
    model::Model,
    traffic::Traffic,
    widgets::{figure, fit, panel, percent, rate, sparkline},
};
use crate::{commands::output::printable, report::UpstreamState};

pub(super) fn queries(frame: &mut Frame, area: Rect, model: &Model) {
    let columns = Layout::horizontal([Length(19), Fill(1)]).spacing(1);
    // Less the borders, the padding and the figures.
    let seconds = usize::from(area.width.saturating_sub(24));
    let total = |traffic: &Traffic| traffic.outcomes.total();
    let in_sight = || model.history.iter().take(seconds);
    let note = format!("peak {}", rate(in_sight().map(total).fold(0.0, f64::max)));
    let inner = panel(frame, area, "Queries a second", &note);

    // Where not all outcomes fit, those with the most queries in sight are shown.
    let mut outcomes = Outcome::ALL.to_vec();
    let weight = |outcome: &Outcome| -> f64 {
        (in_sight().map(|traffic| traffic.outcomes.get(outcome.label()))).sum()
    };
    outcomes.sort_by(|one, other| weight(other).total_cmp(&weight(one)));
    let seen = outcomes.iter().filter(|one| weight(one) > 0.0).count();
    let room = usize::from(inner.height.saturating_sub(1));
    outcomes.truncate(seen.max(room * 2 / 3).min(room));
    outcomes.sort();

    let rows = Layout::vertical([Fill(1), Length(outcomes.len() as u16)]);
    let [all, each] = inner.layout(&rows);
    let [label, graph] = all.layout(&columns);
    let (now, bold) = (rate(model.latest(total)), Style::new().bold());
    figure(
        frame,
        label.rows().next_back().unwrap_or(label),
        "all",
        &now,
        bold,
    );
    sparkline(frame, graph, model, Color::Cyan, None, total);
    for (outcome, row) in outcomes.into_iter().zip(each.rows()) {
        let of = |traffic: &Traffic| traffic.outcomes.get(outcome.label());
        let colour = match outcome {
            Outcome::Hit | Outcome::Local => Color::Green,
            Outcome::Blocked => Color::LightRed,
            Outcome::Miss => Color::Blue,
            Outcome::Stale | Outcome::Duplicate => Color::Yellow,
            Outcome::Refused | Outcome::Malformed | Outcome::Unsupported => Color::Magenta,
            Outcome::Overloaded | Outcome::OverLimit | Outcome::RateLimited => Color::Red,
        };
        let ([label, graph], now) = (row.layout(&columns), model.latest(of));
        figure(frame, label, outcome.label(), &rate(now), dim_at_zero(now));
        sparkline(frame, graph, model, colour, None, of);
    }
}

pub(super) fn kernel(frame: &mut Frame, area: Rect, model: &Model) {
    let inner = panel(frame, area, "Kernel", "");
    if model.stats.table.is_none() {
        return frame.render_widget("XDP is not in use".dim(), inner);
    }
    let rows = [
        Length(1),
        Length(inner.height * 2 / 5 - 1),
        Length(1),
        Fill(1),
    ];
    let [share, graph, passed, reasons] = inner.layout(&Layout::vertical(rows));
    let (latest, bold) = (model.history.front(), Style::new().bold());
    let now = (latest.and_then(Traffic::kernel_share)).map_or("-".into(), percent);
    figure(frame, share, "share of queries", &now, bold);
    sparkline(frame, graph, model, Color::Green, Some(1.0), |traffic| {
        traffic.kernel_share().unwrap_or(0.0)
    });
    let now = rate(model.latest(|traffic| traffic.passed.total()));
    figure(frame, passed, "passed up a second", &now, bold);
    let ranked = latest.iter().flat_map(|traffic| traffic.passed.ranked());
    for ((reason, now), row) in ranked.zip(reasons.rows()) {
        figure(frame, row, &format!("  {reason}"), &rate(now), Style::new());
    }
}

pub(super) fn fetches(frame: &mut Frame, area: Rect, model: &Model) {
    let inner = panel(frame, area, "Fetches", "");
    let stats = &model.stats;
    let limit = match stats.clients_per_query {
        0 => "none".to_owned(),
        limit => limit.to_string(),
    };
    let figures = [
        ("clients-per-query", limit),
        ("waiting clients", stats.fetches.waiters.to_string()),
        ("in flight", stats.fetches.in_flight.to_string()),
        (
            "begun a second",
            rate(model.latest(|traffic| traffic.fetches)),
        ),
    ];
    for ((label, value), row) in figures.iter().zip(inner.rows()) {
        figure(frame, row, label, value, Style::new());
    }
}

/// Those that are not up come first, so that they are in sight however many there are.
pub(super) fn upstreams(frame: &mut Frame, area: Rect, model: &Model) {
    let mut all: Vec<_> = model.stats.upstreams.iter().enumerate().collect();
    all.sort_by_key(|(_, upstream)| upstream.state == UpstreamState::Up);
    let up = all.iter().filter(|(_, one)| one.state == UpstreamState::Up);
    let note = format!("{} of {} up", up.count(), all.len());
    let inner = panel(frame, area, "Upstreams", &note);

    let state_width = all.iter().map(|(_, one)| one.state.label().len()).max();
    let mut widths = vec![state_width.unwrap_or(0).max(5) as u16, 6, 6, 6, 10];
    let taken = |widths: &[u16]| widths.iter().map(|width| width + 1).sum::<u16>();
    // The address matters more than the last figures.
    while taken(&widths) + 14 > inner.width && widths.pop().is_some() {}
    let name_width = inner.width - taken(&widths);
    widths.insert(0, name_width);
    let row = |name: String, state: Span<'static>, figures: [String; 4]| {
        let figures = figures.map(|figure| Line::from(figure).right_aligned());
        Row::new([name.into(), state.into()].into_iter().chain(figures))
    };
    let rows = all.iter().map(|&(index, upstream)| {
        let traffic = (model.history.front())
            .and_then(|traffic| traffic.upstreams.get(index).copied())
            .unwrap_or_default();
        let colour = match upstream.state {
            UpstreamState::Up if traffic.errors > 0.0 => Color::Yellow,
            UpstreamState::Up => Color::Green,
            _ => Color::Red,
        };
        let name = match upstream.zone.as_str() {
            "." => upstream.server.clone(),
            zone => format!("{zone} {}", upstream.server),
        };
        let round_trip = (upstream.round_trip_seconds)
            .map_or("-".into(), |seconds| format!("{:.1}", seconds * 1000.0));
        row(
            fit(&name, name_width.into()),
            upstream.state.label().fg(colour),
            [
                round_trip,
                rate(traffic.attempts),
                rate(traffic.errors),
                rate(traffic.timeouts),
            ],
        )
    });
    let figures = ["RTT ms", "sent/s", "err/s", "timeouts/s"].map(String::from);
    let header = row("server".into(), "state".into(), figures).dim();
    frame.render_widget(Table::new(rows, widths).header(header), inner);
}

pub(super) fn busiest(
    frame: &mut Frame,
    area: Rect,
    model: &Model,
    title: &str,
    note: &str,
    table: &Busiest<impl Ord + Display>,
    total_rate: f64,
) {
    let inner = panel(frame, area, title, note);
    if let Some(why) = &model.unwatched {
        let why = Paragraph::new(printable(why)).wrap(Wrap { trim: true });
        return frame.render_widget(why.yellow(), inner);
    }
    let ranked = table.ranked();
    let Some(&(_, most)) = ranked.first() else {
        return frame.render_widget("no queries".dim(), inner);
    };
    // Bars get only what a long name or an IPv6 address with its figures leaves.
    let bar_width = inner.width.saturating_sub(60).min(24);
    for ((key, share), row) in ranked.into_iter().zip(inner.rows()) {
        let [text, bar] = row.layout(&Layout::horizontal([Fill(1), Length(bar_width)]));
        let per_second = rate(share * total_rate);
        let mut value = format!("{per_second:>6}/s");
        if inner.width >= 32 {
            value += &format!(" {:>6}", percent(share));
        }
        figure(frame, text, &key.to_string(), &value, Style::new());
        let length = (share / most * f64::from(bar_width.saturating_sub(1))).round();
        frame.render_widget(format!(" {}", "■".repeat(length as usize)).cyan(), bar);
    }
}

fn dim_at_zero(value: f64) -> Style {
    if value > 0.0 {
        Style::new()
    } else {
        Style::new().dim()
    }
}
