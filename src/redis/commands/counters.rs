//! Counters: sums that any replica can add to without reading them.

use super::row::{Group, read, write};
use super::syntax::integer;
use crate::redis::keyspace::{Call, Edit, Served, Stop};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Counters", name: "module", commands: &[
    write("counter.add", 3, "key delta", "Adds a signed 64-bit number, wrapping on overflow, and replies OK. The add that makes the counter is ordered.", add)
        .or_prepared(add_to_existing)
        .commuting_only_alone()
        .checked(|args| integer(args.at(1)).map(drop)),
    read("counter.get", 2, "key", "The sum of the adds since the last DEL, or 0.", get),
] };

fn add(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    keys.add(args.at(0), integer(args.at(1))?).map(|()| reply.ok())
}

/// Making a counter races with making anything else of the key, so only an order can settle it.
fn add_to_existing(call: &mut Call<'_, '_>) -> Served {
    let delta = integer(call.args.at(1))?;
    call.first()?.counter()?.ok_or(Stop::Order)?;
    call.add(delta);
    call.reply.ok();
    Ok(())
}

fn get(call: &mut Call<'_, '_>) -> Served {
    call.first()?.counter().map(|counter| call.reply.integer(counter.map_or(0, |it| it.sum)))
}
