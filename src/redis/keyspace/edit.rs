//! What an ordered write can do while it runs. Every replica runs it, and must come out the same.
//!
//! All that it can reach is logical: no table order, capacity, tombstone or clock of a replica's
//! own. Every change goes into the running digest.

use std::ops::Deref;
use std::rc::Rc;

use super::chance::Chance;
use super::data::Data;
use super::database::Db;
use super::found::{Found, Served};
use super::members::{Kind, Members};
use super::pack::Pair;
use super::record::{Counter, Record, Value};
use super::table::Table;
use super::ticks::NEVER;
use crate::lattice::Stamp;
use crate::redis::resp::{Args, Replies};
use crate::replica::Turn;

/// A short request must not fill the memory of every replica or hold it up, and again at each replay.
const MAX_MADE_BYTES: usize = 512 << 20;

/// One command. Its reply is kept only on the replica whose client sent it.
pub struct Edit<'a, 'd, 't> {
    /// What follows the command's name.
    pub args: Args<'a>,
    pub reply: Replies<'a>,
    pub keys: &'a mut Editor<'d, 't>,
}

/// The data, during one job's turn.
pub struct Editor<'d, 't> {
    pub db: Db,
    pub chance: Chance,
    pub(super) data: &'d mut Data,
    pub(super) turn: &'d mut Turn<'t>,
    /// Of the command that is running.
    pub(super) stamp: Stamp,
    /// That of the job's origin.
    pub(super) max_value_size: usize,
    /// Bytes that the job has made beyond those that it carries.
    made_bytes: usize,
    /// Until the end of the transaction.
    pub(super) is_aborted: bool,
}

impl<'d, 't> Editor<'d, 't> {
    /// Applies the cut's tick. The first ordered command of all is a fence too.
    pub(super) fn begin(data: &'d mut Data, turn: &'d mut Turn<'t>, max_value_size: usize) -> Self {
        let (stamp, chance) = (turn.next_stamp(), Chance::new(turn.seed()));
        data.tick(stamp, turn.majority_clock_ms());
        let (db, made_bytes, is_aborted) = (Db::FIRST, 0, false);
        let mut editor =
            Self { db, chance, data, turn, stamp, max_value_size, made_bytes, is_aborted };
        if editor.turn.is_before_first_fence() {
            editor.fence();
        }
        editor.data.convert_legacy(stamp, editor.turn.seed());
        editor
    }

    /// A deadline up to here has passed.
    pub fn majority_ms(&self) -> u64 {
        self.turn.majority_clock_ms()
    }

    /// What deadlines count from.
    pub fn now_ms(&self) -> u64 {
        self.turn.now_ms()
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Found<'_> {
        self.data.find(self.db, key)
    }

    pub fn find_in(&self, db: Db, key: &[u8]) -> Found<'_> {
        self.data.find(db, key)
    }

    /// For a command that is about to make more bytes than it carries.
    pub fn spend(&mut self, bytes: usize) -> Served {
        if bytes > 0 && self.made_bytes > MAX_MADE_BYTES {
            return Err("OOM a pipeline or a transaction may build at most 512 MiB at once".into());
        }
        self.made_bytes += bytes;
        Ok(())
    }

    pub(super) fn fence(&mut self) {
        self.turn.fence();
        self.data.collected = self.stamp;
    }

    /// An add that is on its way must not find its counter gone, so ending one is a fence.
    #[inline]
    fn replace(&mut self, db: Db, key: &[u8], set: impl FnOnce(&mut Record)) {
        let (stamp, mut was_counter) = (self.stamp, false);
        self.data.update(db, key, |record| {
            was_counter = record.counter_mut().is_some();
            set(record);
            record.stamp = stamp;
        });
        self.note(key, db.number().into());
        if was_counter {
            self.fence();
        }
    }

    #[inline]
    fn note(&mut self, bytes: &[u8], number: u64) {
        self.turn.record_with(bytes, number);
    }

    /// Says whether the key existed.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        let Some(kind) = self.find(key).value.kind() else { return false };
        self.data.remove(self.db, key);
        self.note(key, u64::MAX);
        if kind == Kind::Counter {
            self.fence();
        }
        true
    }

    /// With a deadline that has passed, it removes the key.
    #[inline]
    pub fn set_string(&mut self, key: &[u8], value: &[u8], deadline: u64) {
        if deadline <= self.majority_ms() {
            self.remove(key);
        } else {
            self.replace(self.db, key, |record| record.set_string(key, Some(value), deadline));
            self.note(value, deadline);
        }
    }

    /// Gives a string the value that `revise` makes of the one that it has, and keeps its deadline.
    #[inline]
    pub fn revise_string<V: Deref<Target = [u8]>>(
        &mut self,
        key: &[u8],
        mut revise: impl FnMut(Option<&[u8]>) -> Served<V>,
    ) -> Served {
        let stamp = self.stamp;
        let revised = self.data.update_unexpired(self.db, key, |record| {
            let value = revise(Found::of(record).string()?)?;
            record.set_string(key, Some(&value), record.deadline());
            record.stamp = stamp;
            Served::Ok(value)
        });
        match revised.transpose()? {
            Some(value) => {
                self.note(key, self.db.number().into());
                self.note(&value, NEVER);
            }
            None => self.set_string(key, &revise(None)?, NEVER),
        }
        Ok(())
    }

    /// Overwrites part of a string, which starts empty if it is missing. Returns its length.
    pub fn splice_string(&mut self, key: &[u8], offset: usize, part: &[u8]) -> Served<usize> {
        let before = self.find(key).string()?.map(<[u8]>::len);
        let (end, limit) = (offset.saturating_add(part.len()), self.max_value_size);
        if end > limit {
            let text = format!("ERR string exceeds maximum allowed size (max_value_size, {limit})");
            return Err(std::borrow::Cow::from(text).into());
        }
        self.spend(offset.saturating_sub(before.unwrap_or(0)))?;
        self.replace(self.db, key, |record| {
            if before.is_none() {
                record.set_string(key, Some(b""), NEVER);
            }
            record.splice_string(key, offset, part);
        });
        self.note(part, offset as u64);
        Ok(end.max(before.unwrap_or(0)))
    }

    /// For a key that exists. With a deadline that has passed, it removes the key.
    pub fn set_deadline(&mut self, key: &[u8], deadline: u64) -> Served {
        if self.find(key).value.kind() == Some(Kind::Counter) {
            return Err("ERR a counter takes no TTL; use INCRBY for a number that expires".into());
        } else if deadline <= self.majority_ms() {
            self.remove(key);
        } else {
            self.replace(self.db, key, |record| record.set_deadline(deadline));
            self.note(b"", deadline);
        }
        Ok(())
    }

    /// Changes a hash or a set, which starts empty if it is missing, and is removed if it ends so.
    #[inline]
    pub fn edit_members<R: Default>(
        &mut self,
        key: &[u8],
        kind: Kind,
        edit: impl FnOnce(&mut MembersEdit<'_, '_>) -> R,
    ) -> Served<R> {
        let exists = self.find(key).members(kind)?.is_some();
        let (mut result, mut is_empty) = (R::default(), false);
        let Self { db, data, turn, chance, stamp, .. } = self;
        data.update(*db, key, |record| {
            if !exists {
                record.set(key, Value::Members(kind, &Rc::default()), NEVER);
            }
            let Some(members) = record.members_mut() else { return };
            let mut members = MembersEdit { members, kind, chance, turn, has_changed: false };
            result = edit(&mut members);
            is_empty = members.members.is_empty();
            if members.has_changed {
                turn.record(key);
                record.stamp = *stamp;
            }
        });
        if is_empty {
            data.remove(*db, key);
        }
        Ok(result)
    }

    /// Replaces the key, or removes it if there are no members.
    pub fn set_members(&mut self, key: &[u8], kind: Kind, members: Members) {
        if members.is_empty() {
            self.remove(key);
        } else {
            self.made_bytes += members.bytes();
            self.note(b"", members.bytes() as u64);
            let members = Rc::new(members);
            self.replace(self.db, key, |it| it.set(key, Value::Members(kind, &members), NEVER));
        }
    }

    pub fn add(&mut self, key: &[u8], delta: i64) -> Served {
        let before = self.find(key).counter()?;
        let (mut counter, stamp): (Counter, _) = (before.unwrap_or_default(), self.stamp);
        counter.add(delta);
        self.data.update(self.db, key, |record| {
            match record.counter_mut() {
                Some(place) => *place = counter,
                None => record.set(key, Value::Counter(counter), NEVER),
            }
            record.stamp = stamp;
        });
        self.note(key, counter.sum as u64);
        Ok(())
    }

    /// Copies or moves a key that exists, with its deadline, over any that is at the destination.
    pub fn copy(&mut self, key: &[u8], (to_db, to_key): (Db, &[u8]), moves: bool) -> Served {
        let Some(source) = self.data.table(self.db).get(self.data.hasher, key).cloned() else {
            return Ok(());
        };
        self.spend(match source.value() {
            Value::String(bytes) => bytes.len(),
            // They are shared at first, but a snapshot or a change gives each copy its own.
            Value::Members(_, members) if !moves => members.bytes(),
            _ => 0,
        })?;
        self.note(key, source.deadline());
        self.replace(to_db, to_key, |it| it.set(to_key, source.value(), source.deadline()));
        if moves {
            self.remove(key);
        }
        Ok(())
    }

    /// Empties one database, or all.
    pub fn flush(&mut self, only: Option<Db>) {
        let emptied = Db::all().filter(|&db| only.is_none_or(|it| it == db));
        self.data.rearrange(|tables| emptied.for_each(|db| tables[db.index()] = Table::default()));
        self.note(b"flush", only.map_or(u64::MAX, |db| db.number().into()));
        self.fence();
    }

    pub fn swap(&mut self, a: Db, b: Db) {
        self.data.rearrange(|tables| tables.swap(a.index(), b.index()));
        self.note(&[a.number(), b.number()], 0);
        self.fence();
    }
}

pub struct MembersEdit<'a, 't> {
    members: &'a mut Members,
    kind: Kind,
    chance: &'a mut Chance,
    turn: &'a mut Turn<'t>,
    has_changed: bool,
}

impl MembersEdit<'_, '_> {
    pub fn has(&self, name: &[u8]) -> bool {
        self.members.has(name)
    }

    /// Says whether the name is new.
    #[inline]
    pub fn put(&mut self, pair @ (name, value): Pair<'_>) -> bool {
        let is_new = self.members.put(self.kind, pair, self.turn.seed());
        if is_new || self.kind == Kind::Hash {
            self.has_changed = true;
            self.turn.record(name);
            self.turn.record_with(value, is_new.into());
        }
        is_new
    }

    /// Says whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let was_there = self.members.remove(name);
        if was_there {
            self.has_changed = true;
            self.turn.record(name);
        }
        was_there
    }

    /// Removes one at random, and returns its name.
    pub fn pop(&mut self) -> Option<Vec<u8>> {
        let name = self.members.nth(self.chance.below(self.members.len()))?.0.to_vec();
        self.remove(&name).then_some(name)
    }
}
