//! Lists that change together share one build of the rule table.

use std::net::TcpListener;

use anyhow::Result;
use lab::{Link, wait_until};

use super::downloads::{Web, page};
use super::{Files, origin};
use crate::site::Site;

const BUILT: &str = "built the rule table";

/// Waits until lists have been loaded `loads` times in all, and returns how many builds that took.
fn builds_for(site: &Site, loads: usize) -> Result<usize> {
    let count = |words| site.daemon.process.log().matches(words).count();
    wait_until("the lists to load", || Ok(count(": loaded") >= loads))?;
    Ok(count(BUILT))
}

#[test]
fn all_files_take_one_build_at_the_start_on_request_and_when_they_change() -> Result<()> {
    const LISTS: usize = 62;
    let files = Files::new(&[])?;
    let write_all = |label: &str| {
        (0..LISTS).try_for_each(|n| files.write(&format!("l{n}"), &format!("{label}{n}.test")))
    };
    write_all("old")?;
    let list = |n| format!("[[list]]\nname = 'l{n}'\nsource = 'DIR/l{n}'\n");
    let mut site = files.site(&String::from_iter((0..LISTS).map(list)))?;
    assert_eq!(builds_for(&site, LISTS)?, 1);
    site.cli("lists refresh")?;
    assert_eq!(builds_for(&site, 2 * LISTS)?, 2);

    site.daemon.process.freeze()?;
    write_all("new")?;
    site.daemon.process.signal(lab::Signal::SIGCONT)?;
    // The freeze may have split one look at the files.
    assert!((3..=4).contains(&builds_for(&site, 3 * LISTS)?));
    assert!(site.blocks("new0.test")? && site.blocks("new61.test")? && !site.blocks("old7.test")?);
    Ok(())
}

#[test]
fn first_and_timed_downloads_share_builds_and_do_not_wait_for_a_silent_source() -> Result<()> {
    const LISTS: usize = 12;
    let (files, link) = (Files::new(&[])?, Link::new()?);
    let web = Web::start(&link.server.netns, page("", "ads.test"))?;
    let _silent = (link.server.netns).run(|| Ok(TcpListener::bind("127.0.0.1:8443")?))?;
    let list = |name: &str, host: &str| {
        let authority = web.authority.file();
        format!(
            "[[list]]\nname = '{name}'\nsource = 'https://{host}/{name}'\nca-file = {authority:?}\nrefresh = '5s'\n"
        )
    };
    let config = list("silent", "127.0.0.1:8443")
        + &String::from_iter((0..LISTS).map(|n| list(&format!("l{n}"), "lists.test")));
    let site = Site::on(link, origin, |launch, link| {
        files.shape(launch, link, &config)
    })?;
    // One is usual. A busy machine can spread the downloads over more.
    let first = builds_for(&site, LISTS)?;
    assert!((1..=3).contains(&first), "{first} builds");
    let silent = site.list("silent")?;
    assert!(silent["last_error"].is_null(), "{silent}");
    assert!(site.blocks("ads.test")?);
    let timed = builds_for(&site, 2 * LISTS)? - first;
    assert!((1..=4).contains(&timed), "{timed} builds");
    Ok(())
}
