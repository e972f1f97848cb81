//! `config set`, `config rewrite`, `reload` and SIGHUP.

use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::{fs, thread};

use anyhow::Result;
use lab::{Client, Family, Query, ResponseCode, Signal, Upstream, flag, wait_until};
use nix::libc;
use serde_json::{Value, json};

use crate::operator::Operator;
use crate::site::{Site, Way, answering, native};

const FILE: &str = "# ours\n[clients]\ntimeout = \"0s\"\nmax = 50 # few\n";

fn site() -> Result<Site> {
    Site::new(answering, |launch, link| native(launch, link).config(FILE))
}

fn get(site: &Site, key: &str) -> Result<Value> {
    Ok(Operator::connect(site)?.call(&json!({"command": "config_get", "key": key}))?[key].take())
}

#[test]
fn several_keys_change_together_or_not_at_all() -> Result<()> {
    let site = site()?;
    for (bad, words) in [
        ("cache.max-ttl=soon", "cache.max-ttl"),
        ("xdp.mode=generic", "xdp.mode needs a restart"),
        (
            "upstream.ca-file=/nonexistent upstream.servers=tls://127.0.0.1",
            "/nonexistent",
        ),
    ] {
        let refused = site
            .daemon
            .cli(&format!("config set clients.max=7 {bad}"))?;
        assert!(
            !refused.status.success() && refused.stderr.contains(words),
            "{refused:?}"
        );
        assert_eq!(get(&site, "clients.max")?, 50);
    }
    site.cli("config set clients.max=7 cache.max-ttl=1m")?;
    assert_eq!(get(&site, "clients.max")?, 7);
    assert!(site.ask(&Query::a("a.test"))?.ttls()[0] <= 60);
    Ok(())
}

#[test]
fn a_changing_access_list_never_misjudges_a_client_in_the_kernel() -> Result<()> {
    let (site, query) = (site()?, Query::a("cached.test"));
    let (end, outside) = (&site.link.client, "10.53.0.4".parse()?);
    let server = site.link.server.dns(Family::V4);
    end.add_address(outside)?;
    let insider = Client::udp_from(&end.netns, end.v4.into(), server)?;
    let outsider = Client::udp_from(&end.netns, outside, server)?;
    assert_eq!(outsider.ask(&query)?.code(), ResponseCode::NoError);

    let lists = [
        "10.53.0.2/32,10.53.0.5/32",
        "10.1.0.0/16,10.53.0.0/30,10.53.0.8/29,::1",
    ];
    let mut operator = Operator::connect(&site)?;
    let mut allow = |list| {
        operator
            .call(&json!({"command": "config_set", "set": [format!("access.allow={list}")]}))
            .map(drop)
    };
    allow(lists[1])?;
    thread::scope(|scope| {
        let changes = scope.spawn(|| lists.into_iter().cycle().take(40).try_for_each(&mut allow));
        loop {
            assert_eq!(insider.ask(&query)?.code(), ResponseCode::NoError);
            assert_eq!(outsider.ask(&query)?.code(), ResponseCode::Refused);
            if changes.is_finished() {
                return changes.join().expect("the changes do not panic");
            }
        }
    })?;
    let metrics = site.daemon.metrics()?;
    assert!(metrics.queries("xdp", "refused") > 0 && metrics.queries("xdp", "hit") > 0);
    Ok(())
}

#[test]
fn a_rate_limit_reaches_the_kernel_and_can_be_lifted() -> Result<()> {
    let (site, query) = (site()?, Query::a("cached.test"));
    site.ask(&query)?;
    site.cli("config set rate-limit.queries=1 rate-limit.queries-slip=1")?;
    wait_until("a truncated reply", || Ok(site.ask(&query)?.has(flag::TC)))?;
    site.daemon.expect_queries("xdp", "rate_limited", 1)?;
    site.cli("config set rate-limit.queries=0")?;
    for _ in 0..5 {
        assert!(!site.ask(&query)?.has(flag::TC));
    }
    Ok(())
}

#[test]
fn a_new_first_upstream_takes_the_misses_and_the_cache_stays() -> Result<()> {
    let site = site()?;
    site.ask(&Query::a("old.test"))?;
    let next = Upstream::start_at(
        &site.link.server.netns,
        "127.0.0.1:5301".parse()?,
        answering,
    )?;
    let (first, second) = (next.address(), site.upstream.address());
    site.cli(&format!("config set upstream.servers={first},{second}"))?;
    site.ask(&Query::a("new.test"))?;
    site.ask(&Query::a("old.test"))?;
    assert_eq!(
        (
            next.seen_for("new.test").len(),
            next.seen_for("old.test").len()
        ),
        (1, 0)
    );
    assert!(site.upstream.seen_for("new.test").is_empty());
    Ok(())
}

#[test]
fn a_reload_undoes_only_what_was_not_rewritten() -> Result<()> {
    let site = site()?;
    site.cli("config set clients.max=60")?;
    site.cli("config rewrite")?;
    assert_eq!(
        fs::read_to_string(site.daemon.config_file())?,
        FILE.replace("50", "60")
    );
    site.cli("config set clients.max=70")?;
    site.cli("reload")?;
    assert_eq!(get(&site, "clients.max")?, 60);
    Ok(())
}

#[test]
fn reload_and_sighup_keep_the_cache_and_the_connections() -> Result<()> {
    let (mut site, query) = (site()?, Query::a("cached.test"));
    let (client, file) = (site.tcp(Family::V4)?, site.daemon.config_file());
    client.ask(&query)?;
    fs::write(&file, FILE.replace("50", "51"))?;
    assert!(site.cli("reload")?.contains("clients.max"));
    fs::write(&file, FILE.replace("50", "52"))?;
    site.daemon.process.signal(Signal::SIGHUP)?;
    wait_until("the reload", || Ok(get(&site, "clients.max")? == 52))?;
    assert_eq!(site.trace(&client, &query)?.0, Way::DaemonHit);
    wait_until("a hit in the kernel", || {
        Ok(site.way(&query)? == Way::KernelHit)
    })?;
    assert_eq!(site.upstream.seen_for("cached.test").len(), 1);
    Ok(())
}

#[test]
fn a_bad_file_changes_nothing_and_its_error_reaches_whoever_asked() -> Result<()> {
    let mut site = site()?;
    fs::write(
        site.daemon.config_file(),
        "[clients]\nmax = 9\ntimeuot = '1s'\n",
    )?;
    let refused = site.daemon.cli("reload")?;
    assert!(
        !refused.status.success() && refused.stderr.contains("timeuot"),
        "{refused:?}"
    );
    site.daemon.process.signal(Signal::SIGHUP)?;
    wait_until("the error in the log", || {
        Ok(site.daemon.process.log().contains("cannot reload"))
    })?;
    assert!(site.daemon.process.log().contains("timeuot"));
    assert_eq!(get(&site, "clients.max")?, 50);
    site.expect_kernel_service(&site.udp(Family::V4)?, "a.test")
}

const ONION_ZONES: usize = 16;

/// Reloads with the first so many zones under `onion`, for each of `counts`, while clients ask for new
/// names in the zone that comes or goes next. None of them may reach the default servers.
fn expect_no_leak(counts: impl IntoIterator<Item = usize>) -> Result<()> {
    let site = site()?;
    let own = Upstream::start_at(
        &site.link.server.netns,
        "127.0.0.1:5301".parse()?,
        answering,
    )?;
    let zone = |n| format!("[[zone]]\nname = 'z{n}.onion'\nservers = ['127.0.0.1:5301']\n");
    let (changing, is_done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let ask_new_names = |prefix: u8| {
        let client = site.udp(Family::V4)?;
        for number in (0..).take_while(|_| !is_done.load(Relaxed)) {
            let zone = changing.load(Relaxed);
            client.ask(&Query::a(&format!("n{prefix}-{number}.z{zone}.onion")))?;
        }
        anyhow::Ok(())
    };
    let (mut operator, mut before) = (Operator::connect(&site)?, 0);
    let reload = |count: usize| {
        changing.store(count.min(std::mem::replace(&mut before, count)), Relaxed);
        fs::write(
            site.daemon.config_file(),
            String::from_iter((0..count).map(zone)),
        )?;
        operator.call(&json!({"command": "reload"})).map(drop)
    };
    thread::scope(|scope| {
        let clients = [1, 2, 3].map(|prefix| scope.spawn(move || ask_new_names(prefix)));
        let reloads = counts.into_iter().try_for_each(reload);
        is_done.store(true, Relaxed);
        (clients.into_iter()).try_for_each(|client| client.join().expect("it does not panic"))?;
        reloads
    })?;
    let leaked = Vec::from_iter(site.upstream.seen().iter().map(|request| request.name()));
    assert!(leaked.is_empty(), "{leaked:?}");
    assert!(!own.seen().is_empty(), "no name was released");
    Ok(())
}

#[test]
fn a_reserved_name_that_a_reload_releases_never_reaches_the_old_servers() -> Result<()> {
    expect_no_leak(1..=ONION_ZONES)
}

#[test]
fn a_reserved_name_whose_zone_a_reload_removes_never_reaches_the_default_servers() -> Result<()> {
    expect_no_leak((0..=ONION_ZONES).rev())
}

#[test]
fn a_change_whose_connection_closes_midway_is_made_whole() -> Result<()> {
    let (folder, site) = (tempfile::TempDir::new()?, site()?);
    // The change stops at this file, which it reads after it has begun and before it takes effect.
    let hosts = folder.path().join("hosts");
    fs::write(&hosts, "192.0.2.10 nas.lan")?;
    let gate = Gate::close(&hosts)?;
    let mut operator = Operator::connect(&site)?;
    operator.call(&json!({"command": "client_set_name", "name": "hasty"}))?;
    let set = [
        format!("local.hosts-files={}", hosts.display()),
        "filter.block=ads.test".into(),
        "cache.max-ttl=1m".into(),
    ];
    operator.send(&format!(
        "{}\n",
        json!({"command": "config_set", "set": set})
    ))?;
    wait_until("the change to begin", || gate.has_a_reader())?;
    drop(operator);
    // The daemon takes a hang-up for a half-close until it next writes, so its end is closed too.
    let mut watcher = Operator::connect(&site)?;
    for client in watcher.clients()? {
        if client["name"] == "hasty" {
            watcher.call(&json!({"command": "client_kill", "id": client["id"]}))?;
        }
    }
    wait_until("the connection to close", || {
        Ok((watcher.clients()?.iter()).all(|client| client["name"] != "hasty"))
    })?;
    drop(gate);

    wait_until("the block", || {
        Ok(site.ask(&Query::a("ads.test"))?.code() == ResponseCode::NXDomain)
    })?;
    let blocked = get(&site, "filter.block")?;
    assert!(blocked.to_string().contains("ads.test"), "{blocked}");
    assert_eq!(get(&site, "local.hosts-files")?, json!([hosts]));
    assert_eq!(site.ask(&Query::a("nas.lan"))?.ttls(), [60]);
    assert!(site.ask(&Query::a("a.test"))?.ttls()[0] <= 60);
    Ok(())
}

/// A lease on a file, which makes another process's `open` wait until this is dropped.
struct Gate(fs::File);

#[expect(unsafe_code, reason = "nix has no file leases")]
impl Gate {
    fn close(path: &Path) -> Result<Self> {
        let gate = Self(fs::File::open(path)?);
        gate.control(libc::F_SETLEASE, libc::F_WRLCK)?;
        // The lease's owner would be sent SIGIO, which ends a process.
        gate.control(libc::F_SETOWN, 0)?;
        Ok(gate)
    }

    fn has_a_reader(&self) -> Result<bool> {
        Ok(self.control(libc::F_GETLEASE, 0)? != libc::F_WRLCK)
    }

    fn control(&self, command: i32, argument: i32) -> Result<i32> {
        // SAFETY: the descriptor is open, and these commands take an integer and touch no memory.
        let result = unsafe { libc::fcntl(self.0.as_raw_fd(), command, argument) };
        Ok(nix::errno::Errno::result(result)?)
    }
}
