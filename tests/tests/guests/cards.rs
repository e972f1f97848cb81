//! Cards, bridges, jumbo frames and offloads.

use anyhow::Result;
use lab::RecordType;
use lab::guest::{Card, Kernel};

use crate::site::{Site, fallback};

const BOTH: [Kernel; 2] = [Kernel::V6_1, Kernel::V6_12];

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn a_card_without_native_xdp_is_served_from_tc_or_else_in_generic_mode() -> Result<()> {
    BOTH.into_iter().try_for_each(|kernel| {
        let site = Site::boot(kernel, &[Card::E1000e])?;
        site.address("eth0")?;
        site.start("--interface eth0")?;
        let reason = site.expect_mode(fallback(kernel))?;
        assert!(
            reason.contains("does not support XDP in native mode"),
            "{reason}"
        );
        site.expect_kernel_hits_of(&[RecordType::A], "$daemon")
    })
}

/// The host leaves its queries' checksums unfinished, and a port without the offload finishes the
/// replies' in software.
#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn a_bridge_and_its_port_are_served_whatever_the_offloads() -> Result<()> {
    BOTH.into_iter().try_for_each(|kernel| {
        let site = Site::boot(kernel, &[Card::Virtio])?;
        site.sh("ip link add br0 type bridge && ip link set eth0 up master br0")?;
        site.address("br0")?;
        site.start("--interface br0")?;
        for offload in ["on", "off"] {
            site.sh(&format!("ethtool -K eth0 tx {offload}"))?;
            site.expect_kernel_hits_of(&[RecordType::A], "$daemon")?;
        }
        site.stop()?;
        site.start("--interface eth0")?;
        site.expect_mode("native")?;
        site.expect_kernel_hits()
    })
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn jumbo_frames_stay_native_where_the_driver_takes_several_buffers() -> Result<()> {
    let site = Site::boot(Kernel::V6_12, &[Card::Virtio])?;
    site.sh("ip link set eth0 mtu 9000")?;
    site.address("eth0")?;
    let doctor = site.sh("xdpdns doctor --interface eth0")?;
    assert!(
        doctor.contains("native mode") && !doctor.contains("warning"),
        "{doctor}"
    );
    site.start("--interface eth0")?;
    site.expect_mode("native")?;
    site.expect_kernel_hits()
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn a_refusal_comes_with_the_drivers_words_and_a_fix_that_works() -> Result<()> {
    const FIX: &str = "ip link set dev eth0 mtu 4064";
    let site = Site::boot(Kernel::V6_1, &[Card::Virtio])?;
    site.sh("ip link set eth0 mtu 9000")?;
    site.address("eth0")?;
    let doctor = site.sh("xdpdns doctor --interface eth0")?;
    assert!(
        doctor.contains("generic mode") && doctor.contains(FIX),
        "{doctor}"
    );
    site.start("--interface eth0")?;
    let reason = site.expect_mode("generic")?;
    assert!(
        reason.contains("MTU too large to enable XDP") && reason.contains(FIX),
        "{reason}"
    );
    site.expect_kernel_hits_of(&[RecordType::A], "$daemon")?;
    site.stop()?;

    site.sh(FIX)?;
    site.start("--interface eth0")?;
    site.expect_mode("native")?;
    site.expect_kernel_hits()
}
