//! What executors, shards and clients' tasks send one another.

use std::cell::{Cell, RefCell};
use std::net::TcpStream;
use std::rc::Rc;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::link::Link;
use super::preamble::{Permit, Preamble};
use crate::lattice::ShardId;
use crate::membership::{Folder, ReplicaId};
use crate::replica::{Failure, Request, Seat, StateMachine};

pub enum ReplyTo<M: StateMachine> {
    Connection { executor: usize, slot: Slot },
    Library(Requester<M>),
}

pub type Outcome<M> = Result<Option<<M as StateMachine>::Answer>, Failure>;

/// A program that waits for an operation through the library.
pub struct Requester<M: StateMachine> {
    pub key_slot: usize,
    /// Whether a step of its update has taken effect, in any shard.
    pub has_progressed: bool,
    pub done: Box<dyn FnOnce(Request<M>, Outcome<M>) + Send>,
}

impl<M: StateMachine> Requester<M> {
    /// An update that has run in part must not be told that nothing was changed.
    pub fn answer(self, request: Request<M>, outcome: Outcome<M>) {
        let honest = |failure| if self.has_progressed { Failure::Timeout } else { failure };
        (self.done)(request, outcome.map_err(honest));
    }
}

pub struct Submission<M: StateMachine> {
    pub request: Request<M>,
    pub reply_to: ReplyTo<M>,
    pub arrived: Instant,
}

pub enum ExecutorMail<M: StateMachine> {
    Done(Slot, Done<M>),
    Client(TcpStream),
    /// For a stand-in.
    NoMoreClients,
    Peer(Caller),
}

/// Someone on the peer port, whose preamble has been read.
pub struct Caller {
    pub socket: TcpStream,
    pub preamble: Preamble,
    pub permit: Permit,
}

pub struct Done<M: StateMachine> {
    pub shard: ShardId,
    pub request: Request<M>,
    pub failure: Option<Failure>,
    pub took: Duration,
}

/// A connection's place on its executor.
#[derive(Clone, Copy)]
pub struct Slot(pub(super) usize);

pub type SlotInbox<M> = Rc<Inbox<Done<M>>>;

/// Where tasks of this executor leave things for one another.
pub struct Inbox<T> {
    items: RefCell<Vec<T>>,
    waker: Cell<Option<Waker>>,
}

impl<T> Default for Inbox<T> {
    fn default() -> Self {
        Self { items: RefCell::default(), waker: Cell::new(None) }
    }
}

impl<T> Inbox<T> {
    pub fn send(&self, item: T) {
        self.items.borrow_mut().push(item);
        self.wake();
    }

    pub fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    pub(super) fn forget_waker(&self) {
        self.waker.take();
    }

    /// Hands over what is there. The waker is called when more comes.
    pub fn take(&self, waker: &Waker, visit: impl FnMut(T)) {
        self.waker.set(Some(self.waker.take().unwrap_or_else(|| waker.clone())));
        self.items.borrow_mut().drain(..).for_each(visit);
    }
}

/// The way to a shard from the tasks of its own executor.
pub struct Port<M: StateMachine> {
    pub folder: Folder,
    pub inbox: Inbox<Local<M>>,
}

pub enum Local<M: StateMachine> {
    Submit(Submission<M>),
    /// The end of a handshake that was made for this seat. A dial that failed has no link.
    Link(Seat, ReplicaId, Option<Box<Link>>),
}
