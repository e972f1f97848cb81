//! Downloads a list.

use std::{net::SocketAddr, path::Path, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use http_body_util::{BodyExt, Empty};
use hyper::{
    Request, Response, StatusCode, Uri,
    body::{Body, Bytes, Incoming},
    header::{
        ACCEPT_ENCODING, ETAG, HOST, HeaderName, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED,
        LOCATION, USER_AGENT,
    },
};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::{net::TcpStream, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{Draft, LookUp, Store, Validators, disk, too_large};
use crate::{
    config::{Host, ListConfig},
    report::VERSION,
    upstream::Trust,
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

/// Tries each of the host's addresses in turn.
pub(super) async fn connect(host: &Host, look_up: LookUp<'_>) -> Result<TcpStream> {
    let addresses = match host {
        Host::Address(address) => vec![*address],
        Host::Name(name, port) => Vec::from_iter(
            look_up(name)
                .await
                .into_iter()
                .map(|ip| SocketAddr::new(ip, *port)),
        ),
    };
    let mut failure = anyhow!("the upstreams give no address for {host}");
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

/// The connection lasts as long as the handle.
async fn get(
    url: &Uri,
    known: &Validators,
    trust: &Trust,
    look_up: LookUp<'_>,
) -> Result<(Response<Incoming>, AbortOnDropHandle<()>)> {
    let (authority, port) = (
        url.authority().context("the URL has no host")?,
        url.port_u16().unwrap_or(443),
    );
    let name = authority.host().trim_matches(['[', ']']);
    let host = match name.parse() {
        Ok(ip) => Host::Address(SocketAddr::new(ip, port)),
        Err(_) => Host::Name(name.parse()?, port),
    };
    let stream = connect(&host, look_up).await?;
    let stream = unless_silent(
        trust
            .connector()
            .connect(ServerName::try_from(name.to_owned())?, stream),
    )
    .await?
    .context("TLS")?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    // The response and its body report any failure of the connection.
    let connection = AbortOnDropHandle::new(tokio::spawn(async { drop(connection.await) }));
    let mut request = Request::get(url.path_and_query().map_or("/", |path| path.as_str()))
        .header(HOST, authority.as_str())
        .header(USER_AGENT, format!("xdpdns/{VERSION}"))
        .header(ACCEPT_ENCODING, "gzip");
    for (name, value) in [
        (IF_NONE_MATCH, &known.etag),
        (IF_MODIFIED_SINCE, &known.last_modified),
    ] {
        if let Some(value) = value {
            request = request.header(name, value);
        }
    }
    Ok((
        unless_silent(sender.send_request(request.body(Empty::<Bytes>::new())?)).await??,
        connection,
    ))
}

fn redirected(from: &Uri, location: &str) -> Result<Uri> {
    let (authority, path) = (
        from.authority().map_or("", |host| host.as_str()),
        from.path(),
    );
    let whole = match location {
        _ if location.starts_with("//") => format!("https:{location}"),
        _ if location.starts_with('/') => format!("https://{authority}{location}"),
        _ if location
            .split('/')
            .next()
            .is_some_and(|first| first.ends_with(':')) =>
        {
            location.to_owned()
        }
        _ => format!(
            "https://{authority}{}/{location}",
            path.rsplit_once('/').map_or("", |(folder, _)| folder)
        ),
    };
    let url: Uri = whole.parse().context("it redirects to an invalid URL")?;
    ensure!(
        url.scheme_str() == Some("https"),
        "it redirects to a URL that is not https://"
    );
    Ok(url)
}

async fn trust(list: &ListConfig) -> Result<Trust> {
    match &list.ca_file {
        Some(file) => disk::run(file, |file| Trust::load(Some(file))).await,
        None => disk::run(Path::new("/etc/ssl"), |_| Trust::load(None)).await,
    }
}

/// `None` if the source says that the copy with the validators `known` is current.
pub async fn download(
    url: &Uri,
    list: &ListConfig,
    known: &Validators,
    store: &Store,
    look_up: LookUp<'_>,
) -> Result<Option<Draft>> {
    let (trust, mut url) = (trust(list).await?, url.clone());
    for _ in 0..=MAX_REDIRECTS {
        let (response, _connection) = get(&url, known, &trust, look_up).await?;
        match (response.status(), header(&response, LOCATION)) {
            (StatusCode::OK, _) => return save(response, list, store).await.map(Some),
            (StatusCode::NOT_MODIFIED, _) if *known != Validators::default() => return Ok(None),
            (status, Some(location)) if status.is_redirection() => {
                url = redirected(&url, &location)?
            }
            (status, _) => bail!("HTTP status {status}"),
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
