//! The main job on each kernel.

use anyhow::Result;
use lab::guest::{Card, Kernel};

use crate::site::{Site, fallback};

fn serves_from_a_virtio_card(kernel: Kernel) -> Result<()> {
    let site = Site::boot(kernel, &[Card::Virtio])?;
    site.address("eth0")?;
    site.start("--interface eth0")?;
    site.expect_mode("native")?;
    site.expect_kernel_hits()?;
    if fallback(kernel) == "tc" {
        site.stop()?;
        site.start("--interface eth0 --set xdp.mode=tc")?;
        site.expect_kernel_hits()?;
    }
    Ok(())
}

#[test]
fn linux_6_1() -> Result<()> {
    serves_from_a_virtio_card(Kernel::V6_1)
}

#[test]
fn linux_6_12() -> Result<()> {
    serves_from_a_virtio_card(Kernel::V6_12)
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn linux_6_1_rt() -> Result<()> {
    serves_from_a_virtio_card(Kernel::V6_1Rt)
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn linux_6_12_rt() -> Result<()> {
    serves_from_a_virtio_card(Kernel::V6_12Rt)
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn linux_6_1_on_arm64() -> Result<()> {
    serves_from_a_virtio_card(Kernel::V6_1Arm64)
}
