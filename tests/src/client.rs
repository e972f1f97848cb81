//! DNS clients over each transport.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use socket2::{Domain, Type};

use crate::http2::{Http2, OPEN_WINDOW};
use crate::{Certificate, Netns, PATIENCE, Query, Quic, TlsStream, proxy_header, tls_over};

/// A reply as it came, and as hickory reads it.
#[derive(Debug, Clone)]
pub struct Reply {
    pub bytes: Vec<u8>,
    pub message: Message,
}

impl Reply {
    pub fn parse(bytes: Vec<u8>) -> Result<Self> {
        let message =
            Message::from_vec(&bytes).with_context(|| format!("bad reply {bytes:02x?}"))?;
        Ok(Self { bytes, message })
    }

    pub fn id(&self) -> u16 {
        self.message.metadata.id
    }

    pub fn code(&self) -> ResponseCode {
        self.message.metadata.response_code
    }

    /// Whether any of these bits from [`crate::flag`] is set.
    pub fn has(&self, flags: u16) -> bool {
        u16::from_be_bytes([self.bytes[2], self.bytes[3]]) & flags != 0
    }

    /// The TTL of each record but the OPT, in order.
    pub fn ttls(&self) -> Vec<u32> {
        self.message.all_sections().map(|r| r.ttl).collect()
    }

    /// The INFO-CODE of its Extended DNS Error (RFC 8914 §2).
    pub fn extended_error(&self) -> Option<u16> {
        match self.message.edns.as_ref()?.option(EdnsCode::from(15))? {
            EdnsOption::Unknown(_, data) => Some(u16::from_be_bytes(*data.first_chunk()?)),
            _ => None,
        }
    }
}

#[derive(Debug)]
enum Socket {
    /// With what comes before each message.
    Udp(UdpSocket, Vec<u8>),
    Tcp(TcpStream),
    Tls(Box<Mutex<TlsStream>>),
    Https(Box<Mutex<Http2>>),
    /// With the streams that await their replies, the oldest first, and the IDs of their queries.
    Quic(Quic, Mutex<VecDeque<(quinn::RecvStream, Vec<u8>)>>),
}

/// A connected socket, so a reply from any other address or port is never seen. It does not
/// retransmit: a lost reply is a failure.
#[derive(Debug)]
pub struct Client(Socket);

impl Client {
    pub fn udp(netns: &Netns, server: SocketAddr) -> Result<Self> {
        Self::udp_from(netns, any_source(server), server)
    }

    pub fn udp_from(netns: &Netns, source: IpAddr, server: SocketAddr) -> Result<Self> {
        let socket = netns.run(|| Ok(UdpSocket::bind((source, 0))?))?;
        socket.connect(server)?;
        Ok(Self(Socket::Udp(socket, Vec::new())))
    }

    /// Makes a new UDP or TCP client a load balancer that speaks for `client`.
    pub fn speaking_for(mut self, client: SocketAddr) -> Result<Self> {
        match &mut self.0 {
            Socket::Udp(_, header) => *header = proxy_header(client, &[]),
            Socket::Tcp(stream) => stream.write_all(&proxy_header(client, &[]))?,
            other => anyhow::bail!("{other:?} has begun its handshake"),
        }
        Ok(self)
    }

    pub fn tls(stream: TcpStream, authority: &Certificate) -> Result<Self> {
        Ok(Self(Socket::Tls(Box::new(
            tls_over(stream, authority, "dot")?.into(),
        ))))
    }

    pub fn https(stream: TcpStream, authority: &Certificate) -> Result<Self> {
        Ok(Self(Socket::Https(Box::new(
            Http2::over(stream, authority, OPEN_WINDOW)?.into(),
        ))))
    }

    /// Sends each query with the ID zero, and gives the reply its ID back.
    pub fn quic(netns: &Netns, server: SocketAddr, authority: &Certificate) -> Result<Self> {
        Ok(Self(Socket::Quic(
            Quic::connect(netns, server, authority, 1 << 20)?,
            Mutex::default(),
        )))
    }

    pub fn tcp(netns: &Netns, server: SocketAddr) -> Result<Self> {
        Self::tcp_from(netns, any_source(server), server)
    }

    pub fn tcp_from(netns: &Netns, source: IpAddr, server: SocketAddr) -> Result<Self> {
        let domain = Domain::for_address(server);
        let socket = netns.run(|| Ok(socket2::Socket::new(domain, Type::STREAM, None)?))?;
        socket.bind(&SocketAddr::new(source, 0).into())?;
        socket.connect_timeout(&server.into(), PATIENCE)?;
        let stream = TcpStream::from(socket);
        stream.set_nodelay(true)?;
        Ok(Self(Socket::Tcp(stream)))
    }

    /// Sends `query`, and expects the next reply to be for it.
    pub fn ask(&self, query: &Query) -> Result<Reply> {
        self.send(query)?;
        let reply = self.receive().with_context(|| format!("asked {query:?}"))?;
        ensure!(reply.id() == query.id, "asked {query:?}, got {reply:?}");
        Ok(reply)
    }

    pub fn send(&self, query: &Query) -> Result<()> {
        self.send_bytes(&query.bytes())
    }

    /// Sends one message, whatever it holds.
    pub fn send_bytes(&self, message: &[u8]) -> Result<()> {
        match &self.0 {
            Socket::Udp(socket, header) => socket.send(&[header, message].concat()).map(drop)?,
            Socket::Tls(stream) => write_frame(&mut *locked(stream), message)?,
            Socket::Https(http) => {
                let mut http = locked(http);
                http.get(message);
                http.flush()?;
            }
            Socket::Quic(quic, streams) => {
                let (id, rest) = message.split_at(2);
                locked(streams).push_back((quic.send(&[&[0, 0], rest].concat())?, id.into()));
            }
            Socket::Tcp(stream) => write_frame(stream, message)?,
        }
        Ok(())
    }

    pub fn receive(&self) -> Result<Reply> {
        self.receive_within(PATIENCE)?.context("no reply came")
    }

    pub fn receive_within(&self, limit: Duration) -> Result<Option<Reply>> {
        let received = match &self.0 {
            Socket::Tls(stream) => {
                let stream = &mut *locked(stream);
                stream.sock.set_read_timeout(Some(limit))?;
                read_frame(stream)
            }
            Socket::Https(http) => {
                let mut http = locked(http);
                http.socket().set_read_timeout(Some(limit))?;
                http.next_body()
            }
            Socket::Quic(quic, streams) => {
                let (mut stream, id) = locked(streams).pop_front().context("nothing was asked")?;
                let Some(reply) = quic.receive(&mut stream, limit)? else {
                    return Ok(None);
                };
                let rest = reply
                    .strip_prefix(&[0, 0])
                    .context("a reply's ID is not zero")?;
                Ok([&id, rest].concat())
            }
            Socket::Udp(socket, _) => {
                socket.set_read_timeout(Some(limit))?;
                let mut buffer = [0; 8192];
                socket.recv(&mut buffer).map(|n| buffer[..n].to_vec())
            }
            Socket::Tcp(stream) => {
                stream.set_read_timeout(Some(limit))?;
                read_frame(stream)
            }
        };
        match received {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            other => Reply::parse(other?).map(Some),
        }
    }
}

fn locked<T>(value: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    value.lock().expect("no test goes on after a panic")
}

fn any_source(server: SocketAddr) -> IpAddr {
    match server {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

/// Writes a message after its length (RFC 1035 §4.2.2).
pub fn write_frame(mut stream: impl Write, message: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(message.len() as u16).to_be_bytes(), message].concat())
}

pub fn read_frame(mut stream: impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 2];
    stream.read_exact(&mut length)?;
    let mut message = vec![0; u16::from_be_bytes(length).into()];
    stream.read_exact(&mut message)?;
    Ok(message)
}
