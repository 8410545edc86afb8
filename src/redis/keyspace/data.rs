//! One shard's data, and the rules by which effects change it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use super::audience::Audiences;
use super::database::Db;
use super::effect::{Effect, LegacyEffect};
use super::exports::Exports;
use super::found::Found;
use super::hasher::Hasher;
use super::legacy::Legacy;
use super::record::{Counter, Due, Record, Value};
use super::scripts::Scripts;
use super::table::Table;
use super::ticks::{NEVER, Ticks};
use super::touched::Touched;
use super::values::Kind;
use crate::base::codec::Reader;
use crate::base::rules::Rule;
use crate::lattice::{ShardId, Stamp};
use crate::replica::Batch;

/// Segments that one round of upkeep may sweep: a millisecond or two.
pub const SWEEP_BUDGET: usize = 128;

#[derive(Default)]
pub struct Data {
    pub hasher: Hasher,
    tables: [Table; Db::COUNT],
    /// Once they pass a deadline for one reader, they have for all later ones.
    pub(super) ticks: Ticks,
    expiring: Expiring,
    /// While a snapshot is read that has a learned time but no ticks: that time.
    pub(super) unstamped_ms: u64,
    pub(super) restored_time: u64,
    /// The latest flush of format 1.
    pub(super) flushed: Stamp,
    /// The latest fence. Tombstones up to here can go.
    pub(super) collected: Stamp,
    /// Whether some key may be of format 1.
    pub(super) has_legacy: bool,
    /// Seeds the reads that pick at random.
    pub(super) draws: Cell<u64>,
    pub exports: RefCell<Exports>,
    pub scripts: Scripts,
    pub shard: ShardId,
    /// Those of all the shards.
    pub(super) audiences: Audiences,
    pub(super) touched: Touched,
}

/// Each tick is followed by a pass over the tables, which frees what it has expired.
#[derive(Default)]
struct Expiring {
    /// The time of the pass under way, and the table and the segment that it has got to.
    pass: Option<(u64, usize, usize)>,
    /// The highest time among the ticks that have come since it began.
    next_ms: Option<u64>,
}

impl Data {
    /// `hash_seed` should be the same on all replicas, and unknown to clients.
    pub(super) fn new(hash_seed: u64) -> Self {
        Self { hasher: Hasher(hash_seed), ..Self::default() }
    }

    pub fn shards(&self) -> u16 {
        self.audiences.shards()
    }

    pub(super) fn report_scripts(&self) {
        self.audiences[self.shard].scripts.store(self.scripts.count(), Relaxed);
    }

    /// Whether a key belongs in this shard.
    pub fn owns(&self, db: Db, key: &[u8]) -> bool {
        db.shard_of(key, self.shards()) == self.shard
    }

    #[inline]
    pub fn table(&self, db: Db) -> &Table {
        &self.tables[db.index()]
    }

    #[inline]
    pub(super) fn update(&mut self, db: Db, key: &[u8], edit: impl FnOnce(&mut Record)) {
        self.tables[db.index()].update(self.hasher, key, edit);
    }

    /// As `update`, in one search, but only if the key exists.
    #[inline]
    pub(super) fn update_unexpired<R>(
        &mut self,
        db: Db,
        key: &[u8],
        edit: impl FnOnce(&mut Record) -> R,
    ) -> Option<R> {
        let ticks = &self.ticks;
        let exists = |it: &Record| it.is_live() && !ticks.have_expired(it.stamp, it.deadline());
        self.tables[db.index()].update_if(self.hasher, key, exists, edit)
    }

    pub(super) fn remove(&mut self, db: Db, key: &[u8]) -> Option<Record> {
        self.tables[db.index()].remove(self.hasher, key)
    }

    /// For changes that move or replace whole tables.
    pub(super) fn rearrange(&mut self, change: impl FnOnce(&mut [Table; Db::COUNT])) {
        change(&mut self.tables);
        self.touched.has_everything = true;
        self.expiring.pass.iter_mut().for_each(|pass| *pass = (pass.0, 0, 0));
    }

    pub(super) fn due(&self) -> Due {
        self.tables.iter().map(Table::due).fold(Due::NEVER, Due::min)
    }

    /// No value with a later deadline has expired and is still in a table.
    pub fn expired_up_to_ms(&self) -> u64 {
        let Expiring { pass, next_ms } = self.expiring;
        pass.map(|(time_ms, ..)| time_ms).max(next_ms).unwrap_or(0)
    }

    #[inline]
    pub(super) fn take_effect(&mut self, effect: &[u8], stamp: Stamp) {
        match Effect::read(effect) {
            Ok(Effect::Write { db, key, value, deadline }) if stamp > self.flushed => {
                self.write(db, key, (value, deadline), stamp);
            }
            Ok(Effect::Add { db, key, delta }) => self.add(db, key, delta),
            Ok(Effect::Tick(time_ms)) => self.tick(stamp, time_ms),
            Ok(Effect::Legacy(effect)) => self.take_legacy_effect(effect, stamp),
            Ok(Effect::Write { .. }) | Err(_) => {}
        }
    }

    pub(super) fn take_large_effect(&mut self, effect: &[u8], batch: &Batch, stamp: Stamp) {
        match Effect::read(effect) {
            Ok(Effect::Write { db, key, value: Some(value), deadline })
                if stamp > self.flushed && !self.ticks.have_expired(stamp, deadline) =>
            {
                self.update(db, key, |record| {
                    if record.yields_to(stamp) {
                        record.set_string_in(&batch.0, key, value, deadline);
                        record.stamp = stamp;
                    }
                });
            }
            _ => self.take_effect(effect, stamp),
        }
    }

    /// A value that a tick has already expired is written as its tombstone.
    #[inline]
    pub(super) fn write(
        &mut self,
        db: Db,
        key: &[u8],
        written: (Option<&[u8]>, u64),
        stamp: Stamp,
    ) {
        let (value, deadline) =
            if self.ticks.have_expired(stamp, written.1) { (None, NEVER) } else { written };
        self.update(db, key, |record| {
            if record.yields_to(stamp) {
                record.set_string(key, value, deadline);
                record.stamp = stamp;
            }
        });
    }

    fn add(&mut self, db: Db, key: &[u8], delta: i64) {
        if let Value::Counter(_) = self.find(db, key).value {
            self.update(db, key, |record| {
                record.counter_mut().into_iter().for_each(|it| it.add(delta))
            });
        } else if !Rule::R3.holds() {
            self.update(db, key, |it| {
                it.set(key, Value::Counter(Counter { sum: delta, adds: 1 }), NEVER)
            });
        }
    }

    pub(super) fn tick(&mut self, stamp: Stamp, time_ms: u64) {
        if self.ticks.add(stamp, time_ms) && self.due().deadline <= time_ms {
            self.expiring.next_ms = self.expiring.next_ms.max(Some(time_ms));
        }
    }

    /// Effects are applied in causal order, so the parts that a key has when a whole-key write
    /// wins were all prepared without seeing it, and go.
    #[cold]
    fn take_legacy_effect(&mut self, effect: LegacyEffect<'_>, stamp: Stamp) {
        let (LegacyEffect::Add { key, base, .. } | LegacyEffect::Members { key, base, .. }) =
            effect
        else {
            return self.flush_below(stamp);
        };
        let edit = |parts: &mut Legacy| match effect {
            LegacyEffect::Add { delta, .. } => {
                parts.counter = Some(parts.counter.unwrap_or(0).wrapping_add(delta));
            }
            LegacyEffect::Members { kind, put, members, .. } => {
                let mut reader = Reader(members);
                while let Ok(name) = reader.bytes() {
                    let value = if put && kind == Kind::Hash { reader.bytes().ok() } else { None };
                    parts.registers_mut(kind).write(
                        name,
                        put.then(|| value.unwrap_or_default()),
                        stamp,
                    );
                }
            }
            LegacyEffect::Flush => {}
        };
        if base >= self.flushed {
            self.has_legacy = true;
            self.update(Db::FIRST, key, |record| {
                if base >= record.stamp {
                    record.edit_legacy(key, edit);
                }
            });
        }
    }

    fn flush_below(&mut self, stamp: Stamp) {
        let hasher = self.hasher;
        if stamp > self.flushed {
            self.flushed = stamp;
            self.rearrange(|[keys, ..]| {
                for survivor in std::mem::take(keys).written_after(hasher, stamp) {
                    keys.update(hasher, survivor.name(), |record| record.clone_from(survivor));
                }
            });
        }
    }

    /// Gives the keys of format 1 their present form. What did not show is left behind.
    pub(super) fn convert_legacy(&mut self, stamp: Stamp, seed: u64) {
        if !std::mem::take(&mut self.has_legacy) {
            return;
        }
        self.tables[0].revise(self.hasher, |record| {
            let Value::Legacy(parts) = record.value() else { return true };
            let (name, parts) = (record.name().to_vec(), Rc::clone(parts));
            record.stamp = stamp;
            let Some(kind) = parts.kind() else { return false };
            match parts.counter.filter(|_| kind == Kind::Counter) {
                Some(sum) => record.set(&name, Value::Counter(Counter { sum, adds: 0 }), NEVER),
                None => record.set(
                    &name,
                    Value::Members(kind, &parts.members(kind, seed).into()),
                    NEVER,
                ),
            }
            true
        });
    }

    /// Frees some expired values, and says whether there is more to do.
    pub(super) fn free_expired(&mut self) -> bool {
        let Expiring { pass, next_ms } = &mut self.expiring;
        let Some((time_ms, first, from)) = pass.take().or_else(|| Some((next_ms.take()?, 0, 0)))
        else {
            return false;
        };
        let mut tables = self.tables.iter_mut().enumerate().skip(first);
        if let Some((index, table)) = tables.find(|(_, it)| it.due().deadline <= time_ms) {
            let from = if index == first { from } else { 0 };
            let next = table.expire(self.hasher, &self.ticks, time_ms, from, SWEEP_BUDGET);
            *pass = Some(next.map_or((time_ms, index + 1, 0), |segment| (time_ms, index, segment)));
        }
        pass.is_some() || next_ms.is_some()
    }

    /// Frees some tombstones and what snapshots kept aside, and says whether there is more to do.
    pub(super) fn sweep(&mut self) -> bool {
        let (mut budget, mut is_settling) = (SWEEP_BUDGET, false);
        for table in &mut self.tables {
            table.sweep(self.hasher, self.collected.time, &mut budget);
            is_settling |= table.settle(self.hasher, SWEEP_BUDGET);
        }
        is_settling || self.due().tombstone <= self.collected.time
    }

    #[inline]
    pub(super) fn find(&self, db: Db, key: &[u8]) -> Found<'_> {
        self.table(db).get(self.hasher, key).map_or(Found::MISSING, |record| self.unexpired(record))
    }

    #[inline(always)]
    pub fn unexpired<'a>(&self, record: &'a Record) -> Found<'a> {
        let found = Found::of(record);
        if self.ticks.have_expired(found.stamp, found.deadline) { Found::MISSING } else { found }
    }
}
