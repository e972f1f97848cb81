//! The choice of upstreams.

use super::{assert_says, load, parsed, with_file};
use crate::config::{Server, upstreams};

fn choose(config: &str, resolv_conf: &[u8]) -> Result<Vec<Server>, String> {
    let config = load(config).unwrap();
    with_file("resolv.conf", resolv_conf, |path| {
        upstreams(&config, path, |address| address.ip().is_loopback())
    })
}

#[test]
fn configured_servers_leave_resolv_conf_unread() {
    assert_eq!(
        choose("upstream.servers = ['192.0.2.53']", b"\0"),
        Ok(parsed(&["192.0.2.53"]))
    );
}

#[test]
fn a_configured_server_that_is_this_one_is_refused() {
    let message = choose("upstream.servers = ['192.0.2.53', '::ffff:127.0.0.1']", b"").unwrap_err();
    assert_says(&message, "upstream 127.0.0.1:53 is this server itself");
}

#[test]
fn an_untidy_resolv_conf_gives_its_other_servers_in_order() {
    let content = b"\xef\xbb\xbfnameserver 192.0.2.2\r\n# caf\xe9\n; nameserver 192.0.2.9\n\
        options edns0 trust-ad novel:3\nsearch .\nnameserver 127.0.0.1\nnameserver junk\n\
        \t NameServer\t192.0.2.1# office\nnameserver FE80::1%lo\nnameserver 192.0.2.2";
    assert_eq!(
        choose("", content),
        Ok(parsed(&["192.0.2.2", "192.0.2.1", "fe80::1%1"]))
    );
}

#[test]
fn a_resolv_conf_without_a_usable_server_says_why() {
    for (content, cause) in [
        ("search example", "resolv.conf: it has no nameserver line"),
        (
            "nameserver 127.0.0.1",
            "resolv.conf: it names only this server itself",
        ),
        (
            "\nnameserver 192.0.2",
            "resolv.conf:2: invalid nameserver \"192.0.2\"",
        ),
    ] {
        let message = choose("", content.as_bytes()).unwrap_err();
        assert_says(&message, cause);
        assert_says(&message, "--upstream");
    }
}
