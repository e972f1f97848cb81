//! The URL of a list, read as a browser reads it.

use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use hyper::Uri;
use url::Url;

use crate::config::error::{InvalidValue, refuse};
use crate::config::server::{Credentials, ESCAPE_IN_PASSWORD, Login, hide_password_in_setting};
use crate::config::{Host, HostName};

/// `Display` and `Debug` hide its password.
#[derive(Clone, PartialEq)]
pub struct SourceUrl {
    written: String,
    credentials: Option<Credentials>,
    /// An error only for a mistake that earlier releases took, and that therefore must not stop a start.
    target: Result<Url, InvalidValue>,
    identity: String,
}

impl SourceUrl {
    /// Without the user, the password and the fragment.
    pub fn target(&self) -> Result<&Url, InvalidValue> {
        self.target.as_ref().map_err(Clone::clone)
    }

    pub fn credentials(&self) -> Option<&Credentials> {
        self.credentials.as_ref()
    }

    pub fn is_plain(&self) -> bool {
        self.target().is_ok_and(|url| url.scheme() == "http")
    }

    /// Names it in its saved copy, as every release spells it. It has no user or password.
    pub(super) fn identity(&self) -> &str {
        &self.identity
    }

    /// For the configuration file, and never for output.
    pub(super) fn revealed(&self) -> &str {
        &self.written
    }
}

impl FromStr for SourceUrl {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let Some((scheme, rest)) = text.split_once("://") else {
            refuse!("expected a URL that starts with https://");
        };
        let login = Login::of(rest);
        let is_cut = login.may_be_cut(scheme);
        if is_cut && login.credentials.is_some() {
            refuse!("{ESCAPE_IN_PASSWORD}; in a path, write @ as %40");
        }
        let public = format!("{scheme}://{}", login.rest);
        let target = match parse_target(&public) {
            // The cause would quote a piece of the password.
            Err(_) if is_cut => Err(InvalidValue::new(ESCAPE_IN_PASSWORD)),
            target => target,
        };
        let strictly_read = public.parse::<Uri>().ok();
        let was_taken = scheme == "https"
            && login.credentials.is_none()
            && (strictly_read.as_ref().and_then(Uri::host)).is_some_and(|host| !host.is_empty());
        let identity = match (strictly_read, &target) {
            (_, Err(why)) if !was_taken => return Err(why.clone()),
            (Some(uri), _) => uri.to_string(),
            (None, _) => public,
        };
        Ok(Self {
            written: text.to_owned(),
            credentials: login.credentials.map(str::parse).transpose()?,
            target,
            identity,
        })
    }
}

fn parse_target(text: &str) -> Result<Url, InvalidValue> {
    let mut url = match Url::parse(text) {
        // It skips any further slashes, and so can find a user where `Login` found none.
        Ok(url) if url.authority().contains('@') => refuse!("the scheme takes two slashes"),
        Ok(url) => url,
        Err(why) => refuse!("this is not a valid URL: {why}"),
    };
    url.set_fragment(None);
    if url.scheme() == "http" && !Host::of(&url)?.is_loopback() {
        refuse!(
            "anyone on the way could change a list that comes over http://; use https://, unless the host is localhost or a loopback address"
        );
    }
    Host::of(&url).map(|_| url)
}

impl Host {
    /// Of an `https://` or `http://` URL.
    pub fn of(url: &Url) -> Result<Self, InvalidValue> {
        let (Some(host), Some(port)) = (url.host(), url.port_or_known_default()) else {
            refuse!("the URL has no host");
        };
        let at = |ip: IpAddr| Self::Address(SocketAddr::new(ip.to_canonical(), port));
        Ok(match host {
            url::Host::Domain(name) => Self::Name(name.parse::<HostName>()?, port),
            url::Host::Ipv4(ip) => at(ip.into()),
            url::Host::Ipv6(ip) => at(ip.into()),
        })
    }
}

impl Display for SourceUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hide_password_in_setting(&self.written))
    }
}

impl fmt::Debug for SourceUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use crate::config::ListSource;

    use super::*;

    fn url(text: &str) -> SourceUrl {
        match text.parse() {
            Ok(ListSource::Url(url)) => url,
            other => panic!("{text}: {other:?}"),
        }
    }

    #[test]
    fn a_pasted_url_means_what_it_means_to_a_browser() {
        for (text, target) in [
            ("https://a.example?list=ads", "https://a.example/?list=ads"),
            ("https://a.example#top", "https://a.example/"),
            ("HTTPS://A.Example:443/Ads#x@y", "https://a.example/Ads"),
            (" https://a.example/ads\n", "https://a.example/ads"),
            ("https://a.example/a b?c d", "https://a.example/a%20b?c%20d"),
            ("https://a.example/a%20b", "https://a.example/a%20b"),
            (
                "https://bücher.example/ü",
                "https://xn--bcher-kva.example/%C3%BC",
            ),
            (
                "https://a.example/gh/x@latest",
                "https://a.example/gh/x@latest",
            ),
            ("https://a.example?me@home", "https://a.example/?me@home"),
            ("http://LOCALHOST:81", "http://localhost:81/"),
            ("http://lists.localhost./", "http://lists.localhost./"),
            ("Http://127.1.2.3/a", "http://127.1.2.3/a"),
            ("http://[::1]:81/a", "http://[::1]:81/a"),
        ] {
            let url = url(text);
            assert_eq!(url.target().unwrap().as_str(), target);
            assert_eq!(url.to_string(), text.trim());
        }
    }

    #[test]
    fn a_password_reads_back_and_is_in_nothing_else() {
        for (text, shown) in [
            ("https://me:s3cret@a.example", "https://me:***@a.example"),
            (
                "HTTPS://me:s3@cret@a.example?q",
                "HTTPS://me:***@a.example?q",
            ),
            ("https://s3cret@a.example/x@1", "https://***@a.example/x@1"),
            ("http://me:s3cret@[::1]:81/", "http://me:***@[::1]:81/"),
        ] {
            let url = url(text);
            assert_eq!((url.to_string().as_str(), url.revealed()), (shown, text));
            assert!(url.credentials().is_some());
            let rest = format!("{url:?} {} {}", url.identity(), url.target().unwrap());
            assert!(!rest.contains("cret"), "{rest}");
        }
    }

    #[test]
    fn a_copy_is_named_as_release_0_2_named_it() {
        for (text, saved) in [
            ("https://a.example", "https://a.example/"),
            (
                "https://A.example:443/a/../{b}?'#c",
                "https://A.example:443/a/../{b}?'",
            ),
            ("https://me:s3cret@a.example?q", "https://a.example/?q"),
        ] {
            assert_eq!(url(text).identity(), saved);
        }
    }

    #[test]
    fn a_mistake_that_was_once_taken_is_reported_and_not_refused() {
        for (text, why) in [
            ("https://a.example:99999/", "invalid port"),
            ("https://192.0.2.1.5/", "invalid IPv4 address"),
            ("https://me:s3/cret@a.example/", "write / as %2F"),
            ("https://me:s3#cret@a.example/", "# as %23"),
        ] {
            let url = url(text);
            let said = format!("{url}: {}", url.target().unwrap_err());
            assert!(said.contains(why) && !said.contains("s3"), "{said}");
        }
    }

    #[test]
    fn a_wrong_url_says_what_is_wrong() {
        for (text, why) in [
            ("http://a.example/", "use https://"),
            ("HTTP://192.0.2.1/", "use https://"),
            ("http://localhost.example/", "use https://"),
            ("http://127.0.0.1:s3cret@a.example/", "use https://"),
            ("http://0.0.0.0/", "use https://"),
            ("https://", "not a valid URL"),
            ("https://a b/", "not a valid URL"),
            ("https:///me:s3cret@a.example/", "two slashes"),
            ("https://me:s3@cret/x@a.example/", "write / as %2F"),
            ("https://me:s3 cret@a.example/", "write a space as %20"),
            ("https://me:***@a.example/", "write the password itself"),
        ] {
            let error = text.parse::<ListSource>().unwrap_err().to_string();
            assert!(
                error.contains(why) && !error.contains("cret"),
                "{text}: {error}"
            );
        }
    }
}
