//! Tagged queries. The host has no VLAN devices, so a switch inside the guest tags them.

use anyhow::Result;
use lab::RecordType;
use lab::guest::{Card, Kernel};

use crate::site::{Site, fallback};

const LISTEN: &str = "--listen 10.53.0.1 --listen [fd53::1]";

/// The switch tags what comes by its uplink for VLAN 7, on a cable to the interface `card`.
fn behind_a_switch(kernel: Kernel, card: Card) -> Result<Site> {
    let site = Site::boot(kernel, &[card, Card::Cabled(0), Card::Virtio])?;
    let rename = |slot, name| {
        format!(
            "ip link set $(grep -l {} /sys/class/net/*/address | cut -d/ -f5) name {name}",
            Card::mac(slot)
        )
    };
    site.sh(&format!(
        "{} && {} && {} && ip netns add switch && ip link set cable netns switch &&
         ip link set uplink netns switch && ip -n switch link set cable up &&
         ip -n switch link add br0 up type bridge && ip -n switch link set uplink up master br0 &&
         ip -n switch link add tagged link cable up master br0 type vlan id 7",
        rename(2, "uplink"),
        rename(1, "cable"),
        rename(0, "card"),
    ))?;
    Ok(site)
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn a_vlan_is_served_from_its_card_and_from_its_own_device() -> Result<()> {
    [Kernel::V6_1, Kernel::V6_12]
        .into_iter()
        .try_for_each(|kernel| {
            let site = behind_a_switch(kernel, Card::Cabled(0))?;
            site.sh("ip link set card up && ip link add vlan7 link card type vlan id 7")?;
            site.address("vlan7")?;
            site.start(&format!("--interface card {LISTEN}"))?;
            site.expect_mode("native")?;
            site.expect_kernel_hits()?;
            site.stop()?;
            site.start("--interface vlan7")?;
            site.expect_mode(fallback(kernel))?;
            site.expect_kernel_hits_of(&[RecordType::A], "$daemon")
        })
}

fn stack_bond_and_bridge(site: &Site) -> Result<()> {
    site.sh(
        "ip link add bond0 type bond mode active-backup && ip link set card master bond0 &&
             ip link add br0 up address 02:00:00:00:00:b0 type bridge vlan_filtering 1 &&
             ip link set bond0 up master br0 && bridge vlan add dev bond0 vid 7 &&
             bridge vlan add dev br0 vid 7 self && ip link add vlan7 link br0 type vlan id 7",
    )?;
    site.address("vlan7")?;
    site.start(&format!("--interface bond0 {LISTEN}"))
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn a_vlan_on_a_bridge_on_a_bond_is_served_from_the_card() -> Result<()> {
    let site = behind_a_switch(Kernel::V6_1, Card::Cabled(0))?;
    stack_bond_and_bridge(&site)?;
    site.expect_mode("native")?;
    site.expect_kernel_hits()
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn a_card_that_strips_tags_below_such_a_stack_gets_the_tc_hook() -> Result<()> {
    let site = behind_a_switch(Kernel::V6_12, Card::CabledE1000e(0))?;
    stack_bond_and_bridge(&site)?;
    let reason = site.expect_mode("tc")?;
    assert!(reason.contains("VLAN tag"), "{reason}");
    site.expect_kernel_hits_of(&[RecordType::A], "$daemon")
}
