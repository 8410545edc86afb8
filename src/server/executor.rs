//! One executor: its thread, its shards, and the way between them and its clients.
//!
//! An executor does nothing else while it reads its shards' files. If that takes long, it gets a
//! *stand-in*: an executor without shards, which serves the clients that come meanwhile for as
//! long as they stay.

use std::cell::{Cell, RefCell};
use std::net::TcpStream;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::task::{Poll, Waker};
use std::thread::JoinHandle;
use std::time::Duration;

use super::dialer::Dialer;
use super::disk::Workers;
use super::handshake::{self, Permit, Preamble};
use super::link::Link;
use super::reactor::{self, EventLoop, Stage};
use super::shard::{Shard, Submission};
use super::{Service, Shared};
use crate::config::IoDriver;
use crate::lattice::ReplicaIndex;
use crate::replica::{Failure, Request, StateMachine};
use crate::store::ShardId;

pub enum ExecutorMail<M: StateMachine> {
    Done(Slot, Done<M>),
    Client(TcpStream),
    /// For a stand-in.
    NoMoreClients,
    /// `preamble` is there if another executor has read it.
    Peer {
        socket: TcpStream,
        preamble: Option<Preamble>,
        permit: Permit,
    },
}

pub struct Done<M: StateMachine> {
    pub shard: ShardId,
    pub request: Request<M>,
    pub failure: Option<Failure>,
}

/// A connection's place on its executor.
#[derive(Clone, Copy)]
pub struct Slot(usize);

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

    /// Hands over what is there. The waker is called when more comes.
    pub fn take(&self, waker: &Waker, visit: impl FnMut(T)) {
        self.waker.set(Some(self.waker.take().unwrap_or_else(|| waker.clone())));
        self.items.borrow_mut().drain(..).for_each(visit);
    }
}

/// What the tasks of an executor leave for one of its shards.
pub enum Local<M: StateMachine> {
    Submit(Submission<M>),
    Link(ReplicaIndex, Box<Link>),
    DialFailed(ReplicaIndex),
}

pub struct Executor<S: Service> {
    pub(super) shared: Arc<Shared<S>>,
    pub(super) index: usize,
    pub(super) dialers: Arc<[Dialer]>,
    /// By shard. Only those of this executor are used.
    pub(super) shards: Vec<Inbox<Local<S::Machine>>>,
    slots: RefCell<Vec<SlotInbox<S::Machine>>>,
    free_slots: RefCell<Vec<Slot>>,
    pub(super) complaints: RefCell<handshake::Complaints>,
    expects_clients: Cell<bool>,
}

impl<S: Service> Executor<S> {
    fn new(shared: &Arc<Shared<S>>, index: usize, dialers: Arc<[Dialer]>) -> Rc<Self> {
        Rc::new(Self {
            shards: shared.shards.iter().map(|_| Inbox::default()).collect(),
            shared: Arc::clone(shared),
            index,
            dialers,
            slots: RefCell::default(),
            free_slots: RefCell::default(),
            complaints: RefCell::default(),
            expects_clients: Cell::new(true),
        })
    }

    pub(super) fn open_slot(&self) -> (Slot, SlotInbox<S::Machine>) {
        let mut slots = self.slots.borrow_mut();
        let slot = self.free_slots.borrow_mut().pop().unwrap_or_else(|| {
            slots.push(Rc::default());
            Slot(slots.len() - 1)
        });
        (slot, Rc::clone(&slots[slot.0]))
    }

    /// Only once everything submitted from the slot has come back.
    pub(super) fn close_slot(&self, slot: Slot) {
        self.slots.borrow()[slot.0].waker.take();
        self.free_slots.borrow_mut().push(slot);
    }

    #[inline]
    pub(super) fn submit(&self, shard: ShardId, submission: Submission<S::Machine>) {
        if self.shared.executor_of(shard) == self.index {
            self.shards[shard.get()].send(Local::Submit(submission));
        } else {
            self.shared.shards[shard.get()].send(submission);
        }
    }

    #[inline]
    pub(super) fn complete(&self, executor: usize, slot: Slot, done: Done<S::Machine>) {
        if executor == self.index {
            self.slots.borrow()[slot.0].send(done);
        } else {
            self.shared.executors[executor].send(ExecutorMail::Done(slot, done));
        }
    }

    async fn run(
        self: Rc<Self>,
        workers: Option<Rc<Workers>>,
        loaded: &mut Option<SyncSender<()>>,
    ) -> anyhow::Result<()> {
        let shards = Shard::load_all(&self, workers.as_ref()).await?;
        loaded.take().map(|loaded| loaded.send(()));
        let running = Rc::new(());
        for shard in shards {
            let running = Rc::clone(&running);
            reactor::spawn(Stage::Batching, async move {
                shard.run().await;
                drop(running);
            });
        }
        self.take_mail_until(|| self.shared.is_stopping() && Rc::strong_count(&running) == 1).await
    }

    async fn stand_in(self: Rc<Self>) -> anyhow::Result<()> {
        // Each client's task holds the executor.
        let is_idle = || !self.expects_clients.get() && Rc::strong_count(&self) == 1;
        self.take_mail_until(|| self.shared.is_stopping() || is_idle()).await
    }

    async fn take_mail_until(self: &Rc<Self>, is_over: impl Fn() -> bool) -> anyhow::Result<()> {
        reactor::spawn(Stage::Feeding, return_free_memory());
        let (shared, mut draining) = (&self.shared, false);
        std::future::poll_fn(|cx| {
            shared.executors[self.index].take(cx.waker()).for_each(|mail| self.deliver(mail));
            if shared.stats.is_draining() && !std::mem::replace(&mut draining, true) {
                self.slots.borrow().iter().for_each(|slot| slot.wake());
            }
            if is_over() { Poll::Ready(Ok(())) } else { Poll::Pending }
        })
        .await
    }

    fn deliver(self: &Rc<Self>, mail: ExecutorMail<S::Machine>) {
        match mail {
            ExecutorMail::Done(slot, done) => self.complete(self.index, slot, done),
            ExecutorMail::Client(socket) => S::serve_client(self, socket),
            ExecutorMail::NoMoreClients => self.expects_clients.set(false),
            ExecutorMail::Peer { socket, preamble, permit } => {
                let handshake = handshake::accept(Rc::clone(self), socket, preamble, permit);
                reactor::spawn(Stage::Feeding, handshake);
            }
        }
    }
}

thread_local!(static IS_EXECUTOR: Cell<bool> = const { Cell::new(false) });

pub fn is_this_thread() -> bool {
    IS_EXECUTOR.get()
}

/// mimalloc gives memory back only while it is in use, so a quiet replica would keep its peak.
async fn return_free_memory() {
    loop {
        reactor::sleep(Duration::from_secs(1)).await;
        // SAFETY: it takes no pointer, and may be called on any thread at any time.
        unsafe { libmimalloc_sys::mi_collect(true) };
    }
}

/// A panic would otherwise end one thread, and leave a replica that only seems alive.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}

/// Starts an executor's thread, which signals `loaded` once its shards have their state.
pub fn spawn<S: Service>(
    shared: Arc<Shared<S>>,
    index: usize,
    cpu: Option<usize>,
    dialers: Arc<[Dialer]>,
    loaded: SyncSender<()>,
) -> std::io::Result<JoinHandle<()>> {
    std::thread::Builder::new().name(format!("executor-{index}")).spawn(move || {
        let _guard = AbortOnPanic;
        IS_EXECUTOR.set(true);
        let executor = Executor::new(&shared, index, dialers);
        // The failure must be on record before `loaded` is seen to be gone.
        let mut unsent = Some(loaded);
        let run = || {
            // Before the thread is pinned, which they would inherit.
            let workers = shared.data_dir.as_ref().map(|_| Workers::start(shared.io.driver()));
            let workers = workers.transpose()?;
            shared.io.event_loop(cpu)?.run(executor.run(workers, &mut unsent))
        };
        if let Err(error) = run() {
            shared.fail(&error);
        }
        shared.executors[index].close();
    })
}

/// On epoll, so that it takes none of the locked memory that was counted out for the rings.
pub fn spawn_stand_in<S: Service>(
    shared: Arc<Shared<S>>,
    index: usize,
    cpu: Option<usize>,
) -> std::io::Result<JoinHandle<()>> {
    std::thread::Builder::new().name("stand-in".to_owned()).spawn(move || {
        let _guard = AbortOnPanic;
        IS_EXECUTOR.set(true);
        let executor = Executor::new(&shared, index, Arc::default());
        let run = || EventLoop::new(cpu, IoDriver::Epoll)?.run(executor.stand_in());
        if let Err(error) = run() {
            shared.fail(&error);
        }
        shared.executors[index].close();
    })
}
