//! An upstream server or an HTTP proxy.

mod credentials;

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::str::FromStr;

pub use self::credentials::{Credentials, hide_password_in_setting, hide_passwords};
use super::address::{DNS_PORT, parse_socket_address, split_port};
use super::error::{InvalidValue, excerpt, refuse};
use super::kinds::TextKind;
use crate::wire::DomainName;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scheme {
    /// UDP, and TCP after a truncated reply.
    Dns,
    Tcp,
    Tls,
    Https,
    Http,
}

impl Scheme {
    /// Every scheme, with its URL prefix and default port.
    const ALL: [(Self, &str, u16); 5] = [
        (Self::Dns, "udp", DNS_PORT),
        (Self::Tcp, "tcp", DNS_PORT),
        (Self::Tls, "tls", 853),
        (Self::Https, "https", 443),
        (Self::Http, "http", 80),
    ];

    pub fn is_doh(self) -> bool {
        matches!(self, Self::Https | Self::Http)
    }

    pub fn is_encrypted(self) -> bool {
        matches!(self, Self::Https | Self::Tls)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Host {
    Address(SocketAddr),
    /// With a port.
    Name(HostName, u16),
}

impl Host {
    /// Whether it is a loopback address, or a name that stands for one (RFC 6761 §6.3).
    pub fn is_loopback(&self) -> bool {
        match self {
            Self::Address(address) => address.ip().is_loopback(),
            Self::Name(name, _) => name.0.rsplit('.').next() == Some("localhost"),
        }
    }
}

/// In lower case, and without the final dot.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HostName(String);

impl HostName {
    /// `localhost` is never looked up (RFC 6761 §6.3).
    pub fn is_localhost(&self) -> bool {
        self.0 == "localhost"
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for HostName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        if !is_host_name(text) {
            refuse!("\"{}\" is not a host name", excerpt(text));
        }
        if let Err(why) = text.parse::<DomainName>() {
            refuse!("{why}");
        }
        Ok(Self(text.trim_end_matches('.').to_ascii_lowercase()))
    }
}

/// `Display` hides its password.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Server {
    pub scheme: Scheme,
    /// Only a DoH server or a proxy can have them.
    pub credentials: Option<Credentials>,
    pub host: Host,
    /// The path and query of a DoH URL. Empty for any other.
    pub path: String,
    /// The name on its certificate, where that is not the host.
    pub tls_name: Option<HostName>,
}

impl Server {
    /// `None` if the server is given by host name.
    pub fn address(&self) -> Option<SocketAddr> {
        match self.host {
            Host::Address(address) => Some(address),
            Host::Name(..) => None,
        }
    }

    /// The text that reads back as this server, password included. It is for the configuration file, and never for output.
    pub(super) fn revealed(&self) -> String {
        self.url(self.credentials.as_ref().map(Credentials::revealed))
    }

    fn url(&self, credentials: Option<impl Display>) -> String {
        let scheme = (Scheme::ALL.iter())
            .find(|(scheme, ..)| *scheme == self.scheme && *scheme != Scheme::Dns)
            .map(|(_, prefix, _)| format!("{prefix}://"));
        let parts = [
            scheme,
            credentials.map(|credentials| format!("{credentials}@")),
            Some(format!("{}{}", self.host, self.path)),
            self.tls_name.as_ref().map(|name| format!("#{}", name.0)),
        ];
        parts.into_iter().flatten().collect()
    }

    pub(super) fn parse_plain(text: &str) -> Result<SocketAddr, InvalidValue> {
        match text.parse()? {
            Self {
                scheme: Scheme::Dns,
                host: Host::Address(address),
                ..
            } => Ok(address),
            _ => refuse!("expected a plain IP address, such as \"192.0.2.53\""),
        }
    }

    pub(super) fn parse_proxy(text: &str) -> Result<Self, InvalidValue> {
        const FIX: &str = "a proxy is written \"http://proxy.example:3128\"";
        let rest = match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => rest,
            _ => text,
        };
        let rest = rest.trim_end_matches('/');
        if rest.contains("://") {
            refuse!("{FIX}, without TLS or a path");
        }
        let (credentials, rest) = split_credentials(rest, 80)?;
        if rest.contains(['/', '#', '?']) {
            refuse!("{FIX}, without TLS or a path");
        }
        Ok(Self {
            scheme: Scheme::Http,
            credentials,
            host: parse_host(rest, 80)?,
            path: String::new(),
            tls_name: None,
        })
    }
}

impl From<SocketAddr> for Server {
    fn from(address: SocketAddr) -> Self {
        Self {
            scheme: Scheme::Dns,
            credentials: None,
            host: Host::Address(address),
            path: String::new(),
            tls_name: None,
        }
    }
}

impl FromStr for Server {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        // After a colon or an `@`, "://" is no scheme's, and what comes before it may be a password.
        let split = text.split_once("://");
        let (prefix, rest) = split
            .filter(|(prefix, _)| !prefix.contains([':', '@']))
            .unwrap_or(("udp", text));
        let Some((scheme, _, port)) = Scheme::ALL
            .into_iter()
            .find(|(_, name, _)| name.eq_ignore_ascii_case(prefix))
        else {
            refuse!(
                "{}:// servers are not supported; use an address, tcp://, tls:// or https://",
                excerpt(prefix)
            );
        };
        let (credentials, rest) = match rest.rsplit_once('@') {
            _ if scheme.is_doh() => split_credentials(rest, port)?,
            // Unbound writes a port after an `@`, which gets a hint of its own.
            Some((_, after)) if after.split('#').any(|port| port.parse::<u16>().is_ok()) => {
                (None, rest)
            }
            Some(_) => refuse!("only an https:// server takes a user and password"),
            None => (None, rest),
        };
        let (rest, tls_name) = match rest.split_once('#') {
            Some((rest, name)) if scheme.is_encrypted() => (rest, Some(name.parse()?)),
            _ => (rest, None),
        };
        let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        // The template of RFC 8484 §4.1 is how providers publish their URLs.
        let path = match (scheme.is_doh(), path.trim_end_matches("{?dns}")) {
            (true, "") => "/dns-query",
            (true, path)
                if path
                    .parse::<hyper::http::uri::PathAndQuery>()
                    .is_ok_and(|parsed| parsed == path) =>
            {
                path
            }
            (true, _) => refuse!("the path has a character that a URL cannot have"),
            (false, "" | "/") => "",
            (false, _) => refuse!("only an https:// server has a path"),
        };
        Ok(Self {
            scheme,
            credentials,
            host: parse_host(host, port)?,
            path: path.to_owned(),
            tls_name,
        })
    }
}

pub(super) const ESCAPE_IN_PASSWORD: &str =
    "in a user or password, write / as %2F, ? as %3F and # as %23";

/// What follows a URL's scheme, split at the `@` that ends the user and password (RFC 3986 §3.2.1).
pub(super) struct Login<'a> {
    pub credentials: Option<&'a str>,
    /// From the host on.
    pub rest: &'a str,
    host: &'a str,
    /// From the path on.
    tail: &'a str,
}

impl<'a> Login<'a> {
    pub fn of(text: &'a str) -> Self {
        let (authority, tail) = text.split_at(text.find(['/', '?', '#']).unwrap_or(text.len()));
        let (credentials, host) = match authority.rsplit_once('@') {
            Some((credentials, host)) => (Some(credentials), host),
            None => (None, authority),
        };
        Self {
            credentials,
            rest: &text[authority.len() - host.len()..],
            host,
            tail,
        }
    }

    /// A path may have an `@`. But in `user:12/34@host`, the user only looks like a host with a port.
    fn has_sure_host(&self, default_port: u16) -> bool {
        match parse_host(self.host, default_port) {
            Ok(Host::Name(name, port)) if !name.0.contains('.') && !name.is_localhost() => {
                port == default_port && self.credentials.is_none()
            }
            parsed => parsed.is_ok(),
        }
    }

    /// Whether what looks like the path may be the rest of a password that has a `/`, `?` or `#`.
    pub fn may_be_cut(&self, scheme: &str) -> bool {
        let default_port = if scheme.eq_ignore_ascii_case("http") {
            80
        } else {
            443
        };
        self.tail.contains('@')
            && (self.credentials.is_some() || self.host.contains(':'))
            && !self.has_sure_host(default_port)
    }
}

/// Takes the user and password off the front of what follows a server's scheme.
fn split_credentials(
    text: &str,
    default_port: u16,
) -> Result<(Option<Credentials>, &str), InvalidValue> {
    let login = Login::of(text);
    let tail = login.tail;
    let is_in_path = tail.starts_with('/') && tail.rfind('@') < tail.find('#').or(Some(tail.len()));
    if tail.contains('@') && !(is_in_path && login.has_sure_host(default_port)) {
        refuse!("{ESCAPE_IN_PASSWORD}");
    }
    Ok((login.credentials.map(str::parse).transpose()?, login.rest))
}

fn parse_host(text: &str, default_port: u16) -> Result<Host, InvalidValue> {
    let (name, port) = split_port(text);
    let (host, port) = if is_host_name(name) {
        let Ok(port) = port.map_or(Ok(default_port), str::parse) else {
            refuse!("the port must be a number up to 65535");
        };
        (Host::Name(name.parse()?, port), port)
    } else {
        let address = parse_socket_address(text, default_port)?;
        if address.ip().is_unspecified() {
            refuse!("a wildcard address names no server; give the server's own address");
        }
        (Host::Address(address), address.port())
    };
    if port == 0 {
        refuse!("no server listens on port 0; leave the port out for {default_port}");
    }
    Ok(host)
}

impl Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name(name, port) => write!(f, "{}:{port}", name.0),
        }
    }
}

impl Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url(self.credentials.as_ref()))
    }
}

/// The kind of setting that holds a server or a proxy. It is rendered with its password, so that nothing is lost on the way to the file.
pub(super) struct ServerKind(fn(&str) -> Result<Server, InvalidValue>, &'static str);

pub(super) const SERVER: ServerKind = ServerKind(
    str::parse,
    "HOST[:PORT], or that after tcp://, tls://, https:// or http://",
);
pub(super) const PROXY: ServerKind =
    ServerKind(Server::parse_proxy, "http://[USER:PASSWORD@]HOST:PORT");

impl TextKind for ServerKind {
    type Parsed = Server;

    fn allowed(&self) -> String {
        self.1.to_owned()
    }

    fn parse_text(&self, text: &str) -> Result<Server, InvalidValue> {
        self.0(text)
    }

    fn render_text(&self, server: &Server) -> String {
        server.revealed()
    }
}

/// The last label tells a name from a mistyped IPv4 address (RFC 1123 §2.1).
fn is_host_name(host: &str) -> bool {
    let last_label = host
        .trim_end_matches('.')
        .rsplit('.')
        .next()
        .unwrap_or_default();
    last_label.starts_with(char::is_alphabetic)
        && host
            .chars()
            .all(|c| c.is_alphanumeric() || matches!(c, '-' | '.' | '_'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_gets_its_defaults_and_reads_back() {
        for (text, full) in [
            ("DNS.Example.", "dns.example:53"),
            ("udp://192.0.2.1", "192.0.2.1:53"),
            ("tcp://[2001:db8::1]", "tcp://[2001:db8::1]:53"),
            (
                "TLS://192.0.2.1#dns.example",
                "tls://192.0.2.1:853#dns.example",
            ),
            ("https://dns.example", "https://dns.example:443/dns-query"),
            (
                "https://dns.example:8443/q{?dns}",
                "https://dns.example:8443/q",
            ),
            ("http://192.0.2.1/q?key=1", "http://192.0.2.1:80/q?key=1"),
        ] {
            let server: Server = text.parse().unwrap();
            assert_eq!(
                (server.to_string().as_str(), full.parse().ok()),
                (full, Some(server))
            );
        }
    }

    #[test]
    fn a_password_reads_back_but_is_not_shown() {
        for (text, shown) in [
            (
                "https://me:s3@cret@dns.example",
                "https://me:***@dns.example:443/dns-query",
            ),
            ("http://s3cret@[::1]/me@home", "http://***@[::1]:80/me@home"),
            (
                "https://s3cret:@192.0.2.1/q#a",
                "https://***@192.0.2.1:443/q#a",
            ),
        ] {
            let server: Server = text.parse().unwrap();
            assert_eq!(server.to_string(), shown);
            assert_eq!(hide_password_in_setting(&server.revealed()), shown);
            assert!(!format!("{server:?}").contains("cret"));
            assert_eq!(server.revealed().parse(), Ok(server));
        }
    }

    #[test]
    fn a_wrong_form_says_what_is_wrong() {
        for (text, why) in [
            ("quic://dns.example", "quic:// servers are not supported"),
            ("tls://dns.example/q", "only an https:// server has a path"),
            ("tls://192.0.2.1#", "is not a host name"),
            ("https://dns.example/a b", "a URL cannot have"),
            ("dns..example", "empty label"),
            ("dns.example:0", "port 0"),
            (
                "tls://me:pw@dns.example",
                "only an https:// server takes a user",
            ),
            ("https://me:p/w@dns.example", "write / as %2F"),
            ("https://me:12/34@dns.example", "write / as %2F"),
            ("https://me:p#w@dns.example", "# as %23"),
            ("https://me:***@dns.example", "write the password itself"),
        ] {
            let error = text.parse::<Server>().unwrap_err().to_string();
            assert!(error.contains(why), "{text}: {error}");
        }
    }
}
