//! Flags, and how they combine with the file.

use super::{assert_says, load, load_with, parsed};
use crate::config::{Assignment, Sources};

#[test]
fn flags_override_set_which_overrides_the_file() {
    let file = "listen = ['::1']\nxdp = { interfaces = ['a'], mode = 'native' }\nlog.level = 'warn'
        upstream.servers = ['192.0.2.1']\ncontrol.socket = '/a'";
    let flags = Sources {
        file: None,
        interfaces: parsed(&["b", "c"]),
        listen: parsed(&["127.0.0.1"]),
        upstreams: parsed(&["[fe80::1%lo]:5300"]),
        set: parsed(&["xdp.mode=auto", "xdp.mode=generic", "xdp.interfaces=d"]),
        control: Some("/b".into()),
    };
    let expected = "listen = ['127.0.0.1:53']\nxdp = { interfaces = ['b', 'c'], mode = 'generic' }
        log.level = 'warn'\nupstream.servers = ['[fe80::1%1]:5300']\ncontrol.socket = '/b'";
    assert_eq!(load_with(file, flags).unwrap(), load(expected).unwrap());
}

#[test]
fn set_takes_toml_or_bare_words() {
    for (key, words, toml) in [
        ("cache.max-ttl", "10s", "'10s'"),
        ("cache.max-ttl", " \"10s\"", "'10s'"),
        ("metrics.listen", "false", "false"),
        ("metrics.listen", "[::1]:9000", "'[::1]:9000'"),
        ("control.socket", "a=b", "'a=b'"),
        ("xdp.interfaces", "100", "['100']"),
        ("access.allow", "[]", "[]"),
        ("access.allow", "10.0.0.0/8, ::1", "['10.0.0.0/8', '::1']"),
        ("listen", "['::1']", "['::1']"),
        ("listen", "'::1'", "['::1']"),
        ("listen", "[::1]", "['::1']"),
        ("listen", "[::1]:54,[::2]", "['[::1]:54', '::2']"),
        (
            "listen",
            "[127.0.0.1,[::1]:54]",
            "['127.0.0.1', '[::1]:54']",
        ),
    ] {
        let flags = Sources {
            set: parsed(&[&format!("{key}={words}")]),
            ..Sources::default()
        };
        assert_eq!(
            flags.load().unwrap(),
            load(format!("{key} = {toml}")).unwrap(),
            "{key}={words}"
        );
    }
}

#[test]
fn a_wrong_assignment_is_refused_as_it_is_parsed() {
    for (assignment, fix) in [
        ("cache.size", "expected KEY=VALUE"),
        ("cache.max_ttl=1h", "did you mean `cache.max-ttl`?"),
        ("cache.max-ttl=10", "did you mean \"10s\"?"),
        ("access.allow=", "the value is missing"),
    ] {
        assert_says(
            &assignment.parse::<Assignment>().unwrap_err().to_string(),
            fix,
        );
    }
}

#[test]
fn a_fault_in_a_flag_is_not_blamed_on_the_file() {
    for (listen, fix) in [
        (["::1", "[::1]:53"], "listed twice"),
        (["::1", "::"], "already covers"),
    ] {
        let flags = Sources {
            listen: parsed(&listen),
            ..Sources::default()
        };
        let message = load_with("listen = ['127.0.0.1']", flags).unwrap_err();
        assert!(message.starts_with("--listen: "), "{message}");
        assert_says(&message, fix);
    }
}
