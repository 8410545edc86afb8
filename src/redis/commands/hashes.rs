//! Hashes.

use super::members::{self, Listing};
use super::numbers::{NOT_A_FLOAT, float, sum};
use super::row::{Group, change, read, write};
use super::syntax::{in_pairs, integer};
use crate::redis::keyspace::Kind::Hash;
use crate::redis::keyspace::{Call, Edit, Editor, Members, Served};
use crate::redis::resp::{Args, parse_integer};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Hashes", name: "hash", commands: &[
    write("hset", -4, "key field value [field value ...]", "Sets fields, and counts the new ones.", |edit| put_all(edit).map(|new| edit.reply.integer(new)))
        .checked(|args| in_pairs("hset", args.skip(1))),
    write("hmset", -4, "key field value [field value ...]", "Sets fields.", |edit| put_all(edit).map(|_| edit.reply.ok()))
        .checked(|args| in_pairs("hmset", args.skip(1))),
    write("hsetnx", 4, "key field value", "Sets a field that does not exist.", hsetnx),
    write("hincrby", 4, "key field increment", "Adds an integer to a field.", hincrby),
    write("hincrbyfloat", 4, "key field increment", "Adds a floating-point number to a field.", hincrbyfloat),
    change("hdel", -3, "key field [field ...]", "Deletes fields, and counts those that it found.", |edit| members::remove(edit, Hash)),
    read("hget", 3, "key field", "The value of a field.", values),
    read("hmget", -3, "key field [field ...]", "The values of several fields.", hmget),
    read("hstrlen", 3, "key field", "The length of a field's value.", hstrlen),
    read("hgetall", 2, "key", "All fields and values.", |call| all(call, Listing::Both)),
    read("hkeys", 2, "key", "All fields.", |call| all(call, Listing::Names)),
    read("hvals", 2, "key", "All values.", |call| all(call, Listing::Values)),
    read("hlen", 2, "key", "The number of fields.", |call| members::count(call, Hash)),
    read("hexists", 3, "key field", "Whether a field exists.", |call| members::has(call, Hash)),
    read("hrandfield", -2, "key [count [WITHVALUES]]", "Fields at random.", hrandfield),
    read("hscan", -3, "key cursor [MATCH pattern] [COUNT n]", "Walks the fields.", |call| members::scan(call, Hash, Listing::Both))
        .checked(members::check_scan),
] };

/// Returns how many are new.
fn put_all(Edit { args, keys, .. }: &mut Edit<'_, '_, '_>) -> Served<usize> {
    keys.edit_members(args.at(0), Hash, |fields| {
        args.skip(1).pairs().filter(|&it| fields.put(it)).count()
    })
}

fn hsetnx(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (name, value) = (args.at(1), args.at(2));
    let is_set = keys.edit_members(args.at(0), Hash, |it| !it.has(name) && it.put((name, value)));
    is_set.map(|it| reply.integer(u8::from(it)))
}

fn number_in<'k>(keys: &'k Editor<'_, '_>, args: Args<'_>) -> Served<&'k [u8]> {
    Ok(keys.find(args.at(0)).members(Hash)?.and_then(|it| it.get(args.at(1))).unwrap_or(b"0"))
}

fn put(keys: &mut Editor<'_, '_>, args: Args<'_>, value: &str) -> Served {
    keys.edit_members(args.at(0), Hash, |fields| _ = fields.put((args.at(1), value.as_bytes())))
}

fn hincrby(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let delta = integer(args.at(2))?;
    let sum = sum(
        parse_integer(number_in(keys, *args)?).ok_or("ERR hash value is not an integer")?,
        delta,
    )?;
    put(keys, *args, itoa::Buffer::new().format(sum)).map(|()| reply.integer(sum))
}

fn hincrbyfloat(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (delta, steps) = float(args.at(2));
    keys.charge(steps);
    let delta = Some(delta.ok_or(NOT_A_FLOAT)?)
        .filter(|it| it.is_finite())
        .ok_or("ERR value is NaN or Infinity")?;
    let (before, steps) = float(number_in(keys, *args)?);
    keys.charge(steps);
    let sum = before.ok_or("ERR hash value is not a float")?.plus(delta)?;
    put(keys, *args, &sum).map(|()| reply.bulk(sum))
}

fn values(call: &mut Call<'_, '_>) -> Served {
    let fields = call.members(Hash)?;
    call.args.skip(1).iter().try_for_each(|name| call.element(fields.and_then(|it| it.get(name))))
}

fn hmget(call: &mut Call<'_, '_>) -> Served {
    call.reply.array(call.args.len() - 1);
    values(call)
}

fn hstrlen(call: &mut Call<'_, '_>) -> Served {
    let value = call.members(Hash)?.and_then(|it| it.get(call.args.at(1)));
    call.reply.integer(value.map_or(0, <[u8]>::len));
    Ok(())
}

fn all(call: &mut Call<'_, '_>, listing: Listing) -> Served {
    let fields = call.members(Hash)?;
    let count = fields.map_or(0, Members::len);
    match listing {
        Listing::Both => call.reply.map(count),
        Listing::Names | Listing::Values => call.reply.array(count),
    }
    members::list(call, fields, listing)
}

fn hrandfield(call: &mut Call<'_, '_>) -> Served {
    let (size, listing) = members::sample_options(call.args, "withvalues")?;
    members::sample(call, Hash, size, listing)
}
