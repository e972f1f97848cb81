//! Interfaces without Ethernet headers.

use anyhow::Result;
use lab::guest::{Card, Kernel};

use crate::site::{Site, UPSTREAM};

/// Joins `wg0` to `wg1` in the namespace `far`. Their own packets stay on loopback.
fn with_wireguard(kernel: Kernel) -> Result<Site> {
    let site = Site::boot(kernel, &[Card::Virtio])?;
    site.address("eth0")?;
    site.sh(
        "ip link set lo up && ip netns add far && for end in 0 1; do wg genkey >/tmp/key$end 2>/dev/null; done &&
         for end in 0 1; do ip link add wg$end type wireguard &&
         wg set wg$end listen-port 400$end private-key /tmp/key$end peer $(wg pubkey </tmp/key$((1 - end)))
         endpoint 127.0.0.1:400$((1 - end)) allowed-ips 10.54.0.0/24,fd54::/64; done && ip link set wg1 netns far &&
         ip address add 10.54.0.1/24 dev wg0 && ip address add fd54::1/64 dev wg0 && ip link set wg0 up &&
         ip -n far address add 10.54.0.2/24 dev wg1 && ip -n far address add fd54::2/64 dev wg1 &&
         ip -n far link set wg1 up",
    )?;
    Ok(site)
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn wireguard_is_served_from_tc() -> Result<()> {
    let site = with_wireguard(Kernel::V6_12)?;
    site.start("--interface wg0")?;
    site.expect_mode("tc")?;
    let ask =
        |server| format!("ip netns exec far nslookup -type=a a.test {server} | grep 192.0.2.1");
    site.wait_until(&ask("10.54.0.1"))?;
    site.sh("kill -STOP $daemon")?;
    for server in ["10.54.0.1", "fd54::1"] {
        site.sh(&ask(server))?;
    }
    site.sh("kill -CONT $daemon")?;
    assert!(site.json("stats")?["queries"]["xdp"]["hit"].as_u64() >= Some(2));
    Ok(())
}

#[test]
#[ignore = "slow; run by `cargo xtask guests`"]
fn a_kernel_without_tcx_says_what_it_lacks() -> Result<()> {
    let site = with_wireguard(Kernel::V6_1)?;
    for flags in ["--interface wg0", "--interface eth0 --set xdp.mode=tc"] {
        for command in ["doctor", "run"] {
            let (succeeded, said) = site
                .guest
                .try_sh(&format!("xdpdns {command} --upstream {UPSTREAM} {flags}"))?;
            assert!(!succeeded && said.contains("Linux 6.6"), "{said}");
        }
    }
    site.start("--interface '*'")?;
    site.expect_mode("generic").map(drop)
}
