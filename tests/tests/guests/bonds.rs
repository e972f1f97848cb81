//! Bonds, whose ports come, go and fail over.

use anyhow::Result;
use lab::guest::{Card, Kernel};
use lab::{Family, Query, RecordType, wait_until};

use crate::site::{SHORT_WAIT, Site, fallback};

/// Makes the host send the guest's frames down one cable, whatever it has learned.
fn send_by(site: &Site, tap: &str) -> Result<()> {
    let entry = format!(
        "fdb replace {} dev {tap} master static sticky",
        Card::mac(0)
    );
    site.guest.netns.exec("bridge", &entry).map(drop)
}

/// The daemon learns of a change a moment after it happens.
fn wait_for_a_kernel_hit(site: &Site) -> Result<()> {
    let hits = || Ok::<_, anyhow::Error>(site.json("stats")?["queries"]["xdp"]["hit"].as_u64());
    let before = hits()?;
    wait_until("a kernel hit", || {
        site.ask_until_answered(Family::V4, &Query::a("bond.test"))?;
        Ok(hits()? > before)
    })
}

fn active_backup(kernel: Kernel) -> Result<()> {
    let site = Site::boot(kernel, &[Card::Virtio; 3])?;
    site.sh(
        "ip link add bond0 type bond mode active-backup miimon 100 &&
             ip link set eth0 master bond0 && ip link set eth1 master bond0",
    )?;
    site.address("bond0")?;
    site.start("--interface bond0")?;
    site.expect_mode("native")?;
    site.expect_kernel_hits()?;

    let (client, query) = (site.client(Family::V4)?, Query::a("bond.test"));
    site.ask_until_answered(Family::V4, &query)?;
    send_by(&site, "tap1")?;
    client.send(&query)?;
    wait_until("the inactive port to pass the query", || {
        Ok(site.json("stats")?["xdp_passed"]["inactive_port"] == 1)
    })?;
    assert!(client.receive_within(SHORT_WAIT)?.is_none());

    site.sh("ip link set eth0 down")?;
    wait_for_a_kernel_hit(&site)?;
    site.expect_kernel_hits()?;

    site.sh("ip link set eth2 master bond0 && ip link set eth1 nomaster")?;
    send_by(&site, "tap2")?;
    wait_for_a_kernel_hit(&site)?;
    site.expect_kernel_hits()?;
    site.stop()?;

    if fallback(kernel) == "tc" {
        site.start("--interface bond0 --set xdp.mode=tc")?;
        site.expect_kernel_hits()?;
        site.stop()?;
    }
    site.start("--interface bond0 --set xdp.mode=generic")?;
    site.expect_kernel_hits_of(&[RecordType::A], "$daemon")
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn active_backup_on_linux_6_1() -> Result<()> {
    active_backup(Kernel::V6_1)
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn active_backup_on_linux_6_12() -> Result<()> {
    active_backup(Kernel::V6_12)
}

/// `eth0` and `eth1` are cabled to `eth2` and `eth3`, which are bonded in a switch with `eth4`.
fn lacp(kernel: Kernel) -> Result<()> {
    const BOND: &str = "type bond mode 802.3ad miimon 100 lacp_rate fast xmit_hash_policy layer3+4";
    let [first, second] = [0, 1].map(Card::Cabled);
    let site = Site::boot(kernel, &[first, second, first, second, Card::Virtio])?;
    site.sh(&format!(
        "ip netns add switch && for card in eth2 eth3 eth4; do ip link set $card netns switch; done &&
         ip -n switch link add trunk {BOND} && ip -n switch link add br0 up type bridge &&
         ip -n switch link set eth2 master trunk && ip -n switch link set eth3 master trunk &&
         ip -n switch link set trunk up master br0 && ip -n switch link set eth4 up master br0 &&
         ip link add bond0 {BOND} && ip link set eth0 master bond0 && ip link set eth1 master bond0"
    ))?;
    site.address("bond0")?;
    site.wait_until("[ $(grep -c 'port state: 63' /proc/net/bonding/bond0) = 4 ]")?;
    site.start("--interface bond0")?;
    site.expect_mode("native")?;
    // Each query has a source port of its own, so these take both cables in both directions.
    (0..4).try_for_each(|_| site.expect_kernel_hits())?;
    assert_eq!(site.json("stats")?["xdp_passed"]["unusual_address"], 0);

    site.sh("ip link set eth0 down && ip -n switch link set eth2 down")?;
    site.wait_until("grep -q 'Number of ports: 1' /proc/net/bonding/bond0")?;
    site.expect_kernel_hits()
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn lacp_on_linux_6_1() -> Result<()> {
    lacp(Kernel::V6_1)
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn lacp_on_linux_6_12() -> Result<()> {
    lacp(Kernel::V6_12)
}
