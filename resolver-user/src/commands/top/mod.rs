//! `xdpdns top`.

mod busiest;
mod feed;
mod model;
mod panels;
mod screen;
#[cfg(test)]
mod tests;
mod traffic;
mod widgets;

use std::{
    io::{self, IsTerminal},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
    time::timeout,
};

use self::{
    feed::{Feed, Update},
    model::Model,
};
use super::remote::Remote;

/// Longer than the time between snapshots, so that it only redraws for a daemon that is silent.
const REDRAW: Duration = Duration::from_millis(1500);

pub(super) fn run(remote: Remote, json: bool) -> Result<()> {
    ensure!(!json, "`top` has no JSON form; use `xdpdns stats --json`");
    ensure!(
        io::stdin().is_terminal() && io::stdout().is_terminal(),
        "`top` needs a terminal; use `xdpdns stats` in a pipe or a script"
    );
    let feed = Feed::start(remote)?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        // Caught before the terminal is changed.
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let mut quit = signal(SignalKind::quit())?;
        tokio::select! {
            result = show(feed) => result.context("cannot use the terminal"),
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
            _ = hangup.recv() => Ok(()),
            _ = quit.recv() => Ok(()),
        }
    })
}

/// Gives the terminal back however [`show`] ends. ratatui's own hook does so for a panic.
struct Restore;

impl Drop for Restore {
    fn drop(&mut self) {
        // This fails only for a terminal that is gone.
        let _ = ratatui::try_restore();
        let _ = ratatui::crossterm::execute!(io::stdout(), ratatui::crossterm::cursor::Show);
    }
}

async fn show(mut feed: Feed) -> io::Result<()> {
    let _restore = Restore;
    // Its own `drop` panics when the terminal is gone, as it prints that it failed.
    let mut terminal = std::mem::ManuallyDrop::new(ratatui::try_init()?);
    let (mut input, mut model) = (read_input(), Model::default());
    loop {
        terminal.draw(|frame| screen::draw(frame, &model, Instant::now()))?;
        tokio::select! {
            event = input.recv() => match event.transpose()? {
                Some(Event::Key(key)) if quits(key) => return Ok(()),
                Some(_) => {}
                None => return Ok(()),
            },
            _ = timeout(REDRAW, advance(&mut model, &mut feed)) => {}
        }
    }
}

/// Takes updates until one is worth drawing.
async fn advance(model: &mut Model, feed: &mut Feed) {
    loop {
        match feed.next().await {
            Update::Query(event, sample) => model.query(&event, sample),
            Update::Unwatched(why) => model.unwatched = Some(why),
            Update::Gone(why) => return model.lose(why),
            Update::Stats(stats, at) => {
                model.snapshot(*stats, at);
                return feed.watch(model.sample);
            }
        }
    }
}

/// On a thread of its own, since crossterm never returns from a terminal that has hung up.
fn read_input() -> mpsc::Receiver<io::Result<Event>> {
    let (events, receiver) = mpsc::channel(1);
    thread::spawn(move || while events.blocking_send(event::read()).is_ok() {});
    receiver
}

fn quits(key: KeyEvent) -> bool {
    match key.code {
        KeyCode::Char('c') => key.modifiers.contains(KeyModifiers::CONTROL),
        code => matches!(code, KeyCode::Char('q' | 'Q') | KeyCode::Esc),
    }
}
