//! Lists, RPZ zones and local names.

mod batches;
mod blocking;
mod copies;
mod discovery;
mod downloads;
mod downstream;
mod hosts;
mod hung_files;
mod local;
mod notify;
mod rpz;

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use lab::{
    Answer, Client, Family, Launch, Link, Query, Record, RecordType, Reply, Request, ResponseCode,
    flag, wait_for,
};
use serde_json::Value;
use tempfile::TempDir;

use crate::site::{Site, tc};

/// A name that starts with `to-` is an alias of the rest of it. One with `private` in it has a private
/// address, and one with `bad` in it 203.0.113.66.
fn origin(request: &Request) {
    let (mut name, mut records) = (request.name(), Vec::new());
    while let Some(target) = name.strip_prefix("to-").map(str::to_owned) {
        records.push(Record::cname(300, &target).owner(&name));
        name = target;
    }
    let address = match () {
        () if name.contains("private") => [192, 168, 1, 1],
        () if name.contains("bad") => [203, 0, 113, 66],
        () => [192, 0, 2, 1],
    };
    let answer = match request.query.kind {
        RecordType::A => Answer::new(
            records
                .into_iter()
                .chain([Record::address(300, address).owner(&name)]),
        ),
        _ => Answer::new(records).authority(Record::soa(300, 300).owner("")),
    };
    request.reply(&answer.with(flag::AD));
}

/// A folder for lists and their copies. `DIR` in a configuration stands for it.
struct Files(TempDir);

impl Files {
    fn new(files: &[(&str, &str)]) -> Result<Self> {
        let new = Self(TempDir::new()?);
        files
            .iter()
            .try_for_each(|(name, text)| new.write(name, text))?;
        Ok(new)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        fs::write(self.path("new"), text)?;
        Ok(fs::rename(self.path("new"), self.path(name))?)
    }

    fn replace_by_pipe(&self, name: &str) -> Result<()> {
        nix::unistd::mkfifo(&self.path("new"), nix::sys::stat::Mode::S_IRWXU)?;
        Ok(fs::rename(self.path("new"), self.path(name))?)
    }

    fn shape(&self, launch: Launch, link: &Link, config: &str) -> Launch {
        let config = config.replace("DIR", &self.0.path().to_string_lossy());
        tc(launch, link)
            .config(&config)
            .set("filter.state-dir", self.path("copies").display())
    }

    fn site(&self, config: &str) -> Result<Site> {
        Site::new(origin, |launch, link| self.shape(launch, link, config))
    }
}

fn question(name: &str) -> Query {
    Query::a(name).edns(1232).with(flag::AD)
}

/// The code, and the data of each answer.
fn summary(reply: &Reply) -> String {
    let code = if reply.has(flag::TC) {
        "TC".into()
    } else {
        format!("{:?}", reply.code())
    };
    reply
        .message
        .answers
        .iter()
        .fold(code, |text, record| format!("{text} {}", record.data))
}

impl Site {
    /// The reply, and the path and outcome that it was counted under.
    fn counted(&self, client: &Client, query: &Query) -> Result<(Reply, String)> {
        let before = self.daemon.metrics()?;
        let reply = client.ask(query)?;
        let way = wait_for("the query to be counted", || {
            let after = self.daemon.metrics()?;
            let ways = ["xdp", "daemon"].into_iter().flat_map(|path| {
                ["hit", "miss", "blocked", "local"].map(|outcome| (path, outcome))
            });
            let mut risen = ways.filter(|(path, outcome)| {
                after.queries(path, outcome) > before.queries(path, outcome)
            });
            Ok(risen
                .next()
                .map(|(path, outcome)| format!("{path} {outcome}")))
        })?;
        Ok((reply, way))
    }

    fn way_of(&self, name: &str) -> Result<String> {
        Ok(self.counted(&self.udp(Family::V4)?, &question(name))?.1)
    }

    /// By the same reply over UDP and TCP, and so on both paths.
    fn blocks(&self, name: &str) -> Result<bool> {
        let [udp, tcp] = [self.udp(Family::V4)?, self.tcp(Family::V6)?]
            .map(|client| client.ask(&question(name)));
        let (udp, tcp) = (udp?, tcp?);
        assert_eq!(summary(&udp), summary(&tcp), "{name}");
        let is_blocked = udp.code() == ResponseCode::NXDomain;
        assert_eq!(
            (udp.extended_error(), udp.has(flag::AD)),
            (is_blocked.then_some(15), !is_blocked),
            "{name}"
        );
        Ok(is_blocked)
    }

    fn list(&self, name: &str) -> Result<Value> {
        let lists = self.daemon.json("lists")?["lists"].take();
        Ok(lists
            .as_array()
            .into_iter()
            .flatten()
            .find(|list| list["name"] == name)
            .cloned()
            .unwrap_or_default())
    }
}
