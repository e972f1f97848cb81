//! The HTTP listener.

use std::{
    convert::Infallible,
    io,
    net::{self, SocketAddr},
    sync::Arc,
    time::Duration,
};

use futures_util::TryFutureExt;
use http_body_util::Full;
use hyper::{
    Method, Response, StatusCode,
    body::Bytes,
    header::{ALLOW, CONTENT_TYPE, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus_client::encoding::prometheus_text;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

use super::exposition;
use crate::{
    accept::serve_bounded,
    proxy_protocol,
    report::{State, Stats},
    socket::allow_missing,
};

/// Many times what a few scrapers and health checkers need.
const MAX_CONNECTIONS: usize = 64;
/// A request's head is one small packet; this leaves time for two retransmissions of it.
const HEADER_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection serves one request. Prometheus itself gives up on a scrape after 10 s.
const LIFETIME: Duration = Duration::from_secs(15);
/// Room for a browser's cookies.
const MAX_HEAD_BYTES: usize = 16 * 1024;

/// Where the figures come from. Asked at each request.
pub trait Source: Send + Sync + 'static {
    fn stats(&self) -> impl Future<Output = anyhow::Result<Stats>> + Send;

    fn state(&self) -> State;
}

#[derive(Debug, thiserror::Error)]
#[error(
    "cannot serve metrics on {address}: {cause}; set metrics.listen to another address, or to false"
)]
pub struct BindError {
    address: SocketAddr,
    pub cause: io::Error,
}

#[derive(Debug)]
pub struct Listener(net::TcpListener);

impl Listener {
    /// Needs no runtime.
    pub fn bind(address: SocketAddr) -> Result<Self, BindError> {
        let listen = || {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            allow_missing(&socket, address)?;
            socket.bind(&address.into())?;
            socket.listen(2 * MAX_CONNECTIONS as i32)?;
            Ok(Self(socket.into()))
        };
        listen().map_err(|cause| BindError { address, cause })
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// Serves until dropped. Fails only if the runtime cannot take the socket.
    pub async fn serve(self, source: Arc<impl Source>) -> io::Result<Infallible> {
        self.0.set_nonblocking(true)?;
        let socket = TcpListener::from_std(self.0)?;
        let accept = || socket.accept().map_ok(|(stream, _)| stream);
        let serve = |stream| converse(stream, Arc::clone(&source));
        Ok(serve_bounded("metrics", MAX_CONNECTIONS, accept, serve, drop).await)
    }
}

/// A balancer that sends a PROXY header to the DNS ports sends one with its check of `/ready` too. No reply
/// here depends on the client, so anyone may send one.
async fn skip_proxy_header(stream: &mut TcpStream) -> io::Result<()> {
    let mut start = [0; proxy_protocol::START_LEN];
    if stream.peek(&mut start).await? == start.len() && proxy_protocol::is_start_of_header(&start) {
        let sender = stream.peer_addr()?;
        proxy_protocol::read(stream, sender).await?;
    }
    Ok(())
}

async fn converse(mut stream: TcpStream, source: Arc<impl Source>) {
    let Ok(Ok(())) = tokio::time::timeout(HEADER_TIMEOUT, skip_proxy_header(&mut stream)).await
    else {
        return;
    };
    let source = &*source;
    let service = service_fn(|request| async move {
        Ok::<_, Infallible>(respond(request.method(), request.uri().path(), source).await)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    // A client that goes away, stalls or does not speak HTTP is no fault of the daemon's.
    let _ = tokio::time::timeout(LIFETIME, connection).await;
}

async fn respond(method: &Method, path: &str, source: &impl Source) -> Response<Full<Bytes>> {
    if method != Method::GET && method != Method::HEAD {
        let mut response = plain(StatusCode::METHOD_NOT_ALLOWED, "use GET");
        response
            .headers_mut()
            .insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return response;
    }
    match path {
        "/metrics" => match source
            .stats()
            .await
            .and_then(|stats| Ok(exposition::encode(stats)?))
        {
            Ok(text) => response(StatusCode::OK, prometheus_text::CONTENT_TYPE, text),
            Err(error) => plain(StatusCode::INTERNAL_SERVER_ERROR, error),
        },
        "/health" => plain(StatusCode::OK, "ok"),
        "/ready" => match source.state() {
            State::Ready => plain(StatusCode::OK, State::Ready),
            state => plain(StatusCode::SERVICE_UNAVAILABLE, state),
        },
        _ => plain(StatusCode::NOT_FOUND, "try /metrics, /health or /ready"),
    }
}

fn plain(status: StatusCode, line: impl std::fmt::Display) -> Response<Full<Bytes>> {
    response(status, "text/plain; charset=utf-8", format!("{line:#}\n"))
}

fn response(status: StatusCode, content_type: &'static str, body: String) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    impl Source for State {
        async fn stats(&self) -> anyhow::Result<Stats> {
            anyhow::ensure!(*self != State::Starting, "no counters yet");
            Ok(Stats::sample())
        }

        fn state(&self) -> State {
            *self
        }
    }

    fn loopback() -> Listener {
        Listener::bind(([127, 0, 0, 1], 0).into()).unwrap()
    }

    async fn connect(state: State) -> TcpStream {
        let listener = loopback();
        let address = listener.local_addr().unwrap();
        tokio::spawn(listener.serve(Arc::new(state)));
        TcpStream::connect(address).await.unwrap()
    }

    async fn ask(mut stream: TcpStream, request: &str) -> String {
        let head = format!("{request} HTTP/1.1\r\nHost: test\r\n\r\n");
        stream.write_all(head.as_bytes()).await.unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).await.unwrap();
        reply
    }

    #[tokio::test]
    async fn each_request_gets_its_status_and_body() {
        for (state, request, status, text) in [
            (
                State::Ready,
                "GET /metrics?x=1",
                200,
                "\nxdpdns_cache_entries 11\n",
            ),
            (
                State::Ready,
                "HEAD /metrics",
                200,
                "text/plain; version=0.0.4",
            ),
            (State::Starting, "GET /metrics", 500, "no counters yet"),
            (State::Draining, "GET /health", 200, "ok\n"),
            (State::Ready, "GET /ready", 200, "ready\n"),
            (State::Starting, "GET /ready", 503, "starting\n"),
            (State::Draining, "GET /ready", 503, "draining\n"),
            (State::Ready, "GET /", 404, "/metrics"),
            (State::Ready, "POST /metrics", 405, "allow: GET, HEAD"),
        ] {
            let reply = ask(connect(state).await, request).await;
            assert!(
                reply.starts_with(&format!("HTTP/1.1 {status} ")) && reply.contains(text),
                "{request}: {reply}"
            );
        }
    }

    #[test]
    fn a_busy_port_says_what_to_set() {
        let first = loopback();
        let error = Listener::bind(first.local_addr().unwrap()).unwrap_err();
        assert_eq!(error.cause.kind(), io::ErrorKind::AddrInUse);
        assert!(error.to_string().contains("metrics.listen"));
    }
}
