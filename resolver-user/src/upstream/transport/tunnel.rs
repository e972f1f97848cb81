//! A tunnel through an HTTP proxy (RFC 9110 §9.3.6).

use http_body_util::Empty;
use hyper::{
    body::Bytes,
    header::{HOST, HeaderValue, PROXY_AUTHORIZATION},
};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::{Error, Io};
use crate::{
    config::{Host, Server},
    policy::failover::ErrorClass,
};

/// What a proxy's CONNECT request says.
#[derive(Clone)]
pub struct Tunnel {
    /// The server's host and port.
    authority: String,
    authorization: Option<HeaderValue>,
}

impl Tunnel {
    pub fn new(proxy: &Server, to: &Host) -> Self {
        Self {
            authority: to.to_string(),
            authorization: (proxy.credentials.as_ref()).map(|credentials| credentials.basic()),
        }
    }

    pub async fn open(&self, proxy: TcpStream) -> Result<impl Io + use<>, Error> {
        let broken =
            |error: hyper::Error| Error::new(ErrorClass::Other, format_args!("CONNECT: {error}"));
        let mut request = hyper::Request::connect(&self.authority).header(HOST, &self.authority);
        if let Some(authorization) = &self.authorization {
            request = request.header(PROXY_AUTHORIZATION, authorization);
        }
        let request = request.body(Empty::<Bytes>::new());
        let request = request.map_err(|error| Error::new(ErrorClass::Other, error))?;
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(proxy))
            .await
            .map_err(broken)?;
        tokio::spawn(connection.with_upgrades());
        let response = sender.send_request(request).await.map_err(broken)?;
        if !response.status().is_success() {
            return Err(Error::status(response.status(), 0));
        }
        Ok(TokioIo::new(
            hyper::upgrade::on(response).await.map_err(broken)?,
        ))
    }
}
