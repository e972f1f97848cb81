//! The dashboard and the alert rules.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use lab::{Family, Sample};
use serde_json::{Value, json};

use super::{PACKAGING, printed};
use crate::encrypted::Keys;
use crate::site::{Site, answering, native};

const ALERTS: &str = include_str!("../../../../packaging/monitoring/alerts.yml");
const DASHBOARD: &str = include_str!("../../../../packaging/monitoring/dashboard.json");

/// The dashboard's queries, with Grafana's variables filled in.
fn dashboard_queries() -> Result<Vec<String>> {
    let dashboard: Value = serde_json::from_str(DASHBOARD)?;
    let panels = dashboard["panels"].as_array().context("no panels")?;
    let targets = panels
        .iter()
        .filter_map(|panel| panel["targets"].as_array());
    let queries = targets
        .flatten()
        .filter_map(|target| target["expr"].as_str());
    Ok(queries
        .map(|query| query.replace("$__rate_interval", "5m"))
        .collect())
}

#[test]
fn each_alert_is_quiet_while_all_is_well_and_then_fires() -> Result<()> {
    let cases = format!("{PACKAGING}/monitoring/alerts.test.yml");
    printed(Command::new("promtool").args(["test", "rules", &cases]))?;
    let cases = fs::read_to_string(cases)?;
    let manual = include_str!("../../../../docs/monitoring.md");
    for (_, alert) in ALERTS
        .lines()
        .filter_map(|line| line.split_once("- alert: "))
    {
        assert!(cases.contains(alert) && manual.contains(alert), "{alert}");
    }
    Ok(())
}

#[test]
fn promtool_accepts_the_alerts_and_the_dashboards_queries() -> Result<()> {
    let queries = dashboard_queries()?.into_iter().enumerate();
    let rules = queries.map(|(n, query)| json!({ "record": format!("query{n}"), "expr": query }));
    let groups = json!({ "groups": [{ "name": "dashboard", "rules": Vec::from_iter(rules) }] });
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, groups.to_string())?;
    let mut check = Command::new("promtool");
    check.args([
        "check",
        "rules",
        &format!("{PACKAGING}/monitoring/alerts.yml"),
    ]);
    let said = printed(check.arg(file.path()))?;
    assert!(!said.contains(" 0 rules"), "{said}");
    Ok(())
}

#[test]
fn a_daemon_has_every_series_that_the_alerts_and_the_dashboard_name() -> Result<()> {
    let folder = tempfile::TempDir::new()?;
    let list = folder.path().join("list");
    fs::write(&list, "ads.test\n")?;
    let config = format!(
        "filter.state-dir = {:?}\n[[list]]\nname = 'ads'\nsource = {list:?}",
        folder.path()
    );
    let keys = Keys::new()?;
    let site = Site::new(answering, |launch, link| {
        keys.listen(native(launch, link), link).config(&config)
    })?;
    site.expect_kernel_service(&site.udp(Family::V4)?, "watched.test")?;
    let samples = site.daemon.metrics()?.0;
    let text = ALERTS.to_owned() + &DASHBOARD.replace("\\\"", "\"");
    let places = Vec::from_iter(text.match_indices("xdpdns_"));
    assert!(!places.is_empty());
    for (at, _) in places {
        let length = text[at..].find(|c: char| !c.is_ascii_lowercase() && c != '_');
        let (name, rest) = text[at..].split_at(length.context("no end of a name")?);
        let family = Vec::from_iter(samples.iter().filter(|sample| sample.name == name));
        assert!(!family.is_empty(), "there is no {name}");
        let selector = rest
            .strip_prefix('{')
            .and_then(|rest| rest.split('}').next());
        let matchers = selector.unwrap_or_default().split(',');
        let matchers = matchers.filter_map(|matcher| matcher.split_once('='));
        // Prometheus adds `instance`.
        for (label, values) in matchers.filter(|(label, _)| *label != "instance") {
            for value in values.trim_matches(['~', '"']).split('|') {
                let has = |sample: &&Sample| sample.labels.get(label).is_some_and(|v| v == value);
                assert!(family.iter().any(has), "no {name} has {label}={value}");
            }
        }
    }
    Ok(())
}
