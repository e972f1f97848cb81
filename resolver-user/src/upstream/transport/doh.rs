//! DNS over HTTP (RFC 8484), on one HTTP/2 or HTTP/1.1 connection.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use futures_util::future::Either;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::{
    body::Bytes,
    client::conn::http1,
    header::{ACCEPT, AGE, AUTHORIZATION, CACHE_CONTROL, HOST, HeaderMap, PROXY_AUTHORIZATION},
    http::response::Parts,
};
use hyper_util::rt::TokioIo;
use tokio::sync::Mutex;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{Error, Reply, dial::Connection, pooled::Unanswered, stream};
use crate::{
    config::{Host, Scheme, Server},
    policy::failover::{ErrorClass, Hop, Mode},
    wire::Request,
};

const MAX_BODY: usize = u16::MAX as usize;
/// Far more than any resolver's response has.
const MAX_HEADER_BYTES: u32 = 16 << 10;
/// Room for many replies on their way, so that flow control never holds one up.
const HTTP2_WINDOW: u32 = 4 << 20;

/// Where a server takes queries.
#[derive(Clone)]
pub struct Endpoint {
    scheme: &'static str,
    authority: Arc<str>,
    /// Up to the `=` of the `dns` parameter.
    path: Arc<str>,
    /// Whether requests go to a proxy as plain HTTP, rather than through a tunnel.
    is_relayed: bool,
    /// The credentials that go with every request.
    authorization: HeaderMap,
}

pub struct Session {
    /// Fires once an HTTP/2 server has stated its limit on streams, or the connection has ended.
    limit_known: CancellationToken,
    has_first_query: AtomicBool,
    endpoint: Endpoint,
    sender: Sender,
    driver: AbortOnDropHandle<()>,
}

/// HTTP/2 goes straight to `h2`, since hyper's sender does not tell the server's limit on streams.
enum Sender {
    Http2(h2::client::SendRequest<Bytes>),
    Http1(Mutex<http1::SendRequest<Empty<Bytes>>>),
}

impl Endpoint {
    pub fn new(hop: &Hop, server: &Server) -> Self {
        let (scheme, default_port) = if server.scheme == Scheme::Https {
            ("https", ":443")
        } else {
            ("http", ":80")
        };
        let authority = match (&server.tls_name, &server.host) {
            (Some(name), Host::Address(address)) => {
                Host::Name(name.clone(), address.port()).to_string()
            }
            (_, host) => host.to_string(),
        };
        let separator = if server.path.contains('?') { '&' } else { '?' };
        let is_relayed = hop.is_proxy && server.scheme == Scheme::Http;
        // A tunnel's requests reach the server, which must not learn the proxy's password.
        let for_proxy = hop.owner.credentials.as_ref().filter(|_| is_relayed);
        let authorization = [
            (AUTHORIZATION, server.credentials.as_ref()),
            (PROXY_AUTHORIZATION, for_proxy),
        ];
        Self {
            scheme,
            authority: authority
                .strip_suffix(default_port)
                .unwrap_or(&authority)
                .into(),
            path: format!("{}{separator}dns=", server.path).into(),
            is_relayed,
            authorization: (authorization.into_iter())
                .filter_map(|(name, credentials)| Some((name, credentials?.basic())))
                .collect(),
        }
    }

    /// A GET with ID 0, which is the same for everyone and so can be cached (RFC 8484 §4.1).
    fn request(
        &self,
        request: &Request,
        mode: Mode,
        is_http2: bool,
    ) -> Result<hyper::Request<()>, Unanswered> {
        let Self {
            scheme,
            authority,
            path,
            ..
        } = self;
        let query = URL_SAFE_NO_PAD.encode(request.with_id(0));
        let origin = if is_http2 || self.is_relayed {
            format!("{scheme}://{authority}")
        } else {
            String::new()
        };
        let mut builder = hyper::Request::get(format!("{origin}{path}{query}"))
            .header(ACCEPT, "application/dns-message");
        for (name, value) in &self.authorization {
            builder = builder.header(name, value);
        }
        if !is_http2 {
            builder = builder.header(HOST, &**authority);
        }
        builder = match mode {
            Mode::MaxAge(seconds) => builder.header(CACHE_CONTROL, format!("max-age={seconds}")),
            Mode::NoCache => builder.header(CACHE_CONTROL, "no-cache"),
            Mode::Plain | Mode::Tcp => builder,
        };
        builder
            .body(())
            .map_err(|error| Unanswered::Failed(Error::new(ErrorClass::Other, error)))
    }
}

impl Session {
    /// Until the server states its limit on streams, `streams` is assumed.
    pub async fn start(
        connection: Connection,
        endpoint: Endpoint,
        streams: usize,
    ) -> Result<Self, Error> {
        let limit_known = CancellationToken::new();
        let until_known = limit_known.clone().drop_guard();
        let descriptor = connection.descriptor;
        let (sender, driver) = if connection.speaks_http2 {
            let mut settings = h2::client::Builder::new();
            settings
                .enable_push(false)
                .initial_max_send_streams(streams)
                .max_header_list_size(MAX_HEADER_BYTES);
            settings.initial_connection_window_size(HTTP2_WINDOW);
            let shaken = settings.handshake(connection.io).await;
            let (sender, mut driver) =
                shaken.map_err(|error| Error::new(ErrorClass::Other, error))?;
            let pings = driver.ping_pong();
            // A server's settings come before its reply to a ping (RFC 9113 §3.4).
            let settings = async move {
                if let Some(mut pings) = pings {
                    drop(pings.ping(h2::Ping::opaque()).await);
                }
                drop(until_known);
                std::future::pending().await
            };
            let driver = async {
                let _descriptor = descriptor;
                tokio::select! { _ = driver => {}, () = settings => {} }
            };
            (Sender::Http2(sender), tokio::spawn(driver))
        } else {
            let shaken = http1::handshake(TokioIo::new(connection.io)).await;
            let (sender, driver) = shaken.map_err(|error| Error::new(ErrorClass::Other, error))?;
            let driver = async {
                let _descriptor = descriptor;
                drop(driver.await);
            };
            (Sender::Http1(sender.into()), tokio::spawn(driver))
        };
        Ok(Self {
            limit_known,
            has_first_query: AtomicBool::new(false),
            endpoint,
            sender,
            driver: AbortOnDropHandle::new(driver),
        })
    }

    pub fn is_closed(&self) -> bool {
        self.driver.is_finished()
    }

    /// How many queries it carries at once. All but the first query wait for the server to say, since
    /// one too many would queue here while other connections are free.
    pub async fn capacity(&self) -> usize {
        if self.has_first_query.swap(true, Relaxed) {
            self.limit_known.cancelled().await;
        }
        match &self.sender {
            Sender::Http2(sender) => sender.current_max_send_streams().min(stream::CAPACITY),
            Sender::Http1(_) => 1,
        }
    }

    /// Over HTTP/2, opens the query's stream at once. The future waits for its reply.
    pub fn send(
        &self,
        request: &Request,
        mode: Mode,
    ) -> impl Future<Output = Result<Reply, Unanswered>> {
        let response = match &self.sender {
            Sender::Http2(sender) => {
                let request = self.endpoint.request(request, mode, true);
                let sent = request.and_then(|request| {
                    // A new clone has no stream of its own waiting to open, so it is always ready.
                    let sent = sender.clone().send_request(request, true);
                    sent.map(|(response, _)| response).map_err(http2_failed)
                });
                Either::Left(async { read_http2(sent?).await.map_err(http2_failed) })
            }
            Sender::Http1(sender) => {
                let request = self.endpoint.request(request, mode, false);
                Either::Right(async { over_http1(&mut *sender.lock().await, request?).await })
            }
        };
        async { reply_in(response.await?).map_err(Unanswered::Failed) }
    }
}

fn reply_in((head, body): Response) -> Result<Reply, Error> {
    let age = head
        .headers
        .get(AGE)
        .map_or(0, |value| parse_age(value.as_bytes()));
    match body {
        _ if !head.status.is_success() => Err(Error::status(head.status, age)),
        Some(message) => Ok(Reply { message, age }),
        None => Err(Error {
            age: Some(age),
            ..Error::new(ErrorClass::Protocol, "the response is too long")
        }),
    }
}

/// The body is `None` if it is too long.
type Response = (Parts, Option<Vec<u8>>);

async fn read_http2(response: h2::client::ResponseFuture) -> Result<Response, h2::Error> {
    let (head, mut stream) = response.await?.into_parts();
    let mut body = Vec::new();
    while let Some(data) = stream.data().await.transpose()? {
        stream.flow_control().release_capacity(data.len())?;
        body.extend(data);
        if body.len() > MAX_BODY {
            return Ok((head, None));
        }
    }
    Ok((head, Some(body)))
}

fn http2_failed(error: h2::Error) -> Unanswered {
    // Any other reset concerns one stream. A refusal, like GOAWAY, says that the connection takes no more.
    let kind = match error.is_reset() && error.reason() != Some(h2::Reason::REFUSED_STREAM) {
        true => Unanswered::Failed,
        false => Unanswered::Lost,
    };
    kind(Error::new(
        ErrorClass::Other,
        format_args!("HTTP/2: {error}"),
    ))
}

async fn over_http1(
    sender: &mut http1::SendRequest<Empty<Bytes>>,
    request: hyper::Request<()>,
) -> Result<Response, Unanswered> {
    let failed = |error: hyper::Error| match error.is_parse() {
        true => Unanswered::Failed(Error::new(ErrorClass::Protocol, error)),
        false => Unanswered::Lost(Error::new(ErrorClass::Other, error)),
    };
    sender.ready().await.map_err(failed)?;
    let response = sender.send_request(request.map(|()| Empty::new())).await;
    let (head, body) = response.map_err(failed)?.into_parts();
    match Limited::new(body, MAX_BODY).collect().await {
        Ok(body) => Ok((head, Some(body.to_bytes().into()))),
        Err(error) if error.is::<hyper::Error>() && head.status.is_success() => {
            Err(Unanswered::Lost(Error::new(ErrorClass::Other, error)))
        }
        Err(_) => Ok((head, None)),
    }
}

/// Parses an `Age` header: takes the first of a list, gives zero for a non-number, and saturates on
/// overflow (RFC 9111 §5.1 and §1.2.2).
fn parse_age(value: &[u8]) -> u32 {
    let first = value
        .split(|&byte| byte == b',')
        .next()
        .unwrap_or_default()
        .trim_ascii();
    let digits = first.iter().map(|&byte| char::from(byte).to_digit(10));
    digits
        .into_iter()
        .try_fold(0u32, |age, digit| {
            Some(age.saturating_mul(10).saturating_add(digit?))
        })
        .unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_age_is_read_as_an_http_cache_would() {
        let ages = ["400", "7, 9", "99999999999999999999", "-1", "soon", ""];
        assert_eq!(
            ages.map(|age| parse_age(age.as_bytes())),
            [400, 7, u32::MAX, 0, 0, 0]
        );
    }
}
