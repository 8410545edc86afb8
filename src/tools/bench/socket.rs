//! A non-blocking connection, plain or TLS, with the bytes that it has yet to send.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result};
use futures_rustls::rustls::{ClientConnection, Stream};
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};

use crate::config::tls::server_name;
use crate::tools::client::Options;

/// A server, with its name already resolved so that reconnecting never blocks.
pub struct Node {
    pub name: String,
    addresses: Vec<SocketAddr>,
}

impl Node {
    pub fn resolve(name: &str) -> Result<Self> {
        let addresses: Vec<_> =
            name.to_socket_addrs().with_context(|| format!("cannot resolve {name}"))?.collect();
        anyhow::ensure!(!addresses.is_empty(), "{name} has no address");
        Ok(Self { name: name.to_owned(), addresses })
    }
}

pub struct Socket {
    tcp: TcpStream,
    tls: Option<Box<ClientConnection>>,
    pub outgoing: Vec<u8>,
    sent: usize,
}

impl Socket {
    pub fn open(
        node: &Node,
        options: &Options,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Self> {
        let mut tcp = TcpStream::connect(node.addresses[fastrand::usize(..node.addresses.len())])?;
        tcp.set_nodelay(true)?;
        // Edge-triggered, so asking for both costs no system call for each request.
        registry.register(&mut tcp, token, Interest::READABLE | Interest::WRITABLE)?;
        let tls = match &options.tls {
            Some(config) => {
                let name = server_name(&node.name).map_err(io::Error::other)?;
                let session = ClientConnection::new(config.clone(), name);
                Some(Box::new(session.map_err(io::Error::other)?))
            }
            None => None,
        };
        Ok(Self { tcp, tls, outgoing: Vec::new(), sent: 0 })
    }

    /// Returns the bytes read, and whether more may be waiting.
    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(usize, bool)> {
        let outcome = match &mut self.tls {
            Some(tls) => Stream::new(&mut **tls, &mut self.tcp).read(buffer),
            None => self.tcp.read(buffer),
        };
        match outcome {
            Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            // A short plain read emptied the socket, which saves the call that would say so.
            Ok(length) => Ok((length, length == buffer.len() || self.tls.is_some())),
            Err(error) => unless_blocked(error).map(|()| (0, false)),
        }
    }

    /// Sends as much of `outgoing` as the socket takes.
    pub fn flush(&mut self) -> io::Result<()> {
        let outcome = self.send_all().or_else(unless_blocked);
        // Waiting until half is sent keeps the copying in proportion to the sending.
        if self.sent >= self.outgoing.len() / 2 {
            self.outgoing.drain(..std::mem::take(&mut self.sent));
        }
        outcome
    }

    fn send_all(&mut self) -> io::Result<()> {
        loop {
            while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
                tls.write_tls(&mut self.tcp)?;
            }
            let unsent = &self.outgoing[self.sent..];
            let taken = match &mut self.tls {
                _ if unsent.is_empty() => 0,
                Some(tls) => tls.writer().write(unsent)?,
                None => self.tcp.write(unsent)?,
            };
            if taken == 0 {
                return Ok(());
            }
            self.sent += taken;
        }
    }
}

fn unless_blocked(error: io::Error) -> io::Result<()> {
    if error.kind() == io::ErrorKind::WouldBlock { Ok(()) } else { Err(error) }
}
