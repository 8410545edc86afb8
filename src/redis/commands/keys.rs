//! Keys of any type.

use super::listing::{Listing, ScanOptions, cursor, list, page};
use super::row::Route::{Broadcast, Named, Scatter};
use super::row::{Group, Merge, clear, delete, read};
use super::syntax::{Outcome, SYNTAX};
use crate::lattice::ShardId;
use crate::redis::keyspace::{Call, Kind, NEVER, Record, Served, Value, glob_matches};
use crate::redis::resp::Args;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Keys", name: "generic", commands: &[
    delete("del", -2, "key [key ...]", "Deletes keys, and counts those that it found.", del)
        .routed(Scatter(1, Merge::Sum)),
    delete("unlink", -2, "key [key ...]", "The same as DEL.", del).routed(Scatter(1, Merge::Sum)),
    read("exists", -2, "key [key ...]", "Counts the keys that exist.", exists).routed(Scatter(1, Merge::Sum)),
    read("type", 2, "key", "string, hash, set, counter or none.", type_of),
    read("ttl", 2, "key", "Seconds until a key expires.", |call| ttl(call, 1000)),
    read("pttl", 2, "key", "Milliseconds until a key expires.", |call| ttl(call, 1)),
    read("scan", -2, "cursor [MATCH pattern] [COUNT n] [TYPE type]", "Walks all keys. A cursor works on any replica.", scan)
        .checked(|args| scan_arguments(args).map(drop))
        .routed(Named(scanned_shard)),
    read("keys", 2, "pattern", "All keys that match. Holds up each shard meanwhile.", keys)
        .routed(Broadcast(Merge::Concatenate)),
    read("dbsize", 1, "", "The number of keys.", dbsize).routed(Broadcast(Merge::Sum)),
    clear("flushdb", -1, "[ASYNC|SYNC]", "Deletes every key, shard by shard.", flush)
        .checked(flush_mode)
        .routed(Broadcast(Merge::Ok)),
    clear("flushall", -1, "[ASYNC|SYNC]", "The same as FLUSHDB.", flush)
        .checked(flush_mode)
        .routed(Broadcast(Merge::Ok)),
] };

/// Deleting a key that is not there writes nothing: it takes effect at the read that found so.
fn del(call: &mut Call<'_, '_>) -> Served {
    if call.args.len() > 1 {
        // Any waiting must come before the first effect.
        call.args.iter().try_for_each(|key| call.look_up(key).map(drop))?;
    }
    let mut deleted = 0;
    for &key in call.args.spans {
        if call.look_up(key.of(call.args.bytes))?.0.kind().is_some() {
            call.write(key, None, NEVER);
            deleted += 1;
        }
    }
    call.reply.integer(deleted);
    Ok(())
}

fn exists(call: &mut Call<'_, '_>) -> Served {
    let mut found = 0;
    for key in call.args.iter() {
        found += usize::from(call.look_up(key)?.0.kind().is_some());
    }
    call.reply.integer(found);
    Ok(())
}

fn type_of(call: &mut Call<'_, '_>) -> Served {
    let kind = call.look_up(call.args.at(0))?.0.kind();
    call.reply.simple(kind.map_or("none", Kind::name));
    Ok(())
}

fn ttl(call: &mut Call<'_, '_>, unit_ms: u64) -> Served {
    match call.look_up(call.args.at(0))?.0 {
        Value::String { deadline, .. } if deadline != NEVER => {
            let left_ms = deadline.saturating_sub(call.now_ms()).min(i64::MAX as u64);
            call.reply.integer((left_ms + unit_ms / 2) / unit_ms);
        }
        value => call.reply.integer(if value.kind().is_some() { -1 } else { -2 }),
    }
    Ok(())
}

/// A cursor is a position, then eight bits of shard.
fn scan_arguments(args: Args<'_>) -> Outcome<(u64, ScanOptions<'_>)> {
    Ok((cursor(args.at(0))? >> 8, ScanOptions::parse(args.skip(1), true)?))
}

fn scanned_shard(args: Args<'_>, shards: u16) -> Outcome<ShardId> {
    Ok(ShardId(u16::from(cursor(args.at(0))? as u8).min(shards - 1)))
}

fn scan(call: &mut Call<'_, '_>) -> Served {
    let ((from, options), mut found) = (scan_arguments(call.args)?, Vec::new());
    let next = call.all_keys()?.scan(call.store.hasher, from, options.count, |it| found.push(it));
    let cursor = match next {
        Some(position) => position << 8 | u64::from(call.shard.0),
        None => call.next_shard.map_or(0, |shard| shard.0.into()),
    };
    found.retain(|record| is_wanted(call, record, &options));
    page(call, cursor, found, Listing::Names)
}

fn keys(call: &mut Call<'_, '_>) -> Served {
    let (all, options) = (call.all_keys()?, ScanOptions::matching(call.args.at(0)));
    let found: Vec<_> =
        all.iter(call.store.hasher).filter(|record| is_wanted(call, record, &options)).collect();
    call.reply.array(found.len());
    list(call, found, Listing::Names)
}

fn is_wanted(call: &Call<'_, '_>, record: &Record, options: &ScanOptions<'_>) -> bool {
    call.store.unexpired(record).kind().is_some_and(|kind| options.wants(kind))
        && glob_matches(options.pattern, record.name())
}

fn dbsize(call: &mut Call<'_, '_>) -> Served {
    let (keys, store, mut expired) = (call.all_keys()?, call.store, 0);
    for record in keys.overdue(store.hasher, call.majority_ms.max(store.expired_up_to_ms())) {
        match store.unexpired(record) {
            Value::Deleted => expired += 1,
            _ => call.settle_deadline(record.deadline())?,
        }
    }
    call.reply.integer(keys.live() - expired);
    Ok(())
}

fn flush_mode(args: Args<'_>) -> Outcome {
    let is_known =
        args.is_empty() || args.len() == 1 && (args.is(0, "sync") || args.is(0, "async"));
    if is_known { Ok(()) } else { Err(SYNTAX) }
}

fn flush(call: &mut Call<'_, '_>) -> Served {
    call.flush();
    call.reply.ok();
    Ok(())
}
