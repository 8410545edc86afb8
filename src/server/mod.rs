//! Runs replicas for real: executors, sockets and files. Nothing else uses glommio or io_uring.
//!
//! Each executor owns some shards outright. A shard is one task that holds its replica, its links
//! to the same shard on each peer, and its journal. Clients are spread over the executors, and a
//! job for another executor's shard goes through that shard's mailbox.

mod access;
mod client;
mod dialer;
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
mod startup;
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
use crate::storage::{DataDir, Identity};
use crate::store::ShardId;
use access::CurrentAccess;
use driver::Chosen;
use executor::{Executor, ExecutorMail};
use mailbox::Mailbox;
use net::Acceptor;
use shard::{ReplyTo, Submission};
use startup::Startup;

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
    /// As it was at the start. `access` has what may have changed since.
    config: Config,
    me: ReplicaIndex,
    /// Tells this process from an earlier one with the same id.
    boot: u64,
    io: Chosen,
    access: CurrentAccess,
    data_dir: Option<DataDir>,
    stats: Arc<Stats>,
    shards: Vec<Mailbox<Submission<S::Machine>>>,
    /// Those that own shards, and then a stand-in for each.
    executors: Vec<Mailbox<ExecutorMail<S::Machine>>>,
    shard_executors: usize,
    uses_stand_ins: Mutex<bool>,
    stopping: AtomicBool,
    failure: OnceLock<String>,
}

impl<S: Service> Shared<S> {
    fn executor_of(&self, shard: ShardId) -> usize {
        shard.get() % self.shard_executors
    }

    /// Gives clients with consecutive numbers to the executors in turn.
    fn admit(&self, number: usize, socket: TcpStream) {
        // Held over the send, so that no client comes to a stand-in that was told to expect none.
        let uses_stand_ins = stats::lock(&self.uses_stand_ins);
        let first = if *uses_stand_ins { self.shard_executors } else { 0 };
        self.executors[first + number % self.shard_executors].send(ExecutorMail::Client(socket));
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
        Self::begin(config, id, service)?.finish()
    }

    fn begin(config: Config, id: u32, service: S) -> anyhow::Result<Startup<S>> {
        let me = config.index_of(id)?;
        let own = config.replicas[me].clone();
        let cpus = own.executors(config.shards);
        host::require_cpus(&own.cpus)?;
        let io = Chosen::for_host(config.io, cpus.len())?;
        let access = CurrentAccess::new(&config, ReplicaIndex(me as u8))?;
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
        let disk = data_dir.as_ref().map(|dir| Arc::clone(dir.allowance()));
        let shared = Arc::new(Shared {
            service,
            me: ReplicaIndex(me as u8),
            boot: entropy(),
            io,
            access,
            data_dir,
            stats: Arc::new(Stats::new(&config, me, 2 * cpus.len(), disk)),
            shards: (0..config.shards).map(|_| Mailbox::default()).collect(),
            executors: (0..2 * cpus.len()).map(|_| Mailbox::default()).collect(),
            shard_executors: cpus.len(),
            uses_stand_ins: Mutex::new(false),
            stopping: AtomicBool::new(false),
            failure: OnceLock::new(),
            config,
        });
        Startup::begin(Self { shared, threads: Mutex::default() }, cpus, listener)
    }

    /// Takes the password, the certificates and the peers' addresses from `config`, or nothing.
    pub fn reload(&self, config: &Config) -> anyhow::Result<()> {
        self.shared.access.reload(self.config(), config)
    }

    /// Takes only the peers' addresses from `config`.
    pub fn move_peers(&self, config: &Config) {
        self.shared.access.move_peers(self.config(), config);
    }

    /// Whether, since the last call, a caller's certificate has not fitted its replica's address.
    pub fn take_suspicion_of_move(&self) -> bool {
        self.shared.access.take_suspicion()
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
