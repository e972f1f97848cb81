//! Reads a TSIG key as BIND, NSD, Knot or `dig -y` writes it.

use std::str::FromStr;

use base64::{Engine as _, prelude::BASE64_STANDARD};
use ring::hmac;

use super::{TsigError, TsigKey};
use crate::wire::DomainName;

fn is_separator(character: char) -> bool {
    character.is_whitespace() || "{};:".contains(character)
}

/// The words and quoted strings of `text`, without its comments.
fn words(mut text: &str) -> Result<Vec<&str>, TsigError> {
    let mut words = Vec::new();
    loop {
        // Base64 has slashes, so a secret can look like a comment.
        let follows_colon = text.starts_with(':') && text[1..].starts_with('/');
        text = text.trim_start_matches(is_separator);
        let may_be_secret = follows_colon || words.last() == Some(&"secret");
        let Some(first) = text.chars().next() else {
            return Ok(words);
        };
        let (word, rest) = text.split_at(text.find(is_separator).unwrap_or(text.len()));
        let is_secret = may_be_secret && BASE64_STANDARD.decode(word).is_ok();
        text = if first == '#' || text.starts_with("//") && !is_secret {
            text.split_once('\n').map_or("", |(_, rest)| rest)
        } else if let Some(comment) = text.strip_prefix("/*") {
            comment.split_once("*/").ok_or(TsigError::KeySyntax)?.1
        } else if matches!(first, '"' | '\'') {
            let (quoted, rest) = text[1..].split_once(first).ok_or(TsigError::KeySyntax)?;
            words.extend(quoted.split(':').map(str::trim));
            rest
        } else {
            let end = word.find(['"', '#']).unwrap_or(word.len());
            words.push(&word[..end]);
            if end < word.len() { &text[end..] } else { rest }
        };
    }
}

/// The algorithm, the name and the secret.
fn fields<'a>(words: &[&'a str]) -> Option<[&'a str; 3]> {
    let (name, pairs) = match *words {
        [algorithm, name, secret] => return Some([algorithm, name, secret]),
        [key, name, _, _, _, _] if key.eq_ignore_ascii_case("key") => (Some(name), &words[2..]),
        ["key", _, _, _, _, _, _] => (None, &words[1..]),
        ["key", "-", _, _, _, _, _, _] => (None, &words[2..]),
        _ => return None,
    };
    let field = |label: &str| {
        let mut pairs = pairs.as_chunks().0.iter();
        pairs.find_map(|[own, value]: &[&'a str; 2]| {
            own.eq_ignore_ascii_case(label).then_some(*value)
        })
    };
    let name = name.or(field("name")).or(field("id"));
    Some([field("algorithm")?, name?, field("secret")?])
}

impl FromStr for TsigKey {
    type Err = TsigError;

    fn from_str(text: &str) -> Result<Self, TsigError> {
        let words = words(text)?;
        let Some([algorithm, name, secret]) = fields(&words) else {
            return Err(
                match words.iter().filter(|&&word| word == "secret").count() {
                    2.. => TsigError::SeveralKeys,
                    _ => TsigError::KeySyntax,
                },
            );
        };
        let algorithm = algorithm.trim_end_matches('.').to_ascii_lowercase();
        let digest = match algorithm.as_str() {
            "hmac-sha1" => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            "hmac-sha256" => hmac::HMAC_SHA256,
            "hmac-sha384" => hmac::HMAC_SHA384,
            "hmac-sha512" => hmac::HMAC_SHA512,
            _ => return Err(TsigError::Algorithm),
        };
        let encode = |text: &str| match text.parse::<DomainName>() {
            Ok(name) => Ok(name.to_wire()),
            Err(_) => Err(TsigError::KeyName),
        };
        // Older releases of BIND broke a long secret with spaces.
        let secret = BASE64_STANDARD.decode(String::from_iter(secret.split_whitespace()));
        let secret = secret.ok().filter(|secret| !secret.is_empty());
        Ok(Self {
            name: encode(name)?,
            algorithm: encode(&algorithm)?,
            secret: hmac::Key::new(digest, &secret.ok_or(TsigError::Secret)?),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn signature(text: &str) -> Result<Vec<u8>, TsigError> {
        let mut message = vec![0; 12];
        text.parse::<TsigKey>()?.sign(&mut message, 0);
        Ok(message)
    }

    #[test]
    fn each_servers_spelling_gives_the_same_key() {
        let expected = signature("hmac-sha256:rpz://8vc2VjcmV0").unwrap();
        for text in [
            "key \"rpz\" {\n\talgorithm hmac-sha256;\n\tsecret \"//8vc2VjcmV0\";\n};\n",
            "key\"RPZ.\"{secret\"//8vc2Vj cmV0\";algorithm \"HMAC-SHA256\";};",
            "/* the key\n of: */ key rpz { // ours\n algorithm hmac-sha256; # new\n secret //8vc2VjcmV0; }; //end",
            "key:\n  name: \"rpz\"\n  algorithm: hmac-sha256 # new\n  secret: '//8vc2VjcmV0'\n",
            "# hmac-sha256:rpz://8vc2VjcmV0\nkey:\n  - id: rpz\n    algorithm: hmac-sha256\n    secret: //8vc2VjcmV0\n",
            "// for dig\n\"hmac-sha256.:rpz://8vc2VjcmV0\"\n",
        ] {
            assert_eq!(signature(text).as_ref(), Ok(&expected), "{text}");
        }
    }

    #[test]
    fn a_wrong_file_says_what_is_wrong() {
        let key = "key a { algorithm hmac-sha1; secret \"AAAA\"; };";
        for (text, error) in [
            ("", TsigError::KeySyntax),
            ("rpz:AAAA", TsigError::KeySyntax),
            (
                "key a { algorithm hmac-sha1; secret \"AAAA",
                TsigError::KeySyntax,
            ),
            (&format!("{key} options {{ }};"), TsigError::KeySyntax),
            (&key.repeat(2), TsigError::SeveralKeys),
            ("hmac-md5:rpz:AAAA", TsigError::Algorithm),
            ("hmac-sha1:a..b:AAAA", TsigError::KeyName),
            ("hmac-sha1:rpz:AAA", TsigError::Secret),
            (&key.replace("AAAA", ""), TsigError::Secret),
        ] {
            assert_eq!(signature(text), Err(error), "{text}");
        }
    }
}
