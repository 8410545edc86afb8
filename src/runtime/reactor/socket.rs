//! A TCP connection on this thread's event loop.

use std::io::{self, IoSlice};
use std::net::{Shutdown, TcpStream};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_lite::{AsyncRead, AsyncWrite};
use socket2::{SockRef, TcpKeepalive};

use super::channel::Channel;
use super::operations::{Io, SocketId, remember, with_io};
use crate::base::rope::Rope;

/// How much `poll_write` gathers for one turn.
const COPIED_BYTES: usize = 256 << 10;

pub struct Socket {
    id: SocketId,
    /// The id means nothing on another thread.
    _local: std::marker::PhantomData<*const ()>,
}

impl Socket {
    pub fn adopt(stream: TcpStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        SockRef::from(&stream)
            .set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)))?;
        with_io(|Io { driver, operations }| {
            let (place, channel) = (operations.channels.vacant_entry(), Channel::new(stream));
            let id = SocketId(place.key());
            driver.watch(id, &channel)?;
            place.insert(channel);
            Ok(Self { id, _local: std::marker::PhantomData })
        })
    }

    fn channel<T>(&self, act: impl FnOnce(&mut Channel) -> T) -> T {
        with_io(|io| act(&mut io.operations.channels[self.id.0]))
    }

    /// Takes the connection back, so that another executor can adopt it. It must not be trusted
    /// yet, and the other side must be waiting for an answer, or input would be lost.
    pub fn release(self) -> io::Result<TcpStream> {
        self.channel(|channel| channel.stream.try_clone())
    }

    /// Lets input be read in bulk, and ahead of being asked for.
    pub fn trust(&self) {
        self.channel(|channel| channel.is_trusted = true);
    }

    /// Input that was read ahead, and output that has not left.
    pub fn buffered_bytes(&self) -> (usize, usize) {
        self.channel(|channel| (channel.backlog_bytes(), channel.unsent_bytes()))
    }

    /// Shows `consume` the input, piece by piece, until it leaves some. Gives the number of bytes
    /// that it took, which must not be none, or zero at the end of the input.
    pub fn poll_receive(
        &self,
        cx: &Context<'_>,
        mut consume: impl FnMut(&[u8]) -> usize,
    ) -> Poll<io::Result<usize>> {
        with_io(|Io { driver, operations }| {
            let channel = &mut operations.channels[self.id.0];
            let mut taken = channel.take_backlog(&mut consume);
            if channel.backlog_bytes() == 0 {
                taken += driver.receive(self.id, channel, &mut consume);
            }
            if taken > 0 || channel.input_ended {
                return Poll::Ready(Ok(taken));
            }
            channel.check()?;
            remember(&mut channel.reader, cx.waker());
            Poll::Pending
        })
    }

    /// Once all earlier output has left, lets `fill` put more into an empty rope. It is sent at
    /// the end of the turn.
    pub fn poll_send(
        &self,
        cx: &Context<'_>,
        fill: impl FnOnce(&mut Rope),
    ) -> Poll<io::Result<()>> {
        self.poll_append(cx, 0, fill)
    }

    fn poll_append<T>(
        &self,
        cx: &Context<'_>,
        most_waiting: usize,
        append: impl FnOnce(&mut Rope) -> T,
    ) -> Poll<io::Result<T>> {
        with_io(|Io { operations, .. }| {
            let channel = &mut operations.channels[self.id.0];
            channel.check()?;
            let waiting = channel.outgoing.len();
            if channel.is_sending || waiting > most_waiting {
                remember(&mut channel.writer, cx.waker());
                return Poll::Pending;
            }
            let outcome = append(&mut channel.outgoing);
            if waiting == 0 && !channel.outgoing.is_empty() {
                operations.to_send.push(self.id);
            }
            Poll::Ready(Ok(outcome))
        })
    }

    /// Ready once all output has left. Until then, the task is woken whenever some does.
    pub fn poll_sent(&self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        self.poll_send(cx, |_| {})
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        with_io(|Io { driver, operations }| {
            let channel = &mut operations.channels[self.id.0];
            if !channel.is_sending && !channel.outgoing.is_empty() {
                // Last words, such as a TLS alert.
                channel.send_now();
                operations.to_send.retain(|id| id.0 != self.id.0);
            }
            (channel.reader, channel.writer) = (None, None);
            driver.close(self.id, operations);
        });
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if buffer.is_empty() {
            return Poll::Ready(Ok(0));
        }
        self.poll_receive(cx, |input| io::Write::write(&mut buffer, input).unwrap_or(0))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_append(cx, COPIED_BYTES, |outgoing| {
            slices.iter().for_each(|slice| outgoing.own.extend_from_slice(slice));
            slices.iter().map(|slice| slice.len()).sum()
        })
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_sent(cx)
    }

    fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_sent(cx))?;
        Poll::Ready(self.channel(|channel| channel.stream.shutdown(Shutdown::Write)))
    }
}
