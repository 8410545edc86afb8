//! What the shards publish about themselves, for INFO, metrics and readiness.
//!
//! Each shard keeps its own figures and copies them here every few milliseconds, without ever
//! waiting for the lock.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::reasons;
use crate::base::lock;
use crate::config::Config;
use crate::lattice::{MAX_REPLICAS, ReplicaIndex, ReplicaSet, ShardId};
use crate::replica::{Counters, Hindrance, Histogram, Phase, Standing};
use crate::storage::Allowance;

const LOADING: &str = "this replica is loading its data into memory";
/// Even an idle shard publishes several times in this long.
const STALE: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, Debug, Default)]
pub struct DataSize {
    pub keys: usize,
    pub tombstones: usize,
    pub bytes: usize,
    pub portions: [Portion; 16],
}

/// One of the separate sets of keys that a service may have.
#[derive(Clone, Copy, Debug, Default)]
pub struct Portion {
    pub keys: usize,
    /// The keys that have a deadline, and the sum of those.
    pub expiring: usize,
    pub deadlines_ms: u128,
}

#[derive(Clone, Debug, Default)]
pub struct ShardStats {
    pub published: Option<Instant>,
    pub phase: Phase,
    pub hindrance: Option<Hindrance>,
    pub seq: u64,
    /// The voters that it hears from and that keep up, itself among them.
    pub reachable: ReplicaSet,
    /// By replica index, in sequences.
    pub peer_lag: [u64; MAX_REPLICAS],
    /// The peers whose ordered commands have given other results.
    pub differing: ReplicaSet,
    pub standing: Standing,
    pub data: DataSize,
    pub payload_bytes: usize,
    pub counters: Counters,
    /// One sample for each job: a connection's pipelined commands for this shard.
    pub latency_us: Histogram,
    pub fsync_us: Histogram,
    pub timeouts: u64,
    pub unavailable: u64,
}

impl ShardStats {
    fn is_stale(&self) -> bool {
        self.published.is_some_and(|at| at.elapsed() > STALE)
    }
}

/// On a cache line of its own, since one executor adds to it all the time.
#[derive(Default)]
#[repr(align(128))]
struct Tally(AtomicU64);

pub struct Stats {
    pub started: Instant,
    /// The replicas' ids, by index, and the index of this one.
    pub members: Vec<u32>,
    pub me: usize,
    pub clients: AtomicUsize,
    pub client_buffer_bytes: AtomicUsize,
    pub clients_dropped: AtomicU64,
    pub connections_received: AtomicU64,
    pub connections_rejected: AtomicU64,
    shards: Vec<Mutex<ShardStats>>,
    commands: Vec<Tally>,
    addresses: Mutex<Vec<Option<String>>>,
    data_bytes: AtomicUsize,
    /// Absent without a data directory.
    pub disk: Option<Arc<Allowance>>,
    loading: AtomicBool,
    draining: AtomicBool,
}

impl Stats {
    pub(super) fn new(
        config: &Config,
        me: usize,
        executors: usize,
        disk: Option<Arc<Allowance>>,
    ) -> Self {
        let addresses = config.replicas.iter().map(|it| it.address_for_clients());
        Self {
            started: Instant::now(),
            members: config.replicas.iter().map(|it| it.id).collect(),
            me,
            clients: AtomicUsize::new(0),
            client_buffer_bytes: AtomicUsize::new(0),
            clients_dropped: AtomicU64::new(0),
            connections_received: AtomicU64::new(0),
            connections_rejected: AtomicU64::new(0),
            shards: (0..config.shards).map(|_| Mutex::default()).collect(),
            commands: (0..executors).map(|_| Tally::default()).collect(),
            addresses: Mutex::new(addresses.collect()),
            data_bytes: AtomicUsize::new(0),
            disk,
            loading: AtomicBool::new(true),
            draining: AtomicBool::new(false),
        }
    }

    pub fn shards(&self) -> Vec<ShardStats> {
        self.shards.iter().map(|shard| lock(shard).clone()).collect()
    }

    /// That of the least ready shard.
    pub fn phase(&self) -> Phase {
        self.shards.iter().map(|shard| lock(shard).phase).min().unwrap_or_default()
    }

    /// The replicas that vote in every shard, as far as this one can hear.
    pub fn serving(&self) -> ReplicaSet {
        let everyone = ReplicaSet::all(self.members.len());
        self.shards.iter().map(lock).fold(everyone, |serving, shard| {
            let serves = shard.phase == Phase::Serving && !shard.is_stale();
            let unfit = if serves { ReplicaSet::EMPTY } else { self.own_set() };
            serving.without(everyone.without(shard.reachable)).without(unfit)
        })
    }

    fn own_set(&self) -> ReplicaSet {
        ReplicaSet::of(ReplicaIndex(self.me as u8))
    }

    /// Whether a request to this replica can be expected to succeed.
    pub fn is_ready(&self) -> bool {
        let serving = self.serving();
        !self.is_loading()
            && !self.is_draining()
            && self.own_set().without(serving).is_empty()
            && serving.is_majority_of(self.members.len())
    }

    pub fn why_not_ready(&self) -> &'static str {
        if self.is_draining() {
            return "this replica is stopping";
        } else if self.is_loading() || self.phase() != Phase::Serving {
            return self.loading_reason();
        }
        let reason = |shard: MutexGuard<'_, ShardStats>| match shard.is_stale() {
            true => Some("a shard of this replica is not getting to run"),
            false => shard.hindrance.map(reasons::explain),
        };
        let reason = self.shards.iter().map(lock).find_map(reason);
        reason.unwrap_or("this replica does not hear from a majority")
    }

    pub fn is_out_of_disk(&self) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.is_full())
    }

    pub fn commands(&self) -> u64 {
        self.commands.iter().map(|tally| tally.0.load(Relaxed)).sum()
    }

    /// The estimate that `max_memory` limits.
    pub fn data_bytes(&self) -> usize {
        self.data_bytes.load(Relaxed)
    }

    /// Whether some shard is still reading its files.
    pub fn is_loading(&self) -> bool {
        self.loading.load(Relaxed)
    }

    pub(super) fn finish_loading(&self) {
        self.loading.store(false, Relaxed);
    }

    /// Why requests get `LOADING`.
    pub fn loading_reason(&self) -> &'static str {
        if self.is_loading() { LOADING } else { reasons::describe(self.phase()) }
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    pub(super) fn start_draining(&self) {
        self.draining.store(true, Relaxed);
    }

    pub fn count_commands(&self, executor: usize, commands: u64) {
        let tally = &self.commands[executor].0;
        tally.store(tally.load(Relaxed) + commands, Relaxed);
    }

    pub fn address(&self, replica: ReplicaIndex) -> Option<String> {
        lock(&self.addresses)[replica.get()].clone()
    }

    pub(super) fn set_address(&self, replica: ReplicaIndex, address: Option<String>) {
        lock(&self.addresses)[replica.get()] = address;
    }

    /// Fails if someone is reading the last figures.
    pub(super) fn try_publish(&self, shard: ShardId, figures: &ShardStats) -> bool {
        let Ok(mut published) = self.shards[shard.get()].try_lock() else { return false };
        self.data_bytes.fetch_add(figures.data.bytes.wrapping_sub(published.data.bytes), Relaxed);
        published.clone_from(figures);
        true
    }
}
