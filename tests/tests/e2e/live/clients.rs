//! `client list` and `client kill`, and the protocol by hand.

use std::io::{Read, Write};
use std::process::Command;

use anyhow::{Context, Result};
use lab::{Family, Output, Query, wait_for, write_frame};
use serde_json::{Value, json};

use crate::operator::Operator;
use crate::site::{Site, holding, on_sockets};

fn patient_site() -> Result<Site> {
    Site::new(holding, |launch, link| {
        on_sockets(launch, link)
            .set("clients.timeout", "0s")
            .set("upstream.total-timeout", "1m")
            .set("upstream.read-timeout", "30s")
    })
}

#[test]
fn the_list_shows_what_each_connection_is_doing() -> Result<()> {
    let site = patient_site()?;
    let (mut stream, mut operator) = (site.stream()?, Operator::connect(&site)?);
    write_frame(&stream, &Query::a("held.test").bytes())?;
    stream.write_all(&[0, 40, 1])?;
    operator.call(&json!({"command": "client_set_name", "name": "probe"}))?;
    assert!(
        operator
            .call(&json!({"command": "client_set_name", "name": "a\nb"}))
            .is_err()
    );
    assert_eq!(
        operator.call(&json!({"command": "client_get_name"}))?["name"],
        "probe"
    );

    let dns = wait_for("the input to be read", || {
        Ok(operator
            .clients()?
            .into_iter()
            .find(|client| client["input_bytes"] == 3))
    })?;
    assert_eq!(
        json!(["addr", "class", "transport", "in_flight", "output_bytes"].map(|field| &dns[field])),
        json!([stream.local_addr()?.to_string(), "dns", "tcp", 1, 0])
    );
    let table = site.cli("client list")?;
    for words in ["held.test. A", "probe", "xdpdns", "client_list"] {
        assert!(table.contains(words), "{table}");
    }
    Ok(())
}

#[test]
fn kill_closes_just_the_connection_named() -> Result<()> {
    let site = patient_site()?;
    let (mut first, mut second, spared) = (site.stream()?, site.stream()?, site.tcp(Family::V4)?);
    spared.ask(&Query::a("a.test"))?;
    site.cli(&format!("client kill {}", first.local_addr()?))?;
    assert_eq!(first.read(&mut [0])?, 0);

    let (clients, address) = (
        Operator::connect(&site)?.clients()?,
        second.local_addr()?.to_string(),
    );
    let entry = clients
        .iter()
        .find(|client| client["addr"] == address)
        .context("not listed")?;
    let command = format!("client kill --id {}", entry["id"]);
    site.cli(&command)?;
    assert_eq!(second.read(&mut [0])?, 0);
    spared.ask(&Query::a("a.test"))?;
    let unknown = site.daemon.cli("client kill --id 999")?;
    assert!(unknown.stderr.contains("no such connection"), "{unknown:?}");
    Ok(())
}

#[test]
fn socat_gets_one_reply_for_each_line_in_order() -> Result<()> {
    let site = patient_site()?;
    let requests = "{\"command\":\"status\"}\r\n\nnonsense\n{\"version\":9}\n{\"command\":\"config_get\",\"key\":\"clients.max-control\"}";
    let mut shell = Command::new("sh");
    shell.args([
        "-c",
        r#"printf %s "$0" | socat -t 30 - "UNIX-CONNECT:$1""#,
        requests,
    ]);
    let printed = Output::of(shell.arg(site.daemon.control_socket()))?.success()?;
    let replies = printed
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<Vec<Value>, _>>()?;
    assert_eq!(replies.len(), 4, "{printed}");
    assert_eq!(replies[0]["result"]["state"], "ready");
    assert_eq!(replies[1]["error"]["code"], "bad_request");
    assert_eq!(replies[2]["error"]["code"], "unsupported_version");
    assert_eq!(
        replies[3],
        json!({"version": 1, "result": {"clients.max-control": 32}})
    );
    Ok(())
}
