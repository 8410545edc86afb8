//! An executor's event loop, and what its tasks ask of it: sockets, synced writes and timers.
//!
//! A task never makes a system call for these. It leaves its wishes with the [`Driver`], which
//! carries out all of a turn's at once: on io_uring, or on epoll where there is none.

mod channel;
mod epoll;
mod event_loop;
mod file;
mod pacing;
mod provided;
mod ring;
mod socket;
mod tasks;
#[cfg(test)]
mod tests;
mod timers;

use std::cell::RefCell;
use std::io;
use std::time::Duration;

use slab::Slab;

use channel::Channel;
pub use event_loop::{EventLoop, glommio_executor};
use file::FileWrite;
pub use file::Writing;
pub use socket::Socket;
pub use tasks::{Stage, spawn};
pub use timers::{Alarm, sleep, within};

/// A socket's place in [`Operations::channels`].
#[derive(Clone, Copy)]
struct SocketId(usize);

/// A write's place in [`Operations::writes`].
#[derive(Clone, Copy)]
struct WriteId(usize);

/// What is under way. It owns every buffer, so none is freed while the kernel may still use it.
#[derive(Default)]
struct Operations {
    channels: Slab<Channel>,
    /// The channels that have output which the driver has not seen yet.
    to_send: Vec<SocketId>,
    writes: Slab<FileWrite>,
    to_write: Vec<WriteId>,
}

/// Takes some of the bytes that have arrived, and says how many.
type Consume<'a> = &'a mut dyn FnMut(&[u8]) -> usize;

trait Driver {
    fn watch(&mut self, id: SocketId, channel: &Channel) -> io::Result<()>;

    /// Passes input on until `consume` leaves some, and says how much it took. If there is no
    /// input, arranges for some to come.
    fn receive(&mut self, id: SocketId, channel: &mut Channel, consume: Consume<'_>) -> usize;

    /// Removes the channel, now or once the kernel has let go of it.
    fn close(&mut self, id: SocketId, operations: &mut Operations);

    /// Starts what the tasks asked for, waits up to `wait` for news, and wakes those concerned.
    fn turn(&mut self, operations: &mut Operations, wait: Duration) -> io::Result<()>;

    /// Returns once the kernel uses no buffer any more.
    fn finish(&mut self, operations: &mut Operations) -> io::Result<()>;
}

struct Io {
    driver: Box<dyn Driver>,
    operations: Operations,
}

thread_local!(static IO: RefCell<Option<Io>> = const { RefCell::new(None) });

fn with_io<T>(act: impl FnOnce(&mut Io) -> T) -> T {
    IO.with_borrow_mut(|io| act(io.as_mut().expect("sockets and writes live inside an event loop")))
}

/// Keeps `waker` in `slot`, without cloning it if it is already there.
fn remember(slot: &mut Option<std::task::Waker>, waker: &std::task::Waker) {
    slot.get_or_insert_with(|| waker.clone()).clone_from(waker);
}
