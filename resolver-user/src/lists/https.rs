//! Downloads a list.

mod busy;
mod location;

use std::{
    net::{IpAddr, SocketAddr},
    path::Path,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use http_body_util::{BodyExt, Empty};
use hyper::{
    Request, Response, StatusCode,
    body::{Body, Bytes, Incoming},
    header::{
        ACCEPT_ENCODING, AUTHORIZATION, ETAG, HOST, HeaderName, IF_MODIFIED_SINCE, IF_NONE_MATCH,
        LAST_MODIFIED, LOCATION, USER_AGENT,
    },
};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::{net::TcpStream, time::timeout};
use tokio_util::task::AbortOnDropHandle;
use url::Url;

pub use self::busy::Busy;
use self::location::{redirected, request_target};
use super::{Draft, LookUp, Store, Validators, disk, too_large};
use crate::{
    config::{Host, ListConfig, Server, SourceUrl},
    report::VERSION,
    tls::ClosedOnDrop,
    upstream::{Io, Trust, Tunnel},
};

const MAX_REDIRECTS: usize = 5;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For each wait on a source that has accepted the connection.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) async fn unless_silent<T>(step: impl Future<Output = T>) -> Result<T> {
    timeout(SILENCE_TIMEOUT, step)
        .await
        .map_err(|_| anyhow!("the source was silent for {SILENCE_TIMEOUT:?}"))
}

async fn addresses_of(host: &Host, look_up: LookUp<'_>) -> Result<Vec<SocketAddr>> {
    let addresses = match host {
        Host::Address(address) => vec![*address],
        Host::Name(name, port) => Vec::from_iter(
            look_up(name)
                .await
                .into_iter()
                .map(|ip| SocketAddr::new(ip, *port)),
        ),
    };
    ensure!(
        !addresses.is_empty(),
        "the upstreams give no address for {host}"
    );
    Ok(addresses)
}

pub(super) async fn connect(host: &Host, look_up: LookUp<'_>) -> Result<TcpStream> {
    let addresses = addresses_of(host, look_up).await?;
    connect_to_any(addresses).await
}

/// Tries each address in turn.
async fn connect_to_any(addresses: Vec<SocketAddr>) -> Result<TcpStream> {
    let mut failure = anyhow!("there is no address to connect to");
    for address in addresses {
        match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => failure = anyhow!("cannot connect to {address}: {error}"),
            Err(_) => failure = anyhow!("cannot connect to {address}: timed out"),
        }
    }
    Err(failure)
}

fn header(response: &Response<Incoming>, name: HeaderName) -> Option<String> {
    Some(response.headers().get(name)?.to_str().ok()?.to_owned())
}

/// Linux takes a connection to the wildcard address for one to loopback.
fn is_loopback(ip: IpAddr) -> bool {
    let ip = ip.to_canonical();
    ip.is_loopback() || ip.is_unspecified()
}

/// The requests for one list, from its source through each redirect.
struct Download<'a> {
    source: &'a SourceUrl,
    list: &'a ListConfig,
    known: &'a Validators,
    look_up: LookUp<'a>,
    /// Once another host has had a say, it must not lead to what listens only on loopback.
    has_left_this_host: bool,
}

impl Download<'_> {
    const TO_LOOPBACK: &'static str = "it redirects from another host to this host's loopback";

    async fn connect_directly(&mut self, host: &Host, is_plain: bool) -> Result<TcpStream> {
        let mut addresses = addresses_of(host, self.look_up).await?;
        if is_plain {
            addresses.retain(|address| is_loopback(address.ip()));
            ensure!(
                !addresses.is_empty(),
                "{host} has no loopback address, which http:// needs"
            );
        }
        if self.has_left_this_host {
            addresses.retain(|address| !is_loopback(address.ip()));
            ensure!(!addresses.is_empty(), Self::TO_LOOPBACK);
        }
        let stream = connect_to_any(addresses).await?;
        self.has_left_this_host = !is_loopback(stream.peer_addr()?.ip());
        Ok(stream)
    }

    /// The proxy looks the name up, so only a host that is written as loopback is known to be that.
    async fn connect_through(&mut self, proxy: &Server, host: &Host) -> Result<impl Io + use<>> {
        let is_local = match host {
            Host::Address(address) => is_loopback(address.ip()),
            Host::Name(..) => host.is_loopback(),
        };
        ensure!(!(is_local && self.has_left_this_host), Self::TO_LOOPBACK);
        self.has_left_this_host = !is_local;
        let open = async {
            let stream = connect(&proxy.host, self.look_up).await?;
            let tunnel = timeout(SILENCE_TIMEOUT, Tunnel::new(proxy, host).open(stream)).await;
            let tunnel = tunnel.map_err(|_| anyhow!("it was silent for {SILENCE_TIMEOUT:?}"))?;
            tunnel.map_err(|error| anyhow!("{}", error.cause))
        };
        (open.await).with_context(|| format!("the proxy {} gives no tunnel to {host}", proxy.host))
    }

    async fn open(&mut self, url: &Url) -> Result<Box<dyn Io>> {
        let (host, list) = (Host::of(url)?, self.list);
        if url.scheme() == "http" {
            ensure!(
                host.is_loopback() && !self.has_left_this_host && list.proxy.is_none(),
                "it redirects to a URL that is not https://"
            );
            return Ok(Box::new(self.connect_directly(&host, true).await?));
        }
        let trust = trust(list).await?;
        let stream: Box<dyn Io> = match &list.proxy {
            Some(proxy) => Box::new(self.connect_through(proxy, &host).await?),
            None => Box::new(self.connect_directly(&host, false).await?),
        };
        let name = match &host {
            Host::Address(address) => address.ip().into(),
            Host::Name(name, _) => ServerName::try_from(name.as_str().to_owned())?,
        };
        let stream = unless_silent(trust.connector().connect(name, stream)).await?;
        Ok(Box::new(ClosedOnDrop(stream.context("TLS")?)))
    }

    fn request(&self, url: &Url) -> Result<Request<Empty<Bytes>>> {
        let mut request = Request::get(request_target(url))
            .header(HOST, url.authority())
            .header(USER_AGENT, format!("xdpdns/{VERSION}"))
            .header(ACCEPT_ENCODING, "gzip");
        // The password is only for the scheme, host and port that it was written with (RFC 9110 §15.4).
        if let Some(credentials) = self.source.credentials()
            && url.origin() == self.source.target()?.origin()
        {
            request = request.header(AUTHORIZATION, credentials.basic());
        }
        for (name, value) in [
            (IF_NONE_MATCH, &self.known.etag),
            (IF_MODIFIED_SINCE, &self.known.last_modified),
        ] {
            if let Some(value) = value {
                request = request.header(name, value);
            }
        }
        Ok(request.body(Empty::new())?)
    }

    /// The connection lasts as long as the handle.
    async fn get(&mut self, url: &Url) -> Result<(Response<Incoming>, AbortOnDropHandle<()>)> {
        let stream = TokioIo::new(self.open(url).await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        // The response and its body report any failure of the connection.
        let connection = AbortOnDropHandle::new(tokio::spawn(async { drop(connection.await) }));
        let response = unless_silent(sender.send_request(self.request(url)?)).await??;
        Ok((response, connection))
    }

    /// Why a response that is neither the list nor a redirect ends the download.
    fn refusal(&self, url: &Url, response: &Response<Incoming>) -> anyhow::Error {
        let status = response.status();
        if let Some(busy) = Busy::of(status, response.headers(), SystemTime::now()) {
            return busy.into();
        }
        let is_source = (self.source.target()).is_ok_and(|source| source.origin() == url.origin());
        let hint = match (status, is_source, self.source.credentials()) {
            (StatusCode::UNAUTHORIZED, false, _) => {
                "; it redirects to another server, which gets no password"
            }
            (StatusCode::UNAUTHORIZED, true, Some(_)) => "; it refuses the user and password",
            (StatusCode::UNAUTHORIZED, true, None) => "; write USER:PASSWORD@ before the host",
            _ => "",
        };
        anyhow!("HTTP status {status}{hint}")
    }
}

async fn trust(list: &ListConfig) -> Result<Trust> {
    match &list.ca_file {
        Some(file) => disk::run(file, |file| Trust::load(Some(file))).await,
        None => disk::run(Path::new("/etc/ssl"), |_| Trust::load(None)).await,
    }
}

/// `None` if the source says that the copy with the validators `known` is current. The error may be [`Busy`].
pub async fn download(
    source: &SourceUrl,
    list: &ListConfig,
    known: &Validators,
    store: &Store,
    look_up: LookUp<'_>,
) -> Result<Option<Draft>> {
    let mut url = source.target()?.clone();
    let mut download = Download {
        source,
        list,
        known,
        look_up,
        has_left_this_host: false,
    };
    for _ in 0..=MAX_REDIRECTS {
        let (response, _connection) = download.get(&url).await?;
        match (response.status(), response.headers().get(LOCATION)) {
            (StatusCode::OK, _) => return save(response, list, store).await.map(Some),
            (StatusCode::NOT_MODIFIED, _) if *known != Validators::default() => return Ok(None),
            (status, Some(location)) if status.is_redirection() => {
                url = redirected(&url, location.as_bytes())?
            }
            _ => return Err(download.refusal(&url, &response)),
        }
    }
    bail!("it redirects more than {MAX_REDIRECTS} times")
}

async fn save(mut response: Response<Incoming>, list: &ListConfig, store: &Store) -> Result<Draft> {
    ensure!(
        response.size_hint().lower() <= store.limit.bytes(),
        too_large(store.limit)
    );
    let validators = Validators {
        etag: header(&response, ETAG),
        last_modified: header(&response, LAST_MODIFIED),
        soa: None,
    };
    let mut draft = store.draft(list, validators).await?;
    while let Some(frame) = unless_silent(response.frame()).await? {
        if let Some(bytes) = frame.context("the download was cut off")?.data_ref() {
            draft.write(bytes).await?;
        }
    }
    Ok(draft)
}
