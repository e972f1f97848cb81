//! Starting, failing to start, and ending.

use std::fs;
use std::net::{TcpListener, UdpSocket};

use anyhow::Result;
use lab::{
    Answer, Client, Daemon, Family, Launch, Link, Netns, Output, Query, Signal, binary, wait_until,
};
use tempfile::NamedTempFile;

use crate::site::{Site, answering, holding, native, with_xdp};

const WITHOUT_CAPABILITIES: &str = "setpriv --bounding-set -all --inh-caps -all";

fn launch(netns: &Netns) -> Launch {
    Daemon::launch(netns, "127.0.0.1:5300")
}

#[track_caller]
fn assert_mentions(said: &str, words: &[&str]) {
    assert!(
        words.iter().all(|word| said.contains(word)),
        "{words:?} in: {said}"
    );
}

#[test]
fn sigterm_finishes_the_queries_in_flight_and_detaches() -> Result<()> {
    let mut site = Site::new(holding, native)?;
    let waiting = [
        (site.udp(Family::V4)?, "held-udp.test"),
        (site.tcp(Family::V6)?, "held-tcp.test"),
    ];
    for (client, name) in &waiting {
        client.send(&Query::a(name))?;
        site.upstream.wait_for(name, 0)?;
    }
    assert!(site.link.server.netns.has_xdp("server0")?);
    site.daemon.process.signal(Signal::SIGTERM)?;
    wait_until("the drain to begin", || {
        Ok(site.daemon.get("/ready")?.0 == 503)
    })?;
    for (client, name) in &waiting {
        site.upstream.wait_for(name, 0)?.reply(&Answer::a(300));
        assert_eq!(client.receive()?.message.answers.len(), 1);
    }
    assert!(site.daemon.process.wait()?.success());
    assert!(!site.link.server.netns.has_xdp("server0")?);
    assert!(!site.daemon.control_socket().exists());
    assert_eq!(site.daemon.cli("status")?.status.code(), Some(1));
    Ok(())
}

#[test]
fn a_killed_daemon_leaves_nothing_attached() -> Result<()> {
    for mode in ["native", "generic"] {
        let mut site = Site::new(answering, |launch, link| with_xdp(launch, link, mode))?;
        let server = &site.link.server.netns;
        assert!(server.has_xdp("server0")?);
        site.daemon.process.signal(Signal::SIGKILL)?;
        wait_until("the program to go", || Ok(!server.has_xdp("server0")?))?;
    }
    Ok(())
}

#[test]
fn sockets_on_a_high_port_need_no_privileges() -> Result<()> {
    let site = Site::new(answering, |launch, _| {
        launch
            .through(WITHOUT_CAPABILITIES)
            .listen("10.53.0.1:5353")
    })?;
    let client = Client::udp(&site.link.client.netns, "10.53.0.1:5353".parse()?)?;
    assert_eq!(client.ask(&Query::a("a.test"))?.message.answers.len(), 1);
    Ok(())
}

#[test]
fn missing_privileges_are_explained() -> Result<()> {
    let unprivileged = launch(&Netns::new()?).through(WITHOUT_CAPABILITIES);
    let said = unprivileged.clone().listen("127.0.0.1:53").failure()?;
    assert_mentions(&said, &["127.0.0.1:53", "CAP_NET_BIND_SERVICE"]);
    let said = unprivileged
        .interface("lo")
        .listen("127.0.0.1:5353")
        .failure()?;
    assert_mentions(&said, &["CAP_BPF"]);
    Ok(())
}

#[test]
fn a_missing_interface_is_named() -> Result<()> {
    let said = launch(&Netns::new()?).interface("eth9").failure()?;
    assert_mentions(&said, &["eth9"]);
    Ok(())
}

#[test]
fn a_busy_port_is_named_with_the_remedy() -> Result<()> {
    let netns = Netns::new()?;
    let _udp = netns.run(|| Ok(UdpSocket::bind("127.0.0.1:53")?))?;
    let _tcp = netns.run(|| Ok(TcpListener::bind("127.0.0.1:54")?))?;
    let _twin = launch(&netns).listen("127.0.0.1:55").start()?;
    for address in ["127.0.0.1:53", "127.0.0.1:54", "127.0.0.1:55"] {
        let said = launch(&netns).listen(address).failure()?;
        assert_mentions(&said, &[address, "in use", "--listen"]);
    }
    Ok(())
}

#[test]
fn an_upstream_that_is_this_server_is_refused() -> Result<()> {
    let link = Link::new()?;
    for (listen, upstream) in [("127.0.0.1:53", "127.0.0.1"), ("0.0.0.0:53", "10.53.0.1")] {
        let said = Daemon::launch(&link.server.netns, upstream)
            .listen(listen)
            .failure()?;
        assert_mentions(&said, &[upstream, "itself"]);
    }
    Ok(())
}

#[test]
fn check_takes_a_windows_file_and_points_at_a_mistake() -> Result<()> {
    let (netns, file) = (Netns::new()?, NamedTempFile::new()?);
    let check = |rest: &str| {
        let text = format!("\u{feff}[upstream]\r\nservers = [\"127.0.0.1:5300\"]\r\n{rest}");
        fs::write(&file, text)?;
        Output::of(
            netns
                .command(binary()?)
                .args(["check", "--config"])
                .arg(file.path()),
        )
    };
    check("[cache]\r\nmax-ttl = \"1h\"\r\n")?.success()?;
    let wrong = check("[cache]\r\nmax_ttl = \"1h\"\r\n")?;
    assert_eq!(wrong.status.code(), Some(1));
    assert_mentions(
        &wrong.stderr,
        &[&format!("{}:4", file.path().display()), "max-ttl"],
    );
    Ok(())
}

#[test]
fn threads_follow_the_allowed_cpus_unless_they_are_set() -> Result<()> {
    let netns = lab::Netns::new()?;
    let launch = lab::Daemon::launch(&netns, "127.0.0.1:5300")
        .listen("127.0.0.1:53")
        .through("taskset -c 0");
    for (launch, threads) in [(launch.clone(), 1), (launch.set("process.threads", 5), 5)] {
        let _daemon = launch.start()?;
        // Each thread has a UDP socket.
        assert_eq!(
            netns.exec("ss", "-Hlun sport = 53")?.lines().count(),
            threads
        );
    }
    Ok(())
}

#[test]
fn status_warns_while_every_upstream_is_down() -> Result<()> {
    let netns = Netns::new()?;
    let daemon = Daemon::launch(&netns, "127.0.0.1:5300").start()?;
    Client::udp(&netns, "127.0.0.1:53".parse()?)?.ask(&Query::a("a.test"))?;
    daemon.expect_warning("upstream", "every upstream of the zone \".\" is down")?;
    let _upstream = lab::Upstream::start(&netns, answering)?;
    daemon.expect_no_warning("upstream")
}
