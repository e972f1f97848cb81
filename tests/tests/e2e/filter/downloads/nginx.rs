//! nginx as the source of lists: on another host's address, and on loopback.

use std::fs;

use anyhow::Result;
use lab::peers::{RunningPeer, nginx};
use lab::{Certificate, Link, wait_for};

use super::super::{Files, origin};
use crate::site::Site;

/// Every password has this in it.
pub(super) const SECRET: &str = "s3cret";
/// `me` and `s3cret/@`, as a URL has them.
pub(super) const LOGIN: &str = "me:s3cret%2F%40";

/// `/go` and `/a/b/go` redirect to their query. `/busy/429` gives its query as `Retry-After`. What is below `/private`
/// needs [`LOGIN`]. Each list blocks `ads.test`.
const SERVER: &str = r#"
log_format brief '$scheme://$http_host$request_uri $remote_user';
server {
    listen 443 ssl; listen 444 ssl; listen 80; listen [::1]:80;
    ssl_certificate CERTIFICATE; ssl_certificate_key KEY;
    access_log DIR/access.log brief;
    root DIR; absolute_redirect off;
    location / { try_files /ads.txt =404; }
    location /private { auth_basic lists; auth_basic_user_file DIR/users; try_files /ads.txt =404; }
    location ~ /go$ { return 302 $args; }
    location = /busy/429 { add_header Retry-After $args always; return 429; }
    location = /busy/503 { add_header Retry-After "Fri, 31 Dec 9999 23:59:59 GMT" always; return 503; }
}"#;

pub(super) struct Sources {
    pub(super) files: Files,
    pub(super) link: Link,
    authority: Certificate,
    _nginx: (RunningPeer, Certificate),
}

impl Sources {
    pub(super) fn start() -> Result<Self> {
        let files = Files::new(&[("ads.txt", "ads.test\n"), ("users", "me:{PLAIN}s3cret/@\n")])?;
        let (link, authority) = (Link::new()?, Certificate::authority()?);
        let hosts = [
            "lists.test",
            "other.test",
            "inside.test",
            "xn--bcher-kva.test",
            "localhost",
            "127.0.0.1",
        ];
        let identity = authority.issue(&hosts)?;
        // The address that the upstream gives for every name.
        link.server.netns.ip("address add 192.0.2.1/32 dev lo")?;
        let server = SERVER
            .replace("CERTIFICATE;", &format!("{:?};", identity.file()))
            .replace("KEY;", &format!("{:?};", identity.key_file()))
            .replace(" DIR", &format!(" {}", files.path("").display()));
        Ok(Self {
            _nginx: (
                nginx::start(&link.server.netns, &identity, &server)?,
                identity,
            ),
            files,
            link,
            authority,
        })
    }

    pub(super) fn list(&self, name: impl std::fmt::Display, source: &str) -> String {
        let authority = self.authority.file();
        format!("[[list]]\nname = '{name}'\nsource = '{source}'\nca-file = {authority:?}\n")
    }

    /// With a list for each source, whose name is its place. `inside.test` is a name for loopback.
    pub(super) fn site_of<'a>(&self, sources: impl IntoIterator<Item = &'a str>) -> Result<Site> {
        let lists = sources.into_iter().enumerate();
        self.site(&String::from_iter(
            lists.map(|(place, source)| self.list(place, source)),
        ))
    }

    pub(super) fn site(&self, config: &str) -> Result<Site> {
        Site::on(self.link.clone(), origin, |launch, link| {
            (self.files.shape(launch, link, config))
                .set("local.records", "inside.test A 127.0.0.1")
                .set("log.level", "debug")
                .through("env https_proxy=http://127.0.0.1:1 HTTPS_PROXY=http://127.0.0.1:1 http_proxy=http://127.0.0.1:1 no_proxy=*")
        })
    }

    /// Each one's URL and user.
    pub(super) fn requests(&self) -> Result<Vec<String>> {
        let log = fs::read_to_string(self.files.path("access.log"))?;
        Ok(log.lines().map(str::to_owned).collect())
    }

    pub(super) fn expect_request(&self, request: &str) -> Result<()> {
        wait_for(&format!("the request {request:?}"), || {
            Ok(self.requests()?.into_iter().find(|seen| seen == request))
        })
        .map(drop)
    }

    pub(super) fn expect_no_password(&self, site: &Site) -> Result<()> {
        let mut shown = vec![site.daemon.get("/metrics")?.1];
        for command in ["status", "lists", "stats", "config get", "explain ads.test"] {
            shown.extend([site.cli(command)?, site.cli(&format!("{command} --json"))?]);
        }
        let refreshed = site.daemon.cli("lists refresh")?;
        shown.extend([
            refreshed.stdout,
            refreshed.stderr,
            site.daemon.process.log(),
        ]);
        for copy in fs::read_dir(self.files.path("copies"))? {
            shown.push(fs::read_to_string(copy?.path())?);
        }
        for text in shown {
            assert!(!text.contains(SECRET), "{text}");
        }
        Ok(())
    }
}

impl Site {
    /// Waits until the list has loaded or failed, and gives its error, which is empty if it has loaded.
    pub(super) fn error_of(&self, name: impl ToString) -> Result<String> {
        wait_for("the list to load or fail", || {
            let list = self.list(&name.to_string())?;
            let loaded = (list["rules"] == 1).then_some("");
            Ok(list["last_error"].as_str().or(loaded).map(str::to_owned))
        })
    }
}
