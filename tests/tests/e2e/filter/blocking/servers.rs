//! A list for Unbound or dnsmasq blocks the names that those servers block with it.

use lab::peers::{DNSMASQ, Peer, Settings, UNBOUND};
use lab::{Query, RecordType, Reply};

use super::*;

/// No address that leads anywhere.
fn is_block(reply: &Reply) -> bool {
    !(reply.message.answers.iter()).any(|record| record.data.to_string().starts_with("192.0.2."))
}

/// The server is not asked for a name whose query it drops.
fn compare(
    peer: &Peer,
    list: &str,
    names: &[String],
    is_dropped: impl Fn(&str) -> bool,
) -> Result<()> {
    let files = Files::new(&[("ads", list)])?;
    let site = files.site(ADS)?;
    let netns = &site.link.server.netns;
    let settings = Settings {
        listen: "127.0.0.1:5353".parse()?,
        upstream: site.upstream.address(),
    };
    let _peer = peer.start_with(netns, "", &settings, list)?;
    let client = Client::udp(netns, settings.listen)?;
    let mut counts = [0; 2];
    for name in names {
        let query = Query::new(name, RecordType::A);
        let expected = is_dropped(name) || is_block(&client.ask(&query)?);
        assert_eq!(is_block(&site.ask(&query)?), expected, "{name}");
        counts[usize::from(expected)] += 1;
    }
    assert!(
        counts.iter().all(|&count| count > names.len() / 4),
        "{counts:?}"
    );
    Ok(())
}

#[test]
fn every_type_of_local_zone_blocks_what_it_does_in_unbound() -> Result<()> {
    let kinds = "static refuse redirect inform_redirect transparent typetransparent inform always_transparent \
        always_refuse always_nxdomain always_nodata always_null nodefault deny inform_deny always_deny";
    let (mut list, mut names) = (
        "local-zone: \"blocked.example.\" always_nxdomain\n".to_owned(),
        Vec::new(),
    );
    for kind in kinds.split(' ') {
        for parent in ["open.example", "blocked.example"] {
            for (case, data) in [
                ("none", ""),
                ("sink", "ZONE A 0.0.0.0"),
                ("real", "ZONE. 60 IN a 192.0.2.80"),
                ("sink-below", "www.ZONE 60 IN A 127.0.0.1"),
                ("real-below", "www.ZONE A 192.0.2.80"),
            ] {
                // Unbound refuses data below a redirect, and the test cannot wait for each query that it drops.
                let has_apex_only = kind.ends_with("redirect");
                if has_apex_only && case.ends_with("below")
                    || kind.ends_with("deny") && case != "none"
                {
                    continue;
                }
                let zone = format!("{case}.{kind}.{parent}");
                if !data.is_empty() {
                    list += &format!("local-data: \"{}\"\n", data.replace("ZONE", &zone));
                }
                list += &format!("local-zone: \"{zone}\" {kind}\n");
                names
                    .extend(["", "www.", "a.www.", "other."].map(|label| format!("{label}{zone}")));
            }
        }
    }
    list += "local-data: 'alone.example A 0.0.0.0'\nlocal-zone: twice.example transparent\nlocal-zone: twice.example refuse\n";
    names.extend(["alone.example", "a.alone.example", "twice.example"].map(String::from));
    compare(&UNBOUND, &list, &names, |name| name.contains("deny."))
}

#[test]
fn every_form_of_line_blocks_what_it_does_in_dnsmasq() -> Result<()> {
    let lines = [
        "local=/ZONE/",
        "server=/ZONE/",
        "address=/ZONE/",
        "address=/ZONE/#",
        "address=/.ZONE/0.0.0.0",
        "address=/unused.example/ZONE/127.0.0.1",
        "address=/*.ZONE/#",
        "address=/ZONE/192.0.2.80",
        "server=/ZONE/#",
        "local=/ZONE/#",
        "server=/*.ZONE/#",
        "server=/ZONE/127.0.0.1#5300",
        "server=/ZONE/#\naddress=/www.ZONE/#",
        "local=/ZONE/\nserver=/*.ZONE/#",
        "local=/ZONE/\nserver=/ZONE/127.0.0.1#5300",
        "local=/ZONE/\naddress=/www.ZONE/192.0.2.80",
        "address=/ZONE/0.0.0.0\nserver=/ZONE/#",
    ];
    let (mut list, mut names) = ("address=/blocked.example/#\n".to_owned(), Vec::new());
    for (number, line) in lines.iter().enumerate() {
        for parent in ["open.example", "blocked.example"] {
            let zone = format!("line{number}.{parent}");
            list += &(line.replace("ZONE", &zone) + "\n");
            names.extend(["", "www.", "a.www.", "other."].map(|label| format!("{label}{zone}")));
        }
    }
    compare(&DNSMASQ, &list, &names, |_| false)
}
