//! `packaging/node-local.toml`, with pods.

use std::fs;

use anyhow::{Result, ensure};
use lab::{Client, Daemon, Launch, Mount, Netns, Query, Signal, Upstream, binary, wait_until};
use tempfile::TempDir;

use super::pod::{Network, Pod};
use super::{ADDRESS, OUTSIDE, SERVICE, resolver};
use crate::package::{PACKAGING, printed};
use crate::restarts::under_load;

pub struct Node {
    pub daemon: Daemon,
    launch: Launch,
    pub netns: Netns,
    upstream: Upstream,
    _files: (Mount, TempDir),
}

fn node_setup(netns: &Netns, flags: &str) -> Result<String> {
    let mut command = netns.command(binary()?);
    command.args([
        "node-setup",
        "--config",
        &format!("{PACKAGING}/node-local.toml"),
    ]);
    printed(command.args(flags.split_whitespace()))
}

impl Node {
    pub fn new() -> Result<Self> {
        let (netns, pins, state) = (Netns::new()?, Mount::bpf()?, TempDir::new()?);
        let upstream = Upstream::start(&netns, resolver)?;
        node_setup(&netns, "")?;
        let launch = Daemon::launch(&netns, upstream.address())
            .through(&pins.wrapper())
            .config(&fs::read_to_string(format!("{PACKAGING}/node-local.toml"))?)
            .set("xdp.pin-dir", pins.inside("xdpdns"))
            .set("cache.snapshot", state.path().join("cache").display());
        Ok(Self {
            daemon: launch.clone().start()?,
            launch,
            netns,
            upstream,
            _files: (pins, state),
        })
    }

    pub fn wait_for_pods(&self, pods: usize) -> Result<()> {
        wait_until("the pods' interfaces", || {
            let status = self.daemon.json("status")?;
            Ok(status["interfaces"].as_array().map(Vec::len) == Some(1 + pods))
        })
    }
}

fn resolve_both(network: &Network, pod: &Pod<'_>, times: u32) -> Result<()> {
    for resolver in &network.resolvers {
        for (name, address) in [SERVICE, OUTSIDE] {
            ensure!(pod.resolve(resolver, name, 1, times)? == address, "{name}");
        }
    }
    Ok(())
}

fn pods_get_hits_through_a_kill_and_an_upgrade(plugin: &'static str) -> Result<()> {
    let mut node = Node::new()?;
    let network = Network::new(&node.netns, plugin)?;
    let first = network.add_pod()?;
    resolve_both(&network, &first, 1)?;
    let fetched = node.upstream.seen().len();

    let second = network.add_pod()?;
    node.wait_for_pods(2)?;
    node.daemon.process.freeze()?;
    resolve_both(&network, &second, 1)?;
    node.daemon.process.signal(Signal::SIGCONT)?;

    let load = |_| {
        [&first, &second]
            .into_iter()
            .try_for_each(|pod| resolve_both(&network, pod, 20))
    };
    under_load(load, |_| {
        for signal in [Signal::SIGKILL, Signal::SIGTERM] {
            node.daemon.process.signal(signal)?;
            node.daemon.process.wait()?;
            load(0)?;
            node.daemon = node.launch.clone().start()?;
            load(0)?;
        }
        Ok(())
    })?;
    assert_eq!(node.upstream.seen().len(), fetched);
    assert_eq!(node.daemon.metrics()?.queries("daemon", "hit"), 0);
    second.delete()?;
    node.wait_for_pods(1)
}

#[test]
fn pods_on_a_bridge_get_hits_through_a_kill_and_an_upgrade() -> Result<()> {
    pods_get_hits_through_a_kill_and_an_upgrade("bridge")
}

#[test]
fn routed_pods_get_hits_through_a_kill_and_an_upgrade() -> Result<()> {
    pods_get_hits_through_a_kill_and_an_upgrade("ptp")
}

#[test]
fn five_hundred_processes_that_resolve_one_cold_name_are_all_answered() -> Result<()> {
    let node = Node::new()?;
    let network = Network::new(&node.netns, "ptp")?;
    let pod = network.add_pod()?;
    node.wait_for_pods(1)?;
    for (resolver, name) in network
        .resolvers
        .iter()
        .zip(["slow.example.com", "slow.example.net"])
    {
        assert_eq!(pod.resolve(resolver, name, 500, 1)?, OUTSIDE.1);
    }
    let metrics = node.daemon.metrics()?;
    assert_eq!(
        metrics.queries("xdp", "over_limit") + metrics.queries("daemon", "over_limit"),
        0
    );
    assert!(metrics.queries("daemon", "miss") > 100, "few had to wait");
    Ok(())
}

#[test]
fn the_address_is_untracked_and_never_a_source_until_that_is_undone() -> Result<()> {
    let node = Node::new()?;
    assert_eq!(
        node_setup(&node.netns, "")?,
        format!("conntrack leaves {ADDRESS}:53 alone\n")
    );
    // A rule that needs conntrack turns it on, as kube-proxy's do.
    let rule = "add table inet proxy ; add chain inet proxy input { type filter hook input priority 0 ; } ;
        add rule inet proxy input ct state invalid counter";
    node.netns.exec("nft", rule)?;
    let network = Network::new(&node.netns, "ptp")?;
    let pod = network.add_pod()?;
    let server = format!("{ADDRESS}:53").parse()?;
    for (number, netns) in [&pod.netns, &node.netns].into_iter().enumerate() {
        Client::udp(netns, server)?.ask(&Query::a(&format!("udp{number}.test")))?;
        Client::tcp(netns, server)?.ask(&Query::a(&format!("tcp{number}.test")))?;
    }
    let tracked = node.netns.exec("conntrack", "-L")?;
    assert!(
        tracked.contains("dport=5300") && !tracked.contains(ADDRESS),
        "{tracked}"
    );

    // Calico's interfaces have no address, so the node takes a source from another.
    node.netns
        .ip("link add cali0 up type veth peer name far0")?;
    node.netns.ip("link set far0 up")?;
    node.netns.ip("route add 10.245.0.2 dev cali0")?;
    assert!(!node.netns.ip("route get 10.245.0.2")?.contains(ADDRESS));

    assert!(node_setup(&node.netns, "--undo")?.contains("removed"));
    assert!(!node.netns.ip("address")?.contains(ADDRESS));
    assert!(!node.netns.exec("nft", "list ruleset")?.contains("xdpdns"));
    Ok(())
}

#[test]
fn node_setup_takes_ipv6_and_names_what_it_cannot_do() -> Result<()> {
    let netns = Netns::new()?;
    node_setup(&netns, "--listen [fd00:20::10]:5353")?;
    let rules = netns.exec("nft", "list table inet xdpdns")?;
    assert!(
        rules.contains("ip6 saddr fd00:20::10 udp sport 5353 notrack"),
        "{rules}"
    );
    assert!(netns.ip("address show lo")?.contains("fd00:20::10/128"));
    let wildcard = node_setup(&netns, "--listen 0.0.0.0").unwrap_err();
    assert!(wildcard.to_string().contains("no wildcard"), "{wildcard}");
    let unprivileged = format!(
        "--bounding-set=-all --inh-caps=-all {} node-setup --listen {ADDRESS}",
        binary()?.display()
    );
    let refused = netns.exec("setpriv", &unprivileged).unwrap_err();
    assert!(refused.to_string().contains("CAP_NET_ADMIN"), "{refused}");
    Ok(())
}
