//! Which names the kernel answers when its table cannot hold them all.

use anyhow::Result;
use lab::{Answer, Client, Family, Query, Request, wait_until};
use rand::SeedableRng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;

use crate::site::Site;

/// The names are long, so that a few hundred fill the table.
fn numbered(number: usize) -> Query {
    Query::a(&format!("{number:060}.{}.test", "x".repeat(60)))
}

fn small_table() -> Result<(Site, Client)> {
    let site = Site::new(
        |request: &Request| request.reply(&Answer::a(3600)),
        |launch, link| {
            (launch.interface(&link.server.interface))
                .set("xdp.mode", "generic")
                .set("xdp.cache-size", "64KiB")
        },
    )?;
    let client = site.udp(Family::V4)?;
    Ok((site, client))
}

/// Asks for each number, and gives how many of them the kernel answered.
fn kernel_hits(site: &Site, client: &Client, numbers: impl Iterator<Item = usize>) -> Result<u64> {
    let before = site.daemon.metrics()?;
    let mut total = before.all_queries();
    for number in numbers {
        client.ask(&numbered(number))?;
        total += 1;
    }
    wait_until("every query to be counted", || {
        Ok(site.daemon.metrics()?.all_queries() == total)
    })?;
    Ok(site.daemon.metrics()?.queries("xdp", "hit") - before.queries("xdp", "hit"))
}

#[test]
fn a_table_for_a_tenth_of_the_names_gets_within_five_points_of_the_best_tenth() -> Result<()> {
    const FILLERS: usize = 1000;
    /// Enough to measure a share to about half a point.
    const ROUND: usize = 8000;
    let (site, client) = small_table()?;
    // The table starts full of the least popular names.
    kernel_hits(&site, &client, 0..FILLERS)?;
    let held = site.daemon.metrics()?.sum("xdpdns_table_entries", &[]) as usize;
    assert!((100..FILLERS).contains(&held), "{held}");

    let names = held * 10;
    let weights: Vec<f64> = (1..=names).rev().map(|rank| 1.0 / rank as f64).collect();
    let best = weights[names - held..].iter().sum::<f64>() / weights.iter().sum::<f64>();
    let mut asks = WeightedIndex::new(weights)?.sample_iter(StdRng::seed_from_u64(4));
    wait_until("the kernel's share to near the best", || {
        let hits = kernel_hits(&site, &client, asks.by_ref().take(ROUND))?;
        let share = hits as f64 / ROUND as f64;
        println!("{share:.3} against {best:.3}, with {held} places");
        Ok(share > best - 0.05)
    })
}

#[test]
fn a_scan_of_names_asked_once_pushes_out_no_hot_name() -> Result<()> {
    const HOT: usize = 100;
    let (site, client) = small_table()?;
    kernel_hits(&site, &client, (0..HOT).cycle().take(HOT * 10))?;
    // Several times what the table holds, with no query for a hot name in between.
    assert_eq!(kernel_hits(&site, &client, HOT..HOT + 2000)?, 0);
    assert_eq!(kernel_hits(&site, &client, 0..HOT)?, HOT as u64);
    Ok(())
}
