//! Whatever is in the state folder, the daemon starts and says what it has left out.

use std::fs;

use anyhow::Result;
use lab::{Daemon, Link, Signal, wait_until};

use super::downloads::{Web, page};
use super::{Files, origin};
use crate::site::Site;

const NAMES: [&str; 7] = ["good", "cut", "changed", "empty", "folder", "pipe", "large"];

fn expect_left_out(site: &Site, name: &str, cause: &str) -> Result<()> {
    let status = site.daemon.json("status")?;
    let mut warnings = status["warnings"].as_array().into_iter().flatten();
    let words = [&format!("list {name}: "), "saved copy is left out", cause];
    assert!(
        warnings.any(|warning| words
            .iter()
            .all(|words| warning.to_string().contains(words))),
        "{words:?} in {status}"
    );
    let metrics = site.daemon.metrics()?;
    assert_eq!(metrics.sum("xdpdns_list_failing", &[("list", name)]), 1);
    Ok(())
}

#[test]
fn a_copy_that_cannot_be_used_is_reported_and_replaced_by_a_whole_download() -> Result<()> {
    let (files, link) = (Files::new(&[])?, Link::new()?);
    let rules = page("ETag: \"one\"\r\n", "ads.test\nads.example.com\n");
    let web = Web::start(&link.server.netns, rules.clone())?;
    let config = String::from_iter(NAMES.map(|name| {
        let authority = web.authority.file();
        format!("[[list]]\nname = '{name}'\nsource = 'https://lists.test/{name}'\nca-file = {authority:?}\n")
    }));
    let mut site = Site::on(link, origin, |launch, link| {
        files.shape(launch, link, &config)
    })?;
    site.cli("lists refresh")?;
    web.send(page("", &"ads.test\n".repeat(10_000)));
    site.cli("lists refresh large")?;
    web.send("HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n".into());
    site.daemon.process.signal(Signal::SIGKILL)?;
    site.daemon.process.wait()?;

    let copy = |name: &str| files.path(&format!("copies/{name}.list"));
    for (name, with) in [("cut", ".co"), ("changed", ".org\n")] {
        let text = fs::read_to_string(copy(name))?;
        fs::write(copy(name), text.replace(".com\n", with))?;
    }
    fs::write(copy("empty"), "")?;
    fs::remove_file(copy("folder"))?;
    fs::create_dir(copy("folder"))?;
    files.replace_by_pipe("copies/pipe.list")?;
    let launch = Daemon::launch(&site.link.server.netns, site.upstream.address());
    site.daemon = (files.shape(launch, &site.link, &config))
        .set("filter.max-list-size", "64KiB")
        .start()?;
    assert!(site.blocks("ads.test")?);
    assert!(!site.blocks("ads.example.co")? && !site.blocks("ads.example.org")?);
    for _ in ["start", "reload"] {
        for (name, cause) in [
            ("cut", "cut off or damaged"),
            ("changed", "cut off or damaged"),
            ("empty", "not a copy of a list"),
            ("folder", "Is a directory"),
            ("pipe", "is a pipe"),
            ("large", "larger than filter.max-list-size"),
        ] {
            expect_left_out(&site, name, cause)?;
            assert_eq!(site.list(name)?["rules"], 0);
        }
        site.cli("reload")?;
    }

    web.send(rules);
    site.cli("lists refresh")?;
    let conditional = web.requests.lock().unwrap().clone();
    let asked = conditional.iter().rfind(|one| one.contains("/cut "));
    assert!(!asked.unwrap().contains("if-none-match"), "{asked:?}");
    for name in NAMES {
        let list = site.list(name)?;
        assert!(list["rules"] == 2 && list["failing"] == false, "{list}");
    }
    Ok(())
}

#[test]
fn a_lowered_size_limit_is_reported_at_once_and_not_at_the_next_start() -> Result<()> {
    let files = Files::new(&[("ads", &"ads.test\n".repeat(10_000))])?;
    let site = files.site("[[list]]\nname = 'ads'\nsource = 'DIR/ads'")?;
    wait_until("the copy", || Ok(files.path("copies/ads.list").exists()))?;
    site.cli("config set filter.max-list-size=64KiB")?;
    let status = site.cli("status")?;
    assert!(
        status.contains("larger than filter.max-list-size"),
        "{status}"
    );
    assert!(site.blocks("ads.test")?);
    site.cli("config set filter.max-list-size=1MiB")?;
    assert_eq!(site.list("ads")?["failing"], false);
    Ok(())
}
