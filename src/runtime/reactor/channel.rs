//! What either driver keeps for one socket.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Write};
use std::net::TcpStream;
use std::task::Waker;

use crate::base::rope::Rope;

/// Takes some of the bytes that have arrived, and says how many.
pub type Consume<'a> = &'a mut dyn FnMut(&[u8]) -> usize;

/// A stranger's socket is read this much at a time, and only when its task asks.
pub const STRANGER_BYTES: usize = 4096;
/// The most slices that go into one send.
pub const SLICES: usize = 64;
/// The size of a piece of backlog, and what the output is cut back to when it falls empty.
const KEPT_BYTES: usize = 64 << 10;

pub struct Channel {
    pub stream: TcpStream,
    pub is_trusted: bool,
    /// Input that the task has left. It comes before any that the driver holds.
    backlog: VecDeque<Vec<u8>>,
    /// How much of the first piece has been taken, and how much is left in all.
    backlog_start: usize,
    backlog_bytes: usize,
    /// A small piece that was used up, so that a steady load allocates nothing.
    spare: Vec<u8>,
    pub input_ended: bool,
    /// The first error in either direction.
    pub errno: Option<i32>,
    pub outgoing: Rope,
    pub sent: usize,
    /// The driver has `outgoing`, which must not change or move until all of it is sent.
    pub is_sending: bool,
    pub reader: Option<Waker>,
    pub writer: Option<Waker>,
}

impl Channel {
    pub fn new(stream: TcpStream) -> Self {
        Self {
            stream,
            is_trusted: false,
            backlog: VecDeque::new(),
            backlog_bytes: 0,
            backlog_start: 0,
            spare: Vec::new(),
            input_ended: false,
            errno: None,
            outgoing: Rope::default(),
            sent: 0,
            is_sending: false,
            reader: None,
            writer: None,
        }
    }

    pub fn check(&self) -> io::Result<()> {
        self.errno.map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
    }

    pub fn fail(&mut self, errno: i32) {
        self.errno.get_or_insert(errno);
        self.wake_reader();
        self.wake_writer();
    }

    pub fn wake_reader(&mut self) {
        self.reader.take().into_iter().for_each(Waker::wake);
    }

    fn wake_writer(&mut self) {
        self.writer.take().into_iter().for_each(Waker::wake);
    }

    pub fn backlog_bytes(&self) -> usize {
        self.backlog_bytes
    }

    pub fn keep(&mut self, input: &[u8]) {
        self.backlog_bytes += input.len();
        match self.backlog.back_mut() {
            _ if input.is_empty() => {}
            Some(last) if last.len() + input.len() <= KEPT_BYTES => last.extend_from_slice(input),
            _ => {
                self.spare.clear();
                self.spare.extend_from_slice(input);
                self.backlog.push_back(std::mem::take(&mut self.spare));
            }
        }
    }

    pub fn take_backlog(&mut self, consume: Consume<'_>) -> usize {
        let before = self.backlog_bytes;
        while let Some(piece) = self.backlog.front() {
            let taken = consume(&piece[self.backlog_start..]);
            self.backlog_start += taken;
            self.backlog_bytes -= taken;
            if self.backlog_start < piece.len() {
                break;
            }
            let used = self.backlog.pop_front().filter(|it| it.capacity() <= STRANGER_BYTES);
            self.spare = used.unwrap_or_default();
            self.backlog_start = 0;
        }
        before - self.backlog_bytes
    }

    pub fn unsent_bytes(&self) -> usize {
        self.outgoing.len() - self.sent
    }

    pub fn on_sent(&mut self, count: usize) {
        self.sent += count;
        if self.unsent_bytes() == 0 {
            self.outgoing.clear(KEPT_BYTES);
            (self.sent, self.is_sending) = (0, false);
        }
        self.wake_writer();
    }

    /// Sends with plain system calls, until all is sent or the socket is full.
    pub fn send_now(&mut self) {
        while self.unsent_bytes() > 0 && self.errno.is_none() {
            let mut slices = [IoSlice::new(&[]); SLICES];
            let pairs = slices.iter_mut().zip(self.outgoing.slices(self.sent));
            let count = pairs.map(|(place, slice)| *place = IoSlice::new(slice)).count();
            let written = match &slices[..count] {
                [only] => (&self.stream).write(only),
                several => socket2::SockRef::from(&self.stream)
                    .send_vectored_with_flags(several, libc::MSG_NOSIGNAL),
            };
            match written {
                Ok(count) => self.on_sent(count),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => self.fail(error.raw_os_error().unwrap_or(libc::EIO)),
            }
        }
    }
}
