//! The warning that clients keep repeating queries which the kernel has answered.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use lab::{Client, Daemon, Netns, Query, wait_until};

use super::pod::{Network, Pod};
use super::recipe::Node;
use super::{ADDRESS, OUTSIDE};
use crate::package::printed;

/// The interfaces for which the gauge is set.
fn repeating(daemon: &Daemon) -> Result<Vec<String>> {
    let samples = daemon.metrics()?.0.into_iter();
    let set = samples.filter(|one| one.name == "xdpdns_xdp_clients_repeating" && one.value == 1.0);
    Ok(set.map(|one| one.labels["interface"].clone()).collect())
}

fn warnings(daemon: &Daemon) -> Result<String> {
    Ok(daemon.json("status")?["warnings"].to_string())
}

/// The node's end of the pod's link.
fn interface_of(node: &Node, pod: &Pod<'_>) -> Result<String> {
    let own = pod.netns.ip("-4 -json address show eth0")?;
    let own: serde_json::Value = serde_json::from_str(&own)?;
    let address = own[0]["addr_info"][0]["local"]
        .as_str()
        .expect("an address");
    let route: serde_json::Value =
        serde_json::from_str(&node.netns.ip(&format!("-json route get {address}"))?)?;
    Ok(route[0]["dev"].as_str().expect("a device").to_owned())
}

fn drop_replies(pod: &Netns) -> Result<()> {
    let table = "table inet test { chain input { type filter hook input priority 0 ; udp sport 53 drop ; } ; }";
    pod.exec("nft", table).map(drop)
}

/// `look_up` must retry once a second or sooner, and fail if no reply comes.
fn expect_a_warning_while_replies_are_lost(
    look_up: impl Fn(&Network, &Pod<'_>) -> Result<String>,
) -> Result<()> {
    let node = Node::new()?;
    let network = Network::new(&node.netns, "ptp")?;
    network.add_options("ndots:1 attempts:2 timeout:1")?;
    let (broken, healthy) = (network.add_pod()?, network.add_pod()?);
    node.wait_for_pods(2)?;
    wait_until("an answer", || Ok(look_up(&network, &broken).is_ok()))?;

    drop_replies(&broken.netns)?;
    wait_until("a warning", || {
        drop(look_up(&network, &healthy));
        assert!(look_up(&network, &broken).is_err());
        Ok(!repeating(&node.daemon)?.is_empty())
    })?;
    let interface = interface_of(&node, &broken)?;
    assert!(warnings(&node.daemon)?.contains(&format!("{interface}: clients keep repeating")));
    assert_eq!(repeating(&node.daemon)?, [interface]);

    broken.netns.exec("nft", "flush ruleset")?;
    wait_until("the warning to end", || {
        drop(look_up(&network, &broken));
        sleep(Duration::from_millis(200));
        Ok(repeating(&node.daemon)?.is_empty())
    })?;
    assert_eq!(warnings(&node.daemon)?, "[]");
    Ok(())
}

#[test]
fn glibc_without_replies_is_warned_of_until_they_arrive_again() -> Result<()> {
    expect_a_warning_while_replies_are_lost(|network, pod| {
        pod.resolve(&network.resolvers[0], "www.example.com.", 1, 1)
    })
}

#[test]
fn musl_without_replies_is_warned_of_until_they_arrive_again() -> Result<()> {
    expect_a_warning_while_replies_are_lost(|network, pod| {
        pod.resolve(&network.resolvers[1], "www.example.com.", 1, 1)
    })
}

#[test]
fn dig_without_replies_is_warned_of_until_they_arrive_again() -> Result<()> {
    expect_a_warning_while_replies_are_lost(|_, pod| {
        pod.netns
            .exec("dig", &format!("@{ADDRESS} +timeout=1 {}", OUTSIDE.0))
    })
}

/// The last pod's replies are lost, so its warning shows that the others have been judged.
#[test]
fn healthy_clients_that_repeat_names_ids_or_ports_are_not_warned_of() -> Result<()> {
    let node = Node::new()?;
    let network = Network::new(&node.netns, "ptp")?;
    let [load, new_ids, new_ports, broken] = [(); 4].map(|()| network.add_pod());
    let (load, new_ids, new_ports, broken) = (load?, new_ids?, new_ports?, broken?);
    node.wait_for_pods(4)?;
    let (server, query) = (format!("{ADDRESS}:53").parse()?, Query::a(OUTSIDE.0));
    let one_port = Client::udp(&new_ids.netns, server)?;
    one_port.ask(&query)?;

    let names = tempfile::NamedTempFile::new()?;
    fs::write(&names, format!("{} A\n", OUTSIDE.0))?;
    let mut dnsperf = load.netns.command("dnsperf");
    printed(
        dnsperf
            .args(["-s", ADDRESS, "-l", "2", "-Q", "2000", "-d"])
            .arg(names.path()),
    )?;
    let replay = Client::udp(&load.netns, server)?;
    (0..1000).try_for_each(|_| replay.ask(&query).map(drop))?;

    drop_replies(&broken.netns)?;
    let unanswered = Client::udp(&broken.netns, server)?;
    for id in 0..6 {
        one_port.ask(&query.clone().id(id))?;
        Client::udp(&new_ports.netns, server)?.ask(&query)?;
        unanswered.send(&query)?;
        sleep(Duration::from_secs(1));
    }
    wait_until("a warning", || Ok(!repeating(&node.daemon)?.is_empty()))?;
    assert_eq!(repeating(&node.daemon)?, [interface_of(&node, &broken)?]);
    Ok(())
}
