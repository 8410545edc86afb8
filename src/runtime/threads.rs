//! An executor's thread: it loads and starts its shards, and then takes its mail. When the shard
//! count changes, it builds its share of the new ones.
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

use futures_lite::FutureExt;

use super::disk::Workers;
use super::executor::Executor;
use super::linking;
use super::mail::ExecutorMail;
use super::opening::Opener;
use super::reactor::{self, EventLoop, Stage};
use super::service::Service;
use super::shared::Shared;
use crate::config::IoDriver;
use crate::membership::Folder;

/// Starts serving a client that was handed to this executor.
pub type ServeClient<S> = fn(&Rc<Executor<S>>, TcpStream);

struct Thread<S: Service> {
    executor: Rc<Executor<S>>,
    serve_client: ServeClient<S>,
    expects_clients: Cell<bool>,
    /// That of the layout when it was started.
    folder: Folder,
}

impl<S: Service> Thread<S> {
    fn new(executor: Rc<Executor<S>>, serve_client: ServeClient<S>, folder: Folder) -> Self {
        Self { executor, serve_client, expects_clients: Cell::new(true), folder }
    }

    /// Without `loaded` it has been started for a new layout, and has nothing to load.
    async fn run(
        self,
        workers: Option<Rc<Workers>>,
        loaded: &mut Option<SyncSender<()>>,
    ) -> anyhow::Result<()> {
        // Each shard's task holds it.
        let opener = Rc::new(Opener { executor: Rc::clone(&self.executor), workers });
        if loaded.is_some() {
            // Boxed, or its large stack frame would be probed at every turn of the executor.
            for shard in opener.load_all().boxed_local().await? {
                let running = Rc::clone(&opener);
                reactor::spawn(Stage::Batching, async move {
                    shard.run().await;
                    drop(running);
                });
            }
        }
        loaded.take().map(|loaded| loaded.send(()));
        let is_over = || self.executor.shared.is_stopping() && Rc::strong_count(&opener) == 1;
        self.take_mail_until(is_over, || build_shards(&opener)).await
    }

    async fn stand_in(self) -> anyhow::Result<()> {
        // Each client's task holds the executor.
        let is_idle = || !self.expects_clients.get() && Rc::strong_count(&self.executor) == 1;
        self.take_mail_until(|| self.executor.shared.is_stopping() || is_idle(), || {}).await
    }

    async fn take_mail_until(
        &self,
        is_over: impl Fn() -> bool,
        on_resharded: impl Fn(),
    ) -> anyhow::Result<()> {
        let (Executor { shared, index, .. }, mut draining) = (&*self.executor, false);
        let (mut station, mut folder) = (shared.station.get(), self.folder);
        std::future::poll_fn(|cx| {
            shared.executors[*index].listen(cx.waker());
            shared.station.refresh(&mut station);
            if std::mem::replace(&mut folder, station.layout.folder) != folder {
                on_resharded();
                self.executor.wake_clients();
            }
            shared.executors[*index].drain().for_each(|mail| self.deliver(mail));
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
            ExecutorMail::Peer(caller) => {
                reactor::spawn(Stage::Feeding, linking::accept(Rc::clone(executor), caller));
            }
        }
    }
}

fn build_shards<S: Service>(opener: &Rc<Opener<S>>) {
    let executor = &opener.executor;
    let layout = &executor.shared.station.get().layout;
    for id in layout.shards_of(executor.index) {
        let (opener, station) = (Rc::clone(opener), executor.shared.station.get());
        let port = executor.open_port(layout.folder, id);
        reactor::spawn(Stage::Batching, async move {
            match opener.build(&station, (id, port)).boxed_local().await {
                Ok(Some(shard)) => shard.run().await,
                Ok(None) => {}
                Err(error) => opener.executor.shared.fail(error),
            }
        });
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

/// Starts a thread of the replica, whose failure stops them all.
pub fn spawn<S: Service>(
    name: String,
    shared: &Arc<Shared<S>>,
    run: impl FnOnce(&Arc<Shared<S>>) -> anyhow::Result<()> + Send + 'static,
) -> std::io::Result<JoinHandle<()>> {
    let shared = Arc::clone(shared);
    std::thread::Builder::new().name(name).spawn(move || {
        let _guard = AbortOnPanic;
        IS_EXECUTOR.set(true);
        run(&shared).unwrap_or_else(|error| shared.fail(error));
    })
}

/// With `loaded`, it signals that once its shards have their state.
pub fn spawn_executor<S: Service>(
    shared: &Arc<Shared<S>>,
    (index, cpu): (usize, Option<usize>),
    serve_client: ServeClient<S>,
    mut loaded: Option<SyncSender<()>>,
) -> std::io::Result<JoinHandle<()>> {
    let folder = shared.station.get().layout.folder;
    spawn(format!("executor-{index}"), shared, move |shared| {
        let thread = Thread::new(Executor::new(shared, index), serve_client, folder);
        let run = || {
            // Before the thread is pinned, which they would inherit.
            let workers = shared.data_dir.as_ref().map(|_| Workers::start(shared.io.driver()));
            let workers = workers.transpose()?;
            shared.io.event_loop(cpu)?.run(thread.run(workers, &mut loaded))
        };
        // The failure must be on record before `loaded` is seen to be gone.
        run().unwrap_or_else(|error| shared.fail(error));
        shared.executors[index].close(drop);
        Ok(())
    })
}

/// On epoll, so that it takes none of the locked memory that was counted out for the rings.
pub fn spawn_stand_in<S: Service>(
    shared: &Arc<Shared<S>>,
    (index, cpu): (usize, Option<usize>),
    serve_client: ServeClient<S>,
) -> std::io::Result<JoinHandle<()>> {
    let folder = shared.station.get().layout.folder;
    spawn("stand-in".to_owned(), shared, move |shared| {
        let thread = Thread::new(Executor::new(shared, index), serve_client, folder);
        let outcome = EventLoop::new(cpu, IoDriver::Epoll)?.run(thread.stand_in());
        shared.executors[index].close(drop);
        outcome
    })
}
