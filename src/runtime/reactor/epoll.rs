//! The plain driver, for hosts without a usable io_uring: epoll, and a thread for the disk.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Token};

use super::channel::{Channel, Consume, STRANGER_BYTES};
use super::operations::{Driver, Operations, SocketId, WriteId};
use super::tasks;
use crate::config::MAX_SHARDS;
use crate::storage::Sectors;

const BELL: Token = Token(usize::MAX);
const EVENTS: usize = 1024;
const READ_BYTES: usize = 256 << 10;
/// A shard writes to its log and its manifest at once.
const WRITES: usize = 2 * MAX_SHARDS as usize;

/// Events are edge-triggered, so what they said is kept until a call has used it up.
#[derive(Clone, Copy, Default)]
struct Readiness {
    has_input: bool,
    /// The end of the input brings no event of its own if it came with the last data.
    has_hung_up: bool,
}

struct DiskThread {
    requests: SyncSender<(WriteId, Arc<File>, u64, Sectors)>,
    results: Receiver<(WriteId, Sectors, io::Result<()>)>,
    thread: JoinHandle<()>,
}

impl DiskThread {
    fn start(bell: Arc<File>) -> io::Result<Self> {
        let (requests, inbox) = mpsc::sync_channel::<(_, Arc<File>, _, Sectors)>(WRITES);
        let (outbox, results) = mpsc::sync_channel(WRITES);
        let thread = thread::Builder::new().name("log".to_owned()).spawn(move || {
            for (id, file, offset, bytes) in inbox {
                let outcome = file.write_all_at(&bytes, offset);
                let _ = outbox.send((id, bytes, outcome));
                tasks::ring(&bell);
            }
        })?;
        Ok(Self { requests, results, thread })
    }
}

pub struct Epoll {
    poll: mio::Poll,
    events: Events,
    /// By socket.
    readiness: Vec<Readiness>,
    /// One for all the sockets, so that an idle one holds no buffer.
    buffer: Vec<u8>,
    bell: Arc<File>,
    /// Started by the first write.
    disk: Option<DiskThread>,
}

impl Epoll {
    /// `bell` is an eventfd. A write to it ends a wait.
    pub fn new(bell: Arc<File>) -> io::Result<Self> {
        let poll = mio::Poll::new()?;
        poll.registry().register(&mut SourceFd(&bell.as_raw_fd()), BELL, Interest::READABLE)?;
        let (events, buffer) = (Events::with_capacity(EVENTS), vec![0; READ_BYTES]);
        Ok(Self { poll, events, readiness: Vec::new(), buffer, bell, disk: None })
    }

    fn start_write(&mut self, id: WriteId, operations: &mut Operations) -> io::Result<()> {
        let disk = match &mut self.disk {
            Some(disk) => disk,
            none => none.insert(DiskThread::start(Arc::clone(&self.bell))?),
        };
        let write = &mut operations.writes[id.0];
        let request = (id, Arc::clone(&write.file), write.offset, std::mem::take(&mut write.bytes));
        disk.requests.send(request).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

impl Driver for Epoll {
    fn watch(&mut self, id: SocketId, channel: &Channel) -> io::Result<()> {
        self.readiness.resize(self.readiness.len().max(id.0 + 1), Readiness::default());
        self.readiness[id.0] = Readiness { has_input: true, has_hung_up: false };
        let (socket, both) = (channel.stream.as_raw_fd(), Interest::READABLE | Interest::WRITABLE);
        self.poll.registry().register(&mut SourceFd(&socket), Token(id.0), both)
    }

    fn receive(&mut self, id: SocketId, channel: &mut Channel, consume: Consume<'_>) -> usize {
        let readiness = &mut self.readiness[id.0];
        let buffer =
            &mut self.buffer[..if channel.is_trusted { READ_BYTES } else { STRANGER_BYTES }];
        while std::mem::take(&mut readiness.has_input) {
            match channel.stream.read(buffer) {
                Ok(0) => channel.input_ended = true,
                Ok(count) => {
                    // A short read has emptied the socket, which saves the call that would say so.
                    readiness.has_input = count == buffer.len() || readiness.has_hung_up;
                    let taken = consume(&buffer[..count]);
                    channel.keep(&buffer[taken..count]);
                    return taken;
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                    readiness.has_input = true;
                }
                Err(error) => channel.fail(error.raw_os_error().unwrap_or(libc::EIO)),
            }
        }
        0
    }

    fn close(&mut self, id: SocketId, operations: &mut Operations) {
        let channel = operations.channels.remove(id.0);
        let _ = self.poll.registry().deregister(&mut SourceFd(&channel.stream.as_raw_fd()));
    }

    fn turn(&mut self, operations: &mut Operations, mut until: Option<Instant>) -> io::Result<()> {
        while let Some(id) = operations.to_write.pop() {
            self.start_write(id, operations)?;
        }
        for id in operations.to_send.drain(..) {
            let channel = &mut operations.channels[id.0];
            let is_awaited = channel.writer.is_some();
            channel.is_sending = true;
            channel.send_now();
            if is_awaited || channel.errno.is_some() {
                until = None;
            }
        }
        let wait =
            until.map_or(Duration::ZERO, |due| due.saturating_duration_since(Instant::now()));
        match self.poll.poll(&mut self.events, Some(wait)) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        for event in &self.events {
            let Some(channel) = operations.channels.get_mut(event.token().0) else { continue };
            let readiness = &mut self.readiness[event.token().0];
            readiness.has_hung_up |= event.is_read_closed() || event.is_error();
            if event.is_readable() || readiness.has_hung_up {
                readiness.has_input = true;
                channel.wake_reader();
            }
            if channel.is_sending && (event.is_writable() || readiness.has_hung_up) {
                channel.send_now();
            }
        }
        for (id, bytes, outcome) in self.disk.iter().flat_map(|disk| disk.results.try_iter()) {
            operations.writes[id.0].bytes = bytes;
            operations.end_write(id, outcome);
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Operations) -> io::Result<()> {
        if let Some(DiskThread { requests, results, thread }) = self.disk.take() {
            drop((requests, results));
            let _ = thread.join();
        }
        Ok(())
    }
}
