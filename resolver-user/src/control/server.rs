//! The daemon's end of the control socket.

use std::{
    convert::Infallible,
    future::ready,
    io::{self, Write},
    os::{fd::AsRawFd, unix::net},
    path::Path,
    sync::Arc,
    task::{Context, Poll},
};

use anyhow::{Result, bail, ensure};
use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    net::{UnixListener, UnixStream},
    sync::mpsc::UnboundedReceiver,
    task::JoinSet,
};

use super::{
    Watch,
    protocol::{self, Code, Failure, Reply, Request, Response},
    socket::{self, BindError, SocketFile},
};
use crate::{
    accept::Acceptor,
    connections::{Connections, Last, Origin, Output, Registration, Service, drive},
    policy::connections::CloseReason,
    report::{ClientName, ClientTransport},
};

/// Enough for a program's name and some detail, and short enough for a column.
const MAX_NAME: usize = 64;

pub trait Handler: Send + Sync + 'static {
    /// Carries out a request that is not about its own connection. An error's whole chain of
    /// causes goes to the client.
    fn handle(&self, request: Request) -> impl Future<Output = Result<Response>> + Send;

    /// Whole lines for a subscriber.
    fn subscribe(&self, watch: Watch) -> UnboundedReceiver<Vec<u8>>;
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
    pub async fn serve(
        self,
        handler: Arc<impl Handler>,
        connections: Arc<Connections>,
    ) -> io::Result<Infallible> {
        let socket = UnixListener::from_std(self.socket.try_clone()?)?;
        let (mut acceptor, mut tasks) = (Acceptor::new("control"), JoinSet::new());
        loop {
            let (stream, _) = acceptor.next(|| socket.accept()).await;
            while tasks.try_join_next().is_some() {}
            match connections.admit(Origin {
                transport: ClientTransport::Unix,
                address: None,
                is_proxy: false,
                fd: stream.as_raw_fd(),
            }) {
                Ok(registration) => {
                    let handler = handler.clone();
                    tasks.spawn(async move {
                        let session = Session {
                            handler: &handler,
                            registration: &registration,
                            pending: None,
                            lines: None,
                        };
                        drive(&registration, stream, session).await;
                    });
                }
                Err(why) => drop(refuse(stream, why)),
            }
        }
    }
}

/// One short line always fits a new socket's buffer, so this does not wait.
fn refuse(stream: UnixStream, why: CloseReason) -> io::Result<()> {
    let failure = Code::TooManyConnections.because(format_args!(
        "too many control connections: {}",
        why.explanation()
    ));
    stream.into_std()?.write_all(&line(Err(failure)))
}

fn line(result: Result<Response, Failure>) -> Vec<u8> {
    let failed = |failure| protocol::encode(Reply::<Response>::Error(failure)).unwrap_or_default();
    result.map_or_else(failed, |response| {
        protocol::encode(Reply::Result(response))
            .unwrap_or_else(|error| failed(Code::Failed.because(error)))
    })
}

struct Session<'a, H> {
    handler: &'a Arc<H>,
    registration: &'a Registration,
    /// Requests are carried out one at a time, so that replies keep their order.
    pending: Option<BoxFuture<'a, Vec<u8>>>,
    lines: Option<UnboundedReceiver<Vec<u8>>>,
}

impl<'a, H: Handler> Session<'a, H> {
    fn begin(&mut self, request: Request) -> BoxFuture<'a, Result<Response>> {
        self.registration.set_last(Last::Command(request.command()));
        let result = match request {
            Request::ClientSetName { name } => self.rename(name),
            Request::ClientGetName => Ok(Response::ClientName(ClientName {
                name: self.registration.name(),
            })),
            Request::Monitor(watch) => self.subscribe(watch),
            // In a task of its own, since closing the connection must not cancel half a change.
            Request::Reload | Request::ConfigSet { .. } => {
                let handler = self.handler.clone();
                let change = tokio::spawn(async move { handler.handle(request).await });
                return async { change.await? }.boxed();
            }
            request => return self.handler.handle(request).boxed(),
        };
        ready(result).boxed()
    }

    fn rename(&self, name: String) -> Result<Response> {
        if name.len() > MAX_NAME || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
            bail!("a name is up to {MAX_NAME} printable ASCII characters, without spaces");
        }
        self.registration.set_name(name.clone());
        Ok(Response::ClientName(ClientName { name }))
    }

    fn subscribe(&mut self, watch: Watch) -> Result<Response> {
        ensure!(
            self.lines.is_none(),
            "this connection is a subscriber already"
        );
        ensure!(
            self.registration.become_subscriber(),
            "too many subscribers: they may take three quarters of clients.max-control"
        );
        self.lines = Some(self.handler.subscribe(watch.clone()));
        Ok(Response::Monitor(watch))
    }
}

impl<H: Handler> Service for Session<'_, H> {
    const TERMINATOR: &'static [u8] = b"\n";

    fn take(
        &mut self,
        input: &[u8],
        output: &mut Output,
        room: usize,
    ) -> Result<usize, CloseReason> {
        let end = input.iter().position(|&byte| byte == b'\n');
        let limit = self.registration.connections().rules().input_limit;
        if end.unwrap_or(input.len()) as u64 >= limit.bytes() {
            output.extend(line(Err(
                Code::BadRequest.because(format_args!("a request may take at most {limit}"))
            )));
            return Err(CloseReason::Input);
        }
        let Some(end) = end.filter(|_| output.len() <= room && !self.is_full()) else {
            return Ok(0);
        };
        if !input[..end].trim_ascii().is_empty() {
            let begun = protocol::decode_request(&input[..end]).map(|request| self.begin(request));
            let reply = async {
                let result =
                    async { begun?.await.map_err(|error| Code::Failed.because(error)) }.await;
                // A long listing takes long enough to encode that it would hold up queries.
                tokio::task::spawn_blocking(|| line(result))
                    .await
                    .unwrap_or_default()
            };
            self.pending = Some(reply.boxed());
        }
        Ok(end + 1)
    }

    fn poll_replies(&mut self, context: &mut Context<'_>, output: &mut Output) -> bool {
        let before = output.len();
        if let Some(Poll::Ready(reply)) = self
            .pending
            .as_mut()
            .map(|pending| pending.poll_unpin(context))
        {
            self.pending = None;
            output.extend(reply);
        }
        while self.pending.is_none()
            && let Some(Poll::Ready(Some(lines))) =
                self.lines.as_mut().map(|lines| lines.poll_recv(context))
        {
            output.extend(lines);
        }
        output.len() > before
    }

    fn in_flight(&self) -> usize {
        self.pending.iter().count()
    }

    fn is_full(&self) -> bool {
        self.pending.is_some()
    }
}
