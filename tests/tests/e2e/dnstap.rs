//! dnstap, as `fstrm_capture` receives it and BIND's `dnstap-read` reads it.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use lab::{Family, Output, Process, Query, Signal, wait_until};
use tempfile::TempDir;

use crate::connections::buffers::{big, verbose};
use crate::connections::{expect_logged, gauge};
use crate::encrypted::{Over, Secure};
use crate::site::{Site, answering, native, tc};

fn dnstap_read(file: &Path, options: &[&str]) -> Result<String> {
    Output::of(Command::new("dnstap-read").args(options).arg(file))?.success()
}

/// Each message's type and question, sorted.
fn summary(file: &Path) -> Result<Vec<String>> {
    let text = dnstap_read(file, &[])?;
    let fields = text.lines().map(|line| Vec::from_iter(line.split(' ')));
    let mut lines =
        Vec::from_iter(fields.map(|fields| format!("{} {}", fields[2], fields[fields.len() - 1])));
    lines.sort();
    Ok(lines)
}

fn capture(site: &Site, place: &str, file: &Path) -> Result<Process> {
    let mut command = site.link.server.netns.command("fstrm_capture");
    command
        .args(["-t", "protobuf:dnstap.Dnstap"])
        .args(place.split(' '))
        .arg("-w")
        .arg(file);
    Process::spawn("fstrm_capture", command)
}

fn stop(process: &mut Process) -> Result<()> {
    process.signal(Signal::SIGTERM)?;
    assert!(process.wait()?.success());
    Ok(())
}

fn expect_gauge(site: &Site, name: &str, value: u64) -> Result<()> {
    wait_until(&format!("{name} to be {value}"), || {
        Ok(gauge(site, &format!("xdpdns_dnstap_{name}"))? == value)
    })
}

#[test]
fn a_file_gets_every_exchange_on_each_transport_the_kernels_too_by_the_time_of_exit() -> Result<()>
{
    let folder = TempDir::new()?;
    let file = folder.path().join("log");
    let mut secure = Secure::new(answering, &format!("dnstap.to = 'file:{}'", file.display()))?;
    let (site, query) = (&secure.site, Query::a("wWw.test").id(0));
    site.expect_kernel_service(&site.udp(Family::V4)?, "www.test")?;
    let reply = site
        .udp(Family::V6)?
        .ask(&query.clone().id(4321).cookie())?;
    site.tcp(Family::V4)?.ask(&query)?;
    Over::ALL
        .into_iter()
        .try_for_each(|over| secure.client(over)?.ask(&query).map(drop))?;
    stop(&mut secure.site.daemon.process)?;

    let counted = [
        ("CQ wWw", 5),
        ("CQ www", 2),
        ("CR wWw", 5),
        ("CR www", 2),
        ("FQ www", 1),
        ("FR www", 1),
    ];
    let expected = counted
        .into_iter()
        .flat_map(|(start, count)| vec![format!("{start}.test/IN/A"); count]);
    assert_eq!(summary(&file)?, Vec::from_iter(expected));
    let (lines, yaml, link) = (
        dnstap_read(&file, &[])?,
        dnstap_read(&file, &["-y"])?,
        &secure.site.link,
    );
    let kernel = format!(
        "<- {}:53 UDP {}b wWw.test",
        link.server.address(Family::V6),
        reply.bytes.len()
    );
    assert!(lines.contains(&kernel), "no {kernel} in {lines}");
    let upstream = format!("response_port: {}", secure.site.upstream.address().port());
    for words in [
        "version: xdpdns ",
        "socket_protocol: TCP",
        "response_port: 443",
        "COOKIE",
        &upstream,
    ] {
        assert!(yaml.contains(words), "no {words} in {yaml}");
    }
    Ok(())
}

#[test]
fn a_collector_that_comes_late_or_restarts_loses_nothing() -> Result<()> {
    let folder = TempDir::new()?;
    let socket = folder.path().join("socket").display().to_string();
    for (to, place) in [
        (format!("unix:{socket}"), format!("-u {socket}")),
        ("tcp://127.0.0.1:6000".into(), "-a 127.0.0.1 -p 6000".into()),
    ] {
        let mut site = Site::new(answering, |launch, link| {
            tc(launch, link).set("dnstap.to", &to)
        })?;
        site.expect_kernel_service(&site.udp(Family::V4)?, "www.test")?;
        expect_logged(&site, "cannot send dnstap to")?;
        let [first, second] = ["first", "second"].map(|name| folder.path().join(name));
        let mut collector = capture(&site, &place, &first)?;
        expect_gauge(&site, "sent_total", 6)?;
        wait_until("the collector to have written", || {
            collector.signal(Signal::SIGHUP)?;
            Ok(summary(&first).is_ok_and(|lines| lines.len() == 6))
        })?;
        stop(&mut collector)?;

        site.ask(&Query::a("www.test"))?;
        expect_gauge(&site, "connected", 0)?;
        let mut collector = capture(&site, &place, &second)?;
        expect_gauge(&site, "connected", 1)?;
        expect_gauge(&site, "lost_total", 0)?;
        stop(&mut site.daemon.process)?;
        stop(&mut collector)?;
        assert_eq!(
            summary(&second)?,
            ["CQ www.test/IN/A", "CR www.test/IN/A"],
            "{to}"
        );
    }
    Ok(())
}

#[test]
fn a_frozen_collector_holds_up_no_query_and_each_message_is_sent_or_counted_as_lost() -> Result<()>
{
    let (folder, site) = (TempDir::new()?, Site::new(verbose, native)?);
    let (udp, tcp, small) = (
        site.udp(Family::V4)?,
        site.tcp(Family::V4)?,
        Query::a("www.test").padded(400),
    );
    udp.ask(&small)?;
    tcp.ask(&big())?;
    let socket = folder.path().join("socket").display().to_string();
    let mut collector = capture(&site, &format!("-u {socket}"), &folder.path().join("log"))?;
    site.cli(&format!("config set dnstap.to=unix:{socket}"))?;
    expect_gauge(&site, "connected", 1)?;
    collector.freeze()?;
    (0..500).try_for_each(|_| tcp.ask(&big()).map(drop))?;
    let by_daemon = gauge(&site, "xdpdns_dnstap_lost_total")?;
    (0..3000).try_for_each(|_| udp.ask(&small).map(drop))?;
    let lost = gauge(&site, "xdpdns_dnstap_lost_total")?;
    assert!(0 < by_daemon && by_daemon < lost, "{by_daemon} {lost}");
    collector.signal(Signal::SIGCONT)?;
    expect_gauge(&site, "sent_total", 2 * 3500 - lost)
}

#[test]
fn a_sample_keeps_queries_with_their_responses_and_a_rotated_file_is_begun_anew() -> Result<()> {
    let (folder, mut site) = (TempDir::new()?, Site::new(answering, native)?);
    let [file, rotated] = ["log", "log.1"].map(|name| folder.path().join(name));
    let (query, clients) = (
        Query::a("www.test"),
        [site.udp(Family::V4)?, site.tcp(Family::V4)?],
    );
    site.ask(&query)?;
    site.cli(&format!(
        "config set dnstap.to=file:{} dnstap.sample=10",
        file.display()
    ))?;
    expect_gauge(&site, "connected", 1)?;
    for client in &clients {
        (0..1000).try_for_each(|_| client.ask(&query).map(drop))?;
    }
    fs::rename(&file, &rotated)?;
    site.cli("config set dnstap.sample=1")?;
    site.ask(&query)?;
    site.cli("config set dnstap.to=false")?;
    site.ask(&Query::a("unlogged.test"))?;
    stop(&mut site.daemon.process)?;

    let lines = dnstap_read(&rotated, &[])? + &dnstap_read(&file, &[])?;
    assert!(summary(&file)?.len() >= 2 && !lines.contains("unlogged"));
    for protocol in [" UDP ", " TCP "] {
        let count = |kind| {
            lines
                .lines()
                .filter(|line| line.contains(kind) && line.contains(protocol))
                .count()
        };
        // Six standard deviations.
        assert!(
            count(" CQ ") == count(" CR ") && (43..158).contains(&count(" CQ ")),
            "{lines}"
        );
    }
    Ok(())
}
