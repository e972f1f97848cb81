//! Where each panel goes.

use std::time::Instant;

use ratatui::{
    layout::Constraint::{Fill, Length},
    prelude::*,
    widgets::{Clear, Paragraph, Wrap},
};
use resolver_common::counters::Outcome;

use super::{
    model::{Link, Model},
    panels,
    widgets::panel,
};
use crate::commands::{output::printable, units};

/// The least in which every panel has a line to show.
const SMALLEST: Size = Size::new(60, 18);
/// Two borders, and the four figures of the fetches.
const MIDDLE_HEIGHT: u16 = 6;
/// The least with room for the blocked names beside the busiest ones.
const BLOCKED_WIDTH: u16 = 110;

pub(super) fn draw(frame: &mut Frame, model: &Model, now: Instant) {
    let area = frame.area();
    if area.width < SMALLEST.width || area.height < SMALLEST.height {
        let Size { width, height } = SMALLEST;
        let text = format!("xdpdns top needs {width}x{height} or more; q quits");
        return frame.render_widget(Paragraph::new(text).wrap(Wrap { trim: true }), area);
    }
    let upstreams = u16::try_from(model.stats.upstreams.len() + 3).unwrap_or(u16::MAX);
    let [head, top, middle, bottom] = area.layout(&Layout::vertical([
        Length(1),
        Length((area.height / 5 * 2 + 1).min(21)),
        Length(upstreams.min(area.height / 4).max(MIDDLE_HEIGHT)),
        Fill(1),
    ]));
    let columns = Layout::horizontal([Fill(1), Length((area.width / 8 * 3).clamp(26, 62))]);
    let link = model.link(now);
    header(frame, head, model, &link);
    let [left, right] = top.layout(&columns);
    panels::queries(frame, left, model);
    panels::kernel(frame, right, model);
    let [left, right] = middle.layout(&columns);
    panels::upstreams(frame, left, model);
    panels::fetches(frame, right, model);
    let [left, right] = bottom.layout(&columns);
    let note = match model.sample.filter(|sample| sample.get() > 1) {
        Some(sample) => format!("moving average, 1 in {sample}"),
        None => "moving average".to_owned(),
    };
    let shows_blocked = !model.stats.filter.lists.is_empty() && area.width >= BLOCKED_WIDTH;
    let [names, blocked] = match shows_blocked {
        true => left.layout(&Layout::horizontal([Fill(1); 2])),
        false => [left, Rect::ZERO],
    };
    panels::busiest(
        frame,
        names,
        model,
        "Busiest names",
        &note,
        &model.names,
        model.recent_rate(),
    );
    if shows_blocked {
        let note = if model.stats.filter.paused_seconds > 0 {
            "paused"
        } else {
            ""
        };
        let rate = model.latest(|traffic| traffic.outcomes.get(Outcome::Blocked.label()));
        panels::busiest(
            frame,
            blocked,
            model,
            "Blocked names",
            note,
            &model.blocked,
            rate,
        );
    }
    panels::busiest(
        frame,
        right,
        model,
        "Busiest clients",
        "",
        &model.clients,
        model.recent_rate(),
    );

    if matches!(link, Link::Gone(_) | Link::Silent(_)) {
        let stale = Style::new().fg(Color::DarkGray).not_bold();
        frame.buffer_mut().set_style(top.union(bottom), stale);
    }
    if let Link::Gone(why) = link {
        let area = area.centered(Length(SMALLEST.width), Length(6));
        frame.render_widget(Clear, area);
        let inner = panel(frame, area, "No daemon", "trying each second");
        let why = Paragraph::new(printable(why)).wrap(Wrap { trim: true });
        frame.render_widget(why.red(), inner);
    }
}

fn header(frame: &mut Frame, area: Rect, model: &Model, link: &Link) {
    let state = match link {
        Link::Connecting => "connecting".yellow(),
        Link::Live => "live".green(),
        Link::Restarted => "restarted".yellow(),
        Link::Silent(time) => format!("no reply for {}", units::uptime(time.as_secs())).red(),
        Link::Gone(_) => "disconnected".red(),
    };
    let stats = &model.stats;
    let facts = match link {
        Link::Live | Link::Restarted => format!(
            "  up {}  cache {}  TCP {}",
            units::uptime(stats.uptime_seconds),
            units::entries(stats.cache.occupancy.entries),
            stats.tcp_connections.open,
        ),
        _ => String::new(),
    };
    let name = format!(" xdpdns {}  ", printable(&stats.build.version));
    let [left, right] = area.layout(&Layout::horizontal([Fill(1), Length(9)]));
    frame.render_widget(name.bold() + state.bold() + Span::raw(facts), left);
    frame.render_widget(" q quits".dim(), right);
}
