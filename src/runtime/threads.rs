//! An executor's thread: it loads and starts its shards, and then takes its mail.
//!
//! An executor does nothing else while it reads its shards' files. If that takes long, it gets a
//! *stand-in*: an executor without shards, which serves the clients that come meanwhile for as
//! long as they stay.

use std::cell::Cell;
use std::net::TcpStream;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::task::Poll;
use std::thread::JoinHandle;

use super::dialer::Dialer;
use super::disk::Workers;
use super::executor::Executor;
use super::mail::ExecutorMail;
use super::reactor::{self, EventLoop, Stage};
use super::shard::Shard;
use super::{Service, Shared, handshake};
use crate::config::IoDriver;

/// Starts serving a client that was handed to this executor.
pub type ServeClient<S> = fn(&Rc<Executor<S>>, TcpStream);

struct Thread<S: Service> {
    executor: Rc<Executor<S>>,
    serve_client: ServeClient<S>,
    expects_clients: Cell<bool>,
}

impl<S: Service> Thread<S> {
    fn new(executor: Rc<Executor<S>>, serve_client: ServeClient<S>) -> Self {
        Self { executor, serve_client, expects_clients: Cell::new(true) }
    }

    async fn run(
        self,
        workers: Option<Rc<Workers>>,
        loaded: &mut Option<SyncSender<()>>,
    ) -> anyhow::Result<()> {
        let shards = Shard::load_all(&self.executor, workers.as_ref()).await?;
        loaded.take().map(|loaded| loaded.send(()));
        let running = Rc::new(());
        for shard in shards {
            let running = Rc::clone(&running);
            reactor::spawn(Stage::Batching, async move {
                shard.run().await;
                drop(running);
            });
        }
        let shared = &self.executor.shared;
        self.take_mail_until(|| shared.is_stopping() && Rc::strong_count(&running) == 1).await
    }

    async fn stand_in(self) -> anyhow::Result<()> {
        // Each client's task holds the executor.
        let is_idle = || !self.expects_clients.get() && Rc::strong_count(&self.executor) == 1;
        self.take_mail_until(|| self.executor.shared.is_stopping() || is_idle()).await
    }

    async fn take_mail_until(&self, is_over: impl Fn() -> bool) -> anyhow::Result<()> {
        let (Executor { shared, index, .. }, mut draining) = (&*self.executor, false);
        std::future::poll_fn(|cx| {
            shared.executors[*index].take(cx.waker()).for_each(|mail| self.deliver(mail));
            if shared.stats.is_draining() && !std::mem::replace(&mut draining, true) {
                self.executor.wake_clients();
            }
            if is_over() { Poll::Ready(Ok(())) } else { Poll::Pending }
        })
        .await
    }

    fn deliver(&self, mail: ExecutorMail<S::Machine>) {
        let executor = &self.executor;
        match mail {
            ExecutorMail::Done(slot, done) => executor.complete(executor.index, slot, done),
            ExecutorMail::Client(socket) => (self.serve_client)(executor, socket),
            ExecutorMail::NoMoreClients => self.expects_clients.set(false),
            ExecutorMail::Peer { socket, preamble, permit } => {
                let handshake = handshake::accept(Rc::clone(executor), socket, preamble, permit);
                reactor::spawn(Stage::Feeding, handshake);
            }
        }
    }
}

thread_local!(static IS_EXECUTOR: Cell<bool> = const { Cell::new(false) });

pub fn is_this_thread() -> bool {
    IS_EXECUTOR.get()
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
    serve_client: ServeClient<S>,
    loaded: SyncSender<()>,
) -> std::io::Result<JoinHandle<()>> {
    std::thread::Builder::new().name(format!("executor-{index}")).spawn(move || {
        let _guard = AbortOnPanic;
        IS_EXECUTOR.set(true);
        let thread = Thread::new(Executor::new(&shared, index, dialers), serve_client);
        // The failure must be on record before `loaded` is seen to be gone.
        let mut unsent = Some(loaded);
        let run = || {
            // Before the thread is pinned, which they would inherit.
            let workers = shared.data_dir.as_ref().map(|_| Workers::start(shared.io.driver()));
            let workers = workers.transpose()?;
            shared.io.event_loop(cpu)?.run(thread.run(workers, &mut unsent))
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
    serve_client: ServeClient<S>,
) -> std::io::Result<JoinHandle<()>> {
    std::thread::Builder::new().name("stand-in".to_owned()).spawn(move || {
        let _guard = AbortOnPanic;
        IS_EXECUTOR.set(true);
        let thread = Thread::new(Executor::new(&shared, index, Arc::default()), serve_client);
        let run = || EventLoop::new(cpu, IoDriver::Epoll)?.run(thread.stand_in());
        if let Err(error) = run() {
            shared.fail(&error);
        }
        shared.executors[index].close();
    })
}
