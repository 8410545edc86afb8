//! What a shard needs to know of a command, and how one runs at a cut.

use super::call::Call;
use super::database::Db;
use super::edit::{Edit, Editor};
use super::found::Served;
use super::keys::Keys;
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
    pub scope: Scope,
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

/// What a command may read or write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// The keys that it names, if any.
    Named,
    Anything,
    /// Anything, and it needs all its [terms](super::Terms) on every replica.
    Script,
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
    /// It is a blocking command that has found nothing before.
    pub is_retry: bool,
    /// It is a script, and its origin has no room for more data.
    pub is_full: bool,
}

impl Operation {
    /// Begins a transaction. Its arguments are the number of commands, and then a database, a key
    /// and a version for each key that was watched.
    pub const GUARD: &'static Self = &Self::own("guard", None, Some(guard));
    /// The same, for a transaction that only reads. It needs no order, and so no disk.
    pub const READ_GUARD: &'static Self =
        &Self { scope: Scope::Anything, ..Self::own("read guard", Some(read_guard), None) };
    /// Stands in a transaction for a command that the connection has answered with its argument.
    pub const RECITE: &'static Self = &Self::own("recite", Some(recite), None);
    /// A fence, unless there has been one since the logical time in its argument.
    pub(super) const TIDY: &'static Self = &Self::own("tidy", None, Some(tidy));
    pub(super) const TICK: &'static Self =
        &Self { scope: Scope::Anything, ..Self::own("tick", Some(tick), None) };
    /// Does nothing, at a place in the order. Subscriptions begin there.
    pub const MOMENT: &'static Self = &Self::own("moment", None, Some(|_| Ok(())));

    const fn own(name: &'static str, prepare: Option<Prepare>, execute: Option<Execute>) -> Self {
        Self {
            name,
            prepare,
            execute,
            access: Access::Reads,
            keys: Keys::None,
            scope: Scope::Named,
            commutes_only_alone: false,
        }
    }

    pub(super) fn is_own(&self) -> bool {
        [Self::GUARD, Self::READ_GUARD, Self::RECITE, Self::MOMENT]
            .iter()
            .any(|it| it.name == self.name)
    }

    #[inline]
    pub fn writes(&self) -> bool {
        self.access != Access::Reads
    }

    /// Runs a write, unless its transaction was aborted, and appends any reply.
    #[inline(always)]
    pub(super) fn run(
        &self,
        framing: Framing,
        args: Args<'_>,
        keys: &mut Editor<'_, '_>,
        out: &mut Vec<u8>,
    ) {
        keys.is_aborted &= framing.is_queued;
        let Some(execute) = self.execute.filter(|_| !keys.is_aborted) else { return };
        (keys.db, keys.is_retry, keys.is_full) = (framing.db, framing.is_retry, framing.is_full);
        run(execute, args, keys, &mut Replies { out, protocol: framing.protocol });
    }
}

/// Runs a write, alone or for a script, and appends its reply.
#[inline(always)]
pub fn run(execute: Execute, args: Args<'_>, keys: &mut Editor<'_, '_>, reply: &mut Replies<'_>) {
    keys.stamp = keys.turn.next_stamp();
    let (start, own) = (reply.out.len(), Replies { out: reply.out, protocol: reply.protocol });
    if let Err(stop) = execute(&mut Edit { args, reply: own, keys }) {
        reply.out.truncate(start);
        reply.error(stop.text());
    }
}

/// The database, key and version of each that a guard's arguments name.
pub fn watches(args: Args<'_>) -> impl Iterator<Item = (Db, &[u8], &[u8])> {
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
