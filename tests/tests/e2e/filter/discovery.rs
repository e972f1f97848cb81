//! Which encrypted listeners `_dns.resolver.arpa` names.

use anyhow::Result;
use lab::{Certificate, Launch, Netns};

use crate::site::{Site, answering, tc};

fn encrypted(launch: Launch, certificate: &Certificate, tls: &str) -> Launch {
    (launch.set("tls.listen", tls))
        .set("https.listen", "127.0.0.1:8443")
        .set("tls.certificate", certificate.file().display())
        .set("tls.key", certificate.key_file().display())
}

fn ports(netns: &Netns, server: &str) -> Result<Vec<String>> {
    let records = netns.exec("dig", &format!("@{server} +short _dns.resolver.arpa SVCB"))?;
    let ports = (records.split_whitespace()).filter_map(|word| word.strip_prefix("port="));
    Ok(ports.map(Into::into).collect())
}

#[test]
fn another_host_is_not_told_of_a_loopback_listener_though_this_host_asked_first() -> Result<()> {
    let certificate = Certificate::authority()?.issue(&["dns.test"])?;
    let site = Site::new(answering, |launch, link| {
        let launch = tc(launch, link).listen("127.0.0.1").listen("10.53.0.1");
        encrypted(launch, &certificate, "10.53.0.1:853,[::1]:8853")
    })?;
    assert_eq!(ports(&site.link.server.netns, "127.0.0.1")?, ["853"]);
    assert_eq!(ports(&site.link.client.netns, "10.53.0.1")?, ["853"]);
    Ok(())
}

#[test]
fn a_server_for_this_host_alone_advertises_its_loopback_listeners() -> Result<()> {
    let certificate = Certificate::authority()?.issue(&["dns.test"])?;
    let site = Site::new(answering, |launch, _| {
        encrypted(launch, &certificate, "127.0.0.1:8853")
    })?;
    let ports = ports(&site.link.server.netns, "127.0.0.1")?;
    assert_eq!(ports, ["8443", "8853"]);
    Ok(())
}
