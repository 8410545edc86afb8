//! Hashes.

use super::listing::{Listing, list};
use super::members::{self, Members};
use super::row::{Group, delete, read, write};
use super::syntax::in_pairs;
use crate::redis::keyspace::Kind::Hash;
use crate::redis::keyspace::{Call, Served};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Hashes", name: "hash", commands: &[
    write("hset", -4, "key field value [field value ...]", "Sets fields, and counts the new ones.", hset)
        .checked(|args| in_pairs("hset", args.skip(1))),
    write("hmset", -4, "key field value [field value ...]", "Sets fields.", hmset)
        .checked(|args| in_pairs("hmset", args.skip(1))),
    read("hget", 3, "key field", "The value of a field.", values),
    read("hmget", -3, "key field [field ...]", "The values of several fields.", hmget),
    delete("hdel", -3, "key field [field ...]", "Deletes fields, and counts those that it found.", |call| members::remove(call, Hash)),
    read("hgetall", 2, "key", "All fields and values.", |call| all(call, Listing::Both)),
    read("hkeys", 2, "key", "All fields.", |call| all(call, Listing::Names)),
    read("hvals", 2, "key", "All values.", |call| all(call, Listing::Values)),
    read("hlen", 2, "key", "The number of fields.", |call| members::count(call, Hash)),
    read("hexists", 3, "key field", "Whether a field exists.", |call| members::has(call, Hash)),
    read("hscan", -3, "key cursor [MATCH pattern] [COUNT n]", "Walks the fields.", |call| members::scan(call, Hash, Listing::Both))
        .checked(members::check_scan),
] };

fn hset(call: &mut Call<'_, '_>) -> Served {
    members::put(call, Hash).map(|new| call.reply.integer(new))
}

fn hmset(call: &mut Call<'_, '_>) -> Served {
    members::put(call, Hash).map(|_| call.reply.ok())
}

fn values(call: &mut Call<'_, '_>) -> Served {
    let fields = Members::of(call, Hash)?;
    call.args.skip(1).iter().try_for_each(|name| call.element(fields.value(call, name)))
}

fn hmget(call: &mut Call<'_, '_>) -> Served {
    call.reply.array(call.args.len() - 1);
    values(call)
}

fn all(call: &mut Call<'_, '_>, listing: Listing) -> Served {
    let fields = Members::of(call, Hash)?;
    match listing {
        Listing::Both => call.reply.map(fields.count()),
        Listing::Names | Listing::Values => call.reply.array(fields.count()),
    }
    list(call, fields.all(call), listing)
}
