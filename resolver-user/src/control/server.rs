//! The daemon's end of the control socket.

use std::{
    convert::Infallible,
    io::{self, Write},
    os::unix::net,
    path::Path,
    sync::Arc,
    time::Duration,
};

use futures_util::TryFutureExt;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    time::timeout,
};

use super::{
    protocol::{self, Code, Reply, Request, Response},
    socket::{self, BindError, SocketFile},
};
use crate::accept::serve_bounded;

/// Far more than operators and their scripts use at once, and few descriptors to set aside.
pub(super) const MAX_CONNECTIONS: usize = 32;
/// With its newline. The longest request, a name with every byte escaped, is under 2 KiB.
pub(super) const MAX_LINE: usize = 64 * 1024;
/// For a client to send a line or take a reply: time enough to type into `socat`, while
/// forgotten connections do not lock the operator out for good.
const PATIENCE: Duration = Duration::from_secs(300);

/// Carries out requests. An error's whole chain of causes goes to the client.
pub trait Handler: Send + Sync + 'static {
    fn handle(&self, request: Request) -> impl Future<Output = anyhow::Result<Response>> + Send;
}

/// The control socket. Its file is removed when this, or the future of [`Self::serve`], is dropped.
#[derive(Debug)]
pub struct Listener {
    // Dropped first: while the socket is open, its file's inode number cannot be reused.
    _file: SocketFile,
    socket: net::UnixListener,
}

impl Listener {
    /// Needs no runtime.
    pub fn bind(path: &Path) -> Result<Self, BindError> {
        let (socket, file) = socket::bind(path)?;
        Ok(Self {
            _file: file,
            socket,
        })
    }

    /// Serves until dropped. Fails only if the runtime cannot take the socket.
    pub async fn serve(self, handler: Arc<impl Handler>) -> io::Result<Infallible> {
        let socket = UnixListener::from_std(self.socket.try_clone()?)?;
        let accept = || socket.accept().map_ok(|(stream, _)| stream);
        // A client that goes away or stalls is no fault of the daemon's.
        let serve = |stream| converse(stream, Arc::clone(&handler)).unwrap_or_else(drop);
        Ok(
            serve_bounded("control", MAX_CONNECTIONS, accept, serve, |stream| {
                drop(refuse(stream))
            })
            .await,
        )
    }
}

async fn converse(stream: UnixStream, handler: Arc<impl Handler>) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut line = Vec::new();
        let mut bounded = (&mut stream).take(MAX_LINE as u64);
        if timeout(PATIENCE, bounded.read_until(b'\n', &mut line)).await?? == 0 {
            return Ok(());
        }
        if line.len() == MAX_LINE && !line.ends_with(b"\n") {
            let failure = Code::BadRequest
                .because(format_args!("a request may take at most {MAX_LINE} bytes"));
            return send(stream.get_mut(), Reply::Error(failure)).await;
        }
        if !line.trim_ascii().is_empty() {
            send(stream.get_mut(), answer(&line, &*handler).await).await?;
        }
    }
}

async fn answer(line: &[u8], handler: &impl Handler) -> Reply<Response> {
    match protocol::decode_request(line) {
        Ok(request) => match handler.handle(request).await {
            Ok(response) => Reply::Result(response),
            Err(error) => Reply::Error(Code::Failed.because(error)),
        },
        Err(failure) => Reply::Error(failure),
    }
}

async fn send(stream: &mut UnixStream, reply: Reply<Response>) -> io::Result<()> {
    // A long listing takes long enough to encode that it would hold up queries on this thread.
    let line = tokio::task::spawn_blocking(move || protocol::encode(reply)).await??;
    timeout(PATIENCE, stream.write_all(&line)).await?
}

/// One short line always fits a new socket's buffer, so this does not wait.
fn refuse(stream: UnixStream) -> io::Result<()> {
    let failure = Code::TooManyConnections.because(format_args!(
        "the daemon already has {MAX_CONNECTIONS} control connections"
    ));
    stream
        .into_std()?
        .write_all(&protocol::encode(Reply::<Response>::Error(failure))?)
}
