use std::{
    num::NonZeroU32,
    time::{Duration, Instant},
};

use ratatui::{Terminal, backend::TestBackend};

use super::{
    busiest::{Busiest, CAPACITY},
    model::{HISTORY, Link, Model},
    screen, widgets,
};
use crate::report::{QueryEvent, Stats, UpstreamState, UpstreamStats};

/// A daemon on a simulated clock, and the model that watches it.
struct Scene {
    model: Model,
    stats: Stats,
    now: Instant,
}

impl Scene {
    fn new() -> Self {
        let mut scene = Self {
            model: Model::default(),
            stats: Stats::sample(),
            now: Instant::now(),
        };
        scene.pass(0, 0, 0);
        scene
    }

    fn pass(&mut self, seconds: u64, kernel_hits: u64, misses: u64) {
        self.now += Duration::from_secs(seconds);
        self.stats.uptime_seconds += seconds;
        self.stats.queries.xdp.add("hit", kernel_hits);
        self.stats.queries.daemon.add("miss", misses);
        self.stats.xdp_passed.add("expired", misses);
        self.model.snapshot(self.stats.clone(), self.now);
    }

    fn ask(&mut self, name: &str, sample: u32) {
        self.end(name, "hit", sample);
    }

    fn end(&mut self, name: &str, outcome: &str, sample: u32) {
        let event: QueryEvent = serde_json::from_value(serde_json::json!({
            "time_seconds": 0.0, "client": "192.0.2.7:4000", "transport": "udp", "name": name,
            "type": "A", "class": "IN", "dnssec_ok": false, "checking_disabled": false,
            "path": "xdp", "outcome": outcome, "rcode": "NOERROR",
        }))
        .unwrap();
        self.model.query(&event, NonZeroU32::new(sample).unwrap());
    }

    /// With each run of spaces as one.
    fn screen(&self, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        let drawn = terminal.draw(|frame| screen::draw(frame, &self.model, self.now));
        let cells = &drawn.unwrap().buffer.content;
        let text: String = cells.iter().map(|cell| cell.symbol()).collect();
        let words: Vec<_> = text.split(' ').filter(|word| !word.is_empty()).collect();
        words.join(" ")
    }

    #[track_caller]
    fn shows(&self, expected: &[&str]) {
        for screen in [self.screen(80, 24), self.screen(160, 50)] {
            for text in expected {
                assert!(screen.contains(text), "no {text:?} in {screen}");
            }
        }
    }
}

#[test]
fn every_panel_shows_a_seconds_worth() {
    let mut scene = Scene::new();
    scene.ask("a.example", 2);
    scene.ask("A.Example", 1);
    scene.ask("b.example", 1);
    scene.stats.upstreams[0].attempts += 400;
    scene.stats.upstreams[0].errors.add("timeout", 40);
    scene.pass(2, 1800, 200);
    scene.shows(&[
        "all 1000",
        "hit 900",
        "miss 100",
        "share of queries 90.0%",
        "expired 100",
        "clients-per-query 25",
        "192.0.2.53:53 up - 200 20",
        "a.example. 750/s 75.0%",
        "192.0.2.7 1000/s",
    ]);
}

#[test]
fn a_wide_terminal_shows_the_blocked_names() {
    let mut scene = Scene::new();
    scene.ask("a.example", 1);
    scene.end("ads.example", "blocked", 1);
    scene.stats.queries.xdp.add("blocked", 30);
    scene.pass(1, 50, 0);
    scene.shows(&["blocked 30"]);
    let screen = scene.screen(160, 50);
    assert!(
        screen.contains("Blocked names") && screen.contains("ads.example. 30/s 100.0%"),
        "{screen}"
    );
}

#[test]
fn a_daemon_that_hangs_goes_and_returns_is_shown_without_a_false_peak() {
    let mut scene = Scene::new();
    scene.pass(1, 10, 0);
    assert_eq!(scene.model.link(scene.now), Link::Live);
    scene.now += Duration::from_secs(4);
    scene.shows(&["no reply for 4s"]);
    scene.model.lose("it has stopped".into());
    scene.shows(&["disconnected", "it has stopped"]);
    scene.stats.uptime_seconds = 0;
    scene.pass(1, 5000, 0);
    scene.shows(&["restarted", "peak 10 "]);
    scene.pass(60, 1200, 0);
    scene.shows(&["live", "all 20 "]);
}

#[test]
fn the_sample_follows_the_load_without_flapping() {
    let mut scene = Scene::new();
    assert_eq!(scene.model.sample, None);
    let samples = [0, 2000, 2001, 1999, 1_000_000, 500_000, 100_000, 2001, 5].map(|load| {
        scene.pass(1, load, 0);
        scene.model.sample.unwrap().get()
    });
    assert_eq!(samples, [1, 1, 2, 2, 512, 512, 64, 2, 1]);
}

#[test]
fn old_names_give_way_and_history_is_bounded() {
    let mut scene = Scene::new();
    scene.ask("old.example", 100);
    scene.pass(20, 0, 0);
    scene.ask("new.example", 10);
    assert_eq!(scene.model.names.ranked()[0].0, "new.example.");
    (0..=HISTORY).for_each(|_| scene.pass(1, 0, 0));
    assert_eq!(scene.model.history.len(), HISTORY);
    scene.shows(&["no queries"]);
}

#[test]
fn a_busy_key_is_found_in_a_flood_of_unique_ones() {
    let mut table = Busiest::default();
    for key in 1..=20_000 {
        table.add(if key % 100 == 0 { u32::MAX } else { key }, 1.0);
    }
    let ranked = table.ranked();
    assert_eq!(ranked[0], (&u32::MAX, 0.01));
    assert!(ranked.len() <= CAPACITY);
}

#[test]
fn text_from_the_network_stays_text() {
    let mut scene = Scene::new();
    scene.ask(r"\027[2j.example", 1);
    scene.ask(&format!("{0}.{0}.long.example", "x".repeat(63)), 1);
    scene.stats.upstreams[0].server = "a\x1b[2J".into();
    scene.pass(1, 2, 0);
    scene.shows(&[r"\027[2j.example.", r"a\u{1b}[2J", "…xx", "x.long.example."]);
}

#[test]
fn an_upstream_in_trouble_is_in_sight_among_many() {
    let mut scene = Scene::new();
    scene.stats.upstreams = vec![scene.stats.upstreams[0].clone(); 30];
    scene.stats.upstreams.push(UpstreamStats {
        server: "192.0.2.99:53".into(),
        zone: ".".into(),
        state: UpstreamState::Unreachable,
        ..UpstreamStats::default()
    });
    scene.pass(1, 0, 0);
    scene.shows(&["30 of 31 up", "192.0.2.99:53 unreachable"]);
}

#[test]
fn any_size_of_terminal_gets_the_panels_or_a_hint() {
    let mut scene = Scene::new();
    scene.ask("a.example", 1);
    scene.pass(1, u64::MAX, 1);
    for width in [0, 1, 59, 60, 61, 500] {
        for height in [0, 1, 17, 18, 19, 70] {
            let fits = width >= 60 && height >= 18;
            assert_eq!(scene.screen(width, height).contains("a.example."), fits);
        }
    }
    assert!(scene.screen(40, 5).contains("needs 60x18"));
}

#[test]
fn rates_fit_six_columns() {
    assert_eq!(
        [0.0, 0.26, 9.96, 9999.6, 999_949.0, 999_999.0, 2e8].map(widgets::rate),
        ["0", "0.3", "10", "10.0k", "999.9k", "1.00M", "200M"]
    );
}
