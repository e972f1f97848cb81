//! Takes the DNS query out of an HTTP request (RFC 8484 §4.1).

use std::sync::Arc;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use futures_util::{Stream, StreamExt};
use hyper::{
    Method, StatusCode,
    body::Bytes,
    header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE, HeaderValue},
    http::request::Parts,
};

use crate::{
    config::UrlPath,
    connections::{Charge, Resource, Usage},
};

pub const MEDIA_TYPE: &str = "application/dns-message";
const LONGEST_MESSAGE: usize = u16::MAX as usize;
const MOST_DISCARDED: usize = 2 * LONGEST_MESSAGE;

/// The status and text of the response to a request that gets no DNS reply.
#[derive(Debug)]
pub struct Refusal(pub StatusCode, pub &'static str);

const TOO_LARGE: Refusal = Refusal(
    StatusCode::PAYLOAD_TOO_LARGE,
    "a DNS message has at most 65535 bytes\n",
);

/// The message, which counts as input for as long as the charge is kept.
pub async fn read(
    head: Parts,
    mut body: impl Stream<Item = Option<Bytes>> + Unpin,
    path: &UrlPath,
    usage: &Arc<Usage>,
) -> Result<(Vec<u8>, Charge), Refusal> {
    let announced: Option<usize> = head
        .headers
        .get(CONTENT_LENGTH)
        .and_then(|value| value.to_str().ok()?.parse().ok());
    let checked = check(&head, path);
    drop(head);
    if announced > Some(MOST_DISCARDED) {
        return Err(checked.err().unwrap_or(TOO_LARGE));
    }
    let in_url = match checked {
        Ok(in_url) => in_url,
        Err(refusal) => return Err(discard(body, refusal).await),
    };
    let mut input = usage.charge(Resource::Input, in_url.as_ref().map_or(0, Vec::len));
    if let Some(message) = in_url {
        return Ok((message, input));
    }
    let mut message = Vec::new();
    while let Some(chunk) = body.next().await {
        let chunk = chunk.ok_or(Refusal(StatusCode::BAD_REQUEST, "the body is cut off\n"))?;
        if message.len() + chunk.len() > LONGEST_MESSAGE {
            return Err(discard(body, TOO_LARGE).await);
        }
        input.add(chunk.len());
        message.extend_from_slice(&chunk);
    }
    Ok((message, input))
}

/// Returns the message of a GET, or `None` for a POST, whose message is its body.
fn check(head: &Parts, path: &UrlPath) -> Result<Option<Vec<u8>>, Refusal> {
    if head.uri.path() != path.as_str() {
        return Err(Refusal(
            StatusCode::NOT_FOUND,
            "DNS queries go to another path\n",
        ));
    }
    if head.method != Method::GET && head.method != Method::POST {
        return Err(Refusal(StatusCode::METHOD_NOT_ALLOWED, "use GET or POST\n"));
    }
    let mut accepted = head.headers.get_all(ACCEPT).iter().peekable();
    if accepted.peek().is_some()
        && !accepted.any(|value| names_any(value, &[MEDIA_TYPE, "application/*", "*/*"]))
    {
        return Err(Refusal(
            StatusCode::NOT_ACCEPTABLE,
            "replies are application/dns-message\n",
        ));
    }
    if head.method == Method::GET {
        return message_in(head.uri.query().unwrap_or_default()).map(Some);
    }
    if !head
        .headers
        .get(CONTENT_TYPE)
        .is_some_and(|value| names_any(value, &[MEDIA_TYPE]))
    {
        return Err(Refusal(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "the body must be application/dns-message\n",
        ));
    }
    Ok(None)
}

/// Reads the rest of a short body before refusing it. curl reports an error of its own, and not the
/// status, if the response comes in the middle of its upload.
async fn discard(mut body: impl Stream<Item = Option<Bytes>> + Unpin, refusal: Refusal) -> Refusal {
    let mut len = 0;
    while len <= MOST_DISCARDED
        && let Some(Some(chunk)) = body.next().await
    {
        len += chunk.len();
    }
    refusal
}

fn names_any(header: &HeaderValue, media_types: &[&str]) -> bool {
    header.to_str().unwrap_or_default().split(',').any(|item| {
        let name = item.split(';').next().unwrap_or_default().trim();
        media_types
            .iter()
            .any(|media_type| name.eq_ignore_ascii_case(media_type))
    })
}

fn message_in(parameters: &str) -> Result<Vec<u8>, Refusal> {
    let text = parameters
        .split('&')
        .find_map(|parameter| parameter.strip_prefix("dns="));
    let text = text.ok_or(Refusal(
        StatusCode::BAD_REQUEST,
        "the parameter `dns` is missing\n",
    ))?;
    // The RFC forbids padding, but scripts often leave it on.
    let text = text.trim_end_matches('=').trim_end_matches("%3D");
    URL_SAFE_NO_PAD.decode(text).map_err(|_| {
        Refusal(
            StatusCode::BAD_REQUEST,
            "the parameter `dns` is not base64url\n",
        )
    })
}
