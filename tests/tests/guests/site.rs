//! A daemon in a guest, with its clients and its upstream outside.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use lab::guest::{BRIDGE, Card, Guest, Kernel, Machine};
use lab::{Answer, Client, Family, Query, Record, RecordType, Reply, Request, Upstream, wait_for};
use serde_json::Value;

pub const UPSTREAM: &str = "10.53.0.2:5300";
/// For a reply that is asked for again if it does not come.
pub const SHORT_WAIT: Duration = Duration::from_millis(500);

pub struct Site {
    pub guest: Guest,
    _upstream: Upstream,
}

fn answer(kind: RecordType) -> Answer {
    match kind {
        RecordType::TXT => Answer::new([Record::txt(3000, &[b'x'; 1000])]),
        _ => Answer::a(3000),
    }
}

pub fn server(family: Family) -> SocketAddr {
    let address = match family {
        Family::V4 => "10.53.0.1:53",
        Family::V6 => "[fd53::1]:53",
    };
    address.parse().expect("an address")
}

/// What `auto` gives where there is no native XDP.
pub fn fallback(kernel: Kernel) -> &'static str {
    match kernel {
        Kernel::V6_12 | Kernel::V6_12Rt => "tc",
        Kernel::V6_1 | Kernel::V6_1Rt | Kernel::V6_1Arm64 => "generic",
    }
}

impl Site {
    pub fn boot(kernel: Kernel, cards: &[Card]) -> Result<Self> {
        Self::on(Machine::new(kernel, cards))
    }

    pub fn on(machine: Machine) -> Result<Self> {
        let guest = machine.boot()?;
        let script = |request: &Request| request.reply(&answer(request.query.kind));
        let upstream = Upstream::start_at(&guest.netns, UPSTREAM.parse()?, script)?;
        Ok(Self {
            guest,
            _upstream: upstream,
        })
    }

    pub fn sh(&self, line: &str) -> Result<String> {
        self.guest.sh(line)
    }

    /// Brings `interface` up with the server's addresses.
    pub fn address(&self, interface: &str) -> Result<()> {
        self.sh(&format!(
            "echo 0 >/proc/sys/net/ipv6/conf/{interface}/accept_dad && ip link set {interface} up &&
             ip address add 10.53.0.1/24 dev {interface} && ip address add fd53::1/64 dev {interface}"
        ))?;
        self.guest
            .netns
            .ip(&format!("neighbour flush dev {BRIDGE}"))
            .map(drop)
    }

    /// As a new user would, with no other setting than `flags`. Returns when it is ready.
    pub fn start(&self, flags: &str) -> Result<()> {
        self.sh(&format!(
            "xdpdns run --upstream {UPSTREAM} {flags} >/tmp/log 2>&1 & daemon=$!"
        ))?;
        self.sh("until grep -q 'ready;' /tmp/log || ! kill -0 $daemon; do usleep 100000; done; cat /tmp/log; kill -0 $daemon")
            .map(|log| println!("{log}"))
    }

    pub fn stop(&self) -> Result<()> {
        self.sh("kill $daemon && wait $daemon && rm /tmp/log")
            .map(drop)
    }

    pub fn json(&self, command: &str) -> Result<Value> {
        Ok(serde_json::from_str(
            &self.sh(&format!("xdpdns --json {command}"))?,
        )?)
    }

    /// Checks the mode of the first interface, and returns the reason for it.
    pub fn expect_mode(&self, mode: &str) -> Result<String> {
        let status = self.json("status")?;
        ensure!(
            status["interfaces"][0]["mode"] == mode,
            "not {mode}: {status}"
        );
        Ok(status["interfaces"][0]["mode_reason"].to_string())
    }

    pub fn client(&self, family: Family) -> Result<Client> {
        Client::udp(&self.guest.netns, server(family))
    }

    /// Asks until the links are up and an answer comes.
    pub fn ask_until_answered(&self, family: Family, query: &Query) -> Result<Reply> {
        wait_for("an answer from the guest", || {
            let client = self.client(family)?;
            client.send(query)?;
            let reply = client.receive_within(SHORT_WAIT).ok().flatten();
            Ok(reply.filter(|reply| !reply.message.answers.is_empty()))
        })
    }

    /// Small and 1 kB answers, over IPv4 and IPv6, while the daemon is stopped.
    pub fn expect_kernel_hits(&self) -> Result<()> {
        self.expect_kernel_hits_of(&[RecordType::A, RecordType::TXT], "$daemon")
    }

    /// `pid` is the daemon's, in the guest's shell.
    pub fn expect_kernel_hits_of(&self, kinds: &[RecordType], pid: &str) -> Result<()> {
        static NAMES: AtomicU32 = AtomicU32::new(0);
        let name = format!("name{}.test", NAMES.fetch_add(1, Ordering::Relaxed));
        let queries = kinds.iter().map(|&kind| Query::new(&name, kind).edns(1232));
        let cases = Vec::from_iter(
            queries.flat_map(|query| Family::BOTH.map(|family| (family, query.clone()))),
        );
        for (family, query) in &cases {
            self.ask_until_answered(*family, query)?;
        }
        self.sh(&format!(
            "kill -STOP {pid}; while grep -q 'State:.[RSD]' /proc/{pid}/task/*/status; do sleep 0.1; done"
        ))?;
        let asked = cases.iter().try_for_each(|(family, query)| {
            let reply = self.client(*family)?.ask(query)?;
            let age = 3000 - reply.ttls()[0];
            ensure!(
                reply.bytes == answer(query.kind).aged(age).to(query),
                "{reply:?}"
            );
            Ok(())
        });
        self.sh(&format!("kill -CONT {pid}"))?;
        asked.map_err(|error| error.context(self.sh("xdpdns stats").unwrap_or_default()))
    }

    /// An emulated boot under load can outlast the lab's usual limit.
    pub fn wait_until(&self, line: &str) -> Result<()> {
        self.sh(&format!(
            "for try in $(seq 120); do {line} && break; sleep 1; done; {line}"
        ))
        .map(drop)
    }
}
