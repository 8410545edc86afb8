//! Keys of any type.

use super::row::Route::{Named, Scatter};
use super::row::{Group, Merge, change, read, write};
use super::syntax::{Outcome, SYNTAX, database, one_shard};
use crate::lattice::ShardId;
use crate::redis::keyspace::{Call, Db, Edit, Keys, Kind, Served};
use crate::redis::resp::Args;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Keys", name: "generic", commands: &[
    change("del", -2, "key [key ...]", "Deletes keys, and counts those that it found.", del).routed(Scatter(1, Merge::Sum)),
    change("unlink", -2, "key [key ...]", "The same as DEL.", del).routed(Scatter(1, Merge::Sum)),
    read("exists", -2, "key [key ...]", "Counts the keys that exist.", exists).routed(Scatter(1, Merge::Sum)),
    read("touch", -2, "key [key ...]", "The same as EXISTS.", exists).routed(Scatter(1, Merge::Sum)),
    read("type", 2, "key", "string, hash, set, list, zset, stream, counter or none.", type_of),
    change("rename", 3, "key newkey", "Renames a key.", |edit| rename(edit, true).map(|_| edit.reply.ok())).on(Keys::Leading(2)),
    change("renamenx", 3, "key newkey", "Renames a key, if the new name is free.", |edit| rename(edit, false).map(|it| edit.reply.integer(u8::from(it))))
        .on(Keys::Leading(2)),
    write("copy", -3, "source destination [DB index] [REPLACE]", "Copies a key.", copy).routed(Named(shard_of_copy)).on(Keys::Leading(2)),
    change("move", 3, "key index", "Moves a key to another database.", move_to).routed(Named(shard_of_move)).on(Keys::Leading(1)),
] };

const SAME_KEY: &str = "ERR source and destination objects are the same";

fn del(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    reply.integer(args.iter().filter(|key| keys.remove(key)).count());
    Ok(())
}

fn exists(call: &mut Call<'_, '_>) -> Served {
    let mut found = 0;
    for key in call.args.iter() {
        found += usize::from(call.find(key)?.exists());
    }
    call.reply.integer(found);
    Ok(())
}

fn type_of(call: &mut Call<'_, '_>) -> Served {
    call.first().map(|found| call.reply.simple(found.value.kind().map_or("none", Kind::name)))
}

fn rename(Edit { args, keys, .. }: &mut Edit<'_, '_, '_>, replaces: bool) -> Served<bool> {
    let (from, to) = (args.at(0), args.at(1));
    if !keys.find(from).exists() {
        return Err("ERR no such key".into());
    }
    let is_renamed = from != to && (replaces || !keys.find(to).exists());
    if is_renamed {
        keys.copy(from, (keys.db, to), true)?;
    }
    Ok(is_renamed)
}

/// The destination's database, and whether it may be replaced.
fn copy_options(args: Args<'_>, own: Db) -> Outcome<(Db, bool)> {
    let (mut options, mut chosen) = (args.skip(2), (own, false));
    while !options.is_empty() {
        if options.is(0, "db") && options.len() > 1 {
            (chosen.0, options) = (database(options.at(1))?, options.skip(2));
        } else if options.is(0, "replace") {
            (chosen.1, options) = (true, options.skip(1));
        } else {
            return Err(SYNTAX);
        }
    }
    if (chosen.0, args.at(1)) == (own, args.at(0)) { Err(SAME_KEY.into()) } else { Ok(chosen) }
}

fn shard_of_copy(args: Args<'_>, db: Db, shards: u16) -> Outcome<ShardId> {
    one_shard([
        db.shard_of(args.at(0), shards),
        copy_options(args, db)?.0.shard_of(args.at(1), shards),
    ])
}

fn copy(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (db, replaces) = copy_options(*args, keys.db)?;
    let is_copied =
        keys.find(args.at(0)).exists() && (replaces || !keys.find_in(db, args.at(1)).exists());
    if is_copied {
        keys.copy(args.at(0), (db, args.at(1)), false)?;
    }
    reply.integer(u8::from(is_copied));
    Ok(())
}

fn shard_of_move(args: Args<'_>, db: Db, shards: u16) -> Outcome<ShardId> {
    one_shard([db, database(args.at(1))?].map(|db| db.shard_of(args.at(0), shards)))
}

fn move_to(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (key, db) =
        (args.at(0), Some(database(args.at(1))?).filter(|&it| it != keys.db).ok_or(SAME_KEY)?);
    let is_moved = keys.find(key).exists() && !keys.find_in(db, key).exists();
    if is_moved {
        keys.copy(key, (db, key), true)?;
    }
    reply.integer(u8::from(is_moved));
    Ok(())
}
