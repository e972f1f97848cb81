//! NOTIFY from BIND and NSD, whose host is outside the access list.

use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use lab::{
    Client, Family, Launch, Link, Output, Process, Query, RecordType, ResponseCode, Signal, flag,
    wait_until,
};

use super::{Files, origin};
use crate::site::{Site, native, on_sockets, tc};

const SECRET: &str = "c2hhcmVkIGJ5IGJvdGggc2VydmVycyBvZiBhIHRlc3Q=";
const NOTIFY: u8 = 4;

type Shape = fn(Launch, &Link) -> Launch;

/// The daemon, and the files of its zone's primary, which is at the client's end of the link.
struct Secondary {
    site: Site,
    files: Files,
}

fn key(secret: &str) -> String {
    format!("key rpz {{ algorithm hmac-sha256; secret \"{secret}\"; }};")
}

impl Secondary {
    fn start(shape: Shape, primary: &str) -> Result<Self> {
        let hosts = "10.53.0.2 primary.test\nfd53::2 primary.test\n";
        let files = Files::new(&[("key", &key(SECRET)), ("hosts", hosts)])?;
        let config = format!(
            "access.allow = ['10.53.0.3']\nlocal.hosts-files = [{:?}]\nfilter.state-dir = {:?}\n\
             [[list]]\nname = 'rpz'\nsource = 'axfr://{primary}/rpz.test'\ntsig-key-file = {:?}",
            files.path("hosts"),
            files.path("copies"),
            files.path("key")
        );
        let site = Site::new(origin, |launch, link| shape(launch, link).config(&config))?;
        let new = Self { site, files };
        // By then it has also read the key, and looked the name up.
        wait_until("the first transfer to fail", || {
            Ok(new.site.list("rpz")?["failing"] == true)
        })?;
        new.write_zone(1)?;
        Ok(new)
    }

    /// It has as many rules as its serial says, and timers that no test outlasts.
    fn write_zone(&self, serial: u64) -> Result<()> {
        let rules = String::from_iter((0..serial).map(|number| format!("n{number} CNAME .\n")));
        let soa = format!(
            "$TTL 60\n@ SOA localhost. root.localhost. {serial} 1h 1h 1d 60\n@ NS localhost.\n"
        );
        self.files.write("zone", &(soa + &rules))?;
        // A server reloads only a file that is newer than its last load.
        let later = SystemTime::now() + Duration::from_secs(5 * serial);
        Ok(File::open(self.files.path("zone"))?.set_modified(later)?)
    }

    fn run(&self, program: &str, arguments: &str, config: &str) -> Result<Process> {
        self.files.write("primary.conf", config)?;
        let mut command = self.site.link.client.netns.command(program);
        command
            .args(arguments.split(' '))
            .arg(self.files.path("primary.conf"));
        Process::spawn(program, command)
    }

    fn named(&self, target: &str) -> Result<Process> {
        let config = format!(
            "{} options {{ directory {:?}; pid-file none; session-keyfile none; recursion no; dnssec-validation no;
                notify explicit; notify-delay 0; also-notify {{ {target}; }}; allow-transfer {{ key rpz; }}; }};
            controls {{ }}; zone rpz.test {{ type primary; file \"zone\"; }};",
            key(SECRET),
            self.files.path("")
        );
        self.run("named", "-g -d 3 -n 1 -c", &config)
    }

    fn nsd(&self, target: &str) -> Result<Process> {
        let config = format!(
            "server:\n zonesdir: {0:?}\n xfrdir: {0:?}\n username: \"\"\n pidfile: \"\"\n database: \"\"\n zonelistfile: zones\n xfrdfile: \"\"\n\
             remote-control:\n control-enable: no\n\
             key:\n name: rpz\n algorithm: hmac-sha256\n secret: \"{SECRET}\"\n\
             zone:\n name: rpz.test\n zonefile: zone\n notify: {target}\n provide-xfr: 10.53.0.1 rpz\n provide-xfr: fd53::1 rpz\n",
            self.files.path("")
        );
        self.run("nsd", "-d -c", &config)
    }

    fn expect_serial(&self, serial: u64) -> Result<()> {
        wait_until(&format!("serial {serial}"), || {
            Ok(self.site.list("rpz")?["rules"] == serial)
        })
    }

    fn dig(&self, arguments: &str) -> Result<String> {
        let mut dig = self.site.link.client.netns.command("dig");
        dig.args([
            "@10.53.0.1",
            "+opcode=notify",
            "+norec",
            "+tries=1",
            "+time=30",
            "rpz.test",
            "SOA",
        ]);
        Ok(Output::of(dig.args(arguments.split(' ')))?.stdout)
    }
}

fn expect_acknowledged(named: &Process, count: u64) -> Result<()> {
    wait_until("BIND to take the reply", || {
        let log = named.log();
        let replies = log
            .lines()
            .filter(|line| line.contains("notify response from"));
        Ok(replies.filter(|line| line.ends_with("NOERROR")).count() as u64 >= count)
    })
}

fn follows_bind(secondary: &Secondary, target: &str) -> Result<()> {
    let mut named = secondary.named(target)?;
    for serial in 1..=2 {
        if serial > 1 {
            secondary.write_zone(serial)?;
            named.signal(Signal::SIGHUP)?;
        }
        secondary.expect_serial(serial)?;
        expect_acknowledged(&named, serial)?;
    }
    let metrics = secondary.site.daemon.metrics()?;
    assert_eq!(metrics.all_queries(), metrics.queries("daemon", "local"));
    Ok(())
}

#[test]
fn binds_notify_starts_a_transfer_without_xdp() -> Result<()> {
    follows_bind(&Secondary::start(on_sockets, "10.53.0.2")?, "10.53.0.1")
}

#[test]
fn binds_signed_notify_passes_xdp_from_another_address_of_the_primarys_name() -> Result<()> {
    follows_bind(
        &Secondary::start(native, "primary.test")?,
        "fd53::1 key rpz",
    )
}

/// Neither BIND 9.18 nor NSD sends one over TCP, so dig does that for BIND, whose own goes to a closed port.
#[test]
fn a_notify_over_tcp_starts_a_transfer() -> Result<()> {
    let secondary = Secondary::start(tc, "10.53.0.2")?;
    let mut named = secondary.named("10.53.0.1 port 1")?;
    for serial in 1..=2 {
        if serial > 1 {
            secondary.write_zone(serial)?;
            named.signal(Signal::SIGHUP)?;
        }
        wait_until("BIND to load the zone", || {
            Ok(named
                .log()
                .contains(&format!("sending notifies (serial {serial})")))
        })?;
        let said = secondary.dig(&format!("+tcp -y hmac-sha256:rpz:{SECRET}"))?;
        assert!(said.contains("status: NOERROR"), "{said}");
        secondary.expect_serial(serial)?;
    }
    secondary.site.daemon.expect_queries("daemon", "local", 2)
}

fn follows_nsd(shape: Shape, target: &str) -> Result<()> {
    let secondary = Secondary::start(shape, "10.53.0.2")?;
    let mut nsd = secondary.nsd(target)?;
    secondary.expect_serial(1)?;
    secondary.write_zone(2)?;
    nsd.signal(Signal::SIGHUP)?;
    secondary.expect_serial(2)?;
    // NSD repeats a NOTIFY after 3 s, and each would make the list new again.
    wait_until("the list to age", || {
        Ok(secondary.site.list("rpz")?["age_seconds"].as_u64() >= Some(5))
    })?;
    let metrics = secondary.site.daemon.metrics()?;
    assert_eq!(metrics.all_queries(), metrics.queries("daemon", "local"));
    assert!(
        metrics.all_queries() <= 4 && !nsd.log().contains("notify"),
        "{}",
        nsd.log()
    );
    nsd.signal(Signal::SIGTERM)?;
    nsd.wait().map(drop)
}

#[test]
fn nsds_notify_starts_a_transfer_and_is_not_repeated() -> Result<()> {
    follows_nsd(native, "10.53.0.1 NOKEY")
}

#[test]
fn nsds_signed_notify_starts_a_transfer_and_is_not_repeated() -> Result<()> {
    follows_nsd(on_sockets, "10.53.0.1 rpz")
}

#[test]
fn dig_verifies_the_reply_to_a_signed_notify_and_is_told_of_a_wrong_key() -> Result<()> {
    let secondary = Secondary::start(native, "10.53.0.2")?;
    let daemon = &secondary.site.daemon;
    for transport in ["+notcp", "+tcp"] {
        let said = secondary.dig(&format!("{transport} -y hmac-sha256:RPZ:{SECRET}"))?;
        assert!(
            said.contains("status: NOERROR") && said.contains("TSIG PSEUDOSECTION"),
            "{said}"
        );
        assert!(
            !said.contains("verify") && !said.contains("WARNING"),
            "{said}"
        );
    }
    for (key, error) in [("rpz:AAAA", "BADSIG"), ("other:AAAA", "BADKEY")] {
        let said = secondary.dig(&format!("-y hmac-sha256:{key}"))?;
        assert!(
            said.contains("status: NOTAUTH") && said.contains(error),
            "{said}"
        );
    }
    daemon
        .expect_logged("a NOTIFY from 10.53.0.2 is not taken: it is signed with another secret")?;
    daemon.expect_queries("daemon", "local", 2)?;
    daemon.expect_queries("daemon", "refused", 2)?;
    fs::write(secondary.files.path("key"), key("AAAA"))?;
    wait_until("the new key to be taken", || {
        Ok(secondary
            .dig("-y hmac-sha256:rpz:AAAA")?
            .contains("status: NOERROR"))
    })
}

#[test]
fn only_the_primarys_addresses_of_the_moment_are_heard_and_only_for_its_zone() -> Result<()> {
    let Secondary { site, files } = Secondary::start(native, "primary.test")?;
    let end = &site.link.client;
    for host in [3, 4] {
        end.add_address([10, 53, 0, host].into())?;
    }
    let notify = |zone| {
        Query::new(zone, RecordType::SOA)
            .opcode(NOTIFY)
            .without(flag::RD)
    };
    let code = |host, query: &Query| {
        let (source, server) = ([10, 53, 0, host].into(), site.link.server.dns(Family::V4));
        let udp = Client::udp_from(&end.netns, source, server)?.ask(query)?;
        let tcp = Client::tcp_from(&end.netns, source, server)?.ask(query)?;
        anyhow::Ok((udp.code() == tcp.code()).then_some(udp.code()))
    };
    let cases = [
        (2, notify("rpz.test"), ResponseCode::NoError),
        (2, notify("other.test"), ResponseCode::Refused),
        (
            2,
            Query::new("rpz.test", RecordType::SOA),
            ResponseCode::Refused,
        ),
        (3, notify("rpz.test"), ResponseCode::NotImp),
        (4, notify("rpz.test"), ResponseCode::Refused),
    ];
    for (host, query, expected) in &cases {
        assert_eq!(code(*host, query)?, Some(*expected), "{host}: {query:?}");
    }
    site.daemon
        .expect_logged("a NOTIFY from 10.53.0.3 is not taken")?;
    assert_eq!(site.daemon.metrics()?.all_queries(), 2 * cases.len() as u64);

    files.write("hosts", "10.53.0.4 primary.test\n")?;
    wait_until("the new address to be heard", || {
        Ok(code(4, &notify("rpz.test"))? == Some(ResponseCode::NoError))
    })?;
    fs::write(site.daemon.config_file(), "access.allow = ['10.53.0.3']")?;
    site.cli("reload")?;
    assert_eq!(code(4, &notify("rpz.test"))?, Some(ResponseCode::Refused));
    Ok(())
}
