//! Runs a job's commands against the state at its barrier, turning writes into effects.
//!
//! A command sees the job's earlier writes to its key. A whole-key write fixes what follows it, so
//! those run in the same batch. After a write to a hash or a set the job waits for the batch:
//! a concurrent write could beat a later member and not an earlier one, which no order explains.

use super::Store;
use super::draft::{Draft, Drafted};
use super::effect::Effect;
use super::job::{Expiry, Job, Op};
use super::record::{Kind, NEVER, Parts, Value};
use crate::base::codec::Put;
use crate::lattice::Stamp;
use crate::redis::resp::{Args, Replies, Span};
use crate::replica::Effects;

/// A job stops early once its replies are this large, so that a pipeline cannot multiply them.
const PAUSE_BYTES: usize = 256 << 10;

/// Why a command has no reply of its own.
pub enum Stop {
    /// It must run again once the effects so far have been applied.
    Wait,
    WrongType,
    ReplyTooLarge,
}

pub struct Run<'a, 'e> {
    pub store: &'a Store,
    pub args: Args<'a>,
    pub reply: Replies<'a>,
    /// The length that the reply buffer must not pass.
    pub reply_limit: usize,
    pub majority_ms: u64,
    pub draft: &'a mut Draft,
    pub effects: &'a mut Effects<'e>,
}

pub fn run(store: &Store, job: &mut Job, effects: &mut Effects<'_>) {
    job.draft.clear();
    job.confirmed = job.reply_ends.len();
    let majority_ms = *job.majority_ms.get_or_insert(effects.cluster.reached_ms);
    for command in &job.commands[job.confirmed..] {
        let start = job.replies.len();
        if start >= PAUSE_BYTES {
            return;
        }
        let spans = &job.spans[command.args.start as usize..command.args.end as usize];
        let mut run = Run {
            store,
            args: Args { bytes: &job.bytes, spans },
            reply: Replies { out: &mut job.replies, protocol: command.protocol },
            reply_limit: start.saturating_add(job.max_reply_size),
            majority_ms,
            draft: &mut job.draft,
            effects,
        };
        if let Err(stop) = run.command(command.op) {
            run.reply.out.truncate(start);
            match stop {
                Stop::Wait => return effects.resume_when_applied(),
                Stop::WrongType => run
                    .reply
                    .error("WRONGTYPE Operation against a key holding the wrong kind of value"),
                Stop::ReplyTooLarge => {
                    run.reply.error(format_args!(
                        "ERR the reply exceeds max_reply_size ({})",
                        job.max_reply_size
                    ));
                }
            }
        }
        job.reply_ends.push(job.replies.len());
        if command.op == Op::Flush {
            return effects.resume_when_applied();
        }
    }
}

impl<'a> Run<'a, '_> {
    #[inline]
    fn command(&mut self, op: Op) -> Result<(), Stop> {
        match op {
            Op::Set(expiry) => self.set(expiry),
            Op::Delete => self.delete()?,
            Op::PutMembers { kind, counted } => self.write_members(kind, true, counted)?,
            Op::RemoveMembers(kind) => self.write_members(kind, false, true)?,
            Op::CounterAdd(delta) => self.add(delta)?,
            Op::Flush => {
                self.push(Effect::Flush);
                self.reply.ok();
            }
            // If another replica's tick came first, the next pass will show what is left.
            Op::Tick if self.store.expiring.up_to_ms() >= self.store.keys.due().deadline => {}
            Op::Tick => self.settle_deadline(self.store.keys.due().deadline).unwrap_or(()),
            read => self.read(read)?,
        }
        Ok(())
    }

    #[inline]
    fn push(&mut self, effect: Effect<'_>) -> Stamp {
        self.effects.push_with(|out| effect.put(out))
    }

    pub fn now_ms(&self) -> u64 {
        self.effects.cluster.now_ms
    }

    /// If a majority's clocks have passed the deadline of a value that has not expired, gets a
    /// tick learned first. One fast clock therefore expires nothing.
    #[inline]
    pub fn settle_deadline(&mut self, deadline: u64) -> Result<(), Stop> {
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
    pub fn look_up(&mut self, key: &[u8]) -> Result<(Value<'a>, Stamp), Stop> {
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
    pub fn parts(&mut self, kind: Kind) -> Result<(Option<&'a Parts>, Stamp), Stop> {
        let (value, base) = self.look_up(self.args.at(0))?;
        match (value, value.kind()) {
            (_, None) => Ok((None, base)),
            (Value::Parts(parts), Some(found)) if found == kind => Ok((Some(parts), base)),
            _ => Err(Stop::WrongType),
        }
    }

    #[inline]
    fn write(&mut self, key: Span, value: Option<Span>, deadline: u64) {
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

    #[inline]
    fn set(&mut self, expiry: Expiry) {
        let deadline = match expiry {
            Expiry::Never => NEVER,
            Expiry::AfterMs(ttl_ms) => self.now_ms().saturating_add(ttl_ms),
            Expiry::AtMs(deadline) => deadline,
        };
        let is_past = matches!(expiry, Expiry::AtMs(_)) && deadline <= self.majority_ms;
        for &[key, value] in self.args.spans.as_chunks().0 {
            if is_past {
                self.write(key, None, NEVER);
            } else {
                self.write(key, Some(value), deadline);
            }
        }
        self.reply.ok();
    }

    /// Deleting a key that is not there writes nothing: it takes effect at the read that found so.
    fn delete(&mut self) -> Result<(), Stop> {
        if self.args.len() > 1 {
            // Any waiting must come before the first effect.
            self.args.iter().try_for_each(|key| self.look_up(key).map(drop))?;
        }
        let mut deleted = 0;
        for &key in self.args.spans {
            if self.look_up(key.of(self.args.bytes))?.0.kind().is_some() {
                self.write(key, None, NEVER);
                deleted += 1;
            }
        }
        self.reply.integer(deleted);
        Ok(())
    }

    fn add(&mut self, delta: i64) -> Result<(), Stop> {
        let key = self.args.at(0);
        let base = match self.drafted(key) {
            Some(Drafted::Added(base)) => base,
            _ => self.parts(Kind::Counter)?.1,
        };
        self.push(Effect::Add { key, base, delta });
        self.draft.note(self.args.spans[0], Drafted::Added(base));
        self.reply.ok();
        Ok(())
    }

    fn write_members(&mut self, kind: Kind, put: bool, counted: bool) -> Result<(), Stop> {
        let (parts, base) = self.parts(kind)?;
        let (key, rest, hasher) = (self.args.at(0), self.args.skip(1), self.store.hasher);
        let has_values = put && kind == Kind::Hash;
        let changes_presence = |name: &&[u8]| {
            put != parts
                .and_then(|it| it.members(kind).get(hasher, name))
                .is_some_and(|it| it.is_live())
        };
        let changed = rest.iter().step_by(1 + usize::from(has_values)).filter(changes_presence);
        let count = if rest.len() <= 1 + usize::from(has_values) {
            changed.clone().count()
        } else {
            changed.clone().collect::<hashbrown::HashSet<_>>().len()
        };
        if has_values || count > 0 {
            self.effects.push_with(|out| {
                Effect::Members { key, base, kind, put, members: &[] }.put(out);
                if has_values {
                    rest.iter().for_each(|it| out.put_bytes(it));
                } else {
                    changed.for_each(|it| out.put_bytes(it));
                }
            });
            self.draft.note(self.args.spans[0], Drafted::Opaque);
        }
        if counted {
            self.reply.integer(count)
        } else {
            self.reply.ok()
        }
        Ok(())
    }
}
