//! What a replica runs, and what its threads have in common.

use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use anyhow::Context;

use super::access::CurrentAccess;
use super::driver::Chosen;
use super::mail::{ExecutorMail, Submission};
use super::mailbox::Mailbox;
use super::{DataSize, Stats};
use crate::base::lock;
use crate::config::{Config, Durability, secrets};
use crate::lattice::{ReplicaIndex, ShardId};
use crate::replica::StateMachine;
use crate::storage::{DataDir, Identity};

/// What a replica runs, beyond the protocol.
pub trait Service: Send + Sync + Sized + 'static {
    type Machine: StateMachine;

    fn new_machine(&self, shard: ShardId) -> Self::Machine;

    /// What a backup holds for these shards, and the seed that names it.
    fn restored(&self, _shards: &[ShardId]) -> anyhow::Result<Option<(u64, Vec<Self::Machine>)>> {
        Ok(None)
    }

    fn measure(_machine: &Self::Machine) -> DataSize {
        DataSize::default()
    }
}

/// What the threads of one replica have in common.
pub struct Shared<S: Service> {
    pub service: S,
    /// As it was at the start. `access` has what may have changed since.
    pub config: Config,
    pub me: ReplicaIndex,
    /// Tells this process from an earlier one with the same id.
    pub boot: u64,
    pub io: Chosen,
    pub access: CurrentAccess,
    pub(super) data_dir: Option<DataDir>,
    pub stats: Arc<Stats>,
    pub(super) shards: Vec<Mailbox<Submission<S::Machine>>>,
    /// Those that own shards, and then a stand-in for each.
    pub(super) executors: Vec<Mailbox<ExecutorMail<S::Machine>>>,
    pub shard_executors: usize,
    pub(super) uses_stand_ins: Mutex<bool>,
    stopping: AtomicBool,
    pub(super) failure: OnceLock<String>,
}

impl<S: Service> Shared<S> {
    /// Opens the data directory. `me` is this replica's index in `config`.
    pub(super) fn new(
        config: Config,
        me: usize,
        executors: usize,
        service: S,
        io: Chosen,
        access: CurrentAccess,
    ) -> anyhow::Result<Self> {
        let data_dir = match config.durability {
            Durability::Memory => None,
            Durability::Fsync => {
                let missing = "durability \"fsync\" needs a data directory";
                let path = config.data_dir.as_deref().context(missing)?;
                Some(DataDir::open(path, identity(&config, config.replicas[me].id))?)
            }
        };
        let disk = data_dir.as_ref().map(|dir| Arc::clone(dir.allowance()));
        Ok(Self {
            service,
            me: ReplicaIndex(me as u8),
            boot: entropy(),
            io,
            access,
            data_dir,
            stats: Arc::new(Stats::new(&config, me, 2 * executors, disk)),
            shards: (0..config.shards).map(|_| Mailbox::default()).collect(),
            executors: (0..2 * executors).map(|_| Mailbox::default()).collect(),
            shard_executors: executors,
            uses_stand_ins: Mutex::new(false),
            stopping: AtomicBool::new(false),
            failure: OnceLock::new(),
            config,
        })
    }

    pub(super) fn executor_of(&self, shard: ShardId) -> usize {
        shard.get() % self.shard_executors
    }

    /// Gives clients with consecutive numbers to the executors in turn.
    pub fn admit(&self, number: usize, socket: TcpStream) {
        // Held over the send, so that no client comes to a stand-in that was told to expect none.
        let uses_stand_ins = lock(&self.uses_stand_ins);
        let first = if *uses_stand_ins { self.shard_executors } else { 0 };
        self.executors[first + number % self.shard_executors].send(ExecutorMail::Client(socket));
    }

    pub(super) fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        self.shards.iter().for_each(Mailbox::wake);
        self.executors.iter().for_each(Mailbox::wake);
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    /// One shard's failure stops them all, or the replica would seem healthy.
    pub(super) fn fail(&self, error: &anyhow::Error) {
        self.failure.get_or_init(|| format!("{error:#}"));
        self.stop();
    }
}

pub fn identity(config: &Config, id: u32) -> Identity {
    let members = config.replicas.iter().map(|it| it.id).collect();
    Identity::new(config.cluster_name.clone(), members, id, config.shards)
}

pub fn entropy() -> u64 {
    let [a, b, c, d, e, f, g, h, ..] = secrets::challenge();
    u64::from_le_bytes([a, b, c, d, e, f, g, h])
}
