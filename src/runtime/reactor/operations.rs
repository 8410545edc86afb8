//! What tasks have asked for, and the interface of the drivers that carry it out.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use slab::Slab;

use super::channel::{Channel, Consume};
use crate::storage::Sectors;

/// A socket's place in [`Operations::channels`].
#[derive(Clone, Copy)]
pub struct SocketId(pub usize);

/// A write's place in [`Operations::writes`].
#[derive(Clone, Copy)]
pub struct WriteId(pub usize);

/// What is under way. It owns every buffer, so none is freed while the kernel may still use it.
#[derive(Default)]
pub struct Operations {
    pub channels: Slab<Channel>,
    /// The channels that have output which the driver has not seen yet.
    pub to_send: Vec<SocketId>,
    pub writes: Slab<FileWrite>,
    pub to_write: Vec<WriteId>,
    /// Whether tasks have had the chance to take their input since the driver's last turn.
    pub tasks_have_run: bool,
}

pub struct FileWrite {
    pub file: Arc<File>,
    pub offset: u64,
    pub bytes: Sectors,
    pub written: usize,
    pub outcome: Option<io::Result<()>>,
    pub waker: Option<Waker>,
    pub is_abandoned: bool,
}

impl Operations {
    pub fn end_write(&mut self, id: WriteId, outcome: io::Result<()>) {
        let write = &mut self.writes[id.0];
        write.outcome = Some(outcome);
        write.waker.take().into_iter().for_each(Waker::wake);
        if write.is_abandoned {
            self.writes.remove(id.0);
        }
    }
}

pub trait Driver {
    fn watch(&mut self, id: SocketId, channel: &Channel) -> io::Result<()>;

    /// Passes input on until `consume` leaves some, and says how much it took. If there is no
    /// input, arranges for some to come.
    fn receive(&mut self, id: SocketId, channel: &mut Channel, consume: Consume<'_>) -> usize;

    /// Removes the channel, now or once the kernel has let go of it.
    fn close(&mut self, id: SocketId, operations: &mut Operations);

    /// Starts what the tasks asked for, waits for news if given a time, and wakes those concerned.
    fn turn(&mut self, operations: &mut Operations, until: Option<Instant>) -> io::Result<()>;

    /// Returns once the kernel uses no buffer any more.
    fn finish(&mut self, operations: &mut Operations) -> io::Result<()>;
}

pub struct Io {
    pub driver: Box<dyn Driver>,
    pub operations: Operations,
}

thread_local!(pub static IO: RefCell<Option<Io>> = const { RefCell::new(None) });

pub fn with_io<T>(act: impl FnOnce(&mut Io) -> T) -> T {
    IO.with_borrow_mut(|io| act(io.as_mut().expect("sockets and writes live inside an event loop")))
}

/// Keeps `waker` in `slot`, without cloning it if it is already there.
pub fn remember(slot: &mut Option<Waker>, waker: &Waker) {
    slot.get_or_insert_with(|| waker.clone()).clone_from(waker);
}
