//! Where a request goes, and what its first line says.

use anyhow::{Context, Result, anyhow, ensure};
use url::Url;

/// Resolves a `Location` against the URL that gave it (RFC 3986 §5). No error quotes it, since it may hold a token.
pub fn redirected(from: &Url, location: &[u8]) -> Result<Url> {
    // Servers send other characters than ASCII raw, in whichever encoding their files' names have.
    let escape = |&byte: &u8| match byte.is_ascii() {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    let url = from.join(&String::from_iter(location.iter().map(escape)));
    let mut url = url.context("it redirects to an invalid URL")?;
    ensure!(
        matches!(url.scheme(), "https" | "http"),
        "it redirects to a URL that is not https://"
    );
    // Only the configuration gives a user and password (RFC 9110 §4.2.4).
    (url.set_password(None).and_then(|()| url.set_username("")))
        .map_err(|()| anyhow!("it redirects to a URL without a host"))?;
    Ok(url)
}

/// The path and the query. Servers refuse a path with a `%` that starts no escape, so that is escaped itself.
pub fn request_target(url: &Url) -> String {
    let mut pieces = url.path().split('%');
    let mut target = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let is_escape = piece.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
        target.extend([if is_escape { "%" } else { "%25" }, piece]);
    }
    target.extend(url.query().into_iter().flat_map(|query| ["?", query]));
    target
}

#[cfg(test)]
mod tests {
    use super::*;

    fn base() -> Url {
        "https://a/b/c/d;p?q".parse().unwrap()
    }

    #[test]
    fn every_form_of_reference_is_resolved() {
        for (location, expected) in [
            (&b"g"[..], "a/b/c/g"),
            (b"./g/", "a/b/c/g/"),
            (b"/g", "a/g"),
            (b"//g", "g/"),
            (b"//me:pw@g:8443?y", "g:8443/?y"),
            (b"?y", "a/b/c/d;p?y"),
            (b"?to=https://g/", "a/b/c/d;p?to=https://g/"),
            (b"#s", "a/b/c/d;p?q"),
            (b"", "a/b/c/d;p?q"),
            (b";x", "a/b/c/;x"),
            (b".", "a/b/c/"),
            (b"..", "a/b/"),
            (b"../g", "a/b/g"),
            (b"../../../../g", "a/g"),
            (b"/./g", "a/g"),
            (b"g;x=1/../y", "a/b/c/y"),
            (b"g?y/../x#s", "a/b/c/g?y/../x"),
            (b"./12:00", "a/b/c/12:00"),
            (b"HTTPS://G/h", "g/h"),
            (b"my list 100%", "a/b/c/my%20list%20100%25"),
            ("ü".as_bytes(), "a/b/c/%C3%BC"),
            (b"\xfc", "a/b/c/%FC"),
        ] {
            let url = redirected(&base(), location).unwrap();
            let asked = format!("{}{}", url.authority(), request_target(&url));
            assert_eq!((url.scheme(), asked.as_str()), ("https", expected));
        }
    }

    #[test]
    fn another_scheme_is_not_followed() {
        for location in ["ftp://a/", "file:///list", "data:,ads.test", "https://["] {
            assert!(redirected(&base(), location.as_bytes()).is_err());
        }
    }

    #[test]
    fn any_character_in_a_path_or_query_can_be_sent() {
        for byte in 0..=u8::MAX {
            for location in [[b'x', byte, b'x', b'x'], [b'?', byte, b'x', b'x']] {
                let url = redirected(&base(), &[b"./", &location[..]].concat()).unwrap();
                assert!(request_target(&url).parse::<hyper::Uri>().is_ok(), "{url}");
            }
        }
    }
}
