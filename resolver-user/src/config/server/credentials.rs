//! The user and password in a URL, and how they are kept out of every output.

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::str::FromStr;

use base64::{Engine, engine::general_purpose::STANDARD};
use hyper::header::HeaderValue;

use super::Login;
use crate::config::error::{InvalidValue, refuse};

/// What is shown in place of a secret.
const HIDDEN: &str = "***";

/// What comes before the `@` of a URL, as it was written. `Display` and `Debug` hide the secret.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Credentials(String);

impl Credentials {
    /// The value of an `Authorization` or `Proxy-Authorization` header (RFC 7617 §2).
    pub fn basic(&self) -> HeaderValue {
        let (user, password) = self.0.split_once(':').unwrap_or((&self.0, ""));
        let pair = [user, password].map(percent_decode).join(&b':');
        let mut value = HeaderValue::try_from(format!("Basic {}", STANDARD.encode(pair)))
            .expect("a header can hold any Base64");
        value.set_sensitive(true);
        value
    }

    pub(super) fn revealed(&self) -> &str {
        &self.0
    }
}

impl FromStr for Credentials {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        if text.is_empty() {
            refuse!("there is nothing before the @; write user:password@, or remove it");
        }
        if text.contains(|c: char| c.is_control() || c.is_whitespace()) {
            refuse!("the user or password has a space or control character; write a space as %20");
        }
        if text.rsplit(':').next() == Some(HIDDEN) {
            refuse!("{HIDDEN} stands for a password that is not shown; write the password itself");
        }
        Ok(Self(text.to_owned()))
    }
}

impl Display for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.split_once(':') {
            Some((user, password)) if !password.is_empty() => write!(f, "{user}:{HIDDEN}"),
            // A user without a password is a token.
            _ => f.write_str(HIDDEN),
        }
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}

/// A `%` without two hexadecimal digits after it stands for itself.
fn percent_decode(text: &str) -> Vec<u8> {
    let mut pieces = text.split('%');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let digit = |place| char::from(*piece.as_bytes().get(place)?).to_digit(16);
        let (byte, rest) = match digit(0).zip(digit(1)) {
            Some((high, low)) => ((high * 16 + low) as u8, &piece[2..]),
            None => (b'%', piece),
        };
        bytes.push(byte);
        bytes.extend(rest.bytes());
    }
    bytes
}

/// For a value that a setting has accepted: hides the password if it is a URL with one, and changes nothing else.
pub fn hide_password_in_setting(value: &str) -> String {
    let hidden = || {
        let (scheme, rest) = value.split_once("://")?;
        let login = Login::of(rest);
        if !["http", "https"].contains(&scheme.to_ascii_lowercase().as_str()) {
            return None;
        }
        if login.may_be_cut(scheme) {
            return Some(hide_passwords(value));
        }
        let credentials = Credentials(login.credentials?.to_owned());
        Some(format!("{scheme}://{credentials}@{}", login.rest))
    };
    hidden().unwrap_or_else(|| value.to_owned())
}

/// For text that may be wrong in any way: hides all that could be part of a password.
pub fn hide_passwords(text: &str) -> String {
    let (before, after) = text.split_at(text.rfind('@').unwrap_or(0));
    // Unbound writes a port after an `@`.
    let is_address = before.parse::<IpAddr>().is_ok();
    let Some(colon) = before.find(':').filter(|_| !is_address) else {
        return before.to_owned() + &hide_wrong_ports(after);
    };
    let (head, tail) = before.split_at(colon);
    let head_in_lower_case = head.to_ascii_lowercase();
    let is_scheme = tail.starts_with("://")
        && ["https", "http", "tls", "tcp", "udp"]
            .iter()
            .any(|scheme| head_in_lower_case.ends_with(scheme));
    let separator = if is_scheme { "://" } else { ":" };
    format!("{head}{separator}{HIDDEN}{}", hide_wrong_ports(after))
}

/// In a URL that has lost its `@`, the password is where the port should be.
fn hide_wrong_ports(text: &str) -> String {
    let hide = |rest: &str| {
        let url = rest.split(['"', '\'']).next()?;
        let authority = url.split(['/', '#', ',', ' ', ']']).next()?;
        let (host, port) = authority.split_once(':')?;
        let is_plain = host.starts_with('[')
            || authority.parse::<IpAddr>().is_ok()
            || port.parse::<u32>().is_ok();
        (!is_plain).then(|| format!("{host}:{HIDDEN}{}", &rest[url.len()..]))
    };
    let mut pieces = text.split("://");
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |shown, rest| {
        shown + "://" + hide(rest).as_deref().unwrap_or(rest)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_header_has_the_decoded_user_and_password() {
        for (written, pair) in [
            ("Aladdin:open%20sesame", "Aladdin:open sesame"),
            ("me%40home:a:b@c%2f%zz%", "me@home:a:b@c/%zz%"),
            ("token", "token:"),
        ] {
            let header = written.parse::<Credentials>().unwrap().basic();
            assert_eq!(header, format!("Basic {}", STANDARD.encode(pair)));
        }
    }

    #[test]
    fn text_without_a_password_is_shown_as_it_is() {
        for text in [
            "192.0.2.53@5300",
            "2001:db8::53@5300",
            "tls://2001:db8::53#dns.example",
            "servers = ['https://[::1]:443/q', 'tcp://dns.example:70000']",
        ] {
            assert_eq!(hide_passwords(text), text);
        }
        let url = "https://dns.example:443/me@home";
        assert_eq!(hide_password_in_setting(url), url);
    }
}
