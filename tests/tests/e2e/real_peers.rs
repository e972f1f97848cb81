//! Debian's `dig` and `kdig` as clients, and its Unbound as the upstream.

use std::fs;

use anyhow::Result;
use lab::{Client, Daemon, Link, Process, Query, wait_until};
use tempfile::TempDir;

use crate::site::native;

/// Every name is local, so Unbound has nobody to ask.
const UNBOUND: &str = r#"
server:
    interface: 127.0.0.1@5300
    username: ""
    chroot: ""
    directory: ""
    pidfile: ""
    use-syslog: no
    module-config: "iterator"
    local-zone: "." static
    local-zone: "test." static
    local-data: "test. 300 SOA ns.test. admin.test. 1 7200 900 86400 300"
    local-data: "www.test. 300 A 192.0.2.80"
    local-data: "www.test. 300 AAAA 2001:db8::80"
    local-data: "www.test. 300 MX 10 mail.test."
"#;

#[test]
fn dig_and_kdig_get_unbounds_answers_from_the_kernel() -> Result<()> {
    let (link, folder) = (Link::new()?, TempDir::new()?);
    let (server, client) = (&link.server.netns, &link.client.netns);
    let large: String = (0..12)
        .map(|n| {
            format!(
                "    local-data: 'big.test. 300 TXT \"{n}{}\"'\n",
                "x".repeat(200)
            )
        })
        .collect();
    let config = folder.path().join("unbound.conf");
    fs::write(&config, format!("{UNBOUND}{large}"))?;
    let mut command = server.command("unbound");
    command.args(["-d", "-c"]).arg(config);
    let mut unbound = Process::spawn("unbound", command)?;
    let address = "127.0.0.1:5300".parse()?;
    wait_until("Unbound to answer", || {
        unbound.ensure_running()?;
        Ok(Client::tcp(server, address)
            .and_then(|c| c.ask(&Query::a("www.test")))
            .is_ok())
    })?;
    let daemon = native(Daemon::launch(server, address), &link).start()?;

    let questions = [
        ("www.test A", "192.0.2.80"),
        ("WWW.test AAAA +dnssec", "2001:db8::80"),
        ("www.test MX +noedns", "10 mail.test."),
        ("www.test TXT", "admin.test."),
        ("none.test A", "NXDOMAIN"),
    ];
    let askers = [
        ("dig", "-r @10.53.0.1"),
        ("dig", "-r @fd53::1"),
        ("kdig", "@10.53.0.1"),
        ("kdig", "@fd53::1"),
    ];
    for (question, expected) in questions {
        for (tool, at) in askers {
            let printed = client.exec(tool, &format!("{at} +timeout=30 +retry=0 {question}"))?;
            assert!(printed.contains(expected), "{printed}");
            assert!(!printed.to_lowercase().contains("warning"), "{printed}");
        }
    }
    daemon.expect_queries("xdp", "hit", (questions.len() * (askers.len() - 1)) as u64)?;

    // Truncation sends both the daemon and the tool to TCP.
    for (tool, at) in askers {
        let printed = client.exec(tool, &format!("{at} +timeout=30 +short big.test TXT"))?;
        assert_eq!(printed.matches(&"x".repeat(200)).count(), 12, "{printed}");
    }
    Ok(())
}
