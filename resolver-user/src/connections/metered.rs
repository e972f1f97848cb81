//! The socket below TLS, which shows how much rustls may be buffering, and can be corked.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll, ready},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use super::{Charge, Resource, TLS_OUTPUT_LIMIT, Usage};

/// An idle session's keys and state, and the read buffer that rustls keeps.
const TLS_STATE_BYTES: usize = 8 << 10;

#[derive(Debug)]
pub struct Metered {
    stream: TcpStream,
    state: Charge,
    /// What was written while the socket was corked.
    held_back: Vec<u8>,
    /// What the next reads give, before the socket is read.
    put_back: Vec<u8>,
}

impl Metered {
    pub fn new(stream: TcpStream, usage: &Arc<Usage>) -> Self {
        Self {
            stream,
            state: usage.charge(Resource::Overhead, TLS_STATE_BYTES),
            held_back: Vec::new(),
            put_back: Vec::new(),
        }
    }

    /// Has the bytes that were read so far read again.
    pub fn put_back(&mut self, bytes: Vec<u8>) {
        self.put_back = bytes;
    }

    fn is_corked(&self) -> bool {
        self.state.usage().is_corked.load(Relaxed)
    }

    fn poll_release(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.held_back.is_empty() {
            let written = Pin::new(&mut self.stream).poll_write(context, &self.held_back);
            self.state.usage().note_write(written.is_pending());
            self.held_back = self.held_back.split_off(ready!(written)?);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.put_back.is_empty() {
            let len = self.put_back.len().min(buffer.remaining());
            buffer.put_slice(&self.put_back[..len]);
            self.put_back = self.put_back.split_off(len);
            return Poll::Ready(Ok(()));
        }
        let before = buffer.filled().len();
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.state
            .usage()
            .note_received(buffer.filled().len() - before);
        read
    }
}

impl AsyncWrite for Metered {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let len = slices.iter().map(|slice| slice.len()).sum();
        if self.is_corked() && self.held_back.len() + len <= TLS_OUTPUT_LIMIT {
            slices
                .iter()
                .for_each(|slice| self.held_back.extend_from_slice(slice));
            return Poll::Ready(Ok(len));
        }
        ready!(self.poll_release(context))?;
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.state.usage().note_write(written.is_pending());
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.is_corked() {
            Poll::Ready(Ok(()))
        } else {
            self.poll_release(context)
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_release(context))?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
