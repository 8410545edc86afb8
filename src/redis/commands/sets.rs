//! Sets.

use super::costs::STEPS_TO_INSERT;
use super::members::{self, Listing};
use super::row::{Group, change, read, write};
use super::syntax::{Outcome, SYNTAX, not_negative};
use crate::redis::keyspace::Kind::Set;
use crate::redis::keyspace::{Call, Edit, Keys, Members, Served};
use crate::redis::resp::{Args, parse_integer};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Sets", name: "set", commands: &[
    write("sadd", -3, "key member [member ...]", "Adds members, and counts the new ones.", sadd),
    change("srem", -3, "key member [member ...]", "Removes members, and counts those that it found.", |edit| members::remove(edit, Set)),
    change("spop", -2, "key [count]", "Removes members at random, and gives them.", spop),
    change("smove", 4, "source destination member", "Moves a member to another set.", smove).on(Keys::Leading(2)),
    read("sismember", 3, "key member", "Whether a member is there.", |call| members::has(call, Set)),
    read("smismember", -3, "key member [member ...]", "Whether each member is there.", smismember),
    read("smembers", 2, "key", "All members.", |call| call.members(Set).and_then(|it| reply_with(call, it))),
    read("scard", 2, "key", "The number of members.", |call| members::count(call, Set)),
    read("srandmember", -2, "key [count]", "Members at random.", srandmember),
    read("sscan", -3, "key cursor [MATCH pattern] [COUNT n]", "Walks the members.", |call| members::scan(call, Set, Listing::Names))
        .checked(members::check_scan),
    read("sinter", -2, "key [key ...]", "The members that all the sets have.", |call| show(call, intersection)).on(Keys::Every(1)),
    read("sunion", -2, "key [key ...]", "The members that any of the sets has.", |call| show(call, union)).on(Keys::Every(1)),
    read("sdiff", -2, "key [key ...]", "The members that only the first set has.", |call| show(call, difference)).on(Keys::Every(1)),
    read("sintercard", -3, "numkeys key [key ...] [LIMIT n]", "The size of SINTER.", sintercard)
        .checked(|args| counted_keys(args).map(drop))
        .on(Keys::Counted(0)),
    write("sinterstore", -3, "destination key [key ...]", "Stores SINTER.", |edit| store(edit, intersection)).on(Keys::Every(1)),
    write("sunionstore", -3, "destination key [key ...]", "Stores SUNION.", |edit| store(edit, union)).on(Keys::Every(1)),
    write("sdiffstore", -3, "destination key [key ...]", "Stores SDIFF.", |edit| store(edit, difference)).on(Keys::Every(1)),
] };

fn sadd(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let names = args.skip(1).iter();
    let added =
        keys.edit_members(args.at(0), Set, |set| names.filter(|name| set.put((name, b""))).count());
    added.map(|count| reply.integer(count))
}

fn spop(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let count = match args.len() {
        1 => {
            return keys
                .edit_members(args.at(0), Set, |set| reply.bulk_or_null(set.pop().as_deref()));
        }
        2 => not_negative(args.at(1))?,
        _ => return Err(SYNTAX.into()),
    };
    let count = count.min(keys.find(args.at(0)).members(Set)?.map_or(0, Members::len));
    reply.set(count);
    keys.edit_members(args.at(0), Set, |set| {
        (0..count).map_while(|_| set.pop()).for_each(|it| reply.bulk(it))
    })
}

fn unsigned(text: &[u8]) -> Option<usize> {
    parse_integer(text)?.try_into().ok()
}

fn smove(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (from, to, name) = (args.at(0), args.at(1), args.at(2));
    let mut is_there = false;
    if let Some(source) = keys.find(from).members(Set)? {
        keys.find(to).members(Set)?;
        is_there = source.has(name);
    }
    if is_there && from != to {
        keys.edit_members(from, Set, |set| set.remove(name))?;
        keys.edit_members(to, Set, |set| set.put((name, b"")))?;
    }
    reply.integer(u8::from(is_there));
    Ok(())
}

fn smismember(call: &mut Call<'_, '_>) -> Served {
    call.reply.array(call.args.len() - 1);
    members::has(call, Set)
}

fn reply_with(call: &mut Call<'_, '_>, set: Option<&Members>) -> Served {
    call.reply.set(set.map_or(0, Members::len));
    members::list(call, set, Listing::Names)
}

fn srandmember(call: &mut Call<'_, '_>) -> Served {
    let size = match call.args.len() {
        1 => None,
        2 => Some(members::sample_size(call.args.at(1))?),
        _ => return Err(SYNTAX.into()),
    };
    members::sample(call, Set, size, Listing::Names)
}

/// A missing key is an empty set. A name may come more than once.
type Combine = for<'a> fn(&'a [Option<&'a Members>]) -> Names<'a>;
type Names<'a> = Box<dyn Iterator<Item = &'a [u8]> + 'a>;

/// Naming a large set again and again must not multiply the work. The first has a role of its own.
fn distinct(keys: Args<'_>) -> impl Iterator<Item = &[u8]> {
    let mut seen = hashbrown::HashSet::new();
    keys.take(1).iter().chain(keys.skip(1).iter().filter(move |&key| seen.insert(key)))
}

fn union<'a>(sets: &'a [Option<&'a Members>]) -> Names<'a> {
    Box::new(sets.iter().flatten().flat_map(|set| set.iter()).map(|(name, _)| name))
}

fn intersection<'a>(sets: &'a [Option<&'a Members>]) -> Names<'a> {
    let smallest = sets.iter().min_by_key(|set| set.map_or(0, Members::len));
    let candidates = union(smallest.map_or(&[], std::slice::from_ref));
    Box::new(candidates.filter(|name| sets.iter().flatten().all(|set| set.has(name))))
}

/// Each of the others costs its own size or that of the first, whichever is less.
fn difference<'a>(sets: &'a [Option<&'a Members>]) -> Names<'a> {
    let (first, others) = sets.split_at(sets.len().min(1));
    let bytes = first.iter().flatten().map(|it| it.bytes()).sum::<usize>();
    let (listed, probed): (Vec<&Members>, Vec<_>) =
        others.iter().flatten().partition(|it| it.bytes() < bytes / 4);
    let excluded: hashbrown::HashSet<_> =
        listed.into_iter().flat_map(Members::iter).map(|it| it.0).collect();
    let is_left =
        move |name: &&[u8]| !excluded.contains(name) && !probed.iter().any(|it| it.has(name));
    Box::new(union(first).filter(is_left))
}

fn collect(names: Names<'_>, seed: u64) -> Members {
    let mut set = Members::default();
    names.for_each(|name| _ = set.put(Set, (name, b""), seed));
    set
}

fn sets_at<'a>(call: &mut Call<'a, '_>, keys: Args<'_>) -> Served<Vec<Option<&'a Members>>> {
    let sets: Vec<_> =
        distinct(keys).map(|key| call.find(key)?.members(Set)).collect::<Served<_>>()?;
    call.charge(work_of(&sets));
    Ok(sets)
}

fn work_of(sets: &[Option<&Members>]) -> usize {
    sets.iter().flatten().map(|set| STEPS_TO_INSERT * set.len() + set.bytes() / 16).sum()
}

fn show(call: &mut Call<'_, '_>, combine: Combine) -> Served {
    let result = collect(combine(&sets_at(call, call.args)?), call.chance().any());
    reply_with(call, Some(&result))
}

fn store(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>, combine: Combine) -> Served {
    // How much is known only afterwards.
    keys.spend(1)?;
    let seed = keys.chance.any();
    let sets: Vec<_> =
        distinct(args.skip(1)).map(|key| keys.find(key).members(Set)).collect::<Served<_>>()?;
    let (result, work) = (collect(combine(&sets), seed), work_of(&sets));
    keys.charge(work);
    reply.integer(result.len());
    keys.set_members(args.at(0), Set, result);
    Ok(())
}

/// The keys, and how far to count.
fn counted_keys(args: Args<'_>) -> Outcome<(Args<'_>, usize)> {
    let count =
        unsigned(args.at(0)).filter(|&it| it > 0).ok_or("ERR numkeys should be greater than 0")?;
    if count >= args.len() {
        return Err("ERR Number of keys can't be greater than number of args".into());
    }
    let (mut options, mut limit) = (args.skip(1 + count), 0);
    while !options.is_empty() {
        if !options.is(0, "limit") || options.len() == 1 {
            return Err(SYNTAX);
        }
        (limit, options) =
            (unsigned(options.at(1)).ok_or("ERR LIMIT can't be negative")?, options.skip(2));
    }
    Ok((args.skip(1).take(count), if limit == 0 { usize::MAX } else { limit }))
}

fn sintercard(call: &mut Call<'_, '_>) -> Served {
    let (keys, limit) = counted_keys(call.args)?;
    let count = intersection(&sets_at(call, keys)?).take(limit).count();
    call.reply.integer(count);
    Ok(())
}
