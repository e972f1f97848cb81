//! DNS over HTTPS (RFC 8484), on HTTP/2 and HTTP/1.1.

mod request;

use std::{convert::Infallible, future::poll_fn, task::Poll};

use futures_util::{FutureExt, Stream, StreamExt, stream};
use h2::{Reason, RecvStream, server::SendResponse};
use http_body_util::{BodyExt, Full};
use hyper::{
    Request, Response, StatusCode,
    body::{Buf, Bytes, Incoming},
    header::{ALLOW, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, HeaderValue},
    http::request::Parts,
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;

use self::request::{MEDIA_TYPE, Refusal};
use super::{Connection, tls::TlsStream};
use crate::{
    config::UrlPath,
    connections::{ChargedReply, MAX_STREAMS, Resource, StreamError, serve_streams, supervise},
    policy::connections::{CancelBudget, CloseReason},
    wire::{Query, smallest_ttl},
};

/// Room for a browser's headers, and for a query of several kilobytes in the URL.
const MAX_HEAD_BYTES: usize = 16 << 10;
/// The read and write buffers that h2 and hyper keep, and h2's header tables.
const HTTP_STATE_BYTES: usize = 32 << 10;

pub(super) async fn serve(connection: &Connection, io: TlsStream, path: &UrlPath) {
    let _state = connection
        .registration
        .usage()
        .charge(Resource::Overhead, HTTP_STATE_BYTES);
    if io.0.get_ref().1.alpn_protocol() == Some(b"h2") {
        serve_http2(connection, io, path).await;
    } else {
        serve_http1(connection, io, path).await;
    }
}

/// Uses hyper's `h2` directly, since hyper would give each stream a task and hide its cancellation.
async fn serve_http2(connection: &Connection, io: TlsStream, path: &UrlPath) {
    let registration = &connection.registration;
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_pending_accept_reset_streams(CancelBudget::BURST as usize)
        .handshake::<_, ChargedReply>(io);
    let Some(Ok(mut http)) = supervise(registration, handshake).await else {
        return;
    };
    let mut has_said_goodbye = false;
    let accept = |context: &mut std::task::Context<'_>| {
        if registration.connections().is_draining()
            && !std::mem::replace(&mut has_said_goodbye, true)
        {
            http.graceful_shutdown();
        }
        http.poll_accept(context).map(|next| {
            next?
                .inspect_err(|error| {
                    if error.is_library() && error.reason() == Some(Reason::ENHANCE_YOUR_CALM) {
                        registration.close(CloseReason::Cancelled);
                    }
                })
                .ok()
        })
    };
    serve_streams(registration, accept, |(request, sender)| {
        serve_stream(connection, request, sender, path)
    })
    .await;
    http.abrupt_shutdown(match registration.close_reason() {
        None | Some(CloseReason::Idle | CloseReason::Killed) => Reason::NO_ERROR,
        Some(_) => Reason::ENHANCE_YOUR_CALM,
    });
    // One attempt to send the GOAWAY.
    poll_fn(|context| http.poll_closed(context)).now_or_never();
}

async fn serve_stream(
    connection: &Connection,
    request: Request<RecvStream>,
    mut sender: SendResponse<ChargedReply>,
    path: &UrlPath,
) -> Result<(), StreamError> {
    let (head, mut body) = request.into_parts();
    let chunks = stream::poll_fn(
        move |context| match std::task::ready!(body.poll_data(context)) {
            Some(Ok(chunk)) => Poll::Ready(Some(
                body.flow_control()
                    .release_capacity(chunk.len())
                    .ok()
                    .map(|()| chunk),
            )),
            end => Poll::Ready(end.map(|_| None)),
        },
    );
    let (head, reply) = tokio::select! {
        biased;
        _ = poll_fn(|context| sender.poll_reset(context)) => return Err(StreamError::Cancelled),
        response = respond(connection, head, chunks, path) => response.into_parts(),
    };
    let mut stream = sender
        .send_response(Response::from_parts(head, ()), false)
        .map_err(|_| StreamError::Cancelled)?;
    stream
        .send_data(reply, true)
        .map_err(|_| StreamError::Cancelled)
}

async fn serve_http1(connection: &Connection, io: TlsStream, path: &UrlPath) {
    let service = service_fn(|request: Request<Incoming>| async move {
        let (head, body) = request.into_parts();
        let response = respond(
            connection,
            head,
            body.into_data_stream().map(Result::ok),
            path,
        )
        .await;
        Ok::<_, Infallible>(response.map(Full::new))
    });
    let http = http1::Builder::new()
        .max_buf_size(MAX_HEAD_BYTES)
        .half_close(true)
        .serve_connection(TokioIo::new(io), service);
    // A client that goes away or does not speak HTTP is no fault of the daemon's.
    supervise(&connection.registration, http).await;
}

/// A chunk of `body` is `None` if it could not be read.
async fn respond(
    connection: &Connection,
    head: Parts,
    body: impl Stream<Item = Option<Bytes>> + Unpin,
    path: &UrlPath,
) -> Response<ChargedReply> {
    let usage = connection.registration.usage();
    let is_head = head.method == hyper::Method::HEAD;
    let answer = async {
        let (message, _input) = request::read(head, body, path, usage).await?;
        connection
            .ask(&message)
            .await
            .ok_or_else(|| match Query::parse(&message) {
                Err(None) => Refusal(StatusCode::BAD_REQUEST, "this is not a DNS query\n"),
                _ => Refusal(
                    StatusCode::FORBIDDEN,
                    "a rule of the filter drops this query\n",
                ),
            })
    };
    let (status, media_type, max_age, body) = match answer.await {
        // RFC 8484 §5.1.
        Ok(reply) => (
            StatusCode::OK,
            MEDIA_TYPE,
            smallest_ttl(&reply),
            Bytes::from(reply),
        ),
        Err(Refusal(status, why)) => (
            status,
            "text/plain",
            None,
            Bytes::from_static(if is_head { &[] } else { why.as_bytes() }),
        ),
    };
    let mut response = Response::new(usage.reply(body));
    let len = response.body().remaining();
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    headers.insert(CONTENT_LENGTH, len.into());
    if let Ok(freshness) = format!("max-age={}", max_age.unwrap_or(0)).try_into() {
        headers.insert(CACHE_CONTROL, freshness);
    }
    if status == StatusCode::METHOD_NOT_ALLOWED {
        headers.insert(ALLOW, HeaderValue::from_static("GET, POST"));
    }
    response
}
