//! A descriptor that the runtime watches for input.

use std::{
    io,
    ops::Deref,
    os::fd::{AsRawFd, OwnedFd},
};

use tokio::io::{Interest, unix::AsyncFd};

/// Registered for reading only: interest in writing would wake the reactor each time a datagram leaves.
///
/// It gives no mutable access, so the descriptor cannot be replaced while it is registered.
#[derive(Debug)]
pub struct Reader<T: AsRawFd>(AsyncFd<T>);

impl<T: OwnsDescriptor> Reader<T> {
    pub fn register(owner: T) -> io::Result<Self> {
        // SAFETY: `owner` keeps its descriptor, by `OwnsDescriptor`, and `Self` lets nobody replace `owner`.
        let registered = unsafe { AsyncFd::register_with_interest(owner, Interest::READABLE) };
        Ok(Self(registered?))
    }
}

impl<T: AsRawFd> Deref for Reader<T> {
    type Target = AsyncFd<T>;

    fn deref(&self) -> &AsyncFd<T> {
        &self.0
    }
}

/// # Safety
///
/// `as_raw_fd` must give the same open descriptor until the value is dropped or borrowed mutably.
pub unsafe trait OwnsDescriptor: AsRawFd {}

// SAFETY: that is the type's purpose.
unsafe impl OwnsDescriptor for OwnedFd {}
// SAFETY: it is a wrapper of an `OwnedFd`.
unsafe impl OwnsDescriptor for socket2::Socket {}
