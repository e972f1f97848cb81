//! URLs as people paste them, passwords, redirects and `Retry-After`.

use std::fs;

use anyhow::Result;
use lab::{Daemon, wait_until};

use super::nginx::{LOGIN, SECRET, Sources};

/// Each source must load, by way of the request beside it.
fn expect_loaded(cases: &[(&str, &str)]) -> Result<()> {
    let sources = Sources::start()?;
    let site = sources.site_of(cases.iter().map(|(source, _)| *source))?;
    for (place, (source, request)) in cases.iter().enumerate() {
        assert_eq!(site.error_of(place)?, "", "{source}");
        sources.expect_request(request)?;
    }
    assert!(site.blocks("ads.test")?);
    sources.expect_no_password(&site)
}

#[test]
fn a_query_needs_no_path() -> Result<()> {
    expect_loaded(&[(
        "https://lists.test?list=ads",
        "https://lists.test/?list=ads -",
    )])
}

#[test]
fn a_pasted_url_is_asked_for_as_a_browser_asks() -> Result<()> {
    expect_loaded(&[
        ("HTTPS://Lists.Test/Ads#L1", "https://lists.test/Ads -"),
        (" https://lists.test:444#top ", "https://lists.test:444/ -"),
        (
            "https://lists.test/my list?of <ads>",
            "https://lists.test/my%20list?of%20%3Cads%3E -",
        ),
        (
            "https://lists.test/100%.txt",
            "https://lists.test/100%25.txt -",
        ),
        (
            "https://bücher.test/ü",
            "https://xn--bcher-kva.test/%C3%BC -",
        ),
        (
            "https://lists.test./x@latest",
            "https://lists.test./x@latest -",
        ),
    ])
}

#[test]
fn plain_http_is_taken_on_loopback() -> Result<()> {
    expect_loaded(&[
        ("http://localhost/1", "http://localhost/1 -"),
        ("HTTP://127.0.0.2?2", "http://127.0.0.2/?2 -"),
        ("http://[::1]:80/3", "http://[::1]/3 -"),
        (
            &format!("http://{LOGIN}@localhost/private"),
            "http://localhost/private me",
        ),
        (
            "http://localhost/go?https://lists.test/5",
            "https://lists.test/5 -",
        ),
        (
            "https://inside.test/go?http://localhost/6",
            "http://localhost/6 -",
        ),
    ])
}

#[test]
fn plain_http_to_another_host_is_refused_without_its_password() -> Result<()> {
    let sources = Sources::start()?;
    let config = sources.list("ads", &format!("http://{LOGIN}@lists.test/"));
    let launch = Daemon::launch(&sources.link.server.netns, "127.0.0.1:5300");
    let said = launch.config(&config).failure()?;
    assert!(
        said.contains("use https://") && !said.contains(SECRET),
        "{said}"
    );
    Ok(())
}

#[test]
fn a_relative_location_is_followed() -> Result<()> {
    expect_loaded(&[
        ("https://lists.test/a/b/go?../1", "https://lists.test/a/1 -"),
        (
            "https://lists.test/a/b/go?../../../../2",
            "https://lists.test/2 -",
        ),
        // This leads to `go?./3` first.
        (
            "https://lists.test/a/b/go??./3",
            "https://lists.test/a/b/3 -",
        ),
        (
            "https://lists.test/a/b/go?//other.test:444?4",
            "https://other.test:444/?4 -",
        ),
        (
            "https://lists.test/a/b/go?.?from=https://x/",
            "https://lists.test/a/b/?from=https://x/ -",
        ),
        (
            "https://inside.test/a/b/go?6",
            "https://inside.test/a/b/6 -",
        ),
    ])
}

#[test]
fn another_host_cannot_redirect_to_plain_http_or_to_loopback() -> Result<()> {
    let sources = Sources::start()?;
    let cases = [
        ("https://lists.test/go?http://lists.test/x", "not https://"),
        ("https://lists.test/go?http://127.0.0.1/x", "not https://"),
        ("http://localhost/go?http://lists.test/x", "not https://"),
        (
            "http://localhost/go?https://lists.test/go?http://localhost/x",
            "not https://",
        ),
        ("https://lists.test/go?//127.0.0.1/x", "loopback"),
        ("https://lists.test/go?//0x7f.1/x", "loopback"),
        ("https://lists.test/go?//0.0.0.0/x", "loopback"),
        ("https://lists.test/go?//[::ffff:127.0.0.1]/x", "loopback"),
        ("https://lists.test/go?//localhost/x", "loopback"),
        ("https://lists.test/go?//inside.test/x", "loopback"),
    ];
    let site = sources.site_of(cases.map(|(source, _)| source))?;
    for (place, (source, cause)) in cases.into_iter().enumerate() {
        let error = site.error_of(place)?;
        assert!(error.contains(cause), "{source}: {error}");
    }
    let requests = sources.requests()?;
    assert!(
        requests.iter().all(|request| request.contains("/go?")),
        "{requests:?}"
    );
    Ok(())
}

#[test]
fn a_password_goes_only_to_its_own_origin() -> Result<()> {
    let from = |path: &str| format!("https://{LOGIN}@lists.test{path}");
    expect_loaded(&[
        (&from("/private/1"), "https://lists.test/private/1 me"),
        (&from("/go?private/2"), "https://lists.test/private/2 me"),
        (
            &from("/go?https://LISTS.test:443/private/3"),
            "https://lists.test/private/3 me",
        ),
        (&from("/go?//other.test/4"), "https://other.test/4 -"),
        (
            &from("/go?//lists.test:444/5"),
            "https://lists.test:444/5 -",
        ),
        (&from("/go?//other.test/go?6"), "https://other.test/6 -"),
        (
            &format!("https://{LOGIN}@localhost/go?http://localhost/7"),
            "http://localhost/7 -",
        ),
    ])
}

#[test]
fn a_wrong_password_is_reported_and_the_right_one_is_tried_at_once_and_saved() -> Result<()> {
    let sources = Sources::start()?;
    let wrong = "https://me:s3cret@lists.test/private";
    let site = sources.site_of([wrong])?;
    assert!(
        site.error_of(0)?
            .contains("401 Unauthorized; it refuses the user and password")
    );
    assert_eq!(
        site.list("0")?["source"],
        "https://me:***@lists.test/private"
    );
    let fields = sources.list(0, &wrong.replace("me:s3cret", LOGIN));
    let fields = Vec::from_iter(fields.lines().skip(1))
        .join(",")
        .replace(' ', "");
    assert_eq!(
        site.cli(&format!("config set list=[{{{fields}}}]"))?,
        "changed list\n"
    );
    wait_until("the list to load", || Ok(site.list("0")?["rules"] == 1))?;
    site.cli("config rewrite")?;
    assert!(fs::read_to_string(site.daemon.config_file())?.contains(LOGIN));
    assert_eq!(site.cli("reload")?, "no setting changed\n");
    sources.expect_no_password(&site)
}

#[test]
fn a_copy_of_an_earlier_release_is_used_with_or_without_a_new_password() -> Result<()> {
    let sources = Sources::start()?;
    let cases = [
        ("https://Lists.test:1", "https://Lists.test:1/"),
        (
            "https://lists.test:1/a/../{b}?c#d",
            "https://lists.test:1/a/../{b}?c",
        ),
        ("https://lists.test:99999/", "https://lists.test:99999/"),
        ("https://me:s3cret@lists.test:1/", "https://lists.test:1/"),
    ];
    fs::create_dir(sources.files.path("copies"))?;
    for (place, (_, saved)) in cases.iter().enumerate() {
        let header = format!(
            r#"{{"version":1,"source":"{saved}","etag":null,"last_modified":null,"soa":null}}"#
        );
        (sources.files).write(
            &format!("copies/{place}.list"),
            &format!("{header}\nn{place}.test\n"),
        )?;
    }
    let site = sources.site_of(cases.map(|(source, _)| source))?;
    for (place, (source, _)) in cases.iter().enumerate() {
        assert!(site.blocks(&format!("n{place}.test"))?, "{source}");
    }
    site.daemon
        .expect_warning("settings", "list 2 cannot be downloaded")
}

#[test]
fn a_busy_source_is_left_alone_for_as_long_as_it_asks() -> Result<()> {
    let sources = Sources::start()?;
    let paths = ["busy/429?3600", "busy/503", "busy/429?soon"];
    let config = paths.iter().enumerate().map(|(place, path)| {
        sources.list(place, &format!("https://lists.test/{path}")) + "refresh = '1s'\n"
    });
    let config = String::from_iter(config);
    let site = sources.site(&config)?;
    let errors = [site.error_of(0)?, site.error_of(1)?];
    let count = |path| {
        anyhow::Ok(
            sources
                .requests()?
                .iter()
                .filter(|request| request.contains(path))
                .count(),
        )
    };
    // The third gives no valid time, and so shows when the others would have been asked.
    wait_until("two more tries", || Ok(count(paths[2])? >= 3))?;
    fs::write(site.daemon.config_file(), config.replace("'1s'", "'2s'"))?;
    site.cli("reload")?;
    let so_far = count(paths[2])?;
    wait_until("two tries after a reload", || {
        Ok(count(paths[2])? >= so_far + 2)
    })?;
    assert_eq!([count(paths[0])?, count(paths[1])?], [1, 1]);
    assert!(
        errors[0].ends_with("429 Too Many Requests, whose Retry-After asks for a wait of 3600 s")
    );
    assert!(errors[1].contains("503") && errors[1].ends_with("(cut to 86400 s)"));
    site.daemon.cli("lists refresh 0")?;
    wait_until("the operator's own try", || Ok(count(paths[0])? == 2))
}
