//! What the shards publish about themselves, for INFO, metrics and readiness.
//!
//! Each shard keeps its own figures and copies them here every few milliseconds, without ever
//! waiting for the lock.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::reasons;
use crate::base::lock;
use crate::config::Config;
use crate::lattice::{Era, MAX_REPLICAS, ReplicaIndex, ReplicaSet, ShardId};
use crate::membership::{Record, ReplicaId};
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

/// The members and the shards of one era, and how those do.
pub struct Seating {
    pub id: ReplicaId,
    pub era: Era,
    /// By replica index.
    pub members: Vec<ReplicaId>,
    /// Past the members, for a guest.
    pub me: ReplicaIndex,
    shards: Vec<Mutex<ShardStats>>,
    data_bytes: AtomicUsize,
}

impl Seating {
    pub(super) fn of(record: &Record) -> Arc<Self> {
        let (shape, seat) = (&record.roster.shape, record.seat());
        let phase = match seat {
            _ if seat.is_guest() => Phase::Guest,
            _ if seat.era == Era::FIRST => Phase::Forming,
            _ => Phase::Recovering,
        };
        let shards =
            (0..shape.shards).map(|_| Mutex::new(ShardStats { phase, ..ShardStats::default() }));
        let (members, data_bytes) = (shape.ids().collect(), AtomicUsize::new(0));
        Arc::new(Self {
            id: record.id,
            era: seat.era,
            members,
            me: seat.me,
            shards: shards.collect(),
            data_bytes,
        })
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
            let unfit = if serves { ReplicaSet::EMPTY } else { ReplicaSet::of(self.me) };
            serving.without(everyone.without(shard.reachable)).without(unfit)
        })
    }

    /// The estimate that `max_memory` limits.
    pub fn data_bytes(&self) -> usize {
        self.data_bytes.load(Relaxed)
    }

    /// Fails if someone is reading the last figures.
    pub(super) fn try_publish(&self, shard: ShardId, figures: &ShardStats) -> bool {
        let Ok(mut published) = self.shards[shard.get()].try_lock() else { return false };
        self.data_bytes.fetch_add(figures.data.bytes.wrapping_sub(published.data.bytes), Relaxed);
        published.clone_from(figures);
        true
    }
}

pub struct Stats {
    pub started: Instant,
    pub clients: AtomicUsize,
    pub client_buffer_bytes: AtomicUsize,
    pub clients_dropped: AtomicU64,
    pub connections_received: AtomicU64,
    pub connections_rejected: AtomicU64,
    seating: Mutex<Arc<Seating>>,
    commands: Vec<Tally>,
    /// Where clients reach each replica.
    addresses: Mutex<BTreeMap<ReplicaId, Option<String>>>,
    /// Absent without a data directory.
    pub disk: Option<Arc<Allowance>>,
    loading: AtomicBool,
    draining: AtomicBool,
    leaving: AtomicBool,
}

impl Stats {
    pub(super) fn new(
        config: &Config,
        seating: Arc<Seating>,
        executors: usize,
        disk: Option<Arc<Allowance>>,
    ) -> Self {
        let addresses =
            config.replicas.iter().map(|it| (ReplicaId(it.id), it.address_for_clients()));
        Self {
            started: Instant::now(),
            clients: AtomicUsize::new(0),
            client_buffer_bytes: AtomicUsize::new(0),
            clients_dropped: AtomicU64::new(0),
            connections_received: AtomicU64::new(0),
            connections_rejected: AtomicU64::new(0),
            seating: Mutex::new(seating),
            commands: (0..executors).map(|_| Tally::default()).collect(),
            addresses: Mutex::new(addresses.collect()),
            disk,
            loading: AtomicBool::new(true),
            draining: AtomicBool::new(false),
            leaving: AtomicBool::new(false),
        }
    }

    pub fn seating(&self) -> Arc<Seating> {
        Arc::clone(&lock(&self.seating))
    }

    pub(super) fn seat(&self, seating: &Arc<Seating>, is_leaving: bool) {
        self.leaving.store(is_leaving, Relaxed);
        let before = std::mem::replace(&mut *lock(&self.seating), Arc::clone(seating));
        if before.era != seating.era {
            lock(&self.addresses).retain(|id, _| seating.members.contains(id) || *id == seating.id);
        }
    }

    /// Whether a request to this replica can be expected to succeed.
    pub fn is_ready(&self) -> bool {
        let seating = self.seating();
        let serving = seating.serving();
        !(self.is_loading() || self.is_draining() || self.is_leaving())
            && serving.contains(seating.me)
            && serving.is_majority_of(seating.members.len())
    }

    pub fn why_not_ready(&self) -> &'static str {
        let seating = self.seating();
        if self.is_draining() {
            return "this replica is stopping";
        } else if self.is_loading() || self.is_leaving() || seating.phase() != Phase::Serving {
            return self.loading_reason();
        }
        let reason = |shard: MutexGuard<'_, ShardStats>| match shard.is_stale() {
            true => Some("a shard of this replica is not getting to run"),
            false => shard.hindrance.map(reasons::explain),
        };
        let reason = seating.shards.iter().map(lock).find_map(reason);
        reason.unwrap_or("this replica does not hear from a majority")
    }

    /// Whether it has been removed, and waits only for the new members to serve.
    pub fn is_leaving(&self) -> bool {
        self.leaving.load(Relaxed)
    }

    pub fn is_out_of_disk(&self) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.is_full())
    }

    pub fn commands(&self) -> u64 {
        self.commands.iter().map(|tally| tally.0.load(Relaxed)).sum()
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
        match () {
            () if self.is_loading() => LOADING,
            () if self.is_leaving() => {
                "this replica has been removed from the cluster; use another"
            }
            () => reasons::describe(self.seating().phase()),
        }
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

    pub fn address(&self, replica: ReplicaId) -> Option<String> {
        lock(&self.addresses).get(&replica)?.clone()
    }

    pub(super) fn set_address(&self, replica: ReplicaId, address: Option<String>) {
        lock(&self.addresses).insert(replica, address);
    }
}
