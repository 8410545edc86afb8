//! What a command can do while it is served: read the learned state, push effects, and reply.
//!
//! A command sees the job's earlier writes to its key. A whole-key write fixes what follows it, so
//! those run in the same batch. After a write to a hash or a set the job waits for the batch:
//! a concurrent write could beat a later member and not an earlier one, which no order explains.

use std::borrow::Cow;

use super::draft::{Draft, Drafted};
use super::effect::Effect;
use super::record::{Kind, Parts, Value};
use super::{NEVER, Store, Table};
use crate::base::codec::Put;
use crate::lattice::{ShardId, Stamp};
use crate::redis::resp::{Args, Replies, Span};
use crate::replica::Effects;

/// Why a command has no reply of its own. Effects cannot be taken back, so it must stop before it
/// has written anything.
pub enum Stop {
    /// It must run again once the effects so far have been applied.
    Wait,
    Error(Cow<'static, str>),
    ReplyTooLarge,
}

impl Stop {
    pub const WRONG_TYPE: Self = Self::Error(Cow::Borrowed(
        "WRONGTYPE Operation against a key holding the wrong kind of value",
    ));
}

impl From<Cow<'static, str>> for Stop {
    fn from(message: Cow<'static, str>) -> Self {
        Self::Error(message)
    }
}

pub type Served<T = ()> = Result<T, Stop>;

/// One command on one shard. It knows nothing of the connection, or of who else may have sent it.
pub struct Call<'a, 'e> {
    /// Without the job's own writes. `look_up`, `parts` and `all_keys` take those into account.
    pub store: &'a Store,
    /// What follows the command's name.
    pub args: Args<'a>,
    pub reply: Replies<'a>,
    pub shard: ShardId,
    pub next_shard: Option<ShardId>,
    /// A time that a majority's clocks had reached at the job's barrier.
    pub majority_ms: u64,
    /// The length that the reply buffer must not pass.
    pub(super) reply_limit: usize,
    pub(super) draft: &'a mut Draft,
    pub(super) effects: &'a mut Effects<'e>,
    pub(super) ends_batch: bool,
}

impl<'a> Call<'a, '_> {
    #[inline]
    fn push(&mut self, effect: Effect<'_>) -> Stamp {
        self.effects.push_with(|out| effect.put(out))
    }

    pub fn local_clock_ms(&self) -> u64 {
        self.effects.local_clock_ms()
    }

    pub fn now_ms(&self) -> u64 {
        self.effects.cluster.now_ms
    }

    /// If a majority's clocks have passed the deadline of a value that has not expired, gets a
    /// tick learned first. One fast clock therefore expires nothing.
    #[inline]
    pub fn settle_deadline(&mut self, deadline: u64) -> Served {
        if deadline > self.majority_ms {
            return Ok(());
        }
        self.push(Effect::Tick(self.majority_ms));
        Err(Stop::Wait)
    }

    #[inline]
    pub fn drafted(&mut self, key: &[u8]) -> Option<Drafted> {
        self.draft.find(self.store.hasher, self.args.bytes, key)
    }

    /// A key's value as this command must see it, and the base for an update to part of it.
    #[inline]
    pub fn look_up(&mut self, key: &[u8]) -> Served<(Value<'a>, Stamp)> {
        match self.drafted(key) {
            Some(Drafted::Whole(None, stamp)) => Ok((Value::Deleted, stamp)),
            Some(Drafted::Whole(Some(value), stamp)) => {
                Ok((Value::String { bytes: value.of(self.args.bytes), deadline: NEVER }, stamp))
            }
            Some(_) => Err(Stop::Wait),
            None => {
                let found = self.store.look_up(key);
                if let Value::String { deadline, .. } = found.0 {
                    self.settle_deadline(deadline)?;
                }
                Ok(found)
            }
        }
    }

    /// The parts of the command's key, if it exists and is of this kind.
    pub fn parts(&mut self, kind: Kind) -> Served<(Option<&'a Parts>, Stamp)> {
        let (value, base) = self.look_up(self.args.at(0))?;
        match (value, value.kind()) {
            (_, None) => Ok((None, base)),
            (Value::Parts(parts), Some(found)) if found == kind => Ok((Some(parts), base)),
            _ => Err(Stop::WRONG_TYPE),
        }
    }

    /// Sets a whole key to a string, or deletes it.
    #[inline]
    pub fn write(&mut self, key: Span, value: Option<Span>, deadline: u64) {
        let bytes = self.args.bytes;
        let stamp = self.push(Effect::Write {
            key: key.of(bytes),
            value: value.map(|it| it.of(bytes)),
            deadline,
        });
        self.draft.note(
            key,
            if deadline == NEVER { Drafted::Whole(value, stamp) } else { Drafted::Opaque },
        );
    }

    /// Adds to the counter at the command's key.
    pub fn add(&mut self, base: Stamp, delta: i64) {
        self.push(Effect::Add { key: self.args.at(0), base, delta });
        self.draft.note(self.args.spans[0], Drafted::Added(base));
    }

    /// Puts or removes members of the command's key. For a hash, a value follows each name put.
    pub fn write_members<'m>(
        &mut self,
        (kind, base): (Kind, Stamp),
        put: bool,
        members: impl Iterator<Item = &'m [u8]>,
    ) {
        let key = self.args.at(0);
        self.effects.push_with(|out| {
            Effect::Members { key, base, kind, put, members: &[] }.put(out);
            members.for_each(|it| out.put_bytes(it));
        });
        self.draft.note(self.args.spans[0], Drafted::Opaque);
    }

    /// Deletes every key. The job's later commands wait until that is learned.
    pub fn flush(&mut self) {
        self.push(Effect::Flush);
        self.ends_batch = true;
    }

    /// The key table, once the job's own writes are in it.
    pub fn all_keys(&self) -> Served<&'a Table> {
        if self.draft.is_empty() { Ok(&self.store.keys) } else { Err(Stop::Wait) }
    }

    /// Replies with one of many values, which together must stay within `max_reply_size`.
    pub fn element(&mut self, bytes: Option<&[u8]>) -> Served {
        if self.reply.out.len() + bytes.map_or(0, <[u8]>::len) > self.reply_limit {
            return Err(Stop::ReplyTooLarge);
        }
        self.reply.bulk_or_null(bytes);
        Ok(())
    }
}
