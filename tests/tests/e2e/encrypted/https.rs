//! What `curl` gets for good and bad requests, over both versions of HTTP.

use std::fs;

use anyhow::Result;
use lab::{
    Answer, Certificate, Output, Query, Record, Reply, Request, ResponseCode, flag,
    http2::base64url,
};
use tempfile::TempDir;

use super::Secure;

const VERSIONS: [(&str, &str); 2] = [("--http2", "HTTP/2"), ("--http1.1", "HTTP/1.1")];
const TYPE: &str = "content-type:application/dns-message";

/// Returns the response's head and body. `body` is sent by POST.
fn curl(
    secure: &Secure,
    options: &[&str],
    path: &str,
    body: Option<&[u8]>,
) -> Result<(String, Vec<u8>)> {
    let (link, folder) = (&secure.site.link, TempDir::new()?);
    let mut curl = link.client.netns.command("curl");
    curl.current_dir(&folder)
        .args("-q -sS --noproxy * --max-time 30 -D - -o out -H expect:".split(' '))
        .args(options);
    curl.arg("--cacert").arg(secure.keys.authority.file());
    curl.args([
        "--resolve",
        &format!("{}:443:{}", Certificate::HOST, link.server.v4),
    ]);
    if let Some(body) = body {
        fs::write(folder.path().join("in"), body)?;
        curl.args(["--data-binary", "@in"]);
    }
    // curl may report that an upload was cut short, after it has printed the response.
    let head = Output::of(curl.arg(format!("https://{}{path}", Certificate::HOST)))?;
    Ok((
        head.stdout + &head.stderr,
        fs::read(folder.path().join("out")).unwrap_or_default(),
    ))
}

fn url(message: &[u8]) -> String {
    format!("/dns-query?dns={}", base64url(message))
}

fn by_name(request: &Request) {
    request.reply(&match &request.name()[..3] {
        "two" => Answer::new([
            Record::cname(3000, "b.test"),
            Record::address(70, [192, 0, 2, 1]).owner("b.test"),
        ]),
        "non" => Answer::empty(ResponseCode::NXDomain).authority(Record::soa(900, 45)),
        _ => Answer::empty(ResponseCode::ServFail),
    });
}

#[test]
fn a_reply_is_fresh_for_its_smallest_ttl() -> Result<()> {
    let secure = Secure::new(by_name, "")?;
    for (version, protocol) in VERSIONS {
        for (name, code, ttl) in [
            ("two", ResponseCode::NoError, 70),
            ("none", ResponseCode::NXDomain, 45),
            ("fail", ResponseCode::ServFail, 0),
        ] {
            for by_post in [false, true] {
                let query = Query::a(&format!("{name}.{by_post}{version}.test"))
                    .id(7)
                    .edns(1232)
                    .bytes();
                let (head, body) = match by_post {
                    true => curl(&secure, &[version, "-H", TYPE], "/dns-query", Some(&query))?,
                    false => curl(&secure, &[version], &(url(&query) + "&ct=x"), None)?,
                };
                for line in [
                    &format!("{protocol} 200"),
                    "content-type: application/dns-message",
                    &format!("cache-control: max-age={ttl}\r"),
                ] {
                    assert!(head.contains(line), "{name}: no {line} in {head}");
                }
                let reply = Reply::parse(body)?;
                assert_eq!((reply.id(), reply.code()), (7, code));
            }
        }
    }
    Ok(())
}

/// The status, curl's options, the path and the body.
type Case<'a> = (u16, &'a [&'a str], &'a str, Option<&'a [u8]>);

#[test]
fn each_bad_request_gets_its_status() -> Result<()> {
    let folder = TempDir::new()?;
    let zone = folder.path().join("rpz");
    fs::write(
        &zone,
        "@ SOA a. b. 1 1 1 1 1\ndropped.test CNAME rpz-drop.\n",
    )?;
    let config = format!(
        "filter.state-dir = {:?}\n[[list]]\nname = 'z'\nsource = {zone:?}",
        folder.path()
    );
    let secure = Secure::new(by_name, &config)?;
    let (good, huge) = (Query::a("two.test").bytes(), vec![0; 65_536]);
    let cases: [Case; _] = [
        (404, &[], "/", None),
        (404, &["-H", TYPE], "/dns-query/", Some(&good)),
        (405, &["-X", "PUT", "-H", TYPE], "/dns-query", Some(&good)),
        (405, &["--head"], &url(&good), None),
        (
            406,
            &["-H", "accept:application/dns-json"],
            &url(&good),
            None,
        ),
        (415, &[], "/dns-query", Some(&good)),
        (413, &["-H", TYPE], "/dns-query", Some(&huge)),
        (
            413,
            &["-H", TYPE, "-H", "transfer-encoding:chunked"],
            "/dns-query",
            Some(&huge),
        ),
        (400, &[], "/dns-query?name=two.test", None),
        (400, &[], "/dns-query?dns=a+b/", None),
        (400, &["-H", TYPE], "/dns-query", Some(b"")),
        (
            400,
            &[],
            &url(&Query::a("two.test").with(flag::QR).bytes()),
            None,
        ),
        (403, &[], &url(&Query::a("dropped.test").bytes()), None),
        // A DNS error is a reply like any other.
        (
            200,
            &["-H", "accept:text/html, */*;q=0.1"],
            &url(&good[..14]),
            None,
        ),
    ];
    for (version, protocol) in VERSIONS {
        for (status, options, path, body) in cases {
            let (head, _) = curl(&secure, &[&[version], options].concat(), path, body)?;
            assert!(
                head.starts_with(&format!("{protocol} {status}")),
                "{version} {options:?} {path}: {head}"
            );
            assert_eq!(head.contains("allow: GET, POST"), status == 405);
        }
    }
    Ok(())
}
