//! One shard's data, and the rules by which effects change it.

use std::cell::RefCell;

use super::effect::Effect;
use super::exports::Exports;
use super::record::{Kind, Parts, Record, Value};
use super::table::{Hasher, Table};
use super::ticks::{NEVER, Ticks};
use crate::base::codec::Reader;
use crate::base::rules::Rule;
use crate::lattice::Stamp;
use crate::replica::Batch;

/// Segments that one round of upkeep may sweep: a millisecond or two.
pub const SWEEP_BUDGET: usize = 128;

pub struct Store {
    pub hasher: Hasher,
    pub keys: Table,
    /// Once they pass a deadline for one reader, they have for all later ones.
    pub(super) ticks: Ticks,
    expiring: Expiring,
    /// While a snapshot is read that has a learned time but no ticks: that time.
    pub(super) unstamped_ms: u64,
    pub(super) restored_time: u64,
    /// The latest flush.
    pub(super) flushed: Stamp,
    /// Tombstones up to here may have been collected.
    pub(super) collected: Stamp,
    pub exports: RefCell<Exports>,
}

/// Each tick is followed by a pass over the table, which frees what it has expired.
#[derive(Default)]
struct Expiring {
    /// The time of the pass under way, and the segment that it has got to.
    pass: Option<(u64, usize)>,
    /// The highest time among the ticks that have come since it began.
    next_ms: Option<u64>,
}

impl Store {
    /// `hash_seed` should be the same on all replicas, and unknown to clients.
    pub fn new(hash_seed: u64) -> Self {
        Self {
            hasher: Hasher(hash_seed),
            keys: Table::default(),
            ticks: Ticks::default(),
            expiring: Expiring::default(),
            unstamped_ms: 0,
            restored_time: 0,
            flushed: Stamp::ZERO,
            collected: Stamp::ZERO,
            exports: RefCell::default(),
        }
    }

    /// No value with a later deadline has expired and is still in the table.
    pub fn expired_up_to_ms(&self) -> u64 {
        let Expiring { pass, next_ms } = self.expiring;
        pass.map(|(time_ms, _)| time_ms).max(next_ms).unwrap_or(0)
    }

    /// How many keys have a deadline, and the sum of those.
    pub fn deadlines(&self) -> (usize, u128) {
        self.keys.deadlines()
    }

    #[inline]
    pub(super) fn take_effect(&mut self, effect: &[u8], stamp: Stamp) {
        let hasher = self.hasher;
        match Effect::read(effect) {
            Ok(Effect::Write { key, value, deadline }) if stamp > self.flushed => {
                self.write(key, value, deadline, stamp);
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
            Ok(Effect::Tick(time_ms)) => {
                if self.ticks.add(stamp, time_ms) {
                    self.expiring.next_ms = self.expiring.next_ms.max(Some(time_ms));
                }
            }
            Ok(Effect::Flush) if stamp > self.flushed => self.flush(stamp),
            Ok(Effect::Write { .. } | Effect::Flush) | Err(_) => {}
        }
    }

    pub(super) fn take_large_effect(&mut self, effect: &[u8], batch: &Batch, stamp: Stamp) {
        match Effect::read(effect) {
            Ok(Effect::Write { key, value: Some(value), deadline })
                if stamp > self.flushed && !self.ticks.have_expired(stamp, deadline) =>
            {
                let write = |it: &mut Record| it.write_in(&batch.0, key, value, deadline, stamp);
                self.keys.update(self.hasher, key, write);
            }
            _ => self.take_effect(effect, stamp),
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
        for survivor in std::mem::take(&mut self.keys).written_after(self.hasher, stamp) {
            self.keys.update(self.hasher, survivor.name(), |record| record.clone_from(survivor));
        }
        // The segments are others now.
        self.expiring.pass.iter_mut().for_each(|(_, segment)| *segment = 0);
    }

    /// A value that a tick has already expired is written as its tombstone.
    #[inline]
    pub(super) fn write(&mut self, key: &[u8], value: Option<&[u8]>, deadline: u64, stamp: Stamp) {
        let (value, deadline) = if self.ticks.have_expired(stamp, deadline) {
            (None, NEVER)
        } else {
            (value, deadline)
        };
        self.keys.update(self.hasher, key, |record| record.write(key, value, deadline, stamp));
    }

    /// Whether there is more to do.
    pub(super) fn free_expired(&mut self) -> bool {
        let Expiring { pass, next_ms } = &mut self.expiring;
        let Some((time_ms, from)) = pass.take().or_else(|| Some((next_ms.take()?, 0))) else {
            return false;
        };
        let next = self.keys.expire(self.hasher, &self.ticks, time_ms, from, SWEEP_BUDGET);
        *pass = next.map(|segment| (time_ms, segment));
        pass.is_some() || next_ms.is_some()
    }

    /// A key's value as readers see it, and the base for an update to part of it.
    #[inline]
    pub(super) fn look_up(&self, key: &[u8]) -> (Value<'_>, Stamp) {
        let floor = self.flushed.max(self.collected);
        match self.keys.get(self.hasher, key) {
            Some(record) => (self.unexpired(record), record.stamp.max(floor)),
            None => (Value::Deleted, floor),
        }
    }

    #[inline]
    pub fn unexpired<'a>(&self, record: &'a Record) -> Value<'a> {
        match record.value() {
            Value::String { deadline, .. } if self.ticks.have_expired(record.stamp, deadline) => {
                Value::Deleted
            }
            value => value,
        }
    }
}
