//! The parts that the panels share. Colours are the terminal's own, so they suit its theme.

use ratatui::{
    prelude::*,
    widgets::{Block, BorderType, Padding, RenderDirection, Sparkline},
};

use super::{model::Model, traffic::Traffic};
use crate::commands::output::printable;

/// Draws the border, and returns what is inside it.
pub(super) fn panel(frame: &mut Frame, area: Rect, title: &str, note: &str) -> Rect {
    let mut block = Block::bordered()
        .border_type(BorderType::Rounded)
        .border_style(Color::DarkGray)
        .padding(Padding::horizontal(1))
        .title(format!(" {title} ").fg(Color::Reset).bold());
    // Two corners, and a space on each side of both.
    if !note.is_empty() && title.len() + note.len() + 6 <= area.width.into() {
        block = block.title(Line::from(format!(" {note} ").fg(Color::Reset).dim()).right_aligned());
    }
    frame.render_widget(&block, area);
    block.inner(area)
}

/// A label on the left, and its value on the right.
pub(super) fn figure(frame: &mut Frame, area: Rect, label: &str, value: &str, style: Style) {
    let room = usize::from(area.width).saturating_sub(value.len() + 1);
    let text = format!("{:room$} {value}", fit(label, room));
    frame.render_widget(Line::styled(text, style), area);
}

/// The newest value is on the right. The top is `full`, or else the highest value in sight.
pub(super) fn sparkline(
    frame: &mut Frame,
    area: Rect,
    model: &Model,
    colour: Color,
    full: Option<f64>,
    figure: impl Fn(&Traffic) -> f64,
) {
    let values = model.history.iter().take(area.width.into()).map(figure);
    let values: Vec<_> = values.collect();
    let full = full.unwrap_or_else(|| values.iter().copied().fold(f64::MIN_POSITIVE, f64::max));
    // Rounded up to eighths of a cell, so that a little looks different from nothing.
    let steps = area.height.saturating_mul(8);
    let bars = (values.iter()).map(|value| (value / full * f64::from(steps)).ceil() as u64);
    let sparkline = Sparkline::default()
        .data(bars)
        .max(steps.into())
        .direction(RenderDirection::RightToLeft)
        .style(colour);
    frame.render_widget(sparkline, area);
}

/// Escaped, and cut at the front: the end of a name says whose it is.
pub(super) fn fit(text: &str, width: usize) -> String {
    let text = printable(text);
    match text.chars().count().saturating_sub(width) {
        0 => text,
        excess => (std::iter::once('…').chain(text.chars().skip(excess + 1)))
            .take(width)
            .collect(),
    }
}

/// In at most six columns, up to a billion.
pub(super) fn rate(value: f64) -> String {
    match value {
        ..0.05 => "0".to_owned(),
        ..9.95 => format!("{value:.1}"),
        ..9999.5 => format!("{value:.0}"),
        ..999_950.0 => format!("{:.1}k", value / 1e3),
        ..99_995_000.0 => format!("{:.2}M", value / 1e6),
        _ => format!("{:.0}M", value / 1e6),
    }
}

pub(super) fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}
