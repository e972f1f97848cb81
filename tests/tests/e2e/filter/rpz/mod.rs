//! Response policy zones, beside BIND, which is also their primary.

mod spellings;

use std::fs::{self, Permissions};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use anyhow::Result;
use lab::{Client, Family, Link, Process, Query, RecordType, Signal, wait_until};

use super::{Files, origin, summary};
use crate::site::Site;

const SOA: &str = "$TTL 60\n@ SOA localhost. root.localhost. SERIAL 1 1 3600 60\n NS localhost.\n";
const KEY: &str = "key \"transfer\" {\n\talgorithm hmac-sha256;\n\tsecret \"c2hhcmVkIGJ5IGJvdGggc2VydmVycyBvZiBhIHRlc3Q=\";\n};\n";

const FIRST: &str = r#"
nx.example CNAME .
*.wild.example CNAME *.
ok.wild.example CNAME rpz-passthru.
deep.empty.wild.example CNAME .
drop.example CNAME rpz-drop.
tcp.example CNAME rpz-tcp-only.
data.example A 198.51.100.1
    TXT "text"
garden.example CNAME walled.example.
*.star.example CNAME *.walled.example.
ok-bad.example CNAME rpz-passthru.
both.example CNAME *.
24.0.113.0.203.rpz-ip CNAME .
32.66.113.0.203.rpz-ip A 198.51.100.66
32.200.0.53.10.rpz-client-ip CNAME *.
32.201.0.53.10.rpz-client-ip CNAME rpz-passthru.
"#;
const SECOND: &str = "both.example CNAME .\nok.wild.example CNAME .\nsecond.example CNAME .\nsecond-bad.example CNAME .\n";

const NAMES: [&str; 26] = [
    "www",
    "nx",
    "x.nx",
    "wild",
    "a.wild",
    "a.b.wild",
    "ok.wild",
    "x.ok.wild",
    "empty.wild",
    "x.empty.wild",
    "deep.empty.wild",
    "drop",
    "tcp",
    "data",
    "garden",
    "a.star",
    "bad",
    "ok-bad",
    "both",
    "second",
    "second-bad",
    "to-nx",
    "to-to-data",
    "to-bad",
    "to-garden",
    "to-a.wild",
];

fn zone(serial: u32, rules: &str) -> String {
    SOA.replace("SERIAL", &serial.to_string()) + rules
}

/// BIND on port 5353, with both zones as its policy and for transfer with the key.
fn bind(files: &Files, link: &Link) -> Result<Process> {
    let (folder, address) = (files.path(""), link.server.v4);
    let zones = ["first", "second"]
        .map(|name| format!("zone \"{name}.rpz\" {{ type primary; file \"{name}\"; }};"));
    let config = format!(
        r#"{KEY}
        options {{
            directory {folder:?}; pid-file none; session-keyfile none; listen-on port 5353 {{ {address}; }}; listen-on-v6 {{ none; }};
            forward only; forwarders {{ 127.0.0.1 port 5300; }}; dnssec-validation no; qname-minimization off; notify no;
            allow-recursion {{ any; }}; allow-transfer {{ key transfer; }}; ixfr-from-differences yes; max-ixfr-ratio unlimited;
            response-policy {{ zone "first.rpz"; zone "second.rpz"; }} min-update-interval 0 max-policy-ttl 30d;
        }};
        controls {{ }}; {}"#,
        zones.concat()
    );
    files.write("named.conf", &config)?;
    let mut named = link.server.netns.command("named");
    named
        .args(["-g", "-n", "1", "-c"])
        .arg(files.path("named.conf"));
    let named = Process::spawn("named", named)?;
    wait_until("BIND to load its policy", || {
        Ok(named.log().matches("reload done").count() >= 2 && named.log().contains(" running\n"))
    })?;
    Ok(named)
}

fn transfers(names: &[&str]) -> String {
    let list = |name| {
        format!(
            "[[list]]\nname = '{name}'\nsource = 'axfr://10.53.0.1:5353/{name}.rpz'\ntsig-key-file = 'DIR/key'\n"
        )
    };
    names.iter().map(list).collect()
}

fn start(files: &Files, config: &str) -> Result<(Process, Site)> {
    let link = Link::new()?;
    let named = bind(files, &link)?;
    let site = Site::on(link, origin, |launch, link| {
        files.shape(launch, link, config)
    })?;
    site.cli("lists refresh")?;
    Ok((named, site))
}

#[test]
fn two_zones_give_the_same_answers_as_in_bind_from_files_and_by_transfer() -> Result<()> {
    let files = Files::new(&[
        ("first", &zone(1, FIRST)),
        ("second", &zone(1, SECOND)),
        ("key", KEY),
    ])?;
    let (_named, site) = start(
        &files,
        "[[list]]\nname = 'a'\nsource = 'DIR/first'\n[[list]]\nname = 'b'\nsource = 'DIR/second'",
    )?;
    let (end, server) = (&site.link.client, site.link.server.v4);
    let sources = [2, 200, 201].map(|host| [10, 53, 0, host].into());
    sources[1..]
        .iter()
        .try_for_each(|&source| end.add_address(source))?;
    let answers = |port| -> Result<Vec<String>> {
        let (server, mut all) = (SocketAddr::from((server, port)), Vec::new());
        for source in sources {
            for (transport, client) in [
                ("UDP", Client::udp_from(&end.netns, source, server)?),
                ("TCP", Client::tcp_from(&end.netns, source, server)?),
            ] {
                for (name, kind) in NAMES
                    .iter()
                    .flat_map(|name| [(name, RecordType::A), (name, RecordType::TXT)])
                {
                    let query = Query::new(&format!("{name}.example"), kind).edns(1232);
                    let reply = if *name == "drop" && source == sources[0] {
                        // BIND closes a connection whose query it drops.
                        let client = Client::udp_from(&end.netns, source, server)?;
                        client.send(&query)?;
                        client.receive_within(Duration::from_millis(100))?
                    } else {
                        Some(client.ask(&query)?)
                    };
                    all.push(format!(
                        "{name} {kind} from {source} over {transport}: {:?}",
                        reply.as_ref().map(summary)
                    ));
                }
            }
        }
        Ok(all)
    };
    let expected = answers(5353)?;
    assert!(
        expected
            .iter()
            .filter(|line| line.contains("NXDomain"))
            .count()
            > 15,
        "{expected:#?}"
    );
    let compare = || {
        let differences = Vec::from_iter(
            answers(53)?
                .into_iter()
                .zip(&expected)
                .filter(|(ours, theirs)| ours != *theirs),
        );
        assert!(
            differences.is_empty(),
            "ours, then BIND's: {differences:#?}"
        );
        anyhow::Ok(())
    };
    compare()?;
    compare()?;
    std::fs::write(
        site.daemon.config_file(),
        transfers(&["first", "second"]).replace("DIR/", &files.path("").to_string_lossy()),
    )?;
    for command in ["reload", "lists refresh", "cache flush --all"] {
        site.cli(command)?;
    }
    compare()
}

#[test]
fn a_zone_follows_its_primary_by_ixfr_on_the_soas_timer() -> Result<()> {
    // More than one message of a transfer holds.
    let filler = String::from_iter((0..5000).map(|number| format!("n{number}.example CNAME .\n")));
    let files = Files::new(&[
        ("first", &zone(1, &format!("{filler}old.example CNAME .\n"))),
        ("second", &zone(1, SECOND)),
        ("key", KEY),
    ])?;
    let (mut named, site) = start(&files, &transfers(&["first"]))?;
    assert!(
        site.blocks("old.example")?
            && site.blocks("n4999.example")?
            && !site.blocks("new.example")?
    );
    files.write(
        "first",
        &zone(
            2,
            &format!("{filler}new.example CNAME .\nns.example.rpz-nsdname CNAME .\n"),
        ),
    )?;
    // BIND reloads only a file that is newer than its last load.
    std::fs::File::open(files.path("first"))?
        .set_modified(std::time::SystemTime::now() + Duration::from_secs(5))?;
    named.signal(Signal::SIGHUP)?;
    wait_until("the new serial", || {
        Ok(site.list("first")?["name_server_triggers"] == 1)
    })?;
    assert!(
        !site.blocks("old.example")?
            && site.blocks("n4999.example")?
            && site.blocks("new.example")?
    );
    assert!(
        named
            .log()
            .contains("IXFR started: TSIG transfer (serial 1 -> 2)"),
        "{}",
        named.log()
    );

    for (key, cause) in [
        (KEY.replace("c2hh", "AAAA"), "BADSIG"),
        (KEY.replace("transfer", "other"), "BADKEY"),
    ] {
        files.write("key", &key)?;
        let error = site.daemon.cli("lists refresh")?.stderr;
        assert!(error.contains(cause), "{error}");
    }
    let reply = site.udp(Family::V6)?.ask(&Query::a("new.example"))?;
    assert_eq!(summary(&reply), "NXDomain");
    Ok(())
}

#[test]
fn a_tsig_key_that_only_root_can_read_still_signs_after_the_change_of_user() -> Result<()> {
    let files = Files::new(&[("first", &zone(1, FIRST)), ("second", &zone(1, SECOND))])?;
    let install = |key: &str| {
        files.write("key", key)?;
        anyhow::Ok(fs::set_permissions(
            files.path("key"),
            Permissions::from_mode(0o600),
        )?)
    };
    install(KEY)?;
    let link = Link::new()?;
    let _named = bind(&files, &link)?;
    let site = Site::on(link, origin, |launch, link| {
        (files.shape(launch, link, &transfers(&["first"]))).set("process.user", "nobody")
    })?;
    wait_until("the change of user", || {
        Ok(site.daemon.process.log().contains("running as nobody"))
    })?;
    site.cli("lists refresh")?;
    assert!(site.blocks("nx.example")?);

    // It is read for each transfer, and root gives it out only while it is a key.
    for (text, cause) in [
        (&*KEY.replace("c2hh", "AAAA"), "BADSIG"),
        ("a secret of another kind", "or TSIG key"),
    ] {
        install(text)?;
        let error = site.daemon.cli("lists refresh")?.stderr;
        assert!(error.contains(cause), "{error}");
    }
    Ok(())
}
