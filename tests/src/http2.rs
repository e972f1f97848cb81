//! A DoH client that writes HTTP/2's frames itself (RFC 9113), so that it is cheap enough for a benchmark
//! and can misbehave in a test. It reads no response headers.

use std::io::{self, BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::Result;

use crate::{Certificate, TlsStream, tls_over};

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
pub const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
const INITIAL_WINDOW_SIZE: u16 = 4;
/// The flow-control window of a client that reads its replies.
pub const OPEN_WINDOW: u32 = 1 << 30;

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

impl Frame {
    pub fn read(mut io: impl Read) -> io::Result<Self> {
        let mut head = [0; 9];
        io.read_exact(&mut head)?;
        let [high, middle, low, kind, flags, stream @ ..] = head;
        let mut payload = vec![0; u32::from_be_bytes([0, high, middle, low]) as usize];
        io.read_exact(&mut payload)?;
        Ok(Self {
            kind,
            flags,
            stream: u32::from_be_bytes(stream),
            payload,
        })
    }
}

/// The bytes of a frame.
pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

#[derive(Debug)]
pub struct Http2 {
    io: BufReader<TlsStream>,
    /// Frames that the next [`flush`](Self::flush) sends.
    queued: Vec<u8>,
    next_stream: u32,
    /// The start of each reply that has not ended.
    bodies: Vec<(u32, Vec<u8>)>,
}

impl Http2 {
    /// The server may send `window` bytes on each stream.
    pub fn over(stream: TcpStream, authority: &Certificate, window: u32) -> Result<Self> {
        let mut client = Self {
            io: BufReader::with_capacity(64 << 10, tls_over(stream, authority, "h2")?),
            queued: PREFACE.into(),
            next_stream: 1,
            bodies: Vec::new(),
        };
        client.queue(
            SETTINGS,
            0,
            0,
            &[
                &INITIAL_WINDOW_SIZE.to_be_bytes()[..],
                &window.to_be_bytes(),
            ]
            .concat(),
        );
        client.queue(WINDOW_UPDATE, 0, 0, &OPEN_WINDOW.to_be_bytes());
        client.flush()?;
        Ok(client)
    }

    pub fn socket(&self) -> &TcpStream {
        &self.io.get_ref().sock
    }

    fn queue(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        self.queued.extend(frame(kind, flags, stream, payload));
    }

    /// Queues a request to `/dns-query`, whose headers are HPACK's static entries and plain literals.
    fn open(&mut self, method: u8, path: &str, more: &[u8], flags: u8) -> u32 {
        const SCHEME_HTTPS: u8 = 0x87;
        const PATH: u8 = 4;
        const AUTHORITY: u8 = 1;
        let mut block = vec![method, SCHEME_HTTPS];
        for (name, value) in [(PATH, path), (AUTHORITY, Certificate::HOST)] {
            block.push(name);
            let mut len = value.len();
            if len >= 127 {
                block.push(127);
                len -= 127;
                while len >= 128 {
                    block.push(len as u8 | 128);
                    len >>= 7;
                }
            }
            block.push(len as u8);
            block.extend(value.bytes());
        }
        block.extend(more);
        let stream = self.next_stream;
        self.next_stream += 2;
        self.queue(HEADERS, END_HEADERS | flags, stream, &block);
        stream
    }

    /// Queues a GET for `message`, and returns its stream.
    pub fn get(&mut self, message: &[u8]) -> u32 {
        self.open(
            0x82,
            &format!("/dns-query?dns={}", base64url(message)),
            &[],
            END_STREAM,
        )
    }

    /// Queues the start of a POST, whose body never ends.
    pub fn begin_post(&mut self, body: &[u8]) -> u32 {
        let stream = self.open(
            0x83,
            "/dns-query",
            b"\x0f\x10\x17application/dns-message",
            0,
        );
        self.queue(DATA, 0, stream, body);
        stream
    }

    pub fn cancel(&mut self, stream: u32) {
        const CANCEL: u32 = 8;
        self.queue(RST_STREAM, 0, stream, &CANCEL.to_be_bytes());
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.io.get_mut().write_all(&self.queued)?;
        self.queued.clear();
        self.io.get_mut().flush()
    }

    pub fn next_frame(&mut self) -> io::Result<Frame> {
        let frame = Frame::read(&mut self.io)?;
        if frame.kind == SETTINGS && frame.flags & ACK == 0 {
            self.queue(SETTINGS, ACK, 0, &[]);
        }
        Ok(frame)
    }

    /// The next whole body, of any stream.
    pub fn next_body(&mut self) -> io::Result<Vec<u8>> {
        loop {
            let Frame {
                kind,
                flags,
                stream,
                mut payload,
            } = self.next_frame()?;
            if kind != DATA {
                continue;
            }
            if let Some(place) = self.bodies.iter().position(|(other, _)| *other == stream) {
                payload = [self.bodies.swap_remove(place).1, payload].concat();
            }
            if flags & END_STREAM != 0 {
                return Ok(payload);
            }
            self.bodies.push((stream, payload));
        }
    }
}

pub fn base64url(bytes: &[u8]) -> String {
    base64::Engine::encode(&base64::engine::general_purpose::URL_SAFE_NO_PAD, bytes)
}
