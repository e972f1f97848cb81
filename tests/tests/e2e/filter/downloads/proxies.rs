//! Downloads through Squid.

use std::net::Ipv4Addr;

use anyhow::Result;
use lab::{Squid, Upstream};

use super::super::origin;
use super::nginx::{LOGIN, Sources};

#[test]
fn a_list_comes_through_its_proxy_which_looks_the_name_up() -> Result<()> {
    let sources = Sources::start()?;
    let netns = &sources.link.server.netns;
    let _squids_resolver = Upstream::start_at(netns, (Ipv4Addr::LOCALHOST, 53).into(), origin)?;
    let squid = Squid::proxy_for(netns, 3128, "you", "s3cret2")?;
    let (right, private) = (
        "you:s3cret2@127.0.0.1:3128",
        format!("{LOGIN}@lists.test/private"),
    );
    let cases = [
        (&*private, right, ""),
        (
            "lists.test/go?//other.test/2",
            "you:s3cret2@localhost:3128/",
            "",
        ),
        // Squid gives one verdict to all of a user's requests that wait together, so this is another user.
        (
            "lists.test/3",
            "stranger:s3cret@127.0.0.1:3128",
            "407 Proxy Authentication Required",
        ),
        (
            "lists.test/4",
            "127.0.0.1:1",
            "the proxy 127.0.0.1:1 gives no tunnel",
        ),
        (
            "lists.test:1/5",
            right,
            "no tunnel to lists.test:1: HTTP status 503",
        ),
        ("unnamed.test/6", right, "certificate"),
        ("lists.test/go?//localhost/7", right, "loopback"),
        ("lists.test/go?http://localhost/8", right, "not https://"),
    ];
    let config = cases.iter().enumerate().map(|(place, (source, proxy, _))| {
        sources.list(place, &format!("https://{source}")) + &format!("proxy = 'http://{proxy}'\n")
    });
    let site = sources.site(&String::from_iter(config))?;
    for (place, (source, _, cause)) in cases.into_iter().enumerate() {
        let error = site.error_of(place)?;
        assert!(
            error.contains(cause) && error.is_empty() == cause.is_empty(),
            "{source}: {error}"
        );
    }
    sources.expect_request("https://lists.test/private me")?;
    sources.expect_request("https://other.test/2 -")?;
    let requests = squid.requests(3)?;
    assert!(
        requests
            .iter()
            .all(|request| request.starts_with("CONNECT")),
        "{requests:?}"
    );
    assert!(site.upstream.seen_for("lists.test").is_empty());
    sources.expect_no_password(&site)
}
