//! Counters: sums that any replica can add to without reading them.

use super::row::{Group, read, write};
use super::syntax::integer;
use crate::redis::keyspace::{Call, Drafted, Kind, Served};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Counters", name: "module", commands: &[
    write("counter.add", 3, "key delta", "Adds a signed 64-bit number, wrapping on overflow, and replies OK.", add)
        .checked(|args| integer(args.at(1)).map(drop)),
    read("counter.get", 2, "key", "The sum of the adds since the last DEL, or 0.", get),
] };

fn add(call: &mut Call<'_, '_>) -> Served {
    let delta = integer(call.args.at(1))?;
    let base = match call.drafted(call.args.at(0)) {
        Some(Drafted::Added(base)) => base,
        _ => call.parts(Kind::Counter)?.1,
    };
    call.add(base, delta);
    call.reply.ok();
    Ok(())
}

fn get(call: &mut Call<'_, '_>) -> Served {
    let count = call.parts(Kind::Counter)?.0.and_then(|parts| parts.counter);
    call.reply.integer(count.unwrap_or(0));
    Ok(())
}
