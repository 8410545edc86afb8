//! The key-value state machine: a last-writer-wins map of strings, hashes, sets and counters.

mod draft;
mod effect;
mod glob;
mod job;
mod prepare;
mod reads;
mod record;
mod segment;
mod slot;
mod snapshot;
mod table;

use std::cell::RefCell;

pub use effect::Effect;
pub use glob::matches as glob_matches;
pub use job::{Expiry, Job, Listing, Op, Scan};
pub use record::Kind;
pub use slot::{SLOTS, ShardId, slot_of};
pub use snapshot::redistribute;

use crate::codec::Reader;
use crate::lattice::Stamp;
use crate::replica::{Batch, Effects, Snapshot, StateMachine, Upkeep};
use crate::rules::Rule;
use record::{NEVER, Parts, Record, Value};
use snapshot::Exports;
use table::{Due, Hasher, Table};

/// Segments that one round of upkeep may sweep: a millisecond or two.
const SWEEP_BUDGET: usize = 512;

pub struct Store {
    hasher: Hasher,
    keys: Table,
    /// The learned time. Once it passes a deadline for one reader, it has for all later ones.
    time_ms: u64,
    /// The latest flush.
    flushed: Stamp,
    /// Tombstones up to here may have been collected.
    collected: Stamp,
    exports: RefCell<Exports>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    pub keys: usize,
    pub tombstones: usize,
    /// An estimate of the memory that the data takes.
    pub bytes: usize,
}

impl Store {
    /// `hash_seed` should be the same on all replicas, and unknown to clients.
    pub fn new(hash_seed: u64) -> Self {
        Self {
            hasher: Hasher(hash_seed),
            keys: Table::default(),
            time_ms: 0,
            flushed: Stamp::ZERO,
            collected: Stamp::ZERO,
            exports: RefCell::default(),
        }
    }

    /// Effects are applied in causal order, so the parts that a key has when a whole-key write
    /// wins were all prepared without seeing it, and go.
    fn update_parts(
        &mut self,
        key: &[u8],
        base: Stamp,
        stamp: Stamp,
        edit: impl FnOnce(&mut Parts),
    ) {
        let base = if Rule::R3.holds() { base } else { stamp };
        if base >= self.flushed {
            self.keys.update(self.hasher, key, |record| {
                if base >= record.stamp {
                    edit(record.parts_mut(key));
                }
            });
        }
    }

    fn flush(&mut self, stamp: Stamp) {
        self.flushed = stamp;
        for survivor in
            std::mem::take(&mut self.keys).iter(self.hasher).filter(|it| it.stamp > stamp)
        {
            self.keys.update(self.hasher, survivor.name(), |record| record.clone_from(survivor));
        }
    }
}

impl StateMachine for Store {
    type Update = Box<Job>;
    type Query = ();
    type Answer = Census;

    /// Reads come this way too, since one that finds a key overdue must first get a tick learned.
    fn prepare(&self, job: &mut Box<Job>, effects: &mut Effects<'_>) {
        prepare::run(self, job, effects);
    }

    #[inline]
    fn apply(&mut self, effect: &[u8], stamp: Stamp) {
        let hasher = self.hasher;
        match Effect::read(effect) {
            Ok(Effect::Write { key, value, deadline }) if stamp > self.flushed => {
                self.keys.update(hasher, key, |record| record.write(key, value, deadline, stamp));
            }
            Ok(Effect::Add { key, base, delta }) => self.update_parts(key, base, stamp, |parts| {
                // Wrapping is the only rule for overflow that gives one result in every order.
                parts.counter = Some(parts.counter.unwrap_or(0).wrapping_add(delta));
            }),
            Ok(Effect::Members { key, base, kind, put, members }) => {
                self.update_parts(key, base, stamp, |parts| {
                    let mut reader = Reader(members);
                    while let Ok(name) = reader.bytes() {
                        let has_value = put && kind == Kind::Hash;
                        let value = put.then(|| {
                            if has_value { reader.bytes().unwrap_or_default() } else { &[] }
                        });
                        parts
                            .members_mut(kind)
                            .update(hasher, name, |it| it.write(name, value, NEVER, stamp));
                    }
                })
            }
            Ok(Effect::Tick(time_ms)) => self.time_ms = self.time_ms.max(time_ms.min(NEVER - 1)),
            Ok(Effect::Flush) if stamp > self.flushed => self.flush(stamp),
            Ok(Effect::Write { .. } | Effect::Flush) | Err(_) => {}
        }
    }

    fn apply_large(&mut self, effect: &[u8], batch: &Batch, stamp: Stamp) {
        match Effect::read(effect) {
            Ok(Effect::Write { key, value: Some(value), deadline }) if stamp > self.flushed => {
                let write = |it: &mut Record| it.write_in(&batch.0, key, value, deadline, stamp);
                self.keys.update(self.hasher, key, write);
            }
            _ => self.apply(effect, stamp),
        }
    }

    fn prefetch(&self, effects: &[&[u8]]) {
        let keys = effects.iter().filter_map(|effect| match Effect::read(effect) {
            Ok(Effect::Write { key, .. }) => Some(key),
            _ => None,
        });
        self.keys.prefetch(self.hasher, keys);
    }

    fn query(&self, (): &()) -> Census {
        let (keys, bytes) = (self.keys.live(), self.keys.bytes());
        Census { keys, tombstones: self.keys.records() - keys, bytes }
    }

    fn snapshot(&self) -> Snapshot {
        Box::new(snapshot::Chunks::of(self))
    }

    fn restore(&mut self, chunk: &[u8]) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        Ok(snapshot::restore(self, chunk)?)
    }

    fn upkeep(&mut self, upkeep: &mut Upkeep<Box<Job>>) {
        self.exports.get_mut().expire(upkeep.local_clock_ms());
        self.collected = self.collected.max(upkeep.horizon());
        let reached = Due { tombstone: self.collected.time, deadline: self.time_ms };
        self.keys.sweep(self.hasher, reached, &mut { SWEEP_BUDGET });
        let due = self.keys.due();
        if self.keys.settle(self.hasher, SWEEP_BUDGET) || due.is_reached(reached) {
            upkeep.call_again();
        }
        if due.tombstone != NEVER {
            upkeep.advance_horizon();
        }
        if due.deadline > self.time_ms && due.deadline <= upkeep.local_clock_ms() {
            upkeep.submit(Job::tick());
        }
    }
}

impl Store {
    /// A key's value as readers see it, and the base for an update to part of it.
    #[inline]
    fn look_up(&self, key: &[u8]) -> (Value<'_>, Stamp) {
        let floor = self.flushed.max(self.collected);
        match self.keys.get(self.hasher, key) {
            Some(record) => (self.unexpired(record.value()), record.stamp.max(floor)),
            None => (Value::Deleted, floor),
        }
    }

    #[inline]
    fn unexpired<'a>(&self, value: Value<'a>) -> Value<'a> {
        match value {
            Value::String { deadline, .. } if deadline <= self.time_ms => Value::Deleted,
            value => value,
        }
    }
}
