//! DoH through Squid, to dnsdist.

use std::time::{Duration, Instant};

use anyhow::Result;
use lab::{Answer, Daemon, Launch, Request, Squid, wait_for};
use xdpdns::report::UpstreamState;

use super::origin::Origin;
use super::{errors, standing};

const HTTP: &str = "http://127.0.0.1/dns-query";
const HTTPS: &str = "https://127.0.0.1/dns-query";
const SQUID: &str = "['http://127.0.0.1:3128']";

fn origin(ttl: u32) -> Result<Origin> {
    Origin::new(move |request: &Request| request.reply(&Answer::a(ttl)), "")
}

impl Origin {
    fn launch_with(&self, servers: &[&str], proxies: &str) -> Launch {
        self.launch(servers).set("upstream.proxies", proxies)
    }

    /// The TTL that a client gets when the daemon has to fetch.
    fn fetched_ttl(&self, daemon: &Daemon) -> Result<u32> {
        daemon.cli("cache flush --all")?.success()?;
        Ok(self.bed.ask("www.test")?.ttls()[0])
    }
}

#[test]
fn https_goes_through_one_tunnel() -> Result<()> {
    let origin = origin(300)?;
    let squid = Squid::proxy(&origin.bed.netns, 3128)?;
    let launch = origin.launch_with(&[HTTPS], SQUID);
    let daemon = launch.set("upstream.failover-to-server", false).start()?;
    origin.bed.expect_answer("one.test")?;
    origin.bed.expect_answer("two.test")?;
    drop(daemon);
    assert_eq!(squid.requests(1)?, ["CONNECT TCP_TUNNEL -"]);
    Ok(())
}

#[test]
fn the_age_of_a_cached_response_is_taken_off_its_ttl() -> Result<()> {
    let origin = origin(300)?;
    let squid = Squid::proxy(&origin.bed.netns, 3128)?;
    let daemon = origin.launch_with(&[HTTP], SQUID).start()?;
    let start = Instant::now();
    let ttl = wait_for("the response to age", || {
        Ok(Some(origin.fetched_ttl(&daemon)?).filter(|&ttl| ttl <= 298))
    })?;
    // Squid counts whole seconds of the clock.
    assert!(Duration::from_secs((300 - ttl).into()) <= start.elapsed() + Duration::from_secs(1));
    assert_eq!(origin.upstream.seen_for("www.test").len(), 1);
    assert_eq!(
        squid.requests(2)?[..2],
        ["GET TCP_MISS -", "GET TCP_MEM_HIT -"]
    );
    Ok(())
}

#[test]
fn a_response_older_than_its_ttl_is_refreshed() -> Result<()> {
    let origin = origin(1)?;
    let squid = Squid::proxy(&origin.bed.netns, 3128)?;
    let daemon = origin.launch_with(&[HTTP], SQUID).start()?;
    wait_for("a second query to reach the origin", || {
        origin.fetched_ttl(&daemon)?;
        Ok(origin.upstream.seen_for("www.test").into_iter().nth(1))
    })?;
    let proxy = standing(&daemon, "3128")?;
    assert_eq!(errors(&proxy), [("too_old", 1)]);
    let requests = squid.requests(proxy.attempts.try_into()?)?;
    let refreshes = requests.iter().filter(|line| line.ends_with(" max-age=1"));
    assert_eq!(refreshes.count(), 1, "{requests:?}");
    Ok(())
}

#[test]
fn a_dead_proxy_and_then_a_failing_server_are_passed_over() -> Result<()> {
    let origin = origin(300)?;
    let squid = Squid::proxy(&origin.bed.netns, 3128)?;
    let servers = ["http://127.0.0.1:81/dns-query", HTTP];
    let proxies = "['http://127.0.0.1:3127', 'http://127.0.0.1:3128']";
    let daemon = origin.launch_with(&servers, proxies).start()?;
    origin.bed.expect_answer("one.test")?;
    origin.bed.expect_answer("two.test")?;
    let (proxy, server) = (
        standing(&daemon, "3127")?,
        standing(&daemon, ":81/dns-query by proxy")?,
    );
    assert_eq!(
        (proxy.state, errors(&proxy)),
        (UpstreamState::Unreachable, vec![("connect", 1)])
    );
    assert_eq!(
        (server.state, errors(&server)),
        (UpstreamState::Failing, vec![("server", 1)])
    );
    assert_eq!(squid.requests(3)?.len(), 3);
    Ok(())
}

#[test]
fn with_no_proxy_left_it_goes_direct_unless_told_not_to() -> Result<()> {
    let origin = origin(300)?;
    for (key, value) in [
        ("upstream.failover-to-server", "false"),
        ("upstream.backup-proxies", "['http://127.0.0.1:3129']"),
    ] {
        let _daemon = origin
            .launch_with(&[HTTPS], SQUID)
            .set(key, value)
            .start()?;
        origin.bed.expect_failure("www.test")?;
    }
    assert!(origin.upstream.seen_for("www.test").is_empty());
    let _daemon = origin.launch_with(&[HTTPS], SQUID).start()?;
    origin.bed.expect_answer("www.test")
}
