//! What a read or a commuting write can do while it is served: read the state, push effects, reply.
//!
//! Past a barrier, a command sees the job's earlier writes to its key. A plain SET fixes what
//! follows it, so those run in the same batch. In an ordered job, only reads come this way.

use super::audience::{Wait, Want};
use super::chance::Chance;
use super::data::Data;
use super::database::Db;
use super::draft::{Draft, Drafted};
use super::effect::Effect;
use super::found::{Found, Served, Stop, Version};
use super::glob::Glob;
use super::keys::Keys;
use super::record::Value;
use super::script_use::ScriptUse;
use super::table::Table;
use super::terms::Terms;
use super::ticks::NEVER;
use super::values::{Kind, Members, Variant};
use crate::redis::resp::{Args, Replies, Span};
use crate::replica::Effects;

#[derive(Clone, Copy)]
pub struct Times {
    /// A majority's clocks had reached it at the job's barrier or cut.
    pub majority_ms: u64,
    /// What deadlines count from.
    pub now_ms: u64,
    pub local_ms: u64,
}

/// What reads leave with their job, beside their replies.
#[derive(Default)]
pub struct Findings {
    /// Of the keys of a WATCH.
    pub versions: Option<Vec<Version>>,
    /// Until the end of a transaction that only reads.
    pub is_aborted: bool,
    /// Present while a command runs that may block.
    pub wait: Option<Box<Wait>>,
    script_use: ScriptUse,
}

/// One command on one shard. It knows nothing of the connection, or of who else may have sent it.
pub struct Call<'a, 'e> {
    /// Without the job's own effects. `find` and `all_keys` take those into account.
    pub data: &'a Data,
    pub db: Db,
    /// What follows the command's name.
    pub args: Args<'a>,
    pub reply: Replies<'a>,
    pub times: Times,
    pub terms: &'a Terms,
    /// The length that the reply buffer must not pass.
    pub(super) reply_limit: usize,
    pub(super) draft: &'a mut Draft,
    /// Absent at a cut.
    pub(super) effects: Option<&'a mut Effects<'e>>,
    pub(super) findings: &'a mut Findings,
    /// Present if every replica runs this read, as part of a write.
    pub(super) seed: Option<u64>,
    pub(super) work: u64,
}

impl<'a> Call<'a, '_> {
    #[inline]
    fn push(&mut self, effect: Effect<'_>) {
        if let Some(effects) = &mut self.effects {
            effects.push_with(|out| effect.put(out));
        }
    }

    /// If a majority's clocks have passed the deadline of a value that has not expired, gets a
    /// tick learned first. One fast clock therefore expires nothing. A cut brings its own tick.
    #[inline]
    pub fn settle_deadline(&mut self, deadline: u64) -> Served {
        if deadline > self.times.majority_ms || self.effects.is_none() {
            return Ok(());
        }
        self.push(Effect::Tick(self.times.majority_ms));
        Err(Stop::Wait)
    }

    /// Several keys must be read from one learned state, so not from the job's own writes.
    #[inline]
    pub(super) fn would_mix_states(&mut self, keys: Keys) -> bool {
        let (hasher, args) = (self.data.hasher, self.args);
        !self.draft.is_empty()
            && keys.among(args).nth(1).is_some()
            && keys.among(args).any(|key| self.draft.find(hasher, args.bytes, key).is_some())
    }

    /// A key as this command must see it.
    #[inline(always)]
    pub fn find(&mut self, key: &[u8]) -> Served<Found<'a>> {
        match self.draft.find(self.data.hasher, self.args.bytes, key) {
            Some(Drafted::String(value)) => {
                Ok(Found { value: Value::String(value.of(self.args.bytes)), ..Found::MISSING })
            }
            Some(Drafted::Opaque) => Err(Stop::Wait),
            None => match self.data.find(self.db, key) {
                Found { value: Value::Legacy(_), .. } => Err(Stop::Order),
                found => self.settle_deadline(found.deadline).map(|()| found),
            },
        }
    }

    /// The command's first key.
    #[inline(always)]
    pub fn first(&mut self) -> Served<Found<'a>> {
        self.find(self.args.at(0))
    }

    /// The members of the first key, if it exists.
    pub fn members(&mut self, kind: Kind) -> Served<Option<&'a Members>> {
        self.first()?.members(kind)
    }

    /// The list, sorted set or stream at the first key, if it exists.
    pub fn holding<T: Variant>(&mut self) -> Served<Option<&'a T>> {
        self.first()?.holding()
    }

    /// Sets the first key to a string, or deletes it.
    #[inline]
    pub fn write(&mut self, value: Option<Span>, deadline: u64) {
        let (db, key, bytes) = (self.db, self.args.spans[0], self.args.bytes);
        self.push(Effect::Write {
            db,
            key: key.of(bytes),
            value: value.map(|it| it.of(bytes)),
            deadline,
        });
        let lasting = value.filter(|_| deadline == NEVER);
        self.draft.note(key, lasting.map_or(Drafted::Opaque, Drafted::String));
    }

    /// Adds to the counter at the first key.
    pub fn add(&mut self, delta: i64) {
        self.push(Effect::Add { db: self.db, key: self.args.at(0), delta });
        self.draft.note(self.args.spans[0], Drafted::Opaque);
    }

    /// The database's table, once the job's own writes are in it.
    pub fn all_keys(&self) -> Served<&'a Table> {
        if self.draft.is_empty() { Ok(self.data.table(self.db)) } else { Err(Stop::Wait) }
    }

    /// Leaves the versions of the command's keys with the job.
    pub fn watch(&mut self) -> Served {
        self.all_keys()?;
        let versions = self.args.iter().map(|key| self.find(key).map(Found::version));
        self.findings.versions = Some(versions.collect::<Served<_>>()?);
        Ok(())
    }

    /// Whether every replica runs this read, so that it must not show the order of a table.
    pub fn is_replicated(&self) -> bool {
        self.seed.is_some()
    }

    /// Counts work that the lengths of the arguments and the reply do not show, against a script's
    /// limit. A step is an element visited, or 16 bytes. It must be the same on every replica.
    #[inline]
    pub fn charge(&mut self, steps: usize) {
        self.work = self.work.saturating_add(steps as u64);
    }

    /// Charges for a pattern that has seen all its texts, and fails if it gave up.
    pub fn settle_pattern(&mut self, glob: &Glob<'_>) -> Served {
        self.charge(glob.steps());
        Ok(glob.check()?)
    }

    pub fn script_use(&mut self) -> &mut ScriptUse {
        &mut self.findings.script_use
    }

    /// Runs another read as part of this one. Returns its outcome, and the work that it charged.
    pub fn nest(
        &mut self,
        (db, args): (Db, Args<'_>),
        reply: &mut Replies<'_>,
        read: impl FnOnce(&mut Call<'_, '_>) -> Served,
    ) -> (Served, u64) {
        let mut call = Call {
            data: self.data,
            db,
            args,
            reply_limit: reply.out.len().saturating_add(self.terms.max_reply_size),
            reply: Replies { out: reply.out, protocol: reply.protocol },
            times: self.times,
            terms: self.terms,
            draft: self.draft,
            effects: self.effects.as_deref_mut(),
            findings: self.findings,
            seed: None,
            work: 0,
        };
        (read(&mut call), call.work)
    }

    /// As [`Editor::wait_for`](super::Editor::wait_for).
    pub fn wait_for(&mut self, key: &[u8], want: Want) {
        if let Some(wait) = &mut self.findings.wait {
            wait.note(key, want);
        }
    }

    /// What `wait_for` was given when this command first ran, if it has been woken since.
    pub fn earlier_wants(&self) -> impl Iterator<Item = &Want> {
        self.findings.wait.iter().flat_map(|it| it.wants()).map(|(_, want)| want)
    }

    pub fn chance(&self) -> Chance {
        if let Some(seed) = self.seed {
            return Chance::new(seed);
        }
        self.data.draws.update(|it| it + 1);
        Chance::new(self.data.draws.get() ^ self.times.local_ms << 20 ^ self.data.hasher.0)
    }

    /// Whether the reply may grow by this much.
    pub fn require_room(&self, bytes: usize) -> Served {
        let fits = self.reply.out.len().saturating_add(bytes) <= self.reply_limit;
        if fits { Ok(()) } else { Err(Stop::ReplyTooLarge) }
    }

    /// Replies with one of many values, which together must stay within `max_reply_size`.
    pub fn element(&mut self, bytes: Option<&[u8]>) -> Served {
        self.require_room(bytes.map_or(0, <[u8]>::len)).map(|()| self.reply.bulk_or_null(bytes))
    }
}
