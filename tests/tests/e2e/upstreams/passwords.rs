//! Users and passwords in URLs, against nginx and Squid.

use std::fs;
use std::process::Command;

use anyhow::Result;
use lab::peers::RunningPeer;
use lab::{Daemon, Output, Squid};
use xdpdns::report::UpstreamState;

use super::origin::{Origin, through_nginx};
use super::{standing, wait_for_log, wait_for_state};
use crate::site::answering;

/// Every password here has this in it.
const SECRET: &str = "s3cret";
/// `me` and `s3cret/@`, as a URL has them.
const LOGIN: &str = "me:s3cret%2F%40";

fn with_login(url: &str, login: &str) -> String {
    url.replace("://", &format!("://{login}@"))
}

fn guarded_nginx(origin: &Origin) -> Result<RunningPeer> {
    let users = origin.identity.file().with_file_name("users");
    fs::write(&users, "me:{PLAIN}s3cret/@\n")?;
    origin.nginx(&format!("auth_basic dns; auth_basic_user_file {users:?};"))
}

fn expect_no_password(daemon: &Daemon) -> Result<()> {
    let mut shown = vec![daemon.get("/metrics")?.1];
    for command in [
        "status",
        "upstreams",
        "stats",
        "config get",
        "explain www.test",
    ] {
        shown.push(daemon.cli(command)?.success()?);
        shown.push(daemon.cli(&format!("{command} --json"))?.success()?);
    }
    for text in shown.into_iter().chain([daemon.process.log()]) {
        assert!(!text.contains(SECRET), "{text}");
    }
    Ok(())
}

#[test]
fn a_server_and_a_proxy_each_get_their_password_and_no_output_shows_it() -> Result<()> {
    let origin = Origin::new(answering, "")?;
    let _nginx = guarded_nginx(&origin)?;
    let _squid = Squid::proxy_for(&origin.bed.netns, 3128, "you", "s3cret2")?;
    for server in through_nginx().map(|url| with_login(&url, LOGIN)) {
        let behind = origin.launch_behind("http://you:s3cret2@127.0.0.1:3128", &[&server]);
        for launch in [origin.launch(&[&server]), behind] {
            let daemon = launch.set("log.level", "debug").start()?;
            origin.bed.expect_answer("www.test")?;
            standing(&daemon, "://me:***@127.0.0.1")?;
            expect_no_password(&daemon)?;
        }
    }
    Ok(())
}

#[test]
fn a_wrong_password_is_reported_and_the_right_one_is_set_and_saved() -> Result<()> {
    let origin = Origin::new(answering, "")?;
    let _nginx = guarded_nginx(&origin)?;
    let [wrong, right] = ["me:s3cret", LOGIN].map(|login| with_login(&through_nginx()[0], login));
    let zone = |server| {
        format!(
            "zone=[{{name='test',servers=['{server}'],load-balance='servers',weights={{'{server}'=2}}}}]"
        )
    };
    let launch = origin.launch(&["127.0.0.1:5300"]);
    let daemon = launch.config(&zone(wrong)).start()?;
    origin.bed.expect_failure("one.test")?;
    wait_for_state(&daemon, "me:***", UpstreamState::Failing)?;
    wait_for_log(&daemon, "401 Unauthorized")?;

    let changed = daemon
        .cli(&format!("config set {}", zone(right)))?
        .success()?;
    assert_eq!(changed, "changed zone\n");
    origin.bed.expect_answer("two.test")?;
    daemon.cli("config rewrite")?.success()?;
    assert_eq!(
        fs::read_to_string(daemon.config_file())?
            .matches(LOGIN)
            .count(),
        2
    );
    assert_eq!(daemon.cli("reload")?.success()?, "no setting changed\n");
    origin.bed.expect_answer("three.test")?;
    expect_no_password(&daemon)
}

#[test]
fn a_proxy_that_refuses_its_password_is_flagged_until_that_is_changed() -> Result<()> {
    let origin = Origin::new(answering, "")?;
    let _squid = Squid::proxy_for(&origin.bed.netns, 3128, "you", "s3cret2")?;
    for server in ["https://127.0.0.1", "http://127.0.0.1"] {
        let daemon = (origin.launch_behind("you:s3cret@127.0.0.1:3128", &[server])).start()?;
        origin.bed.expect_failure("one.test")?;
        assert_eq!(standing(&daemon, "3128")?.state, UpstreamState::Unreachable);
        wait_for_log(&daemon, "407 Proxy Authentication Required")?;
        daemon
            .cli("config set upstream.proxies=you:s3cret2@127.0.0.1:3128")?
            .success()?;
        origin.bed.expect_answer("two.test")?;
    }
    Ok(())
}

#[test]
fn a_wrong_command_line_does_not_show_its_password() -> Result<()> {
    for (arguments, cause) in [
        (
            "--upstream tls://me:s3cret@127.0.0.1",
            "only an https:// server",
        ),
        ("--upstream=https://me:s3cret/x@127.0.0.1", "%2F"),
        ("--upstream http://me:s3cret@127.0.0.1", "not encrypted"),
        (
            "--set upstream.proxies=https://me:s3cret@127.0.0.1",
            "without TLS",
        ),
        (
            "--set upstream.servers=https://me:s3cret,x@127.0.0.1",
            "%2C",
        ),
        ("--listen https://me:s3cret@127.0.0.1", "invalid value"),
        ("https://me:s3cret@127.0.0.1", "unexpected argument"),
    ] {
        let mut command = Command::new(lab::binary()?);
        let said = Output::of(command.arg("check").args(arguments.split(' ')))?.stderr;
        assert!(said.contains(cause) && !said.contains(SECRET), "{said}");
    }
    Ok(())
}
