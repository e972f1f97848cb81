//! The socket's file: making it safely, and removing it.

use std::{
    fs::{self, DirBuilder, Metadata, Permissions},
    io::{self, ErrorKind},
    os::unix::{
        fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt},
        net::UnixListener,
    },
    path::{Path, PathBuf},
};

use socket2::{Domain, SockAddr, Socket, Type};

/// Connecting takes write permission, so this lets in the owner and the group alone.
const MODE: u32 = 0o660;
/// More than the connections served at once, so that the excess is told why it is refused.
const BACKLOG: i32 = 128;

#[derive(Debug, thiserror::Error)]
#[error("cannot open the control socket {}: {cause}; choose another path with --control", path.display())]
pub struct BindError {
    path: PathBuf,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("another daemon is listening on it")]
    Live,
    #[error("something that is not a socket is already there")]
    NotASocket,
    #[error("cannot create its folder: {0}")]
    Folder(io::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Removes the socket's file when dropped.
#[derive(Debug)]
pub(super) struct SocketFile {
    path: PathBuf,
    created: Metadata,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // The path may have been removed and taken by another daemon since.
        let identity = |file: &Metadata| (file.dev(), file.ino());
        if fs::symlink_metadata(&self.path)
            .is_ok_and(|file| identity(&file) == identity(&self.created))
            && let Err(error) = fs::remove_file(&self.path)
        {
            tracing::warn!("cannot remove {}: {error}", self.path.display());
        }
    }
}

/// A non-blocking listener at `path`.
pub(super) fn bind(path: &Path) -> Result<(UnixListener, SocketFile), BindError> {
    create(path).map_err(|cause| BindError {
        path: path.to_owned(),
        cause,
    })
}

fn create(path: &Path) -> Result<(UnixListener, SocketFile), Cause> {
    let address = SockAddr::unix(path)?;
    if let Some(folder) = path.parent() {
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(folder)
            .map_err(Cause::Folder)?;
    }
    remove_stale(path, &address)?;
    let socket = nonblocking_socket()?;
    socket.bind(&address)?;
    let file = SocketFile {
        path: path.to_owned(),
        created: fs::symlink_metadata(path)?,
    };
    // Nobody can connect before `listen`, so the umask's mode is never in force.
    fs::set_permissions(path, Permissions::from_mode(MODE))?;
    socket.listen(BACKLOG)?;
    Ok((socket.into(), file))
}

fn remove_stale(path: &Path, address: &SockAddr) -> Result<(), Cause> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(error.into()),
        Ok(file) if !file.file_type().is_socket() => return Err(Cause::NotASocket),
        Ok(_) => {}
    }
    match nonblocking_socket()?.connect(address) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(fs::remove_file(path)?),
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error.into()),
        // A full backlog also means that someone listens.
        _ => Err(Cause::Live),
    }
}

fn nonblocking_socket() -> io::Result<Socket> {
    Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)
}
