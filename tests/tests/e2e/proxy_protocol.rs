//! Behind a load balancer, each query is judged as its client's.

use std::fs;
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use lab::peers::{DNSDIST, Settings};
use lab::{
    Answer, Client, Family, Netns, Process, Query, ResponseCode, flag, proxy_header, wait_for,
};
use tempfile::TempDir;

use crate::connections::{expect_closed, expect_end, expect_logged};
use crate::encrypted::{Over, Secure};
use crate::site::{Way, answering, holding};

/// The link's client end is the balancer, and has no rights of its own unless a test adds them.
const BALANCER: &str = "proxy-protocol.from = ['10.53.0.2']\naccess.allow = ['198.51.100.0/24', '2001:db8::/32', '127.0.0.2']\n";
const ALLOWED: &str = "198.51.100.7:4000";
const STRANGER: &str = "203.0.113.9:4000";

fn speaking_for(secure: &Secure, client: &str) -> Result<Client> {
    secure.site.udp(Family::V4)?.speaking_for(client.parse()?)
}

#[test]
fn the_named_client_gets_its_own_access_and_lists_on_each_transport() -> Result<()> {
    let folder = TempDir::new()?;
    let list = folder.path().join("list");
    fs::write(&list, "www.test\n")?;
    let lists = format!(
        "filter.state-dir = {:?}\n[[list]]\nname = 'kids'\nsource = {list:?}\nclients = ['2001:db8::/64']",
        folder.path()
    );
    let secure = Secure::new(answering, &format!("{BALANCER}{lists}"))?;
    let (site, authority, query) = (&secure.site, &secure.keys.authority, Query::a("www.test"));
    site.expect_kernel_service(&speaking_for(&secure, ALLOWED)?, "www.test")?;
    for (client, code) in [
        (ALLOWED, ResponseCode::NoError),
        (STRANGER, ResponseCode::Refused),
        ("[2001:db8::7]:4000", ResponseCode::NXDomain),
    ] {
        let with_header = |port| {
            let mut stream = site.stream_to(port)?;
            stream.write_all(&proxy_header(client.parse()?, b"\x04\0\x02ab"))?;
            anyhow::Ok(stream)
        };
        for asker in [
            speaking_for(&secure, client)?,
            site.tcp(Family::V4)?.speaking_for(client.parse()?)?,
            Client::tls(with_header(853)?, authority)?,
            Client::https(with_header(443)?, authority)?,
        ] {
            assert_eq!(asker.ask(&query)?.code(), code, "{client} {asker:?}");
        }
    }
    site.daemon.expect_queries("xdp", "refused", 1)
}

#[test]
fn a_balancer_without_a_header_is_not_served_and_a_header_from_anyone_else_grants_nothing()
-> Result<()> {
    let secure = Secure::new(answering, BALANCER)?;
    let (site, query) = (&secure.site, Query::a("www.test"));
    site.expect_kernel_service(&speaking_for(&secure, ALLOWED)?, "www.test")?;
    site.cli("config set access.allow=10.53.0.2,198.51.100.7")?;

    let bare = site.udp(Family::V4)?;
    bare.send(&query)?;
    site.daemon.expect_queries("daemon", "malformed", 1)?;
    expect_logged(site, "sent no PROXY v2 header")?;
    assert!(bare.receive_within(Duration::from_millis(1))?.is_none());
    assert!(site.tcp(Family::V4)?.ask(&query).is_err());
    for over in Over::ALL {
        assert!(
            secure
                .client(over)
                .and_then(|client| client.ask(&query.clone().id(0)))
                .is_err(),
            "{over:?}"
        );
    }
    expect_closed(site, "proxy_header", 4)?;

    // A health check says LOCAL, and is the balancer's own query.
    bare.send_bytes(&[&b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0"[..], &query.bytes()].concat())?;
    assert_eq!(bare.receive()?.code(), ResponseCode::NoError);

    let outsider = site.udp(Family::V6)?.speaking_for(ALLOWED.parse()?)?;
    outsider.send(&query)?;
    assert_eq!(outsider.receive()?.code(), ResponseCode::Refused);
    Ok(())
}

#[test]
fn limits_duplicates_and_listings_go_by_the_named_client() -> Result<()> {
    let limits = "rate-limit = { queries = 1, queries-burst = 2, queries-slip = 1, queries-ipv4-prefix = 32 }\n\
                  clients = { max-per-address = 1, timeout = '0s' }\nupstream.total-timeout = '1m'";
    let secure = Secure::new(holding, &format!("{BALANCER}{limits}"))?;
    let (site, held) = (&secure.site, Query::a("held.test"));
    // The same query through two of the balancer's ports is one client's retransmission.
    let first = speaking_for(&secure, "198.51.100.1:4000")?;
    first.send(&held)?;
    let request = site.upstream.wait_for("held.test", 0)?;
    speaking_for(&secure, "198.51.100.1:4000")?.send(&held)?;
    site.daemon.expect_queries("xdp", "duplicate", 1)?;
    request.reply(&Answer::a(300));
    assert_eq!(first.receive()?.ttls().len(), 1);

    let greedy = speaking_for(&secure, "198.51.100.2:4000")?;
    wait_for("the limit", || {
        Ok(greedy.ask(&held)?.has(flag::TC).then_some(()))
    })?;
    assert_eq!(
        site.trace(&speaking_for(&secure, "198.51.100.3:4000")?, &held)?
            .0,
        Way::KernelHit
    );

    let connect = |client: &str| site.tcp(Family::V4)?.speaking_for(client.parse()?);
    let open = [connect(ALLOWED)?, connect("198.51.100.8:4000")?];
    open.iter()
        .try_for_each(|client| client.ask(&held).map(drop))?;
    assert!(connect(ALLOWED)?.ask(&held).is_err());
    expect_closed(site, "max_per_address", 1)?;
    assert_eq!(
        site.daemon.json("client list")?["clients"][0]["addr"],
        ALLOWED
    );

    // A header that is longer than any real one is not waited for.
    let mut endless = site.stream()?;
    endless.write_all(b"\r\n\r\n\0\r\nQUIT\n\x21\x11\xff\xff")?;
    expect_end(endless)
}

/// The balancers run at the link's client end, and their clients on its loopback.
const FRONT: [u8; 4] = [127, 0, 0, 1];
const CLIENTS: [([u8; 4], ResponseCode); 2] = [
    ([127, 0, 0, 2], ResponseCode::NoError),
    ([127, 0, 0, 3], ResponseCode::Refused),
];

#[test]
fn dnsdist_names_its_clients_over_udp_tcp_and_tls() -> Result<()> {
    let secure = Secure::new(answering, BALANCER)?;
    let (link, query) = (&secure.site.link, Query::a("www.test"));
    let tls = format!(
        r#":853", tls = "openssl", subjectName = "dns.test", caStore = {:?}"#,
        secure.keys.authority.file()
    );
    for (port, backend) in [(5301, r#":53""#), (5302, &tls)] {
        let extra = format!(
            r#"rmServer(0) getPool(""):unsetCache() newServer({{address = "{}{backend}, useProxyProtocol = true}}):setUp()"#,
            link.server.v4
        );
        let (netns, listen) = (&link.client.netns, SocketAddr::from((FRONT, port)));
        let _dnsdist = DNSDIST.start_with(
            netns,
            "",
            &Settings {
                listen,
                upstream: link.server.dns(Family::V4),
            },
            &extra,
        )?;
        for (source, code) in CLIENTS {
            let source = IpAddr::from(source);
            for client in [
                Client::udp_from(netns, source, listen)?,
                Client::udp_from(netns, source, listen)?,
                Client::tcp_from(netns, source, listen)?,
            ] {
                assert_eq!(client.ask(&query)?.code(), code, "{backend} {client:?}");
            }
        }
    }
    assert!(secure.site.daemon.metrics()?.queries("xdp", "hit") > 0);
    Ok(())
}

const STREAM_PORTS: [(u16, &str); 3] = [(53, "+tcp"), (853, "+tls"), (443, "+https")];

/// `command` ends with the flag that names its configuration file.
fn start_balancer(
    netns: &Netns,
    command: &[&str],
    configuration: &str,
) -> Result<(Process, TempDir)> {
    let folder = TempDir::new()?;
    let file = folder.path().join("configuration");
    fs::write(&file, configuration)?;
    let mut balancer = netns.command(command[0]);
    balancer.current_dir(&folder).args(&command[1..]).arg(file);
    Ok((Process::spawn(command[0], balancer)?, folder))
}

fn expect_clients_named_on_each_stream(secure: &Secure, balancer: &mut Process) -> Result<()> {
    for (_, way) in STREAM_PORTS {
        for (source, code) in CLIENTS {
            let arguments = format!(
                "@127.0.0.1 -b {} {way} +timeout=30 +retry=0 www.test",
                IpAddr::from(source)
            );
            let printed = wait_for("the balancer to listen", || {
                balancer.ensure_running()?;
                Ok(secure.site.link.client.netns.exec("kdig", &arguments).ok())
            })?;
            let status = if code == ResponseCode::Refused {
                "REFUSED"
            } else {
                "NOERROR"
            };
            assert!(printed.contains(status), "{printed}");
        }
    }
    // Health checks connect and close, which is no fault.
    expect_closed(&secure.site, "proxy_header", 0)
}

const HAPROXY: [&str; 3] = ["haproxy", "-db", "-f"];
const HAPROXY_DEFAULTS: &str = "global\n maxconn 100\ndefaults\n timeout connect 30s\n timeout client 30s\n timeout server 30s\n";

#[test]
fn haproxy_names_its_clients_over_tcp_tls_and_https() -> Result<()> {
    let secure = Secure::new(answering, BALANCER)?;
    for version in ["send-proxy-v2 proxy-v2-options crc32c", "send-proxy"] {
        let server = secure.site.link.server.v4;
        let sections = STREAM_PORTS.map(|(port, _)| {
            format!("listen p{port}\n bind 127.0.0.1:{port}\n server s {server}:{port} {version} check\n")
        });
        let (mut haproxy, _folder) = start_balancer(
            &secure.site.link.client.netns,
            &HAPROXY,
            &(HAPROXY_DEFAULTS.to_owned() + &sections.concat()),
        )?;
        expect_clients_named_on_each_stream(&secure, &mut haproxy)?;
    }
    Ok(())
}

#[test]
fn nginx_names_its_clients_in_version_1() -> Result<()> {
    let secure = Secure::new(answering, BALANCER)?;
    let server = secure.site.link.server.v4;
    let servers = STREAM_PORTS.map(|(port, _)| {
        format!(
            "server {{ listen 127.0.0.1:{port}; proxy_pass {server}:{port}; proxy_protocol on; }}"
        )
    });
    let configuration = format!(
        "load_module /usr/lib/nginx/modules/ngx_stream_module.so;
         daemon off; master_process off; pid nginx.pid; events {{}} stream {{ {} }}",
        servers.concat()
    );
    let (mut nginx, _folder) = start_balancer(
        &secure.site.link.client.netns,
        &["nginx", "-e", "stderr", "-p", ".", "-c"],
        &configuration,
    )?;
    expect_clients_named_on_each_stream(&secure, &mut nginx)?;

    for (count, line) in (1..).zip([
        "PROXY UNKNOWN\r\n",
        "PROXY TCP4 198.51.100.7\r\n",
        &"PROXY ".repeat(20),
    ]) {
        let mut stream = secure.site.stream()?;
        stream.write_all(line.as_bytes())?;
        expect_end(stream)?;
        expect_closed(&secure.site, "proxy_header", count)?;
    }
    Ok(())
}

#[test]
fn a_balancers_check_of_readiness_may_start_with_a_header() -> Result<()> {
    let secure = Secure::new(answering, BALANCER)?;
    let status = secure.site.daemon.json("status")?;
    let metrics = status["metrics_listen"].as_str().unwrap_or_default();
    let servers = ["send-proxy", "send-proxy-v2"]
        .map(|version| format!(" server {version} {metrics} {version} check check-send-proxy\n"));
    let check = "backend b\n option httpchk GET /ready\n option log-health-checks\n";
    let configuration = format!(
        "{HAPROXY_DEFAULTS}listen l\n bind 127.0.0.1:80\n{check}{}",
        servers.concat()
    );
    let (mut haproxy, _folder) =
        start_balancer(&secure.site.link.server.netns, &HAPROXY, &configuration)?;
    lab::wait_until("both checks to pass", || {
        haproxy.ensure_running()?;
        Ok(haproxy
            .log()
            .matches("Layer7 check passed, code: 200")
            .count()
            >= 2)
    })
}
