//! The limits on distinct fetches.

use anyhow::Result;
use lab::{Answer, Client, Family, Query, ResponseCode, wait_until};

use super::{Path, replies};
use crate::site::{Site, holding};

on_both_paths!(
    above_nine_tenths_of_recursive_clients_the_oldest_makes_room,
    at_recursive_clients_the_newcomer_fails_too_but_hits_go_on,
    a_flood_under_one_domain_leaves_the_others_alone,
    a_servers_quota_shrinks_with_timeouts_and_grows_back,
);

/// Has `count` clients wait, each for a name of its own under `zone`.
fn occupy(site: &Site, zone: &str, count: u16) -> Result<Client> {
    let client = site.udp(Family::V4)?;
    for id in 0..count {
        client.send(&Query::a(&format!("held{id}.{zone}")).id(id))?;
    }
    site.await_figure("xdpdns_waiters", count.into())?;
    Ok(client)
}

fn code(site: &Site, name: &str) -> Result<ResponseCode> {
    Ok(site.ask(&Query::a(name))?.code())
}

fn expect_limited(site: &Site, setting: &str, count: u64) -> Result<()> {
    let label = setting.replace('-', "_");
    let metrics = site.daemon.metrics()?;
    let counted = metrics.sum("xdpdns_fetch_limited_total", &[("limit", &label)]);
    assert_eq!(counted, count);
    site.daemon.expect_queries("daemon", "overloaded", count)?;
    site.await_log(&format!("limits.{setting} is reached"))
}

fn above_nine_tenths_of_recursive_clients_the_oldest_makes_room(path: Path) -> Result<()> {
    let site = path.site(holding, "limits.recursive-clients=20")?;
    let client = occupy(&site, "test", 19)?;
    assert_eq!(code(&site, "new.test")?, ResponseCode::NoError);
    assert_eq!(replies(&client, 1, ResponseCode::ServFail)?, [0]);
    assert_eq!(code(&site, "newer.test")?, ResponseCode::NoError);
    assert_eq!(site.figure("xdpdns_waiters")?, 18);
    expect_limited(&site, "recursive-clients", 1)
}

fn at_recursive_clients_the_newcomer_fails_too_but_hits_go_on(path: Path) -> Result<()> {
    let site = path.site(holding, "limits.recursive-clients=5")?;
    code(&site, "warm.test")?;
    let client = occupy(&site, "test", 5)?;
    assert_eq!(code(&site, "warm.test")?, ResponseCode::NoError);
    assert_eq!(code(&site, "new.test")?, ResponseCode::ServFail);
    assert_eq!(replies(&client, 1, ResponseCode::ServFail)?, [0]);
    assert_eq!(code(&site, "new.test")?, ResponseCode::NoError);
    expect_limited(&site, "recursive-clients", 2)
}

fn a_flood_under_one_domain_leaves_the_others_alone(path: Path) -> Result<()> {
    let site = path.site(holding, "limits.fetches-per-zone=3")?;
    let client = occupy(&site, "deep.example.co.uk", 3)?;
    assert_eq!(code(&site, "www.EXAMPLE.co.uk")?, ResponseCode::ServFail);
    assert!(site.upstream.seen_for("www.example.co.uk").is_empty());
    assert_eq!(code(&site, "www.other.co.uk")?, ResponseCode::NoError);
    site.release("held1.deep.example.co.uk", &Answer::a(300))?;
    assert_eq!(replies(&client, 1, ResponseCode::NoError)?, [1]);
    assert_eq!(code(&site, "www.example.co.uk")?, ResponseCode::NoError);
    expect_limited(&site, "fetches-per-zone", 1)
}

fn a_servers_quota_shrinks_with_timeouts_and_grows_back(path: Path) -> Result<()> {
    const QUOTA: &str = "xdpdns_upstream_quota";
    let site = path.site(holding, "limits.fetches-per-server=20")?;
    let client = occupy(&site, "test", 20)?;
    site.upstream.wait_for("held19.test", 0)?;
    assert_eq!(code(&site, "new.test")?, ResponseCode::ServFail);
    assert!(site.upstream.seen_for("new.test").is_empty());
    expect_limited(&site, "fetches-per-server", 1)?;

    replies(&client, 20, ResponseCode::ServFail)?;
    site.await_figure(QUOTA, 10)?;
    let mut names = (0..).map(|n| format!("n{n}.test"));
    wait_until("the quota to grow back", || {
        for name in names.by_ref().take(20) {
            assert_eq!(code(&site, &name)?, ResponseCode::NoError);
        }
        Ok(site.figure(QUOTA)? == 20)
    })
}
