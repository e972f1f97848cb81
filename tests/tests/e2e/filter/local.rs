//! Names that no upstream is asked about.

use anyhow::Result;
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use lab::{Family, Query, RecordType, wait_until};

use super::{Files, question, summary};
use crate::site::Site;

/// Checks each reply twice, the second time from the kernel, and that nothing was forwarded.
fn expect_local(site: &Site, cases: &[(&str, RecordType, &str)]) -> Result<()> {
    let client = site.udp(Family::V4)?;
    for &(name, kind, expected) in cases {
        for way in ["daemon local", "xdp local"] {
            let (reply, counted) = site.counted(&client, &Query::new(name, kind))?;
            assert_eq!(
                (summary(&reply).as_str(), counted.as_str()),
                (expected, way),
                "{name} {kind}"
            );
        }
        assert!(site.upstream.seen_for(name).is_empty());
    }
    Ok(())
}

#[test]
fn records_and_hosts_files_are_answered_and_followed() -> Result<()> {
    use RecordType::{A, AAAA, MX, PTR, TXT};
    let files = Files::new(&[(
        "hosts",
        "192.0.2.20 printer.lan Printer # upstairs\r\n2001:db8::20 printer.lan\n",
    )])?;
    let site = files.site(
        r#"filter.block = ["lan"]
        [local]
        hosts-files = ["DIR/hosts"]
        records = ["nas.lan. 300 IN A 192.0.2.10", "*.dev.lan A 192.0.2.11", "files.lan. CNAME nas.lan.", 'nas.lan. TXT "a;b"', "out.lan. CNAME www.test."]"#,
    )?;
    expect_local(
        &site,
        &[
            ("NAS.lan", A, "NoError 192.0.2.10"),
            ("nas.lan", TXT, "NoError a;b"),
            ("nas.lan", MX, "NoError"),
            ("10.2.0.192.in-addr.arpa", PTR, "NoError nas.lan."),
            ("a.b.dev.lan", A, "NoError 192.0.2.11"),
            ("files.lan", A, "NoError nas.lan. 192.0.2.10"),
            ("printer.lan", AAAA, "NoError 2001:db8::20"),
            ("printer", A, "NoError 192.0.2.20"),
            ("20.2.0.192.in-addr.arpa", PTR, "NoError printer.lan."),
        ],
    )?;
    for _ in 0..2 {
        assert_eq!(
            summary(&site.ask(&question("out.lan"))?),
            "NoError www.test. 192.0.2.1"
        );
    }
    assert_eq!(
        (site.way_of("other.lan")?, site.way_of("new.test")?),
        ("xdp blocked".into(), "daemon miss".into())
    );
    files.write("hosts", "192.0.2.21 printer new.test")?;
    wait_until("the hosts file to be read", || {
        Ok(site
            .daemon
            .process
            .log()
            .contains("again, which has changed"))
    })?;
    for (name, expected) in [
        ("printer", "NoError 192.0.2.21"),
        ("new.test", "NoError 192.0.2.21"),
    ] {
        assert_eq!(summary(&site.ask(&question(name))?), expected, "{name}");
    }
    wait_until("the name that has left to be blocked", || {
        Ok(summary(&site.ask(&question("printer.lan"))?) == "NXDomain")
    })
}

#[test]
fn special_names_are_not_forwarded_unless_a_zone_names_them() -> Result<()> {
    use RecordType::{A, AAAA, PTR, SVCB};
    let site =
        Files::new(&[])?.site("[[zone]]\nname = 'tor.onion'\nservers = ['127.0.0.1:5300']")?;
    expect_local(
        &site,
        &[
            ("localhost", A, "NoError 127.0.0.1"),
            ("app.localhost", AAAA, "NoError ::1"),
            ("x.invalid", A, "NXDomain"),
            ("x.onion", A, "NXDomain"),
            ("_dns.resolver.arpa", SVCB, "NoError"),
        ],
    )?;
    assert_eq!(site.way_of("x.tor.onion")?, "daemon miss");
    assert_eq!(site.way_of("1.1.168.192.in-addr.arpa")?, "daemon miss");
    site.cli("config set local.private-reverse=nxdomain")?;
    assert_eq!(site.way_of("1.1.168.192.in-addr.arpa")?, "xdp local");
    expect_local(&site, &[("1.0.20.172.in-addr.arpa", PTR, "NXDomain")])?;
    assert_eq!(site.way_of("1.0.32.172.in-addr.arpa")?, "daemon miss");
    Ok(())
}

#[test]
fn a_name_with_a_local_name_below_it_is_not_denied() -> Result<()> {
    let site = Files::new(&[])?
        .site("local.private-reverse = 'nxdomain'\nlocal.records = ['nas.lan. A 192.168.1.9']")?;
    expect_local(
        &site,
        &[
            (
                "9.1.168.192.in-addr.arpa",
                RecordType::PTR,
                "NoError nas.lan.",
            ),
            ("1.168.192.in-addr.arpa", RecordType::PTR, "NoError"),
            ("2.168.192.in-addr.arpa", RecordType::PTR, "NXDomain"),
        ],
    )
}

#[test]
fn an_alias_out_of_a_zone_to_a_local_name_is_not_forwarded() -> Result<()> {
    let site = Files::new(&[])?.site(
        "local.records = ['nas.lan. A 192.0.2.10', 'out.lan. CNAME www.test.']
        [[zone]]
        name = 'to-nas.lan'
        servers = ['127.0.0.1:5300']
        [[zone]]
        name = 'to-out.lan'
        servers = ['127.0.0.1:5300']",
    )?;
    for (name, expected) in [
        ("to-nas.lan", "NoError nas.lan. 192.0.2.10"),
        ("to-out.lan", "NoError out.lan. www.test. 192.0.2.1"),
    ] {
        assert_eq!(summary(&site.ask(&question(name))?), expected);
        assert!(site.upstream.seen_for(&name["to-".len()..]).is_empty());
    }
    Ok(())
}

#[test]
fn a_cached_alias_follows_a_change_of_its_local_target() -> Result<()> {
    let files = Files::new(&[("hosts", "192.0.2.10 nas.lan\n192.0.2.20 same.lan")])?;
    let site = files.site(
        "local.hosts-files = ['DIR/hosts']
        [[zone]]
        name = 'lan'
        servers = ['127.0.0.1:5300']
        [[zone]]
        name = 'to-nas.lan'
        servers = ['127.0.0.1:5300']
        [[zone]]
        name = 'to-same.lan'
        servers = ['127.0.0.1:5300']",
    )?;
    let ask = |name| anyhow::Ok(summary(&site.ask(&question(name))?));
    assert_eq!(ask("to-nas.lan")?, "NoError nas.lan. 192.0.2.10");
    assert_eq!(ask("to-same.lan")?, "NoError same.lan. 192.0.2.20");
    for (line, expected) in [
        ("192.0.2.11 nas.lan", "NoError nas.lan. 192.0.2.11"),
        ("", "NoError nas.lan. 192.0.2.1"),
    ] {
        files.write("hosts", &format!("{line}\n192.0.2.20 same.lan"))?;
        site.cli("reload")?;
        wait_until(expected, || Ok(ask("to-nas.lan")? == expected))?;
        assert_eq!(site.way_of("to-same.lan")?, "xdp hit");
    }
    Ok(())
}

#[test]
fn a_change_whose_hosts_file_cannot_be_read_leaves_the_upstreams_too() -> Result<()> {
    let site = Files::new(&[])?.site("")?;
    let change = "config set upstream.servers=127.0.0.1:5399 local.hosts-files=/etc";
    let error = site.cli(change).expect_err("it is a folder");
    assert!(
        format!("{error:#}").contains("cannot read /etc"),
        "{error:#}"
    );
    assert_eq!(
        summary(&site.ask(&question("www.test"))?),
        "NoError 192.0.2.1"
    );
    Ok(())
}

#[test]
fn the_servers_identity_is_its_own_to_give_or_refuse() -> Result<()> {
    let site = Files::new(&[])?.site("")?;
    let chaos = || {
        let ask = |name| {
            site.ask(&Query {
                class: 3,
                ..Query::new(name, RecordType::TXT)
            })
        };
        ["id.server", "hostname.bind", "version.bind"].map(|name| summary(&ask(name).unwrap()))
    };
    let nsid = || {
        let reply = site.ask(&question("www.test").option(3, &[]))?;
        anyhow::Ok(
            reply
                .message
                .edns
                .and_then(|edns| edns.option(EdnsCode::NSID).cloned()),
        )
    };
    assert_eq!((chaos(), nsid()?), (["Refused"; 3].map(String::from), None));
    site.cli("config set local.identity=ams-1")?;
    assert_eq!(chaos(), ["NoError ams-1", "NoError ams-1", "Refused"]);
    let Some(EdnsOption::NSID(identity)) = nsid()? else {
        panic!("no NSID")
    };
    assert_eq!(identity.as_ref(), b"ams-1");
    assert_eq!(
        (
            site.way_of("www.test")?.as_str(),
            site.upstream.seen().len()
        ),
        ("xdp hit", 1)
    );
    Ok(())
}

#[test]
fn a_dname_redirects_the_names_below_it() -> Result<()> {
    let long = "x".repeat(63);
    let site = Files::new(&[])?.site(&format!(
        "filter.block = ['old.lan']
        local.records = ['old.lan DNAME New.lan.', 'nas.new.lan A 192.0.2.10', 'own.old.lan A 192.0.2.11', '*.lan A 192.0.2.12',
            'out.lan DNAME test.', 'loop.lan DNAME loop.lan.', 'long.lan DNAME {long}.{long}.{long}.']"
    ))?;
    let (client, a) = (site.udp(Family::V4)?, RecordType::A);
    for (name, kind, expected) in [
        ("NAS.old.lan", a, "NoError DNAME nas.new.lan. 192.0.2.10"),
        ("nas.old.lan", RecordType::MX, "NoError DNAME nas.new.lan."),
        (
            "nas.old.lan",
            RecordType::CNAME,
            "NoError DNAME nas.new.lan.",
        ),
        ("old.lan", a, "NoError"),
        ("own.old.lan", a, "NoError 192.0.2.11"),
        ("a.b.out.lan", a, "NoError DNAME a.b.test. 192.0.2.1"),
        ("a.loop.lan", a, "ServFail"),
        (&format!("{long}.long.lan"), a, "YXDomain DNAME"),
    ] {
        for _ in 0..2 {
            let reply = client.ask(&Query::new(name, kind).edns(1232))?;
            let shown = reply
                .message
                .answers
                .iter()
                .map(|record| match record.record_type() {
                    RecordType::DNAME => " DNAME".to_owned(),
                    _ => format!(" {}", record.data),
                });
            let shown = format!("{:?}{}", reply.code(), String::from_iter(shown));
            assert_eq!(
                shown.to_lowercase(),
                expected.to_lowercase(),
                "{name} {kind}"
            );
        }
    }
    Ok(())
}

#[test]
fn a_bad_record_that_an_earlier_release_took_is_warned_of_and_stops_nothing() -> Result<()> {
    let site = Files::new(&[])?
        .site("local.records = ['a.lan MX 10 mail.lan. extra', 'b.lan SSHFP 1 2 abcd']")?;
    expect_local(
        &site,
        &[
            ("a.lan", RecordType::MX, "NoError 10 mail.lan."),
            ("b.lan", RecordType::SSHFP, "NoError"),
        ],
    )?;
    site.daemon
        .expect_warning("settings", "one word too many")?;
    site.daemon.expect_warning("settings", "it is not served")
}
