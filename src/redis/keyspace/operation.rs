//! What a shard needs to know of a command, and how one runs at a cut.

use super::call::Call;
use super::database::Db;
use super::edit::{Edit, Editor};
use super::found::{Served, Stop};
use crate::redis::resp::{Args, Protocol, Replies, parse_integer};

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
    /// The same, for a transaction that only reads. It needs no order, and so no disk.
    pub const READ_GUARD: &'static Self = &Self::own("read guard", Some(read_guard), None);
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
        if let Err(Stop::Error(message)) = execute(edit) {
            edit.reply.out.truncate(start);
            edit.reply.error(message);
        }
    }
}

fn watches(args: Args<'_>) -> impl Iterator<Item = (Db, &[u8], &[u8])> {
    args.skip(1).spans.as_chunks().0.iter().map(move |spans: &[_; 3]| {
        let [db, key, version] = spans.map(|it| it.of(args.bytes));
        (db.first().and_then(|&it| Db::new(it)).unwrap_or_default(), key, version)
    })
}

fn begin_reply(args: Args<'_>, is_aborted: bool, reply: &mut Replies<'_>) -> Served {
    match parse_integer(args.at(0)).filter(|_| !is_aborted) {
        Some(count) => reply.array(count as usize),
        None => reply.null_array(),
    }
    Ok(())
}

fn guard(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    keys.is_aborted =
        watches(*args).any(|(db, key, version)| keys.find_in(db, key).version() != version);
    begin_reply(*args, keys.is_aborted, reply)
}

fn read_guard(call: &mut Call<'_, '_>) -> Served {
    call.all_keys()?;
    for (db, key, version) in watches(call.args) {
        call.db = db;
        call.findings.is_aborted |= call.find(key)?.version() != version;
    }
    begin_reply(call.args, call.findings.is_aborted, &mut call.reply)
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
