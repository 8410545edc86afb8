//! Runs replicas for real: executors, sockets and files. Nothing else uses glommio or io_uring.
//!
//! Each executor owns some shards outright. A shard is one task that holds its replica, its links
//! to the same shard on each peer, and its journal. Clients are spread over the executors, and a
//! job for another executor's shard goes through that shard's mailbox.

mod client;
mod disk;
mod driver;
mod executor;
mod handshake;
mod info;
mod link;
mod mailbox;
pub mod metrics;
mod net;
mod patience;
mod reactor;
mod redis;
mod report;
mod shard;
mod stats;
mod stream;
mod worker;

use std::net::TcpStream;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::JoinHandle;
use std::time::Instant;

use anyhow::Context;

pub use driver::try_io_uring;
pub use redis::{RedisServer, reserved_files, restore};
pub use stats::{DataSize, ShardStats, Stats};

use crate::config::{Config, Durability};
use crate::host;
use crate::lattice::ReplicaIndex;
use crate::replica::{Completion, Request, StateMachine};
use crate::security::Tls;
use crate::storage::{DataDir, Identity};
use crate::store::ShardId;
use driver::Chosen;
use executor::{Executor, ExecutorMail};
use mailbox::Mailbox;
use net::{Acceptor, Dialer};
use shard::{ReplyTo, Submission};

/// What a replica runs, beyond the protocol.
pub trait Service: Send + Sync + Sized + 'static {
    type Machine: StateMachine;

    fn new_machine(&self) -> Self::Machine;

    /// What a backup holds for these shards, and the seed that names it.
    fn restored(&self, _shards: &[ShardId]) -> anyhow::Result<Option<(u64, Vec<Self::Machine>)>> {
        Ok(None)
    }

    fn measure(_machine: &Self::Machine) -> DataSize {
        DataSize::default()
    }

    /// Starts serving a client that was handed to this executor.
    fn serve_client(_executor: &Rc<Executor<Self>>, _socket: TcpStream) {}
}

/// What the threads of one replica have in common.
pub struct Shared<S: Service> {
    service: S,
    config: Config,
    me: ReplicaIndex,
    /// Tells this process from an earlier one with the same id.
    boot: u64,
    io: Chosen,
    tls: Option<Tls>,
    data_dir: Option<DataDir>,
    stats: Arc<Stats>,
    shards: Vec<Mailbox<Submission<S::Machine>>>,
    executors: Vec<Mailbox<ExecutorMail<S::Machine>>>,
    stopping: AtomicBool,
    failure: OnceLock<String>,
}

impl<S: Service> Shared<S> {
    fn executor_of(&self, shard: ShardId) -> usize {
        shard.get() % self.executors.len()
    }

    fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        self.shards.iter().for_each(Mailbox::wake);
        self.executors.iter().for_each(Mailbox::wake);
    }

    fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    /// One shard's failure stops them all, or the replica would seem healthy.
    fn fail(&self, error: &anyhow::Error) {
        self.failure.get_or_init(|| format!("{error:#}"));
        self.stop();
    }
}

/// A running replica. Dropping it stops it.
pub struct Server<S: Service> {
    shared: Arc<Shared<S>>,
    threads: Mutex<(Option<Acceptor>, Vec<JoinHandle<()>>)>,
}

impl<S: Service> Server<S> {
    /// Returns once the shards have loaded their state, which is before they can serve.
    pub fn start(config: Config, id: u32, service: S) -> anyhow::Result<Self> {
        let me = config.index_of(id)?;
        let own = config.replicas[me].clone();
        let cpus = own.executors(config.shards);
        host::require_cpus(&own.cpus)?;
        let io = Chosen::for_host(config.io, cpus.len())?;
        let tls = config.tls.as_ref().map(Tls::load).transpose()?;
        tls.as_ref().map(|tls| tls.require_trusted_by_peers(&own.peer)).transpose()?;
        let listener = host::listen("peer", &own.peer)?;
        let data_dir = match config.durability {
            Durability::Memory => None,
            Durability::Fsync => {
                let path = config
                    .data_dir
                    .as_deref()
                    .context("durability \"fsync\" needs a data directory")?;
                Some(DataDir::open(path, Identity::of(&config, id))?)
            }
        };
        let shared = Arc::new(Shared {
            service,
            me: ReplicaIndex(me as u8),
            boot: entropy(),
            io,
            tls,
            data_dir,
            stats: Arc::new(Stats::new(&config, me, cpus.len())),
            shards: (0..config.shards).map(|_| Mailbox::default()).collect(),
            executors: cpus.iter().map(|_| Mailbox::default()).collect(),
            stopping: AtomicBool::new(false),
            failure: OnceLock::new(),
            config,
        });
        let server = Self { shared, threads: Mutex::default() };
        server.spawn(&cpus, listener)?;
        Ok(server)
    }

    fn spawn(&self, cpus: &[Option<usize>], listener: std::net::TcpListener) -> anyhow::Result<()> {
        let (shared, mut threads) = (&self.shared, stats::lock(&self.threads));
        let dialers =
            shared.config.replicas.iter().map(|replica| Dialer::start(replica.peer.clone()));
        let dialers: Arc<[Dialer]> = dialers.collect::<Result<_, _>>()?;
        let (loaded, all_loaded) = std::sync::mpsc::sync_channel(cpus.len());
        for (index, &cpu) in cpus.iter().enumerate() {
            threads.1.push(executor::spawn(
                Arc::clone(shared),
                index,
                cpu,
                Arc::clone(&dialers),
                loaded.clone(),
            )?);
        }
        drop(loaded);
        if all_loaded.iter().take(cpus.len()).count() < cpus.len() {
            anyhow::bail!("{}", self.failure().unwrap_or("an executor did not start"));
        }
        shared.data_dir.as_ref().map(DataDir::mark_complete).transpose()?;
        let (shared, handshakes) = (Arc::clone(shared), Arc::new(()));
        threads.0 = Some(Acceptor::start("peer", listener, move |socket| {
            if let Some(permit) = handshake::Permit::take(&handshakes, &shared.config) {
                shared.executors[0].send(ExecutorMail::Peer { socket, preamble: None, permit });
            }
        })?);
        Ok(())
    }

    /// Runs an operation from any thread. `done` is called on the shard's executor, or dropped if
    /// the replica stops first. The caller must bound how many it has under way.
    pub fn submit(
        &self,
        shard: ShardId,
        request: Request<S::Machine>,
        done: impl FnOnce(Completion<S::Machine, ()>) + Send + 'static,
    ) {
        let reply_to = ReplyTo::Caller(Box::new(done));
        let submission = Submission { request, reply_to, arrived: Instant::now() };
        self.shared.shards[shard.get()].send(submission);
    }

    pub fn is_stopping(&self) -> bool {
        self.shared.is_stopping()
    }

    pub fn config(&self) -> &Config {
        &self.shared.config
    }

    pub fn stats(&self) -> &Arc<Stats> {
        &self.shared.stats
    }

    /// Why the replica stopped by itself, if it did.
    pub fn failure(&self) -> Option<&str> {
        self.shared.failure.get().map(String::as_str)
    }

    /// Stops the shards, and returns once their threads have ended.
    pub fn stop(&self) {
        self.shared.stop();
        // A waker or an update may own the last handle, and a thread cannot wait for itself.
        if executor::is_this_thread() {
            return;
        }
        let mut threads = stats::lock(&self.threads);
        threads.0 = None;
        for thread in threads.1.drain(..) {
            // A panic on one of them has already aborted the process.
            let _ = thread.join();
        }
        self.shared.data_dir.iter().for_each(DataDir::unlock);
    }
}

impl<S: Service> Drop for Server<S> {
    fn drop(&mut self) {
        self.stop();
    }
}

fn entropy() -> u64 {
    let [a, b, c, d, e, f, g, h, ..] = crate::security::challenge();
    u64::from_le_bytes([a, b, c, d, e, f, g, h])
}
