//! HyperLogLogs. They are strings, so GET and SET carry them to and from Redis.

mod dense;
mod registers;
mod sketch;
mod sparse;

use self::registers::{Observation, REGISTERS, Registers, estimate};
use self::sketch::{HEADER_BYTES, Sketch};
use self::sparse::Corrupt;
use super::row::{Group, read, write};
use crate::redis::keyspace::{Call, Edit, Editor, Found, Keys, Served, Stop};
use crate::redis::resp::Args;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "HyperLogLog", name: "hyperloglog", commands: &[
    write("pfadd", -2, "key [element ...]", "Adds elements, and says whether the estimate may have changed.", pfadd),
    read("pfcount", -2, "key [key ...]", "Estimates the number of distinct elements in the union.", pfcount).on(Keys::Every(1)),
    write("pfmerge", -2, "destination [key ...]", "Adds the elements of others.", pfmerge).on(Keys::Every(1)),
] };

/// Of one pass over the registers.
const PASS_STEPS: usize = REGISTERS / 8;

impl From<Corrupt> for Stop {
    fn from(_: Corrupt) -> Self {
        "INVALIDOBJ Corrupted HLL object detected".into()
    }
}

fn sketch_in(found: Found<'_>) -> Served<Option<Sketch<'_>>> {
    let invalid = || "WRONGTYPE Key is not a valid HyperLogLog string value.".into();
    found.string()?.map(|string| Sketch::of(string).ok_or_else(invalid)).transpose()
}

fn save(keys: &mut Editor<'_, '_>, key: &[u8], string: &[u8]) -> Served {
    keys.allow_string(string.len())?;
    keys.spend(string.len().saturating_sub(keys.find(key).value.bytes()))?;
    keys.revise_string(key, |_| Ok(string))
}

fn pfadd(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (key, observations) = (args.at(0), args.skip(1).iter().map(Observation::of));
    let old = sketch_in(keys.find(key))?;
    let (sketch, is_new) = (old.unwrap_or(Sketch::EMPTY), old.is_none());
    let has_changed = if sketch.is_dense() {
        let header = sketch.stale_header(true);
        add_in_place(keys, key, &header, observations)?
    } else {
        let (old_len, added) = (sketch.body.len(), sketch.with_added(observations));
        // Each element takes a pass over the runs.
        let new_len = added.as_ref().map_or(dense::BYTES, |(string, _)| string.len());
        keys.charge(args.len() * old_len.max(new_len) / 16);
        let (string, has_risen) = added?;
        if has_risen || is_new {
            save(keys, key, &string)?;
        }
        has_risen || is_new
    };
    reply.integer(u8::from(has_changed));
    Ok(())
}

/// For a dense one. Says whether any register has risen.
fn add_in_place(
    keys: &mut Editor<'_, '_>,
    key: &[u8],
    stale_header: &[u8],
    observations: impl Iterator<Item = Observation>,
) -> Served<bool> {
    keys.allow_string(HEADER_BYTES + dense::BYTES)?;
    let mut has_risen = false;
    for seen in observations {
        let patch = sketch_in(keys.find(key))?.and_then(|it| dense::patch(it.body, seen));
        if let Some((offset, bytes)) = patch {
            keys.splice_string(key, HEADER_BYTES + offset, &bytes)?;
            has_risen = true;
        }
    }
    if has_risen {
        keys.splice_string(key, 0, stale_header)?;
    }
    Ok(has_risen)
}

/// The registers of the union of all the keys, and whether any of those is dense.
fn union(call: &mut Call<'_, '_>) -> Served<(Registers, bool)> {
    let (mut registers, mut has_dense) = ([0; REGISTERS], false);
    for key in distinct(call.args) {
        if let Some(sketch) = sketch_in(call.find(key)?)? {
            call.charge(PASS_STEPS);
            sketch.merge_into(&mut registers)?;
            has_dense |= sketch.is_dense();
        }
    }
    Ok((registers, has_dense))
}

fn distinct(keys: Args<'_>) -> impl Iterator<Item = &[u8]> {
    let mut seen = hashbrown::HashSet::new();
    keys.iter().filter(move |&key| seen.insert(key))
}

/// It is a read, so it uses a cached count that came from Redis, but leaves none.
fn pfcount(call: &mut Call<'_, '_>) -> Served {
    call.charge(PASS_STEPS);
    let count = if call.args.len() == 1 {
        sketch_in(call.first()?)?.map_or(Ok(0), Sketch::count)?
    } else {
        estimate(&union(call)?.0)
    };
    call.reply.integer(count);
    Ok(())
}

fn pfmerge(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    keys.charge(PASS_STEPS);
    let (registers, has_dense) = keys.look(*args, reply, union)?;
    let old = sketch_in(keys.find(args.at(0)))?.unwrap_or(Sketch::EMPTY);
    let string = old.with_registers(&registers, !has_dense);
    save(keys, args.at(0), &string).map(|()| reply.ok())
}

#[cfg(test)]
mod tests;
