//! A small blocking client for any server that speaks the Redis protocol.

mod error;
mod options;
mod reply;

use std::io::{self, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use futures_rustls::rustls::{ClientConnection, StreamOwned};

use crate::config::tls::server_name;
pub use error::Error;
pub use options::{ConnectArgs, Options, authorities, read_password, tls_config};
pub use reply::{Info, Reply};

/// A pipeline sends this much before it reads, so that neither side's socket buffer can fill
/// while the other side is also writing.
const PIPELINE_WINDOW: usize = 64 << 10;

trait Transport: Read + Write + Send {}
impl<T: Read + Write + Send> Transport for T {}

/// One connection. Drop it after an [`Error`]: a late reply would answer the wrong command.
pub struct Client {
    stream: BufReader<Box<dyn Transport>>,
    unsent: Vec<u8>,
    room: Option<usize>,
}

impl Client {
    /// Connects to `host:port`, and authenticates if `options` has a password.
    pub fn connect(address: &str, options: &Options) -> Result<Self, Error> {
        let transport = open(address, options)
            .map_err(|cause| Error::Connect { address: address.to_owned(), cause })?;
        let mut client = Self { stream: BufReader::new(transport), unsent: Vec::new(), room: None };
        if let Some(password) = &options.password {
            client.call(&[b"AUTH", password.expose()])?.into_result()?;
        }
        Ok(client)
    }

    pub fn call(&mut self, command: &[impl AsRef<[u8]>]) -> Result<Reply, Error> {
        self.queue(command);
        self.receive()
    }

    /// Sends the commands without waiting between them, and returns one reply for each.
    pub fn pipeline<A: AsRef<[u8]>>(
        &mut self,
        commands: impl IntoIterator<Item = impl AsRef<[A]>>,
    ) -> Result<Vec<Reply>, Error> {
        let mut replies = Vec::new();
        let mut queued = 0;
        for command in commands {
            let command = command.as_ref();
            let size: usize = command.iter().map(|argument| argument.as_ref().len()).sum();
            if self.unsent.len() + size > PIPELINE_WINDOW {
                self.receive_until(queued, &mut replies)?;
            }
            self.queue(command);
            queued += 1;
        }
        self.receive_until(queued, &mut replies)?;
        Ok(replies)
    }

    /// Buffers a command until the next [`flush`](Self::flush) or [`receive`](Self::receive).
    pub fn queue(&mut self, command: &[impl AsRef<[u8]>]) {
        encode_command(command, &mut self.unsent);
    }

    pub fn flush(&mut self) -> Result<(), Error> {
        if !self.unsent.is_empty() {
            let stream = self.stream.get_mut();
            stream.write_all(&self.unsent)?;
            stream.flush()?;
            self.unsent.clear();
        }
        Ok(())
    }

    /// Sends what is queued, then waits for the next reply.
    pub fn receive(&mut self) -> Result<Reply, Error> {
        self.flush()?;
        match &mut self.room {
            Some(room) => Reply::read_within(&mut self.stream, room),
            None => Reply::read(&mut self.stream),
        }
    }

    /// Bounds the memory of all replies together, from now until the next call of this.
    pub fn limit_replies(&mut self, bytes: usize) {
        self.room = Some(bytes);
    }

    pub fn info(&mut self) -> Result<Info, Error> {
        let reply = self.call(&["INFO"])?.into_result()?;
        reply.as_str().map(Info::parse).ok_or(Error::Protocol("INFO did not return text"))
    }

    fn receive_until(&mut self, count: usize, replies: &mut Vec<Reply>) -> Result<(), Error> {
        while replies.len() < count {
            replies.push(self.receive()?);
        }
        Ok(())
    }
}

/// Appends a command as an array of bulk strings.
pub fn encode_command(command: &[impl AsRef<[u8]>], out: &mut Vec<u8>) {
    fn header(kind: u8, length: usize, out: &mut Vec<u8>) {
        out.push(kind);
        out.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
        out.extend_from_slice(b"\r\n");
    }
    header(b'*', command.len(), out);
    for argument in command {
        header(b'$', argument.as_ref().len(), out);
        out.extend_from_slice(argument.as_ref());
        out.extend_from_slice(b"\r\n");
    }
}

fn open(address: &str, options: &Options) -> io::Result<Box<dyn Transport>> {
    let mut socket = dial(address, options.connect_timeout)?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(options.io_timeout))?;
    socket.set_write_timeout(Some(options.io_timeout))?;
    let Some(config) = &options.tls else { return Ok(Box::new(socket)) };
    let mut session =
        ClientConnection::new(config.clone(), server_name(address).map_err(io::Error::other)?)
            .map_err(io::Error::other)?;
    // Shake hands now, so that a bad certificate is a failure to connect.
    session.complete_io(&mut socket)?;
    Ok(Box::new(StreamOwned::new(session, socket)))
}

fn dial(address: &str, timeout: Duration) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("the name has no address"));
    for candidate in address.to_socket_addrs()? {
        outcome = TcpStream::connect_timeout(&candidate, timeout);
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}
