//! DNS over HTTP (RFC 8484), by one HTTP/2 connection or a pool of HTTP/1.1 ones.

use std::{sync::Arc, time::Duration};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::{
    Response,
    body::{Bytes, Incoming},
    client::conn::{http1, http2},
    header::{ACCEPT, AGE, CACHE_CONTROL, HOST},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::{
    sync::{OnceCell, Semaphore},
    time::Instant,
};

use super::{Dialer, Error, IDLE_TIMEOUT, Reply, dial::Connection};
use crate::{
    config::{Host, Scheme, Server},
    policy::failover::{Class, Mode},
    wire::Request,
};

/// HTTP/1.1 carries one query at a time on each.
const MAX_HTTP1_CONNECTIONS: usize = 64;

type Body = Empty<Bytes>;

/// Those who need a session at once share one attempt to open it.
struct Opening {
    session: OnceCell<Result<Session, Error>>,
    began: Instant,
    last_used: Mutex<Instant>,
}

pub struct Doh {
    dialer: Dialer,
    scheme: &'static str,
    authority: String,
    /// Up to the `=` of the `dns` parameter.
    path: String,
    /// Whether requests go to a proxy that reads them.
    is_relayed: bool,
    current: Mutex<Option<Arc<Opening>>>,
}

enum Session {
    Http2(http2::SendRequest<Body>),
    Http1 {
        idle: Mutex<Vec<http1::SendRequest<Body>>>,
        seats: Semaphore,
    },
}

impl Session {
    fn is_open(&self) -> bool {
        match self {
            Self::Http2(sender) => !sender.is_closed(),
            Self::Http1 { idle, seats } => {
                seats.available_permits() < MAX_HTTP1_CONNECTIONS
                    || idle.lock().iter().any(|sender| !sender.is_closed())
            }
        }
    }
}

fn broken(error: hyper::Error) -> Error {
    Error::new(
        if error.is_parse() {
            Class::Protocol
        } else {
            Class::Other
        },
        error,
    )
}

impl Doh {
    pub fn new(dialer: Dialer, server: &Server, is_proxied: bool) -> Self {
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
        Self {
            dialer,
            scheme,
            authority: authority
                .strip_suffix(default_port)
                .unwrap_or(&authority)
                .to_owned(),
            path: format!("{}{separator}dns=", server.path),
            is_relayed: is_proxied && server.scheme == Scheme::Http,
            current: Mutex::new(None),
        }
    }

    fn is_live(opening: &Opening) -> bool {
        opening.last_used.lock().elapsed() < IDLE_TIMEOUT
            && opening
                .session
                .get()
                .is_none_or(|opened| opened.as_ref().is_ok_and(Session::is_open))
    }

    pub fn has_connection(&self) -> bool {
        self.current
            .lock()
            .as_ref()
            .is_some_and(|opening| Self::is_live(opening))
    }

    pub fn is_established(&self) -> bool {
        self.current
            .lock()
            .as_ref()
            .is_some_and(|opening| opening.session.initialized() && Self::is_live(opening))
    }

    pub fn retire(&self, least_age: Duration) {
        self.current
            .lock()
            .take_if(|opening| opening.began.elapsed() >= least_age);
    }

    /// A server may close an idle connection at any time, so that gets one silent retry.
    pub async fn exchange(&self, request: &Request, mode: Mode) -> Result<Reply, Error> {
        let opening = self.opening();
        let was_established = opening.session.initialized();
        match self.get(&opening, request, mode).await {
            Err(Error {
                class: Class::Other,
                ..
            }) if was_established => {
                // Another query that lost the same session may have opened the next already.
                self.current
                    .lock()
                    .take_if(|current| Arc::ptr_eq(current, &opening));
                self.get(&self.opening(), request, mode).await
            }
            result => result,
        }
    }

    fn opening(&self) -> Arc<Opening> {
        let mut current = self.current.lock();
        current.take_if(|opening| !Self::is_live(opening));
        let new = || {
            Arc::new(Opening {
                session: OnceCell::new(),
                began: Instant::now(),
                last_used: Instant::now().into(),
            })
        };
        let opening = current.get_or_insert_with(new);
        *opening.last_used.lock() = Instant::now();
        opening.clone()
    }

    async fn get(&self, opening: &Opening, request: &Request, mode: Mode) -> Result<Reply, Error> {
        match opening
            .session
            .get_or_init(|| self.open())
            .await
            .as_ref()
            .map_err(Error::clone)?
        {
            Session::Http2(sender) => {
                read(
                    sender
                        .clone()
                        .send_request(self.request(request, mode, true)?)
                        .await
                        .map_err(broken)?,
                )
                .await
            }
            Session::Http1 { idle, seats } => {
                let _seat = seats.acquire().await;
                let spare =
                    std::iter::from_fn(|| idle.lock().pop()).find(|sender| !sender.is_closed());
                let mut sender = match spare {
                    Some(sender) => sender,
                    None => http1_sender(self.dialer.dial().await?).await?,
                };
                sender.ready().await.map_err(broken)?;
                let reply = read(
                    sender
                        .send_request(self.request(request, mode, false)?)
                        .await
                        .map_err(broken)?,
                )
                .await;
                idle.lock().push(sender);
                reply
            }
        }
    }

    async fn open(&self) -> Result<Session, Error> {
        let connection = self.dialer.dial().await?;
        if !connection.speaks_http2 {
            let idle = Mutex::new(vec![http1_sender(connection).await?]);
            return Ok(Session::Http1 {
                idle,
                seats: Semaphore::new(MAX_HTTP1_CONNECTIONS),
            });
        }
        let (sender, driver) = http2::handshake(TokioExecutor::new(), TokioIo::new(connection.io))
            .await
            .map_err(broken)?;
        tokio::spawn(driver);
        Ok(Session::Http2(sender))
    }

    /// A GET with ID 0, which is the same for everyone and so can be cached (RFC 8484 §4.1).
    fn request(
        &self,
        request: &Request,
        mode: Mode,
        is_http2: bool,
    ) -> Result<hyper::Request<Body>, Error> {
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
        if !is_http2 {
            builder = builder.header(HOST, authority);
        }
        builder = match mode {
            Mode::MaxAge(seconds) => builder.header(CACHE_CONTROL, format!("max-age={seconds}")),
            Mode::NoCache => builder.header(CACHE_CONTROL, "no-cache"),
            Mode::Plain | Mode::Tcp => builder,
        };
        builder
            .body(Body::new())
            .map_err(|error| Error::new(Class::Other, error))
    }
}

async fn http1_sender(connection: Connection) -> Result<http1::SendRequest<Body>, Error> {
    let (sender, driver) = http1::handshake(TokioIo::new(connection.io))
        .await
        .map_err(broken)?;
    tokio::spawn(driver);
    Ok(sender)
}

async fn read(response: Response<Incoming>) -> Result<Reply, Error> {
    let (head, body) = response.into_parts();
    let age = head
        .headers
        .get(AGE)
        .map_or(0, |value| parse_age(value.as_bytes()));
    let body = Limited::new(body, u16::MAX.into()).collect().await;
    if !head.status.is_success() {
        return Err(Error::status(head.status, age));
    }
    match body {
        Ok(body) => Ok(Reply {
            message: body.to_bytes().into(),
            age,
        }),
        Err(error) if error.is::<hyper::Error>() => Err(Error::new(Class::Other, error)),
        Err(error) => Err(Error {
            age: Some(age),
            ..Error::new(Class::Protocol, error)
        }),
    }
}

/// The first of a list, ignored if it is no number, and as old as can be if it overflows
/// (RFC 9111 §5.1 and §1.2.2).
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
    use crate::policy::failover::Path;

    #[test]
    fn a_session_that_a_nat_may_have_forgotten_is_not_used() {
        let owner: Server = "http://127.0.0.1/dns-query".parse().unwrap();
        let path = Path {
            address: owner.address().unwrap(),
            owner,
            is_proxy: false,
            is_backup: false,
        };
        let dialer = Dialer::new(&path, &path.owner, None, Duration::ZERO).unwrap();
        let doh = Doh::new(dialer, &path.owner, false);
        let first = doh.opening();
        for _ in 0..2 {
            *first.last_used.lock() -= IDLE_TIMEOUT / 2;
            assert!(Arc::ptr_eq(&first, &doh.opening()));
        }
        *first.last_used.lock() -= IDLE_TIMEOUT;
        assert!(!Arc::ptr_eq(&first, &doh.opening()));
    }

    #[test]
    fn an_age_is_read_as_an_http_cache_would() {
        let ages = ["400", "7, 9", "99999999999999999999", "-1", "soon", ""];
        assert_eq!(
            ages.map(|age| parse_age(age.as_bytes())),
            [400, 7, u32::MAX, 0, 0, 0]
        );
    }
}
