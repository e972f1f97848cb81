//! The tuning of `clients-per-query`, held against BIND's own.

use std::time::Duration;

use anyhow::Result;
use lab::peers::{BIND, Settings};
use lab::{Answer, Client, Family, Link, Upstream, wait_for};

use super::{Path, crowd, settle};
use crate::site::holding;

on_both_paths!(five_bursts_of_twenty_lose_55);

const ANSWERS: [usize; 5] = [5, 10, 10, 10, 10];

/// The answers that each burst gets.
fn five_bursts(client: &Client, upstream: &Upstream) -> Result<Vec<usize>> {
    let burst = |number| {
        let name = format!("held{number}.example.com");
        crowd(client, &name, 0..20)?;
        settle(client)?;
        // BIND listens only for a reply to its latest attempt.
        let first = wait_for("the burst's first answer", || {
            for request in upstream.seen_for(&name) {
                request.reply(&Answer::a(300));
            }
            client.receive_within(Duration::from_millis(100))
        })?;
        // The answer to a later miss comes after all of the burst's.
        crowd(client, &format!("after{number}.example.com"), 20..21)?;
        let (mut reply, mut answers) = (first, 0);
        while reply.id() != 20 {
            answers += reply.message.answers.len();
            reply = client.receive()?;
        }
        Ok(answers)
    };
    (0..ANSWERS.len()).map(burst).collect()
}

fn five_bursts_of_twenty_lose_55(path: Path) -> Result<()> {
    // Only one thread sends its replies in the order that `five_bursts` counts on.
    let settings = "limits.clients-per-query=5 limits.max-clients-per-query=10 process.threads=1";
    let site = path.site(holding, settings)?;
    assert_eq!(
        five_bursts(&site.udp(Family::V4)?, &site.upstream)?,
        ANSWERS
    );
    let labels = [("outcome", "over_limit")];
    let metrics = site.daemon.metrics()?;
    assert_eq!(metrics.sum("xdpdns_queries_total", &labels), 55);
    site.await_log("clients-per-query increased to 10")
}

#[test]
fn named_gives_five_bursts_the_same_answers() -> Result<()> {
    let link = Link::new()?;
    let upstream = Upstream::start(&link.server.netns, holding)?;
    let settings = Settings {
        listen: link.server.dns(Family::V4),
        upstream: upstream.address(),
    };
    let limits = "clients-per-query 5; max-clients-per-query 10;";
    let _named = BIND.start_with(&link.server.netns, "", &settings, limits)?;
    let client = Client::udp(&link.client.netns, settings.listen)?;
    assert_eq!(five_bursts(&client, &upstream)?, ANSWERS);
    Ok(())
}
