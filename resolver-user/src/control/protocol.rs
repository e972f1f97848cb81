//! Requests and replies, and their form on the socket.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    num::NonZeroU32,
    str::FromStr,
};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{TypeLabel, Watch};
use crate::report::{
    CacheListing, ClientId, ClientListing, ClientName, Detached, Explanation, FetchListing,
    FilterStats, Flushed, Killed, Reconfigured, Rewritten, SettingValues, Stats, Status,
    UpstreamListing,
};
use crate::wire::DomainName;

/// Incremented only when a request or a reply changes its meaning, not for additions.
pub(super) const VERSION: u32 = 1;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Status,
    Stats,
    Upstreams,
    /// The entries for exactly this name, or all of them.
    CacheShow {
        name: Option<DomainName>,
        #[serde(default)]
        limit: Limit,
    },
    CacheFlush(FlushScope),
    ClientList,
    /// Exactly one of `id` and `addr` must be given.
    ClientKill {
        id: Option<ClientId>,
        addr: Option<SocketAddr>,
    },
    ClientSetName {
        name: String,
    },
    ClientGetName,
    /// One key, one section, or everything.
    ConfigGet {
        key: Option<String>,
    },
    /// Each is `KEY=VALUE`, as on the command line.
    ConfigSet {
        set: Vec<String>,
    },
    ConfigRewrite,
    Reload,
    Detach,
    Lists,
    /// One list, or all.
    ListsRefresh {
        name: Option<String>,
    },
    FilterPause {
        seconds: NonZeroU32,
    },
    FilterResume,
    Explain {
        name: DomainName,
        #[serde(rename = "type")]
        record_type: Option<TypeLabel>,
        client: Option<IpAddr>,
    },
    Monitor(Watch),
    Fetches {
        #[serde(default)]
        limit: Limit,
    },
}

impl Request {
    /// Reads a line as the daemon does, for fuzzing. The error is the message of its reply.
    pub fn from_line(line: &[u8]) -> Result<Self, String> {
        decode_request(line).map_err(|failure| failure.message)
    }

    fn fields(&self) -> Value {
        serde_json::to_value(self).unwrap_or_default()
    }

    pub(super) fn command(&self) -> String {
        self.fields()["command"]
            .as_str()
            .unwrap_or_default()
            .to_owned()
    }
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Response {
    Status(Box<Status>),
    Stats(Box<Stats>),
    CacheShow(CacheListing),
    CacheFlush(Flushed),
    ClientList(ClientListing),
    ClientKill(Killed),
    ClientName(ClientName),
    ConfigGet(SettingValues),
    Reconfigured(Reconfigured),
    Detach(Detached),
    ConfigRewrite(Rewritten),
    Monitor(Watch),
    Fetches(FetchListing),
    Upstreams(UpstreamListing),
    Filter(FilterStats),
    Explain(Box<Explanation>),
}

/// The most entries that a listing may hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "usize")]
pub struct Limit(usize);

#[derive(Debug, thiserror::Error)]
#[error("the limit must be a number from 0 to {}", Limit::MAX)]
pub struct LimitError;

impl Limit {
    /// A listing is built in the daemon's memory: this many ordinary entries take some 50 MB.
    pub const MAX: usize = 100_000;

    pub fn get(self) -> usize {
        self.0
    }
}

impl Default for Limit {
    /// About what a terminal can scroll back through.
    fn default() -> Self {
        Self(1000)
    }
}

impl TryFrom<usize> for Limit {
    type Error = LimitError;

    fn try_from(limit: usize) -> Result<Self, LimitError> {
        (limit <= Self::MAX)
            .then_some(Self(limit))
            .ok_or(LimitError)
    }
}

impl FromStr for Limit {
    type Err = LimitError;

    fn from_str(text: &str) -> Result<Self, LimitError> {
        text.parse::<usize>().map_err(|_| LimitError)?.try_into()
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "FlushFields", into = "FlushFields")]
pub enum FlushScope {
    /// Every type of one name.
    Name(DomainName),
    /// A name and all names below it.
    Subtree(DomainName),
    All,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct FlushFields {
    name: Option<DomainName>,
    subtree: bool,
    all: bool,
}

impl TryFrom<FlushFields> for FlushScope {
    type Error = &'static str;

    fn try_from(fields: FlushFields) -> Result<Self, Self::Error> {
        match (fields.name, fields.subtree, fields.all) {
            (Some(name), false, false) => Ok(Self::Name(name)),
            (Some(name), true, false) => Ok(Self::Subtree(name)),
            (None, false, true) => Ok(Self::All),
            _ => Err("cache_flush takes either `name`, with or without `subtree`, or `all`"),
        }
    }
}

impl From<FlushScope> for FlushFields {
    fn from(scope: FlushScope) -> Self {
        let (name, subtree, all) = match scope {
            FlushScope::Name(name) => (Some(name), false, false),
            FlushScope::Subtree(name) => (Some(name), true, false),
            FlushScope::All => (None, false, true),
        };
        Self { name, subtree, all }
    }
}

/// A request or a reply, with the protocol's version beside its fields.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Versioned<T> {
    pub version: u32,
    #[serde(flatten)]
    pub body: T,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Reply<T> {
    Result(T),
    Error(Failure),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Failure {
    pub code: Code,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Code {
    BadRequest,
    UnsupportedVersion,
    TooManyConnections,
    /// Also stands for the codes of a newer daemon.
    #[serde(other)]
    Failed,
}

impl Code {
    pub fn because(self, message: impl fmt::Display) -> Failure {
        Failure {
            code: self,
            message: format!("{message:#}"),
        }
    }
}

pub(super) fn encode(body: impl Serialize) -> serde_json::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(&Versioned {
        version: VERSION,
        body,
    })?;
    line.push(b'\n');
    Ok(line)
}

pub(super) fn decode_request(line: &[u8]) -> Result<Request, Failure> {
    let mut fields: Map<String, Value> = serde_json::from_slice(line).map_err(|error| {
        Code::BadRequest.because(format_args!(
            r#"expected a JSON object such as {{"command":"status"}}: {error}"#
        ))
    })?;
    if let Some(version) = fields
        .remove("version")
        .filter(|version| *version != VERSION)
    {
        return Err(Code::UnsupportedVersion.because(format_args!(
            "the daemon speaks protocol version {VERSION}, not {version}"
        )));
    }
    let argument = fields.keys().find(|key| *key != "command").cloned();
    let request: Request =
        serde_json::from_value(fields.into()).map_err(|error| Code::BadRequest.because(error))?;
    match (request, argument) {
        // `deny_unknown_fields` does not reach variants without fields.
        (request, Some(field)) if request.fields().get(&field).is_none() => {
            Err(Code::BadRequest.because(format_args!("unknown field `{field}`")))
        }
        (request, _) => Ok(request),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_read_as_documented_and_survive_encoding() {
        let name = || "a.example.".parse::<DomainName>().unwrap();
        for (line, request) in [
            (r#"{"command":"status"}"#, Request::Status),
            (r#"{"command":"stats","version":1}"#, Request::Stats),
            (
                r#"{"command":"cache_show"}"#,
                Request::CacheShow {
                    name: None,
                    limit: Limit(1000),
                },
            ),
            (
                r#"{"command":"cache_show","name":"A.example","limit":5}"#,
                Request::CacheShow {
                    name: Some(name()),
                    limit: Limit(5),
                },
            ),
            (
                r#"{"command":"cache_flush","name":"a.example"}"#,
                Request::CacheFlush(FlushScope::Name(name())),
            ),
            (
                r#"{"command":"cache_flush","name":"a.example","subtree":true}"#,
                Request::CacheFlush(FlushScope::Subtree(name())),
            ),
            (
                r#"{"command":"cache_flush","all":true}"#,
                Request::CacheFlush(FlushScope::All),
            ),
        ] {
            assert_eq!(decode_request(line.as_bytes()).unwrap(), request);
            assert_eq!(decode_request(&encode(&request).unwrap()).unwrap(), request);
        }
    }

    #[test]
    fn a_bad_request_names_its_fault() {
        for (line, expected) in [
            ("status", "expected a JSON object"),
            ("{}", "missing field `command`"),
            (r#"{"command":"stat"}"#, "expected one of `status`"),
            (r#"{"command":"status","all":true}"#, "unknown field `all`"),
            (r#"{"command":"cache_show","limit":100001}"#, "0 to 100000"),
            (r#"{"command":"cache_show","name":"a..b"}"#, "empty label"),
            (r#"{"command":"cache_flush"}"#, "either `name`"),
            (
                r#"{"command":"cache_flush","name":"a","all":true}"#,
                "either `name`",
            ),
            (
                r#"{"command":"cache_flush","name":"a","subtre":true}"#,
                "unknown field `subtre`",
            ),
        ] {
            let failure = decode_request(line.as_bytes()).unwrap_err();
            assert_eq!(failure.code, Code::BadRequest);
            assert!(failure.message.contains(expected), "{line}: {failure:?}");
        }
    }

    #[test]
    fn another_version_is_refused_before_the_command_is_read() {
        let failure = decode_request(br#"{"version":2,"command":"new"}"#).unwrap_err();
        assert_eq!(failure.code, Code::UnsupportedVersion);
    }
}
