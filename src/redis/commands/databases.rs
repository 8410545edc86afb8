//! Commands on a whole database.

use super::costs::{STEPS_TO_INSERT, STEPS_TO_VISIT};
use super::row::Route::{Database, Everywhere, Named};
use super::row::{Group, Merge, change, clear, read};
use super::scanning::{ScanOptions, cursor, page};
use super::syntax::{CROSS_SHARD, Outcome, SYNTAX};
use crate::lattice::ShardId;
use crate::redis::keyspace::{Call, Db, Edit, Glob, Record, Served};
use crate::redis::resp::{Args, parse_integer};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Databases", name: "generic", commands: &[
    read("scan", -2, "cursor [MATCH pattern] [COUNT n] [TYPE type]", "Walks all keys. A cursor works on any replica.", scan)
        .checked(|args| scan_arguments(args).map(drop))
        .routed(Named(scanned_shard)),
    read("keys", 2, "pattern", "All keys that match. Holds up each shard meanwhile.", keys).routed(Database(Merge::Concatenate)),
    read("randomkey", 1, "", "Some key.", randomkey).routed(Database(Merge::Any)),
    read("dbsize", 1, "", "The number of keys.", |call| count_keys(call).map(|it| call.reply.integer(it))).routed(Database(Merge::Sum)),
    clear("flushdb", -1, "[ASYNC|SYNC]", "Deletes every key of the database, shard by shard.", |edit| flush(edit, Some(edit.keys.db)))
        .checked(flush_mode)
        .routed(Database(Merge::Ok)),
    clear("flushall", -1, "[ASYNC|SYNC]", "Deletes every key of every database, shard by shard.", |edit| flush(edit, None))
        .checked(flush_mode)
        .routed(Everywhere(Merge::Ok)),
    change("swapdb", 3, "index index", "Swaps two databases that lie whole in one shard.", swapdb).routed(Named(swapped_shard)),
] };

/// A cursor is a position, and then 16 bits that count through the shards of every shard count.
fn scan_cursor(position: u64, shard: ShardId, shards: u16) -> u64 {
    position << 16 | (u64::from(shards) * u64::from(shards - 1) / 2 + u64::from(shard.0))
}

/// A scan that began under another shard count starts again, so it misses nothing.
fn scan_place(cursor: u64, shards: u16) -> (u64, ShardId) {
    match (cursor & 0xffff).checked_sub(scan_cursor(0, ShardId(0), shards)) {
        Some(shard) if shard < shards.into() => (cursor >> 16, ShardId(shard as u16)),
        _ => (0, ShardId(0)),
    }
}

fn scan_arguments(args: Args<'_>) -> Outcome<(u64, ScanOptions<'_>)> {
    Ok((cursor(args.at(0))?, ScanOptions::parse(args.skip(1), true)?))
}

fn scanned_shard(args: Args<'_>, db: Db, shards: u16) -> Outcome<ShardId> {
    Ok(db.shard(shards).unwrap_or(scan_place(cursor(args.at(0))?, shards).1))
}

/// An overdue key is not listed: it expires first, and the command runs again.
fn wanted<'r>(
    call: &mut Call<'_, '_>,
    records: impl IntoIterator<Item = &'r Record>,
    options: &ScanOptions<'_>,
    most: usize,
) -> Served<Vec<&'r [u8]>> {
    let (data, mut glob, mut visited) = (call.data, Glob::new(options.pattern), 0);
    let is_wanted = |record: &&Record| {
        let Some(kind) = data.unexpired(record).value.kind() else { return false };
        visited += 1;
        options.wants(kind) && glob.matches(record.name())
    };
    let records: Vec<_> = records.into_iter().filter(is_wanted).take(most).collect();
    call.charge(STEPS_TO_VISIT * visited);
    call.settle_pattern(&glob)?;
    records.iter().map(|it| call.settle_deadline(it.deadline()).map(|()| it.name())).collect()
}

fn scan(call: &mut Call<'_, '_>) -> Served {
    let ((cursor, options), mut found) = (scan_arguments(call.args)?, Vec::new());
    if call.is_replicated() {
        call.db.shard(call.data.shards()).ok_or(CROSS_SHARD)?;
        // A script is to see no cursor, since those follow the layout of a replica's table.
        return listed_keys(call, &options).and_then(|names| page(call, 0, names));
    }
    let (shard, shards) = (call.data.shard, call.data.shards());
    let (from, _) = scan_place(cursor, shards);
    let next = call.all_keys()?.scan(call.data.hasher, from, options.count, |it| found.push(it));
    let cursor = match next {
        Some(position) => scan_cursor(position, shard, shards),
        None if call.db == Db::FIRST && shard.0 + 1 < shards => {
            scan_cursor(0, ShardId(shard.0 + 1), shards)
        }
        None => 0,
    };
    let names = wanted(call, found, &options, usize::MAX)?;
    page(call, cursor, names)
}

fn listed_keys<'a>(call: &mut Call<'a, '_>, options: &ScanOptions<'_>) -> Served<Vec<&'a [u8]>> {
    let all = call.all_keys()?.iter(call.data.hasher);
    let mut names = wanted(call, all, options, usize::MAX)?;
    if call.is_replicated() {
        names.sort_unstable();
        call.charge(names.iter().map(|it| STEPS_TO_INSERT + it.len() / 16).sum());
    }
    Ok(names)
}

fn keys(call: &mut Call<'_, '_>) -> Served {
    let names = listed_keys(call, &ScanOptions::matching(call.args.at(0)))?;
    call.reply.array(names.len());
    names.into_iter().try_for_each(|name| call.element(Some(name)))
}

fn randomkey(call: &mut Call<'_, '_>) -> Served {
    if call.is_replicated() {
        let names = listed_keys(call, &ScanOptions::matching(b"*"))?;
        return call.element(names.get(call.chance().below(names.len())).copied());
    }
    let all = call.all_keys()?.around(call.data.hasher, call.chance().any());
    let name = wanted(call, all, &ScanOptions::matching(b"*"), 1)?.pop();
    call.element(name)
}

fn count_keys(call: &mut Call<'_, '_>) -> Served<usize> {
    let (keys, data, mut expired) = (call.all_keys()?, call.data, 0);
    for record in keys.overdue(data.hasher, call.times.majority_ms.max(data.expired_up_to_ms())) {
        match data.unexpired(record).exists() {
            true => call.settle_deadline(record.deadline())?,
            false => expired += usize::from(record.is_live()),
        }
    }
    Ok(keys.live() - expired)
}

fn flush_mode(args: Args<'_>) -> Outcome {
    let is_known =
        args.is_empty() || args.len() == 1 && (args.is(0, "sync") || args.is(0, "async"));
    if is_known { Ok(()) } else { Err(SYNTAX) }
}

fn flush(edit: &mut Edit<'_, '_, '_>, only: Option<Db>) -> Served {
    edit.keys.flush(only);
    edit.reply.ok();
    Ok(())
}

fn swapped(args: Args<'_>) -> Outcome<(Db, Db)> {
    let number = |index, which| {
        let number = parse_integer(args.at(index)).and_then(|it| i32::try_from(it).ok());
        number.ok_or_else(|| format!("ERR invalid {which} DB index"))
    };
    Db::new(number(0, "first")?)
        .zip(Db::new(number(1, "second")?))
        .ok_or("ERR DB index is out of range".into())
}

fn swapped_shard(args: Args<'_>, _: Db, shards: u16) -> Outcome<ShardId> {
    let (a, b) = swapped(args)?;
    a.shard(shards).filter(|&it| Some(it) == b.shard(shards)).ok_or(CROSS_SHARD)
}

fn swapdb(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (a, b) = swapped(*args)?;
    keys.swap(a, b);
    reply.ok();
    Ok(())
}
