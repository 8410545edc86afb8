//! What a shard needs to know of a command, and how one runs at a cut.

use super::call::Call;
use super::database::Db;
use super::edit::{Edit, Editor};
use super::found::{Served, Stop};
use crate::redis::resp::{Args, Protocol, Replies, parse_integer};

/// A short request must not fill the memory of every replica, and again at each replay.
const MAX_MADE_BYTES: usize = 512 << 20;

pub type Prepare = fn(&mut Call<'_, '_>) -> Served;
pub type Execute = fn(&mut Edit<'_, '_, '_>) -> Served;

/// A read has only `prepare`, an ordered write only `execute`, and a write that commutes has both.
#[derive(Clone, Copy)]
pub struct Operation {
    /// Ordered batches store it.
    pub name: &'static str,
    pub prepare: Option<Prepare>,
    pub execute: Option<Execute>,
    pub access: Access,
    pub keys: Keys,
    /// It keeps its place among other writes of its job only if they are all ordered.
    pub commutes_only_alone: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Reads,
    /// Allowed when memory or the disk is full.
    Deletes,
    /// Allowed even when the disk has no room to log a delete.
    Clears,
    Adds,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keys {
    /// It names none, so it may touch any.
    None,
    Leading(usize),
    /// Every argument, or every second one.
    Every(usize),
    /// As many as the first argument says, after that.
    Counted,
}

impl Keys {
    /// The keys among the arguments that follow a command's name.
    #[inline]
    pub fn among(self, args: Args<'_>) -> impl Iterator<Item = &[u8]> + Clone {
        let (keys, step) = match self {
            Self::None => (args.take(0), 1),
            Self::Leading(count) => (args.take(count), 1),
            Self::Every(step) => (args, step),
            Self::Counted => {
                (args.skip(1).take(parse_integer(args.at(0)).unwrap_or(0).max(0) as usize), 1)
            }
        };
        keys.iter().step_by(step)
    }
}

/// How a command was sent.
#[derive(Clone, Copy, Default)]
pub struct Framing {
    pub protocol: Protocol,
    pub db: Db,
    /// Although its operation could commute.
    pub is_ordered: bool,
    /// It belongs to the transaction that the last `GUARD` began.
    pub is_queued: bool,
}

impl Operation {
    /// Begins a transaction. Its arguments are the number of commands, and then a database, a key
    /// and a version for each key that was watched.
    pub const GUARD: &'static Self = &Self::own("guard", None, Some(guard));
    /// Stands in a transaction for a command that the connection has answered with its argument.
    pub const RECITE: &'static Self = &Self::own("recite", Some(recite), None);
    /// A fence, unless there has been one since the logical time in its argument.
    pub(super) const TIDY: &'static Self = &Self::own("tidy", None, Some(tidy));
    pub(super) const TICK: &'static Self = &Self::own("tick", Some(tick), None);

    const fn own(name: &'static str, prepare: Option<Prepare>, execute: Option<Execute>) -> Self {
        Self {
            name,
            prepare,
            execute,
            access: Access::Reads,
            keys: Keys::None,
            commutes_only_alone: false,
        }
    }

    #[inline]
    pub fn writes(&self) -> bool {
        self.access != Access::Reads
    }

    /// Runs a write, unless its transaction was aborted, and appends any reply.
    #[inline]
    pub(super) fn run(
        &self,
        framing: Framing,
        args: Args<'_>,
        keys: &mut Editor<'_, '_>,
        out: &mut Vec<u8>,
    ) {
        keys.is_aborted &= framing.is_queued;
        let Some(execute) = self.execute.filter(|_| !keys.is_aborted) else { return };
        (keys.db, keys.stamp) = (framing.db, keys.turn.next_stamp());
        let (start, reply) = (out.len(), Replies { out, protocol: framing.protocol });
        let edit = &mut Edit { args, reply, keys };
        let outcome = match self.access {
            Access::Adds if edit.keys.made_bytes > MAX_MADE_BYTES => {
                Err("OOM a pipeline or a transaction may build at most 512 MiB at once".into())
            }
            _ => execute(edit),
        };
        if let Err(Stop::Error(message)) = outcome {
            edit.reply.out.truncate(start);
            edit.reply.error(message);
        }
    }
}

fn guard(edit: &mut Edit<'_, '_, '_>) -> Served {
    let (bytes, watches) = (edit.args.bytes, edit.args.skip(1).spans.as_chunks().0);
    edit.keys.is_aborted = !watches.iter().all(|[db, key, version]| {
        let db = db.of(bytes).first().and_then(|&it| Db::new(it));
        db.is_some_and(|db| edit.keys.find_in(db, key.of(bytes)).version() == version.of(bytes))
    });
    match parse_integer(edit.args.at(0)).filter(|_| !edit.keys.is_aborted) {
        Some(count) => edit.reply.array(count as usize),
        None => edit.reply.null_array(),
    }
    Ok(())
}

fn recite(call: &mut Call<'_, '_>) -> Served {
    call.reply.out.extend_from_slice(call.args.at(0));
    Ok(())
}

fn tidy(edit: &mut Edit<'_, '_, '_>) -> Served {
    if edit.args.at(0) == edit.keys.data.collected.time.to_le_bytes() {
        edit.keys.fence();
    }
    Ok(())
}

/// If another replica's tick came first, the next pass will show what is left.
fn tick(call: &mut Call<'_, '_>) -> Served {
    let deadline = call.data.due().deadline;
    if call.data.expired_up_to_ms() < deadline {
        // Nothing waits for this one to be learned.
        let _ = call.settle_deadline(deadline);
    }
    Ok(())
}
