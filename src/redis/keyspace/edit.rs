//! What an ordered write can do while it runs. Every replica runs it, and must come out the same.
//!
//! All that it can reach is logical: no table order, capacity, tombstone or clock of a replica's
//! own. Every change goes into the running digest.

use std::marker::PhantomData;
use std::ops::Deref;
use std::rc::Rc;

use super::audience::{Message, Wait, Want};
use super::call::{Call, Findings, Times};
use super::chance::Chance;
use super::changes::{Change, MembersEdit};
use super::data::Data;
use super::database::Db;
use super::draft::Draft;
use super::found::{Found, Served, Stop};
use super::record::{Counter, Record, Value};
use super::script_use::ScriptUse;
use super::scripts::{ScriptId, Scripts, Stored};
use super::table::Table;
use super::terms::Terms;
use super::ticks::NEVER;
use super::values::{Kind, Members, Variant};
use crate::lattice::{ShardId, Stamp};
use crate::redis::resp::{Args, Replies};
use crate::replica::Turn;

/// A short request must not fill the memory of every replica or hold it up, and again at each replay.
const MAX_MADE_BYTES: usize = 512 << 20;
/// The longest reply of a read that is part of a write.
const MAX_READ_BYTES: usize = 256 << 20;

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
    pub terms: Terms,
    /// The command has found nothing before, and its client has been woken.
    pub is_retry: bool,
    /// When the command was sent, its origin had no room for more data.
    pub is_full: bool,
    pub script_use: ScriptUse,
    work: u64,
    /// Present at the origin, while a command runs that may block.
    pub(super) wait: Option<Box<Wait>>,
    /// Present at the origin: messages that it must pass on to their channels' shards.
    pub(super) relays: Option<Vec<Message<Vec<u8>>>>,
    /// Bytes that the job has made beyond those that it carries.
    made_bytes: usize,
    /// Until the end of the transaction.
    pub(super) is_aborted: bool,
}

impl<'d, 't> Editor<'d, 't> {
    /// Applies the cut's tick. The first ordered command of all is a fence too.
    pub(super) fn begin(data: &'d mut Data, turn: &'d mut Turn<'t>, terms: Terms) -> Self {
        let (stamp, chance) = (turn.next_stamp(), Chance::new(turn.seed()));
        data.tick(stamp, turn.majority_clock_ms());
        let mut editor = Self {
            db: Db::FIRST,
            chance,
            data,
            turn,
            stamp,
            terms,
            is_retry: false,
            is_full: false,
            script_use: ScriptUse::default(),
            work: 0,
            wait: None,
            relays: None,
            made_bytes: 0,
            is_aborted: false,
        };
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

    /// Its shard, and the number of shards.
    pub fn place(&self) -> (ShardId, u16) {
        (self.data.shard, self.data.shards())
    }

    /// Runs a read as part of this write, so on every replica.
    pub fn look<R>(
        &mut self,
        args: Args<'_>,
        reply: &mut Replies<'_>,
        read: impl FnOnce(&mut Call<'_, '_>) -> R,
    ) -> R {
        let (majority_ms, now_ms) = (self.majority_ms(), self.now_ms());
        let mut call = Call {
            data: self.data,
            db: self.db,
            args,
            reply_limit: reply.out.len() + MAX_READ_BYTES,
            reply: Replies { out: reply.out, protocol: reply.protocol },
            times: Times { majority_ms, now_ms, local_ms: now_ms },
            terms: &self.terms,
            draft: &mut Draft::default(),
            effects: None,
            findings: &mut Findings::default(),
            seed: Some(self.chance.any()),
            work: self.work,
        };
        let result = read(&mut call);
        self.work = call.work;
        result
    }

    /// As [`Call::charge`].
    #[inline]
    pub fn charge(&mut self, steps: usize) {
        self.work = self.work.saturating_add(steps as u64);
    }

    /// What has been charged since the last call.
    pub fn take_work(&mut self) -> u64 {
        std::mem::take(&mut self.work)
    }

    /// For a blocking command that has found nothing, once for each of its keys. It then replies as
    /// it does in a transaction, and if its client is to wait instead, that reply is dropped.
    pub fn wait_for(&mut self, key: &[u8], want: Want) {
        if let Some(wait) = &mut self.wait {
            wait.note(key, want);
        }
    }

    /// Returns the number of receivers on this replica, on which no write may depend.
    pub fn publish(&mut self, message @ Message { topic, channel, body }: Message<&[u8]>) -> usize {
        self.note(channel, 0);
        self.note(body, 0);
        let home = self.data.audiences.home_of(channel);
        let channels = &self.data.audiences[home].channels;
        if home == self.data.shard {
            return channels.deliver(message);
        }
        self.made_bytes += 64 + channel.len() + body.len();
        let Some(relays) = &mut self.relays else { return 0 };
        relays.push(Message { topic, channel: channel.to_vec(), body: body.to_vec() });
        channels.count_receivers(message)
    }

    pub fn script(&self, id: ScriptId) -> Option<&Rc<[u8]>> {
        self.data.scripts.get(id)
    }

    pub fn keep_script(&mut self, script: Stored<&[u8]>) {
        self.note(&script.id.0, script.was_loaded.into());
        self.data.scripts.keep(script);
        self.data.report_scripts();
    }

    pub fn forget_scripts(&mut self) {
        self.note(b"scripts", 0);
        self.data.scripts = Scripts::default();
        self.data.report_scripts();
    }

    /// For a command that is about to make more bytes than it carries.
    pub fn spend(&mut self, bytes: usize) -> Served {
        if bytes > 0 && self.made_bytes > MAX_MADE_BYTES {
            return Err("OOM a pipeline or a transaction may build at most 512 MiB at once".into());
        }
        self.made_bytes += bytes;
        self.charge(bytes / 16);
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
        self.data.touched.add(db, key);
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
        self.data.touched.add(self.db, key);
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

    /// Whether a command may make a string of this length.
    pub fn allow_string(&self, length: usize) -> Served {
        let limit = self.terms.max_value_size;
        if length > limit {
            let text = format!("ERR string exceeds maximum allowed size (max_value_size, {limit})");
            return Err(std::borrow::Cow::from(text).into());
        }
        Ok(())
    }

    /// Overwrites part of a string, which starts empty if it is missing. Returns its length.
    pub fn splice_string(&mut self, key: &[u8], offset: usize, part: &[u8]) -> Served<usize> {
        let before = self.find(key).string()?.map(<[u8]>::len);
        let end = offset.saturating_add(part.len());
        self.allow_string(end)?;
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
        let (mut edit, mut result, mut is_empty) = (Some(edit), R::default(), false);
        let Self { db, data, turn, chance, stamp, .. } = self;
        let mut run = |record: &mut Record| {
            let (Some(members), Some(edit)) = (record.members_mut(), edit.take()) else { return };
            let mut members = MembersEdit { members, kind, chance, turn, has_changed: false };
            result = edit(&mut members);
            is_empty = members.members.is_empty();
            if members.has_changed {
                turn.record(key);
                record.stamp = *stamp;
            }
        };
        let ran = data.update_unexpired(*db, key, |record| {
            Found::of(record).members(kind).map(drop).map(|()| run(record))
        });
        if ran.transpose()?.is_none() {
            data.update(*db, key, |record| {
                record.set(key, Value::Members(kind, &Rc::default()), NEVER);
                run(record);
            });
        }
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

    /// Changes a list, a sorted set or a stream. A list or a sorted set that ends empty is removed.
    #[inline]
    pub fn edit<T: Variant, R>(
        &mut self,
        key: &[u8],
        edit: impl FnOnce(&mut Change<'_, '_, T>) -> Served<R>,
    ) -> Served<R> {
        let Self { db, data, turn, stamp, .. } = self;
        let (mut edit, mut has_changed, mut size) = (Some(edit), false, None);
        let mut run = |collection: &mut Rc<_>, existed| {
            let structure = PhantomData;
            let mut change = Change { collection, turn, existed, has_changed: false, structure };
            let result = edit.take().map(|edit| edit(&mut change));
            (has_changed, size) = (change.has_changed, (!change.is_empty()).then(|| change.len()));
            (result.expect("it runs once"), has_changed)
        };
        let ran = data.update_unexpired(*db, key, |record| {
            let collection = record.collection_mut().filter(|it| it.kind() == T::KIND);
            let (result, has_changed) = run(collection.ok_or(Stop::WRONG_TYPE)?, true);
            if has_changed {
                record.stamp = *stamp;
            }
            result
        });
        let mut new = ran.is_none().then(|| Rc::new(T::default().collected()));
        let result = ran.or_else(|| Some(run(new.as_mut()?, false).0)).expect("it is old or new");
        match (size, new) {
            _ if !has_changed => {}
            (None, _) => _ = self.remove(key),
            (Some(_), Some(new)) => {
                self.replace(self.db, key, |it| it.set(key, Value::Collection(&new), NEVER))
            }
            (Some(len), None) => {
                self.note(key, len as u64);
                self.data.touched.add(self.db, key);
            }
        }
        result
    }

    /// Replaces the key, or removes it if the structure is empty. Call `spend(1)` before making one.
    pub fn store<T: Variant>(&mut self, key: &[u8], structure: T) {
        if structure.is_empty() {
            self.remove(key);
        } else {
            self.made_bytes += structure.bytes();
            self.note(b"", structure.bytes() as u64);
            let collection = Rc::new(structure.collected());
            self.replace(self.db, key, |it| it.set(key, Value::Collection(&collection), NEVER));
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
        // Elements are shared at first, but a snapshot or a change gives each copy its own.
        let is_free = moves && !matches!(source.value(), Value::String(_));
        self.spend(if is_free { 0 } else { source.value().bytes() })?;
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
