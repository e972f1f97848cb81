//! Lists over HTTPS, from a server that fails as real ones do.

mod nginx;
mod proxies;
mod urls;

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener};
use std::sync::{Arc, Mutex};
use std::thread;

use anyhow::Result;
use lab::{Certificate, Daemon, Link, Netns, Process, wait_until};
use serde_json::json;
use socket2::SockRef;

use super::{Files, origin};
use crate::site::Site;

/// Sends `response` to every request, behind socat for TLS on port 443.
pub(super) struct Web {
    pub(super) authority: Certificate,
    response: Arc<Mutex<String>>,
    pub(super) requests: Arc<Mutex<Vec<String>>>,
    listener: Arc<TcpListener>,
    _tls: (Process, Certificate),
}

pub(super) fn page(headers: &str, body: &str) -> String {
    format!(
        "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n{headers}\r\n{body}",
        body.len()
    )
}

impl Web {
    pub(super) fn start(netns: &Netns, response: String) -> Result<Self> {
        let authority = Certificate::authority()?;
        let certificate = authority.issue(&["lists.test"])?;
        // The address that the upstream gives for every name.
        netns.ip("address add 192.0.2.1/32 dev lo")?;
        let mut socat = netns.command("socat");
        socat.arg(format!(
            "OPENSSL-LISTEN:443,fork,backlog=64,verify=0,cert={},key={}",
            certificate.file().display(),
            certificate.key_file().display()
        ));
        socat.arg("TCP:127.0.0.1:80");
        let web = Self {
            authority,
            response: Mutex::new(response).into(),
            requests: Arc::default(),
            listener: netns.run(|| Ok(TcpListener::bind("127.0.0.1:80")?))?.into(),
            _tls: (Process::spawn("socat", socat)?, certificate),
        };
        let (listener, response, requests) = (
            web.listener.clone(),
            web.response.clone(),
            web.requests.clone(),
        );
        thread::spawn(move || {
            while let Ok((mut stream, _)) = listener.accept() {
                let lines = BufReader::new(&stream)
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|line| !line.is_empty());
                let request = Vec::from_iter(lines).join("\n");
                let response = match request.starts_with("GET /old ") {
                    true => "HTTP/1.1 301 Moved\r\nLocation: /ads.txt\r\nContent-Length: 0\r\n\r\n"
                        .to_owned(),
                    false => response.lock().unwrap().clone(),
                };
                requests.lock().unwrap().push(request);
                let _ = stream.write_all(response.as_bytes());
            }
        });
        wait_until("socat to listen", || {
            Ok(netns.exec("ss", "-Hltn sport = 443")?.contains("443"))
        })?;
        Ok(web)
    }

    pub(super) fn send(&self, response: String) {
        *self.response.lock().unwrap() = response;
    }

    pub(super) fn config(&self) -> String {
        let authority = self.authority.file();
        format!(
            "filter.max-list-size = '64KiB'\n[[list]]\nname = 'ads'\nsource = 'https://lists.test/old'\nca-file = {authority:?}\n"
        )
    }
}

impl Drop for Web {
    fn drop(&mut self) {
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
    }
}

fn start(files: &Files, response: String) -> Result<(Web, Site)> {
    let link = Link::new()?;
    let web = Web::start(&link.server.netns, response)?;
    let site = Site::on(link, origin, |launch, link| {
        files.shape(launch, link, &web.config())
    })?;
    wait_until("the first download", || {
        Ok(site.list("ads")?["age_seconds"].is_number())
    })?;
    Ok((web, site))
}

#[test]
fn a_list_whose_copy_cannot_be_kept_is_not_downloaded_again_and_again() -> Result<()> {
    let files = Files::new(&[])?;
    std::fs::create_dir_all(files.path("copies/ads.list/in-the-way"))?;
    let (web, site) = start(&files, page("", "ads.test"))?;
    assert!(site.daemon.process.log().contains("cannot keep a copy"));
    let requests = web.requests.lock().unwrap().len();
    wait_until("the list to age", || {
        Ok(site.list("ads")?["age_seconds"].as_u64() >= Some(3))
    })?;
    assert_eq!(web.requests.lock().unwrap().len(), requests);
    assert!(site.blocks("ads.test")?);
    Ok(())
}

#[test]
fn a_list_that_blocks_its_own_source_is_refreshed_with_conditional_requests() -> Result<()> {
    let (files, date) = (Files::new(&[])?, "Sat, 19 Dec 2026 10:00:00 GMT");
    let (web, site) = start(
        &files,
        page(
            &format!("ETag: \"one\"\r\nLast-Modified: {date}\r\n"),
            "ads.test\nlists.test",
        ),
    )?;
    assert!(site.blocks("ads.test")? && site.blocks("lists.test")?);
    web.send("HTTP/1.1 304 Not Modified\r\n\r\n".into());
    site.cli("lists refresh")?;
    let request = web.requests.lock().unwrap().pop().unwrap();
    assert!(
        request.contains("if-none-match: \"one\"")
            && request.contains(&format!("if-modified-since: {date}")),
        "{request}"
    );
    assert!(site.blocks("ads.test")?);
    web.send(
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n8\r\nnew.test\r\n0\r\n\r\n".into(),
    );
    site.cli("lists refresh")?;
    assert!(site.blocks("new.test")? && !site.blocks("ads.test")?);
    Ok(())
}

#[test]
fn a_bad_download_changes_nothing_and_the_last_good_copy_outlives_the_daemon() -> Result<()> {
    let files = Files::new(&[])?;
    let (web, mut site) = start(&files, page("", "ads.test"))?;
    for (response, cause) in [
        (
            "HTTP/1.1 503 Busy\r\nContent-Length: 8\r\n\r\nnew.test".into(),
            "HTTP status 503",
        ),
        (page("", ""), "it is empty"),
        (page("", "<html>\nnew.test\n</html>"), "an HTML page"),
        (
            "HTTP/1.1 200 OK\r\nContent-Length: 900\r\n\r\nnew.test\n".into(),
            "cut off",
        ),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n8\r\nnew.test\r\n".into(),
            "cut off",
        ),
        (
            "HTTP/1.1 200 OK\r\nContent-Length: 9000000000\r\n\r\n".into(),
            "larger than filter.max-list-size",
        ),
        (
            format!("HTTP/1.1 200 OK\r\n\r\n{}", "new.test\n".repeat(9000)),
            "larger than filter.max-list-size",
        ),
        (
            "HTTP/1.1 302 Found\r\nLocation: http://lists.test/\r\n\r\n".into(),
            "not https://",
        ),
        (
            "HTTP/1.1 302 Found\r\nLocation: https://other.test/\r\n\r\n".into(),
            "certificate",
        ),
        (
            "HTTP/1.1 302 Found\r\nLocation: old\r\n\r\n".into(),
            "more than 5 times",
        ),
    ] {
        web.send(response);
        let output = site.daemon.cli("lists refresh ads")?;
        assert!(
            !output.status.success() && output.stderr.contains(cause),
            "{cause}: {}",
            output.stderr
        );
        assert!(
            site.cli("lists")?.contains(cause)
                && site.blocks("ads.test")?
                && !site.blocks("new.test")?
        );
    }
    assert_eq!(
        site.daemon
            .metrics()?
            .sum("xdpdns_list_failing", &[("list", "ads")]),
        1
    );

    site.daemon.process.signal(lab::Signal::SIGKILL)?;
    site.daemon.process.wait()?;
    site.daemon = files
        .shape(
            Daemon::launch(&site.link.server.netns, site.upstream.address()),
            &site.link,
            &web.config(),
        )
        .start()?;
    assert!(site.blocks("ads.test")?);
    web.send(page("", "new.test"));
    site.cli("lists refresh")?;
    assert!(site.blocks("new.test")?);
    assert_eq!(site.list("ads")?["last_error"], json!(null));
    Ok(())
}
