//! Whether a data command is let in, and which shards get it.

use super::context::Host;
use super::row::{Data, Route};
use super::syntax::{CROSS_SHARD, Outcome, one_shard};
use crate::lattice::ShardId;
use crate::redis::keyspace::{Access, Db, Operation, Scope};
use crate::redis::resp::Args;

/// Replicas differ in their settings and their memory, so all this is decided before proposing.
#[inline(always)]
pub fn admit(op: &Operation, operands: Args<'_>, host: &impl Host) -> Outcome {
    let limit = host.limits().max_key_size;
    if operands.has_longer_than(limit) && has_key_over(limit, op, operands) {
        Err(format!("ERR the key exceeds max_key_size ({limit})").into())
    } else if op.writes() && host.is_read_only() {
        Err("READONLY this replica was started with --read-only; nothing was changed".into())
    } else if op.access == Access::Adds && host.is_out_of_memory() {
        Err("OOM command not allowed when used memory > max_memory".into())
    } else if op.access == Access::Adds && host.is_out_of_disk() {
        Err("OOM command not allowed when the disk is full; delete keys or free space".into())
    } else if op.access == Access::Deletes && !host.can_log_deletes() {
        Err("OOM the disk is full, with no room even to log a delete; free space, or FLUSHALL"
            .into())
    } else {
        Ok(())
    }
}

#[cold]
fn has_key_over(limit: usize, op: &Operation, operands: Args<'_>) -> bool {
    op.keys.among(operands).any(|key| key.len() > limit)
}

/// A script may only delete, so it is let in, and refused the commands that add.
#[inline]
pub fn is_full_for(op: &Operation, host: &impl Host) -> bool {
    op.scope == Scope::Script && (host.is_out_of_memory() || host.is_out_of_disk())
}

/// The shard that can serve a command whole.
#[inline(always)]
pub fn only_shard(data: &Data, operands: Args<'_>, db: Db, shards: u16) -> Outcome<ShardId> {
    match data.route {
        Route::Named(pick) => pick(operands, db, shards),
        _ if shards == 1 => Ok(ShardId(0)),
        Route::Channel => Ok(ShardId::of_key(operands.at(0), shards)),
        Route::Keys | Route::Scatter(..) => db.shard(shards).map_or_else(
            || one_shard(data.op.keys.among(operands).map(|key| db.shard_of(key, shards))),
            Ok,
        ),
        Route::Database(_) => db.shard(shards).ok_or(CROSS_SHARD),
        Route::Everywhere(_) => Err(CROSS_SHARD),
    }
}

/// Whether any shard would do as well, for a command that is sent with others.
pub fn fits_anywhere(data: &Data, operands: Args<'_>, db: Db) -> bool {
    let is_keyless_script =
        data.op.scope == Scope::Script && data.op.keys.among(operands).next().is_none();
    matches!(data.route, Route::Channel) || is_keyless_script && db == Db::FIRST
}
