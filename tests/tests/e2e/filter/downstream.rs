//! Other resolvers and `nsupdate` behind the daemon, and the negative answers that it makes up.

use std::net::SocketAddr;

use anyhow::Result;
use lab::peers::{BIND, DNSMASQ, RunningPeer, Settings, UNBOUND, resolved};
use lab::{Client, Daemon, Family, Netns, Query, RecordType, Reply, ResponseCode};

use super::Files;
use crate::site::Site;

const CONFIG: &str = "filter.block = ['ads.lan']
    filter.ttl = '60s'
    local.records = ['nas.lan A 192.0.2.10', 'files.lan CNAME nas.lan']
    local.private-reverse = 'nxdomain'
    [[list]]\nname = 'rpz'\nsource = 'DIR/rpz'\nformat = 'rpz'";
const RPZ: &str = "empty.lan CNAME *.\nother.lan A 192.0.2.99\n";

/// Each with the owner of its SOA, if it has one.
const DENIALS: [(&str, RecordType, ResponseCode, Option<&str>); 10] = {
    use RecordType::{A, AAAA, DS, PTR, SOA};
    use ResponseCode::{NXDomain, NoError};
    [
        ("nas.lan", AAAA, NoError, Some("nas.lan.")),
        ("files.lan", AAAA, NoError, Some("nas.lan.")),
        ("nas.lan", DS, NoError, Some("lan.")),
        ("nas.lan", SOA, NoError, None),
        ("ads.lan", A, NXDomain, Some("lan.")),
        ("deep.below.ads.lan", AAAA, NXDomain, Some("below.ads.lan.")),
        ("empty.lan", A, NoError, Some("empty.lan.")),
        ("empty.lan", DS, NoError, Some("lan.")),
        ("other.lan", AAAA, NoError, Some("other.lan.")),
        (
            "7.1.168.192.in-addr.arpa",
            PTR,
            NXDomain,
            Some("1.168.192.in-addr.arpa."),
        ),
    ]
};

fn site() -> Result<(Site, Files)> {
    let files = Files::new(&[("rpz", RPZ)])?;
    Ok((files.site(CONFIG)?, files))
}

fn soa_owner(reply: &Reply) -> Option<String> {
    Some(
        reply
            .message
            .authorities
            .first()?
            .name
            .to_lowercase()
            .to_string(),
    )
}

#[test]
fn the_soa_belongs_to_the_denied_name_or_its_parent_on_both_paths() -> Result<()> {
    let (site, _files) = site()?;
    let (udp, tcp) = (site.udp(Family::V4)?, site.tcp(Family::V4)?);
    for (name, kind, code, owner) in DENIALS {
        let query = Query::new(&name.to_uppercase(), kind);
        let from_daemon = tcp.ask(&query)?;
        assert_eq!(
            (from_daemon.code(), soa_owner(&from_daemon).as_deref()),
            (code, owner),
            "{name} {kind}"
        );
        assert_eq!(udp.ask(&query)?.bytes, from_daemon.bytes, "{name} {kind}");
    }
    let metrics = site.daemon.metrics()?;
    assert!(metrics.queries("xdp", "blocked") >= 3 && metrics.queries("xdp", "local") >= 4);
    Ok(())
}

/// A forwarder that is given only these zones, so that it takes an SOA above them for a lame reply.
const FORWARDED: [&str; 3] = ["lan", "1.168.192.in-addr.arpa", "example.com"];

fn expect_accepted(start: impl FnOnce(&Netns, &Settings) -> Result<RunningPeer>) -> Result<()> {
    let (site, _files) = site()?;
    let netns = &site.link.client.netns;
    let settings = Settings {
        listen: "127.0.0.1:5353".parse()?,
        upstream: site.link.server.dns(Family::V4),
    };
    let _peer = start(netns, &settings)?;
    let client = Client::udp(netns, settings.listen)?;
    for (name, kind, code, owner) in DENIALS {
        let query = Query::new(name, kind).edns(1232);
        assert_eq!(client.ask(&query)?.code(), code, "{name} {kind}");
        // dnsmasq keeps no DS records unless it validates.
        if owner.is_some() && kind != RecordType::DS {
            let asked = site.daemon.metrics()?.all_queries();
            assert_eq!(client.ask(&query)?.code(), code, "{name} {kind}");
            assert_eq!(
                site.daemon.metrics()?.all_queries(),
                asked,
                "{name} {kind} is not cached"
            );
        }
    }
    let address = client.ask(&Query::a("nas.lan"))?;
    assert_eq!(address.message.answers.len(), 1);
    Ok(())
}

/// The root's servers are out of its reach, and all else is forwarded to a closed port.
fn bind(netns: &Netns, listen: SocketAddr, zones: &str) -> Result<RunningPeer> {
    BIND.launch(netns, "", listen, |folder| {
        format!(
            "options {{ directory {folder:?}; pid-file none; session-keyfile none; listen-on-v6 {{ none; }};
                listen-on port {} {{ {}; }}; dnssec-validation no; empty-zones-enable no; notify no;
                forward only; forwarders {{ 127.0.0.1 port 9; }}; }};
            controls {{ }}; {zones}",
            listen.port(),
            listen.ip()
        )
    })
}

#[test]
fn bind_accepts_and_caches_each_denial() -> Result<()> {
    expect_accepted(|netns, settings| {
        let forwarder = settings.upstream.ip();
        let zones = FORWARDED.map(|zone| {
            format!(
                "zone {zone:?} {{ type forward; forward only; forwarders {{ {forwarder}; }}; }};"
            )
        });
        bind(netns, settings.listen, &zones.concat())
    })
}

#[test]
fn unbound_accepts_and_caches_each_denial() -> Result<()> {
    expect_accepted(|netns, settings| {
        let forwarder = settings.upstream.ip();
        let zones = FORWARDED
            .map(|zone| format!("forward-zone:\nname: {zone}\nforward-addr: {forwarder}\n"));
        UNBOUND.start_with(
            netns,
            "",
            settings,
            &format!("unblock-lan-zones: yes\n{}", zones.concat()),
        )
    })
}

#[test]
fn dnsmasq_accepts_and_caches_each_denial() -> Result<()> {
    expect_accepted(|netns, settings| DNSMASQ.start(netns, "", settings))
}

#[test]
fn systemd_resolved_accepts_and_caches_each_denial() -> Result<()> {
    expect_accepted(resolved::start)
}

#[test]
fn nsupdate_finds_the_primary_of_a_name_that_is_also_in_a_hosts_file() -> Result<()> {
    let zone = "$TTL 60\n@ SOA localhost. admin 1 60 60 60 60\n@ NS localhost.\nhost A 192.0.2.7\n";
    let files = Files::new(&[
        ("zone", zone),
        ("hosts", "192.0.2.7 host.corp.test corp.test\n"),
    ])?;
    let netns = Netns::new()?;
    let primary = format!(
        "zone \"corp.test\" {{ type primary; file {:?}; allow-update {{ any; }}; }};",
        files.path("zone")
    );
    let _primary = bind(&netns, "127.0.0.1:53".parse()?, &primary)?;
    let config = format!(
        "local.hosts-files = [{:?}]\n[[zone]]\nname = 'corp.test'\nservers = ['127.0.0.1']",
        files.path("hosts")
    );
    let _daemon = Daemon::launch(&netns, "127.0.0.1:5300")
        .listen("127.0.0.2:53")
        .config(&config)
        .start()?;

    files.write("resolv.conf", "nameserver 127.0.0.2\n")?;
    files.write("update", "update add host.corp.test 60 TXT updated\nsend\n")?;
    let arguments = format!(
        "-C {} {}",
        files.path("resolv.conf").display(),
        files.path("update").display()
    );
    netns.exec("nsupdate", &arguments)?;
    assert_eq!(
        netns.exec("dig", "@127.0.0.1 +short host.corp.test TXT")?,
        "\"updated\"\n"
    );
    Ok(())
}
