//! Listeners that close, cannot be opened, and open again.

use std::net::{IpAddr, TcpListener, UdpSocket};

use anyhow::Result;
use lab::{Answer, Client, Daemon, Family, Netns, Query, Signal, wait_until};

use crate::site::{Site, answering, holding, native};

fn expect_listening(site: &Site, address: &str, is_listening: bool) -> Result<()> {
    wait_until(
        &format!("listening on {address} to be {is_listening}"),
        || {
            let status = site.daemon.json("status")?;
            Ok(status["listen"].to_string().contains(address) == is_listening)
        },
    )
}

#[test]
fn an_address_that_comes_back_while_a_client_waits_there_is_served_at_once() -> Result<()> {
    for threads in [1, 3] {
        let site = Site::new(holding, |launch, link| {
            (native(launch, link).set("process.threads", threads))
                .set("upstream.total-timeout", "1m")
                .set("upstream.read-timeout", "1m")
        })?;
        let (server, waiting) = (&site.link.server, site.udp(Family::V4)?);
        waiting.send(&Query::a("held.test"))?;
        let fetch = site.upstream.wait_for("held.test", 0)?;
        server.remove_address(server.v4.into())?;
        expect_listening(&site, "10.53.0.1:53", false)?;
        server.add_address(server.v4.into())?;
        expect_listening(&site, "10.53.0.1:53", true)?;
        // Each client has another port, so together they reach every thread's socket.
        for n in 0..20 {
            assert_eq!(site.ask(&Query::a(&format!("n{n}.test")))?.ttls(), [300]);
        }
        site.tcp(Family::V4)?.ask(&Query::a("tcp.test"))?;
        fetch.reply(&Answer::a(60));
        assert_eq!(waiting.receive()?.ttls(), [60]);
    }
    Ok(())
}

#[test]
fn a_port_that_is_taken_is_reported_and_tried_until_it_is_free() -> Result<()> {
    let site = Site::new(answering, native)?;
    let (server, new) = (&site.link.server, IpAddr::from([10, 53, 0, 9]));
    server.netns.sysctl("net.ipv4.ip_nonlocal_bind", "1")?;
    let (udp, tcp) =
        (server.netns).run(|| Ok((UdpSocket::bind((new, 53))?, TcpListener::bind((new, 53))?)))?;
    server.add_address(new)?;
    site.daemon
        .expect_warning("listener", "10.53.0.9:53 (UDP): address in use")?;
    wait_until("/ready to say so", || {
        Ok(site.daemon.get("/ready")?.0 == 503)
    })?;
    drop(udp);
    site.daemon
        .expect_warning("listener", "10.53.0.9:53 (TCP): address in use")?;
    drop(tcp);
    site.daemon.expect_no_warning("listener")?;
    wait_until("/ready to say so", || {
        Ok(site.daemon.get("/ready")?.0 == 200)
    })?;
    let client = Client::udp(&site.link.client.netns, (new, 53).into())?;
    site.expect_kernel_service(&client, "new.test")
}

#[test]
fn the_default_port_for_metrics_is_tried_until_it_is_free() -> Result<()> {
    let netns = Netns::new()?;
    let other = netns.run(|| Ok(TcpListener::bind("127.0.0.1:9153")?))?;
    let launch = Daemon::launch(&netns, "127.0.0.1:5300").set("metrics.listen", true);
    let daemon = launch.start_unready()?;
    wait_until("a warning", || {
        Ok((daemon.cli("status")?.success()?).contains("cannot serve metrics on 127.0.0.1:9153"))
    })?;
    drop(other);
    wait_until("the listener", || {
        Ok(daemon.json("status")?["metrics_listen"] == "127.0.0.1:9153")
    })?;
    assert_eq!(
        netns.exec("curl", "-sS --noproxy * http://127.0.0.1:9153/ready")?,
        "ready\n"
    );
    assert_eq!(daemon.json("status")?["warnings"], serde_json::json!([]));
    Ok(())
}

#[test]
fn nothing_opens_the_listeners_again_once_a_stop_has_closed_them() -> Result<()> {
    let mut site = Site::new(holding, |launch, link| {
        native(launch, link).config("[upstream]\ntotal-timeout = '1m'\nread-timeout = '1m'")
    })?;
    let waiting = site.tcp(Family::V4)?;
    waiting.send(&Query::a("held.test"))?;
    let fetch = site.upstream.wait_for("held.test", 0)?;
    site.daemon.process.signal(Signal::SIGTERM)?;
    let server = &site.link.server;
    let sockets = || server.netns.exec("ss", "-Hlntu sport = 53");
    wait_until("the listeners to close", || Ok(sockets()?.is_empty()))?;

    server.add_address([10, 53, 0, 9].into())?;
    for change in ["reload", "config set cache.max-ttl=1h"] {
        let refused = site.daemon.cli(change)?;
        assert!(
            refused.stderr.contains("the daemon is stopping"),
            "{refused:?}"
        );
    }
    assert_eq!(sockets()?, "");
    fetch.reply(&Answer::a(60));
    assert_eq!(waiting.receive()?.ttls(), [60]);
    assert!(site.daemon.process.wait()?.success());
    Ok(())
}

#[test]
fn a_new_address_is_served_during_the_drain_time() -> Result<()> {
    let mut site = Site::new(answering, |launch, link| {
        native(launch, link).set("process.drain-time", "1m")
    })?;
    site.daemon.process.signal(Signal::SIGTERM)?;
    site.daemon.expect_logged("draining")?;
    site.link.server.add_address([10, 53, 0, 9].into())?;
    expect_listening(&site, "10.53.0.9:53", true)?;
    assert_eq!(site.daemon.get("/ready")?, (503, "draining\n".into()));
    Ok(())
}
