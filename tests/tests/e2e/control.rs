//! What an operator sees and changes.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use lab::{Family, Query, RecordType};
use serde_json::Value;

use crate::site::{Site, Way, answering, native};

#[test]
fn a_flush_reaches_the_kernel_before_it_returns_and_spares_other_names() -> Result<()> {
    let site = Site::new(answering, native)?;
    let queries = [
        Query::a("a.test"),
        Query::new("a.test", RecordType::Unknown(999)).dnssec_ok(),
        Query::a("www.a.test"),
        Query::a("aa.test"),
    ];
    for query in &queries {
        site.way(query)?;
    }
    for (what, flushed) in [("A.Test.", 2), ("a.test --subtree", 3), ("--all", 4)] {
        site.cli(&format!("cache flush {what}"))?;
        for (index, query) in queries.iter().enumerate() {
            let expected = if index < flushed {
                Way::Miss
            } else {
                Way::KernelHit
            };
            assert_eq!(site.way(query)?, expected, "{what}: {query:?}");
        }
    }
    Ok(())
}

#[test]
fn cache_show_lists_entries_and_escapes_their_names() -> Result<()> {
    let site = Site::new(answering, native)?;
    for name in ["one.test", "two.test", "\x1b[2J\n.test"] {
        site.ask(&Query::a(name))?;
    }
    let all = site.cli("cache show")?;
    assert!(
        all.contains("one.test") && all.contains("two.test"),
        "{all}"
    );
    assert!(!all.contains('\x1b'), "{all:?}");
    let one = site.cli("cache show one.test")?;
    assert!(
        one.contains("one.test") && !one.contains("two.test"),
        "{one}"
    );
    Ok(())
}

#[test]
fn each_report_comes_as_text_and_as_json() -> Result<()> {
    let site = Site::new(answering, native)?;
    site.expect_kernel_service(&site.udp(Family::V4)?, "one.test")?;
    for (command, word) in [
        ("status", "server0"),
        ("stats", "hit"),
        ("cache show", "one.test"),
    ] {
        let text = site.cli(command)?;
        let json: Value = serde_json::from_str(&site.cli(&format!("--json {command}"))?)?;
        assert!(text.contains(word), "{text}");
        assert!(json.to_string().contains(word), "{json}");
    }
    Ok(())
}

#[test]
fn only_owner_and_group_can_open_the_control_socket() -> Result<()> {
    let site = Site::new(answering, native)?;
    let mode = fs::metadata(site.daemon.control_socket())?
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o660);
    Ok(())
}

#[test]
fn the_metrics_listener_counts_each_query_once_and_names_nobody() -> Result<()> {
    let site = Site::new(answering, native)?;
    let client = site.udp(Family::V4)?;
    for _ in 0..5 {
        client.ask(&Query::a("secret.test"))?;
    }
    site.daemon.expect_queries("xdp", "hit", 4)?;
    site.daemon.expect_queries("daemon", "miss", 1)?;
    let metrics = site.daemon.metrics()?;
    assert_eq!((metrics.all_queries(), metrics.passed("miss")), (5, 1));
    let (_, text) = site.daemon.get("/metrics")?;
    assert!(
        !text.contains("secret") && !text.contains("10.53.0.2"),
        "{text}"
    );
    assert_eq!(site.daemon.get("/health")?.0, 200);
    assert_eq!(site.daemon.get("/other")?.0, 404);
    Ok(())
}
