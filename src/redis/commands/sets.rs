//! Sets.

use super::listing::{Listing, list};
use super::members::{self, Members};
use super::row::{Group, delete, read, write};
use crate::redis::keyspace::Kind::Set;
use crate::redis::keyspace::{Call, Served};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Sets", name: "set", commands: &[
    write("sadd", -3, "key member [member ...]", "Adds members, and counts the new ones.", sadd),
    delete("srem", -3, "key member [member ...]", "Removes members, and counts those that it found.", |call| members::remove(call, Set)),
    read("sismember", 3, "key member", "Whether a member is there.", |call| members::has(call, Set)),
    read("smismember", -3, "key member [member ...]", "Whether each member is there.", smismember),
    read("smembers", 2, "key", "All members.", smembers),
    read("scard", 2, "key", "The number of members.", |call| members::count(call, Set)),
    read("sscan", -3, "key cursor [MATCH pattern] [COUNT n]", "Walks the members.", |call| members::scan(call, Set, Listing::Names))
        .checked(members::check_scan),
] };

fn sadd(call: &mut Call<'_, '_>) -> Served {
    members::put(call, Set).map(|new| call.reply.integer(new))
}

fn smismember(call: &mut Call<'_, '_>) -> Served {
    call.reply.array(call.args.len() - 1);
    members::has(call, Set)
}

fn smembers(call: &mut Call<'_, '_>) -> Served {
    let members = Members::of(call, Set)?;
    call.reply.set(members.count());
    list(call, members.all(call), Listing::Names)
}
