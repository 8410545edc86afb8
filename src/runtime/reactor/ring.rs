//! The io_uring driver: one ring for sockets, log writes, timeouts and wake-ups.
//!
//! The kernel does the ring's work only inside `io_uring_enter` (`DEFER_TASKRUN`), so a turn's
//! sends, receives and sleep are one system call.
//!
//! A socket with small messages has a multishot receive. That takes all there is, so one that
//! streams is instead read a large buffer at a time, when its task asks, and TCP pushes back.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use io_uring::types::{CancelBuilder, Fd};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

use super::channel::{Channel, Consume, SLICES};
use super::operations::{Driver, Operations, SocketId, WriteId};
use super::provided::{Filled, Pool, Provided};
use super::timeout::{Setting, Timeout};

const SUBMISSIONS: u32 = 512;
/// The kernel keeps any more until there is room.
const COMPLETIONS: u32 = 4096;
/// From Linux 6.13 on, a call that waits for nothing finishes only so many operations.
const FINISHED_PER_CALL: usize = 20;
/// A socket counts as streaming until this many receives in a row have been small.
const STREAMING_RECEIVES: u8 = 32;

/// What a completion belongs to.
#[derive(Clone, Copy)]
enum Tag {
    Receive(SocketId),
    Send(SocketId),
    Write(WriteId),
    Bell,
    Timeout,
    /// Cancels or changes another operation.
    Amendment,
}

impl Tag {
    fn to_bits(self) -> u64 {
        let (kind, index) = match self {
            Self::Receive(id) => (0, id.0),
            Self::Send(id) => (1, id.0),
            Self::Write(id) => (2, id.0),
            Self::Bell => (3, 0),
            Self::Timeout => (4, 0),
            Self::Amendment => (5, 0),
        };
        (index as u64) << 3 | kind
    }

    fn from_bits(bits: u64) -> Self {
        let index = (bits >> 3) as usize;
        match bits & 7 {
            0 => Self::Receive(SocketId(index)),
            1 => Self::Send(SocketId(index)),
            2 => Self::Write(WriteId(index)),
            3 => Self::Bell,
            4 => Self::Timeout,
            _ => Self::Amendment,
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Receiving {
    #[default]
    No,
    Once(Pool),
    Multishot {
        is_cancelled: bool,
    },
}

/// The description of a send of several slices. Boxed, because the kernel is given its address.
struct Gather {
    header: libc::msghdr,
    slices: [libc::iovec; SLICES],
}

/// A socket's operations on the ring. Its channel stays until the last has completed.
#[derive(Default)]
struct InFlight {
    receiving: Receiving,
    streaming_for: u8,
    is_sending: bool,
    is_closed: bool,
    /// Input of this turn.
    held: VecDeque<Filled>,
    gather: Option<Box<Gather>>,
}

pub struct Ring {
    ring: IoUring,
    provided: Provided,
    /// By socket.
    in_flight: Vec<InFlight>,
    holding: Vec<SocketId>,
    /// To be submitted at the end of the turn.
    queued: Vec<squeue::Entry>,
    /// Operations whose last completion has not come.
    unfinished: usize,
    bell: RawFd,
    is_watching_bell: bool,
    timeout: Timeout,
    completions: Vec<cqueue::Entry>,
}

impl Ring {
    /// `bell` is an eventfd. A write to it ends a wait.
    pub fn new(bell: RawFd) -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)?;
        // SAFETY: the event loop drops a driver only after `finish`, when no receive is left.
        let provided = unsafe { Provided::register(&ring)? };
        let (in_flight, holding, queued, completions) = Default::default();
        let mut driver = Self {
            ring,
            provided,
            in_flight,
            holding,
            queued,
            unfinished: 0,
            bell,
            is_watching_bell: false,
            timeout: Timeout::default(),
            completions,
        };
        // A seccomp profile may allow the other two calls and forbid this one.
        driver.enter(0)?;
        Ok(driver)
    }

    /// What `entry` points at must stay as it is until its last completion.
    fn queue(&mut self, tag: Tag, entry: squeue::Entry) {
        self.unfinished += 1;
        self.queued.push(entry.user_data(tag.to_bits()));
    }

    fn cancel(&mut self, tag: Tag) {
        self.queue(Tag::Amendment, opcode::AsyncCancel::new(tag.to_bits()).build());
    }

    fn watch_bell(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.bell), libc::POLLIN as u32).multi(true);
        self.queue(Tag::Bell, poll.build());
    }

    fn start_receive(&mut self, id: SocketId, channel: &Channel) {
        let (socket, state) = (Fd(channel.stream.as_raw_fd()), &mut self.in_flight[id.0]);
        let entry = if channel.is_trusted && state.streaming_for == 0 {
            state.receiving = Receiving::Multishot { is_cancelled: false };
            opcode::RecvMulti::new(socket, Pool::Small as u16).build()
        } else {
            let pool = if channel.is_trusted { Pool::Large } else { Pool::Small };
            state.receiving = Receiving::Once(pool);
            let once = opcode::Recv::new(socket, std::ptr::null_mut(), pool.bytes() as u32);
            once.buf_group(pool as u16).build().flags(squeue::Flags::BUFFER_SELECT)
        };
        self.queue(Tag::Receive(id), entry);
    }

    fn start_send(&mut self, id: SocketId, channel: &mut Channel) {
        let (socket, state) = (Fd(channel.stream.as_raw_fd()), &mut self.in_flight[id.0]);
        (channel.is_sending, state.is_sending) = (true, true);
        let first = channel.outgoing.slices(channel.sent).next().unwrap_or_default();
        let entry = if first.len() == channel.unsent_bytes() {
            let length = first.len().min(i32::MAX as usize) as u32;
            opcode::Send::new(socket, first.as_ptr(), length).flags(libc::MSG_NOSIGNAL).build()
        } else {
            // SAFETY: it is only integers and pointers, for which zero is valid.
            let gather =
                state.gather.get_or_insert_with(|| unsafe { Box::new(std::mem::zeroed()) });
            let pairs = gather.slices.iter_mut().zip(channel.outgoing.slices(channel.sent));
            let describe = |(place, slice): (&mut libc::iovec, &[u8])| {
                (place.iov_base, place.iov_len) = (slice.as_ptr().cast_mut().cast(), slice.len());
            };
            gather.header.msg_iovlen = pairs.map(describe).count() as _;
            gather.header.msg_iov = gather.slices.as_mut_ptr();
            opcode::SendMsg::new(socket, &gather.header).flags(libc::MSG_NOSIGNAL as u32).build()
        };
        self.queue(Tag::Send(id), entry);
    }

    fn start_write(&mut self, id: WriteId, operations: &Operations) {
        let write = &operations.writes[id.0];
        let rest = &write.bytes[write.written..];
        let (file, length) = (Fd(write.file.as_raw_fd()), rest.len().min(1 << 30) as u32);
        let entry = opcode::Write::new(file, rest.as_ptr(), length);
        self.queue(Tag::Write(id), entry.offset(write.offset + write.written as u64).build());
    }

    /// Copies out the input that tasks have left, or slow ones could hold every buffer.
    fn reclaim_buffers(&mut self, operations: &mut Operations) {
        while let Some(id) = self.holding.pop() {
            let (state, Some(channel)) =
                (&mut self.in_flight[id.0], operations.channels.get_mut(id.0))
            else {
                continue;
            };
            for filled in state.held.drain(..) {
                channel.keep(self.provided.bytes(&filled));
                self.provided.give_back(filled);
            }
            if channel.backlog_bytes() >= Pool::Small.bytes() {
                state.streaming_for = STREAMING_RECEIVES;
            }
            if let Receiving::Multishot { is_cancelled } = &mut state.receiving
                && state.streaming_for > 0
                && !std::mem::replace(is_cancelled, true)
            {
                self.cancel(Tag::Receive(id));
            }
        }
    }

    /// Submits, finishes what the kernel has put off, and waits until there are `wanted` completions.
    fn enter(&mut self, wanted: u32) -> io::Result<()> {
        let (count, flags) = (self.ring.submission().len() as u32, EnterFlags::GETEVENTS.bits());
        // SAFETY: it passes no argument, and the entries are those that `exchange` pushed.
        match unsafe { self.ring.submitter().enter::<libc::sigset_t>(count, wanted, flags, None) } {
            Err(error) if !is_passing(&error) => Err(error),
            _ => Ok(()),
        }
    }

    fn exchange(&mut self, operations: &mut Operations, until: Option<Instant>) -> io::Result<()> {
        match until.and_then(|due| self.timeout.require(due, Tag::Timeout.to_bits())) {
            Some(Setting::Start(entry)) => self.queue(Tag::Timeout, entry),
            Some(Setting::Advance(entry)) => self.queue(Tag::Amendment, entry),
            None => {}
        }
        let mut submitted = 0;
        loop {
            let mut submissions = self.ring.submission();
            // SAFETY: `queue`'s callers keep what each entry points at until its completion.
            let push = |entry: &&squeue::Entry| unsafe { submissions.push(entry) }.is_ok();
            submitted += self.queued[submitted..].iter().take_while(push).count();
            drop(submissions);
            if submitted == self.queued.len() {
                break;
            }
            self.enter(0)?;
        }
        self.queued.clear();
        self.enter(until.is_some().into())?;
        // Waiting for many would finish them in one call, but only with a timeout to end the wait.
        let mut finished = 0;
        while self.ring.submission().taskrun() && self.ring.completion().len() >= finished {
            finished = self.ring.completion().len() + FINISHED_PER_CALL / 2;
            self.enter(0)?;
        }
        let mut completions = std::mem::take(&mut self.completions);
        completions.extend(self.ring.completion());
        completions.drain(..).for_each(|completion| self.complete(&completion, operations));
        self.completions = completions;
        Ok(())
    }

    fn complete(&mut self, completion: &cqueue::Entry, operations: &mut Operations) {
        let (result, is_last) = (completion.result(), !cqueue::more(completion.flags()));
        self.unfinished -= usize::from(is_last);
        match Tag::from_bits(completion.user_data()) {
            Tag::Receive(id) => {
                self.on_received(id, &mut operations.channels[id.0], completion);
                self.remove_if_finished(id, operations);
            }
            Tag::Send(id) => {
                self.on_sent(id, &mut operations.channels[id.0], result);
                self.remove_if_finished(id, operations);
            }
            Tag::Write(id) => self.on_written(id, operations, result),
            Tag::Bell => self.is_watching_bell = !is_last,
            Tag::Timeout => self.timeout.on_ended(),
            Tag::Amendment => {}
        }
    }

    fn on_received(&mut self, id: SocketId, channel: &mut Channel, completion: &cqueue::Entry) {
        let (state, result) = (&mut self.in_flight[id.0], completion.result());
        let pool = if let Receiving::Once(pool) = state.receiving { pool } else { Pool::Small };
        if !cqueue::more(completion.flags()) {
            state.receiving = Receiving::No;
        }
        if let Some(index) = cqueue::buffer_select(completion.flags()) {
            // SAFETY: this completion says so.
            let filled = unsafe { Filled::new(pool, index, result.max(0) as usize) };
            if state.is_closed || result <= 0 {
                self.provided.give_back(filled);
            } else {
                self.holding.extend(state.held.is_empty().then_some(id));
                state.held.push_back(filled);
                let is_small = (result as usize) < Pool::Small.bytes();
                state.streaming_for = if is_small {
                    state.streaming_for.saturating_sub(1)
                } else {
                    STREAMING_RECEIVES
                };
            }
        }
        match -result {
            0 => channel.input_ended = true,
            // Ahead of those who got a buffer, so that all have their turn.
            libc::ENOBUFS
                if !state.is_closed && state.held.is_empty() && channel.backlog_bytes() == 0 =>
            {
                return self.start_receive(id, channel);
            }
            // The task's next call starts another receive.
            ..0 | libc::ENOBUFS | libc::ECANCELED | libc::EAGAIN | libc::EINTR => {}
            errno => channel.fail(errno),
        }
        channel.wake_reader();
    }

    fn on_sent(&mut self, id: SocketId, channel: &mut Channel, result: i32) {
        self.in_flight[id.0].is_sending = false;
        match -result {
            ..0 => channel.on_sent(result as usize),
            libc::EAGAIN | libc::EINTR => {}
            0 => return channel.fail(libc::EPIPE),
            errno => return channel.fail(errno),
        }
        if channel.unsent_bytes() > 0 && !self.in_flight[id.0].is_closed {
            self.start_send(id, channel);
        }
    }

    fn on_written(&mut self, id: WriteId, operations: &mut Operations, result: i32) {
        let write = &mut operations.writes[id.0];
        write.written += result.max(0) as usize;
        let outcome = match -result {
            ..=0 if write.written == write.bytes.len() => Ok(()),
            ..0 | libc::EINTR => return self.start_write(id, operations),
            0 => Err(io::ErrorKind::WriteZero.into()),
            errno => Err(io::Error::from_raw_os_error(errno)),
        };
        operations.end_write(id, outcome);
    }

    fn remove_if_finished(&mut self, id: SocketId, operations: &mut Operations) {
        let state = &mut self.in_flight[id.0];
        if state.is_closed && !state.is_sending && state.receiving == Receiving::No {
            *state = InFlight::default();
            operations.channels.remove(id.0);
        }
    }
}

/// Whether `io_uring_enter` merely came back early.
fn is_passing(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINTR | libc::EBUSY | libc::EAGAIN))
}

impl Driver for Ring {
    fn watch(&mut self, id: SocketId, _: &Channel) -> io::Result<()> {
        self.in_flight.resize_with(self.in_flight.len().max(id.0 + 1), InFlight::default);
        Ok(())
    }

    fn receive(&mut self, id: SocketId, channel: &mut Channel, consume: Consume<'_>) -> usize {
        let (state, mut taken) = (&mut self.in_flight[id.0], 0);
        while let Some(mut filled) = state.held.pop_front() {
            let count = consume(self.provided.bytes(&filled));
            taken += count;
            if filled.skip(count) {
                state.held.push_front(filled);
                return taken;
            }
            self.provided.give_back(filled);
        }
        let is_open = !channel.input_ended && channel.errno.is_none();
        if taken == 0 && is_open && state.receiving == Receiving::No {
            self.start_receive(id, channel);
        }
        taken
    }

    fn close(&mut self, id: SocketId, operations: &mut Operations) {
        let state = &mut self.in_flight[id.0];
        state.is_closed = true;
        state.held.drain(..).for_each(|filled| self.provided.give_back(filled));
        let (is_receiving, is_sending) = (state.receiving != Receiving::No, state.is_sending);
        if is_receiving {
            self.cancel(Tag::Receive(id));
        }
        if is_sending {
            self.cancel(Tag::Send(id));
        }
        self.remove_if_finished(id, operations);
    }

    fn turn(&mut self, operations: &mut Operations, until: Option<Instant>) -> io::Result<()> {
        if !std::mem::replace(&mut self.is_watching_bell, true) {
            self.watch_bell();
        }
        if std::mem::take(&mut operations.tasks_have_run) {
            self.reclaim_buffers(operations);
        }
        while let Some(id) = operations.to_write.pop() {
            self.start_write(id, operations);
        }
        for id in operations.to_send.drain(..) {
            self.start_send(id, &mut operations.channels[id.0]);
        }
        self.exchange(operations, until)
    }

    fn finish(&mut self, operations: &mut Operations) -> io::Result<()> {
        while self.unfinished > 0 {
            self.queue(Tag::Amendment, opcode::AsyncCancel2::new(CancelBuilder::any()).build());
            self.exchange(operations, None)?;
            if self.unfinished > 0 {
                self.exchange(operations, Some(Instant::now() + Duration::from_millis(100)))?;
            }
        }
        Ok(())
    }
}
