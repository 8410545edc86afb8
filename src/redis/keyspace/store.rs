//! The data as the state machine that a replica runs.

use std::cell::Cell;
use std::io::Read;
use std::ops::Deref;

use super::audience::Audiences;
use super::data::Data;
use super::database::Db;
use super::edit::Editor;
use super::effect::Effect;
use super::job::Job;
use super::lookahead;
use super::operation::{Framing, Operation, Scope};
use super::orders::{self, Lookup, OrderReader};
use super::record::Value;
use super::restore;
use super::snapshot::Chunks;
use super::split::split;
use super::table::Table;
use crate::lattice::{ShardId, Stamp};
use crate::replica::{Batch, Effects, Parts, Reach, Shards, Snapshot, StateMachine, Turn, Upkeep};
use crate::storage::{ReadError, backup};

/// A fence makes the plain writes under way start again, so a few tombstones wait this long.
const FENCE_INTERVAL_MS: u64 = 1000;
const MANY_TOMBSTONES: usize = 100_000;
const KEPT_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    pub keys: usize,
    pub tombstones: usize,
    /// An estimate of the memory that the data takes.
    pub bytes: usize,
}

pub struct Store {
    data: Data,
    /// The last fence, and since when tombstones have waited for the next.
    untidy_since: Option<(Stamp, u64)>,
    /// For the ordered commands of other replicas' clients.
    orders: OrderReader,
    unheard_replies: Vec<u8>,
    /// It came from a snapshot, and the shard's audience has yet to learn of that.
    is_fresh_copy: Cell<bool>,
    /// Since the last upkeep. A plain SET or a tick can end a stream that a consumer waits on.
    has_taken_effects: bool,
}

impl Deref for Store {
    type Target = Data;

    fn deref(&self) -> &Data {
        &self.data
    }
}

impl Store {
    /// `hash_seed` should be the same on all replicas, and unknown to clients.
    pub fn new(hash_seed: u64, lookup: Lookup) -> Self {
        let (orders, unheard_replies) = (OrderReader::new(lookup), Vec::new());
        let (data, is_fresh_copy) = (Data::new(hash_seed), Cell::new(false));
        Self {
            data,
            untidy_since: None,
            orders,
            unheard_replies,
            is_fresh_copy,
            has_taken_effects: false,
        }
    }

    /// Makes it one of several shards, or one that clients can wait on.
    pub fn placed(mut self, shard: ShardId, audiences: &Audiences) -> Self {
        (self.data.shard, self.data.audiences) = (shard, audiences.clone());
        self
    }

    /// Makes it run other commands than the rest of its cluster.
    #[cfg(feature = "internals")]
    pub fn looking_up(self, lookup: Lookup) -> Self {
        Self { orders: OrderReader::new(lookup), ..self }
    }

    /// Before anything is served. Subscribers must not get later messages without the earlier ones.
    #[inline]
    fn announce_if_copied(&self) {
        if self.is_fresh_copy.take() {
            self.data.audiences[self.data.shard].channels.lose_all();
            self.data.report_scripts();
            self.offer_all_keys();
        }
    }

    fn offer_all_keys(&self) {
        self.data.audiences[self.data.shard].waiting.offer_all(|db, key| self.data.find(db, key));
    }

    fn run_job(&mut self, command: &[u8], turn: &mut Turn<'_>, job: Option<&mut Box<Job>>) {
        let editor = &mut Editor::begin(&mut self.data, turn, orders::split(command).0);
        if let Some(job) = job {
            return job.execute(editor);
        }
        self.orders.each(command, |op, framing, args| {
            op.run(framing, args, editor, &mut self.unheard_replies);
            self.unheard_replies.clear();
        });
        self.unheard_replies.shrink_to(KEPT_BYTES);
    }

    fn is_fence_due(&mut self, now_ms: u64) -> bool {
        let (fence, oldest) = (self.data.collected, self.data.due().tombstone);
        let tombstones = self.query(&()).tombstones;
        if tombstones == 0 || oldest <= fence.time {
            self.untidy_since = None;
            return self.data.has_legacy;
        }
        self.untidy_since.take_if(|(last, _)| *last != fence);
        let (_, since_ms) = *self.untidy_since.get_or_insert((fence, now_ms));
        self.data.has_legacy
            || now_ms >= since_ms + FENCE_INTERVAL_MS
            || tombstones >= MANY_TOMBSTONES
    }
}

/// Reads a whole backup into the shards of a new cluster, skipping those that are `None`, and
/// returns the seed that names it.
pub fn read_backup(input: impl Read, shards: &mut [Option<Store>]) -> Result<u64, ReadError> {
    let mut shards: Vec<_> = shards.iter_mut().map(|it| Some(&mut it.as_mut()?.data)).collect();
    let mut dealer = restore::Dealer::default();
    backup::read(input, |chunk| dealer.deal(chunk, &mut shards))
}

fn job_of(op: &'static Operation, arg: &[u8]) -> Box<Job> {
    let mut job = Job::new(usize::MAX);
    job.push(op, Framing::default(), [arg]);
    job
}

impl StateMachine for Store {
    type Update = Box<Job>;
    type Query = ();
    type Answer = Census;

    /// Reads come this way too, since one that finds a key overdue must first get a tick learned.
    fn prepare(&self, job: &mut Box<Job>, effects: &mut Effects<'_>) {
        self.announce_if_copied();
        job.prepare(&self.data, effects);
    }

    fn size_hint(&self, job: &Box<Job>) -> Option<usize> {
        Some(job.bytes_to_write())
    }

    #[inline]
    fn apply(&mut self, effect: &[u8], stamp: Stamp) {
        self.has_taken_effects = true;
        self.data.take_effect(effect, stamp);
    }

    fn apply_large(&mut self, effect: &[u8], batch: &Batch, stamp: Stamp) {
        self.has_taken_effects = true;
        self.data.take_large_effect(effect, batch, stamp);
    }

    fn prefetch(&self, effects: &[&[u8]]) {
        lookahead::before_effects(&self.data, effects);
    }

    fn prefetch_commands(&self, jobs: &[&[u8]]) {
        lookahead::before_jobs(&self.data, jobs);
    }

    #[inline]
    fn is_ordered(&self, job: &Box<Job>) -> bool {
        job.is_ordered()
    }

    fn encode(&self, job: &mut Box<Job>, command: &mut Vec<u8>) {
        job.encode(command);
    }

    fn execute(&mut self, command: &[u8], turn: &mut Turn<'_>, job: Option<&mut Box<Job>>) {
        self.announce_if_copied();
        let has_waiters = self.data.audiences[self.data.shard].waiting.clients() > 0;
        self.data.touched.start_afresh(has_waiters);
        self.run_job(command, turn, job);
        let data = &self.data;
        if has_waiters && data.touched.has_everything {
            self.offer_all_keys();
        } else if has_waiters {
            data.audiences[data.shard]
                .waiting
                .offer(data.touched.keys(), |db, key| data.find(db, key));
        }
    }

    fn rewind(&self, job: &mut Box<Job>) {
        job.undo();
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn reach_of_effect(&self, effect: &[u8], reach: &mut Reach) {
        match Effect::read(effect) {
            Ok(Effect::Write { key, .. } | Effect::Add { key, .. }) => {
                reach.add_key(self.hasher.hash(key))
            }
            Ok(Effect::Legacy(_)) => reach.add_everything(),
            Ok(Effect::Tick(_)) | Err(_) => {}
        }
    }

    fn reach_of_command(&self, command: &[u8], reach: &mut Reach) {
        OrderReader::new(self.orders.lookup).each(command, |op, _, args| {
            let is_counter =
                |key| Db::all().any(|db| matches!(self.find(db, key).value, Value::Counter(_)));
            if op.scope != Scope::Named {
                reach.add_everything();
            } else if op.name == Operation::TIDY.name || op.commutes_only_alone {
                reach.add_fence();
            }
            for key in op.keys.among(args) {
                reach.add_key(self.hasher.hash(key));
                if is_counter(key) {
                    reach.add_fence();
                }
            }
        });
    }

    fn is_clear_of(&self, job: &Box<Job>, reach: &Reach) -> bool {
        job.is_clear_of(&self.data, reach)
    }

    fn query(&self, (): &()) -> Census {
        let sum =
            |figure: fn(&Table) -> usize| Db::all().map(|db| figure(self.table(db))).sum::<usize>();
        let keys = sum(Table::live);
        Census {
            keys,
            tombstones: sum(Table::records) - keys,
            bytes: sum(Table::bytes) + self.scripts.bytes(),
        }
    }

    fn snapshot(&self) -> Snapshot {
        Box::new(Chunks::of(&self.data))
    }

    fn size(&self) -> Option<usize> {
        Some(self.query(&()).bytes)
    }

    fn restore(&mut self, chunk: &[u8]) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        self.is_fresh_copy.set(true);
        Ok(restore::restore(&mut self.data, chunk)?)
    }

    fn split(&self, shards: Shards) -> Option<Parts> {
        Some(split(&self.data, shards))
    }

    fn restored_time(&self) -> u64 {
        self.data.restored_time
    }

    fn upkeep(&mut self, upkeep: &mut Upkeep<Box<Job>>) {
        self.data.exports.get_mut().expire(upkeep.local_clock_ms());
        self.announce_if_copied();
        let is_expiring = self.data.free_expired();
        if std::mem::take(&mut self.has_taken_effects) {
            let data = &self.data;
            data.audiences[data.shard].waiting.offer_to_groups(|db, key| data.find(db, key));
        }
        if self.data.sweep() || is_expiring {
            upkeep.call_again();
        }
        if self.is_fence_due(upkeep.monotonic_ms) {
            upkeep.submit(job_of(Operation::TIDY, &self.collected.time.to_le_bytes()));
        } else if !is_expiring && self.due().deadline <= upkeep.cluster.reached_ms {
            upkeep.submit(job_of(Operation::TICK, b""));
        }
    }
}
