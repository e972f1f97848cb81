//! An open stream to the collector.

use std::{
    io::{self, Write},
    time::Duration,
};

use socket2::{SockAddr, Socket, Type};

use super::{file::LogFile, frames::Control};
use crate::config::Collector;

/// The longest that one call waits for the collector.
const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub enum Output {
    Socket(Socket),
    File(LogFile),
}

impl Output {
    pub fn open(collector: &Collector) -> io::Result<Self> {
        let address = match collector {
            Collector::File(path) => return LogFile::open(path).map(Self::File),
            Collector::Unix(path) => SockAddr::unix(path)?,
            Collector::Tcp(address) => SockAddr::from(*address),
        };
        let mut socket = Socket::new(address.domain(), Type::STREAM, None)?;
        // On Linux, the write timeout also bounds `connect`.
        socket.set_write_timeout(Some(TIMEOUT))?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        let mut greet = || {
            socket.connect(&address)?;
            socket.write_all(&Control::Ready.frame())?;
            Control::Accept.expect(&mut socket)?;
            socket.write_all(&Control::Start.frame())
        };
        greet().map_err(|error| match error.raw_os_error() {
            Some(libc::EAGAIN | libc::EINPROGRESS) => io::Error::other("it does not answer"),
            _ => error,
        })?;
        Ok(Self::Socket(socket))
    }

    /// Whether the collector has closed the connection, or the file has been rotated.
    pub fn has_ended(&self) -> bool {
        match self {
            Self::Socket(socket) => {
                let peeked = socket.recv_with_flags(
                    &mut [std::mem::MaybeUninit::uninit()],
                    libc::MSG_PEEK | libc::MSG_DONTWAIT,
                );
                !peeked.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
            }
            Self::File(log) => log.is_rotated(),
        }
    }

    /// Returns how much was written, which is nothing if the collector is too slow.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = match self {
            Self::Socket(socket) => socket.write(bytes),
            Self::File(log) => {
                if log.append(bytes) {
                    return Ok(bytes.len());
                }
                std::thread::sleep(TIMEOUT);
                Ok(0)
            }
        };
        match written {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) =>
            {
                Ok(0)
            }
            written => written,
        }
    }

    /// Ends the stream, and waits until a collector has taken all of it.
    pub fn finish(self) -> io::Result<()> {
        match self {
            Self::Socket(mut socket) => {
                socket.write_all(&Control::Stop.frame())?;
                Control::Finish.expect(&mut socket)
            }
            Self::File(log) => log.finish(),
        }
    }
}
