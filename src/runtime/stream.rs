//! A connection on this executor, with or without TLS.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_lite::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use futures_rustls::TlsStream;

use super::reactor::Socket;
use crate::base::rope::Rope;

/// What one TLS record holds.
const RECORD_BYTES: usize = 16 << 10;

// One for all the streams, so that an idle one holds no buffer.
thread_local!(static PLAINTEXT: RefCell<Vec<u8>> = RefCell::new(vec![0; RECORD_BYTES]));

pub enum Stream {
    Plain(Socket),
    Tls(Box<Encrypted>),
}

pub struct Encrypted {
    stream: TlsStream<Socket>,
    outgoing: Rope,
    encrypted: usize,
}

impl Encrypted {
    fn poll_receive(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
        enough: usize,
        mut consume: impl FnMut(&[u8]),
    ) -> Poll<io::Result<usize>> {
        let mut total = 0;
        while total < enough {
            match Pin::new(&mut self.stream).poll_read(cx, buffer) {
                Poll::Ready(Ok(count @ 1..)) => {
                    consume(&buffer[..count]);
                    total += count;
                }
                other if total == 0 => return other,
                // The next call gives the same again.
                _ => break,
            }
        }
        Poll::Ready(Ok(total))
    }

    /// Hands `outgoing` to the socket.
    fn poll_encrypt(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some(slice) = self.outgoing.slices(self.encrypted).next() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, slice))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.encrypted += count,
            }
        }
        self.outgoing.clear(4 * RECORD_BYTES);
        self.encrypted = 0;
        if self.stream.get_ref().1.wants_write() {
            ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
        }
        Poll::Ready(Ok(()))
    }
}

impl Stream {
    pub fn tls(stream: impl Into<TlsStream<Socket>>) -> Self {
        let (stream, outgoing) = (stream.into(), Rope::default());
        Self::Tls(Box::new(Encrypted { stream, outgoing, encrypted: 0 }))
    }

    pub fn socket(&self) -> &Socket {
        match self {
            Self::Plain(socket) => socket,
            Self::Tls(tls) => tls.stream.get_ref().0,
        }
    }

    /// Input that was read ahead, and output that has not left.
    pub fn buffered_bytes(&self) -> (usize, usize) {
        let (input, output) = self.socket().buffered_bytes();
        match self {
            Self::Plain(_) => (input, output),
            Self::Tls(tls) => (input, output + tls.outgoing.len() - tls.encrypted),
        }
    }

    /// Whether some output will leave only if `poll_send` is called again.
    pub fn holds_output_back(&self) -> bool {
        matches!(self, Self::Tls(tls) if !tls.outgoing.is_empty() || tls.stream.get_ref().1.wants_write())
    }

    /// Shows `consume` what has arrived, up to about `enough`, and says how much that was: zero at
    /// the end of the input.
    #[inline]
    pub fn poll_receive(
        &mut self,
        cx: &mut Context<'_>,
        mut enough: usize,
        mut consume: impl FnMut(&[u8]),
    ) -> Poll<io::Result<usize>> {
        match self {
            Self::Plain(socket) => socket.poll_receive(cx, |bytes| {
                let bytes = &bytes[..bytes.len().min(enough)];
                enough -= bytes.len();
                if !bytes.is_empty() {
                    consume(bytes);
                }
                bytes.len()
            }),
            Self::Tls(tls) => {
                PLAINTEXT.with_borrow_mut(|it| tls.poll_receive(cx, it, enough, consume))
            }
        }
    }

    /// Once earlier output is out of the way, lets `fill` put more into an empty rope. After
    /// `Pending`, the task is woken when it should call again, even with nothing more to send.
    #[inline]
    pub fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        fill: impl FnOnce(&mut Rope),
    ) -> Poll<io::Result<()>> {
        match self {
            Self::Plain(socket) => socket.poll_send(cx, fill),
            Self::Tls(tls) => {
                ready!(tls.poll_encrypt(cx))?;
                fill(&mut tls.outgoing);
                tls.poll_encrypt(cx)
            }
        }
    }

    /// Ready once all output has left. Until then, the task is woken whenever some does.
    pub fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Self::Tls(tls) = self {
            ready!(tls.poll_encrypt(cx))?;
        }
        self.socket().poll_sent(cx)
    }

    pub async fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Plain(socket) => socket.write_all(bytes).await?,
            Self::Tls(tls) => tls.stream.write_all(bytes).await?,
        }
        std::future::poll_fn(|cx| self.poll_sent(cx)).await
    }

    pub async fn read_exact(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        match self {
            Self::Plain(socket) => socket.read_exact(buffer).await,
            Self::Tls(tls) => tls.stream.read_exact(buffer).await,
        }
    }

    /// Ends our direction, then discards input until the other side ends too. Closing with input
    /// unread would reset the connection, and could lose the last replies.
    pub async fn close(&mut self) -> io::Result<()> {
        match self {
            Self::Plain(socket) => socket.close().await?,
            Self::Tls(tls) => tls.stream.close().await?,
        }
        while std::future::poll_fn(|cx| self.poll_receive(cx, 1 << 20, |_| {})).await? > 0 {
            futures_lite::future::yield_now().await;
        }
        Ok(())
    }
}
