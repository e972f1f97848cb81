//! One query over a TCP connection of its own.

use std::{io, net::SocketAddr};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::wire::Request;

pub async fn exchange(server: SocketAddr, request: &Request) -> io::Result<Vec<u8>> {
    let id: u16 = rand::random();
    let query = request.with_id(id);
    let mut stream = TcpStream::connect(server).await?;
    stream
        .write_all(&[&(query.len() as u16).to_be_bytes()[..], &query].concat())
        .await?;
    loop {
        let mut reply = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut reply).await?;
        if reply.starts_with(&id.to_be_bytes()) && request.is_answered_by(&reply) {
            return Ok(reply);
        }
    }
}
