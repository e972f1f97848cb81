//! The command line's end of the control socket.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    time::Duration,
};

use serde::de::DeserializeOwned;
use socket2::{Domain, SockAddr, Socket, Type};

use super::{
    MonitorLine, Watch,
    protocol::{self, Reply, Request, VERSION, Versioned},
};

/// Where root's daemon listens by default.
pub const SYSTEM_SOCKET: &str = "/run/xdpdns/control.sock";

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("no daemon is listening on {}; {}, or name its socket with --control", either(.0), how_to_start(.0))]
    NoDaemon(Vec<PathBuf>),
    #[error("no permission to open {}; use sudo, or join the group that owns the socket", .0.display())]
    Denied(PathBuf),
    #[error("the daemon on {} did not answer within {:?}; is it stopped?", .0.display(), .1)]
    Timeout(PathBuf, Duration),
    #[error("the daemon on {} closed the connection without an answer", .0.display())]
    Closed(PathBuf),
    #[error("the daemon on {} ended the stream: it has stopped, or this reader was killed or too slow", .0.display())]
    Ended(PathBuf),
    #[error("cannot talk to the daemon on {}", .0.display())]
    Io(PathBuf, #[source] io::Error),
    #[error("the reply on {} is not that of an xdpdns with protocol version {VERSION}", .0.display())]
    Unreadable(PathBuf, #[source] serde_json::Error),
    /// The daemon's error message.
    #[error("{0}")]
    Refused(String),
}

fn how_to_start(paths: &[PathBuf]) -> &'static str {
    let has_unit = ["/etc", "/usr/lib", "/lib"].iter().any(|root| {
        Path::new(root)
            .join("systemd/system/xdpdns.service")
            .exists()
    });
    let is_service = paths.iter().any(|path| path == Path::new(SYSTEM_SOCKET));
    if is_service && has_unit && Path::new("/run/systemd/system").exists() {
        "start the service with `systemctl start xdpdns` (`journalctl -u xdpdns` says why it stopped)"
    } else {
        "start one with `xdpdns run`"
    }
}

fn either(paths: &[PathBuf]) -> String {
    let paths: Vec<_> = paths.iter().map(|path| path.to_string_lossy()).collect();
    paths.join(" or ")
}

#[derive(Debug)]
pub struct Client {
    stream: BufReader<UnixStream>,
    path: PathBuf,
    timeout: Duration,
}

impl Client {
    /// Connects to the first of `paths` that has a daemon. `timeout` bounds each wait for it.
    pub fn connect(paths: &[PathBuf], timeout: Duration) -> Result<Self, ClientError> {
        for path in paths {
            match open(path, timeout) {
                Ok(stream) => {
                    return Ok(Self {
                        stream: BufReader::new(stream),
                        path: path.clone(),
                        timeout,
                    });
                }
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::NotFound | ErrorKind::ConnectionRefused
                    ) => {}
                Err(error) => return Err(explain(error, path, timeout)),
            }
        }
        Err(ClientError::NoDaemon(paths.to_vec()))
    }

    pub fn set_timeout(&mut self, timeout: Duration) -> io::Result<()> {
        self.timeout = timeout;
        self.stream.get_ref().set_read_timeout(Some(timeout))
    }

    /// Sends a request, and reads its result as a `T`.
    pub fn call<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T, ClientError> {
        let line = self
            .exchange(request)
            .map_err(|error| explain(error, &self.path, self.timeout))?;
        let reply: Versioned<Reply<T>> = serde_json::from_slice(&line)
            .map_err(|error| ClientError::Unreadable(self.path.clone(), error))?;
        match reply.body {
            Reply::Result(result) => Ok(result),
            Reply::Error(failure) => Err(ClientError::Refused(failure.message)),
        }
    }

    /// Subscribes to queries, and removes the read timeout, since events may be any time apart.
    pub fn subscribe(mut self, watch: Watch) -> Result<MonitorLines, ClientError> {
        self.call::<serde_json::Value>(&Request::Monitor(watch))?;
        let unhurried = self.stream.get_ref().set_read_timeout(None);
        unhurried.map_err(|error| explain(error, &self.path, self.timeout))?;
        Ok(MonitorLines(self))
    }

    fn exchange(&mut self, request: &Request) -> io::Result<Vec<u8>> {
        match self.stream.get_mut().write_all(&protocol::encode(request)?) {
            // A daemon that refuses the connection says why before it closes.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
            sent => sent?,
        }
        self.read_line()
    }

    fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        self.stream.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(line)
    }
}

/// What a subscriber is sent.
#[derive(Debug)]
pub struct MonitorLines(Client);

impl MonitorLines {
    pub fn receive(&mut self) -> Result<MonitorLine, ClientError> {
        let path = |client: &Client| client.path.clone();
        let line = self
            .0
            .read_line()
            .map_err(|_| ClientError::Ended(path(&self.0)))?;
        let line = serde_json::from_slice::<Versioned<MonitorLine>>(&line);
        Ok(line
            .map_err(|error| ClientError::Unreadable(path(&self.0), error))?
            .body)
    }
}

fn open(path: &Path, timeout: Duration) -> io::Result<UnixStream> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // The write timeout also bounds `connect`, which waits while the backlog is full.
    socket.set_write_timeout(Some(timeout))?;
    socket.set_read_timeout(Some(timeout))?;
    socket.connect(&SockAddr::unix(path)?)?;
    Ok(socket.into())
}

fn explain(error: io::Error, path: &Path, timeout: Duration) -> ClientError {
    let path = path.to_owned();
    match error.kind() {
        ErrorKind::PermissionDenied => ClientError::Denied(path),
        ErrorKind::WouldBlock | ErrorKind::TimedOut => ClientError::Timeout(path, timeout),
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => ClientError::Closed(path),
        _ => ClientError::Io(path, error),
    }
}
