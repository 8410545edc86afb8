//! Lists.

use std::ops::Range;

use super::members::sample_size;
use super::pops::{MultiPop, blocking, first_or_wait};
use super::row::{Group, change, read, write};
use super::syntax::{Outcome, SYNTAX, index_range, integer, not_negative, seconds, wrong_arity};
use crate::redis::keyspace::{Call, Edit, Editor, Keys, Kind, Sequence as List, Served, Structure};
use crate::redis::resp::{Args, Replies};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Lists", name: "list", commands: &[
    write("lpush", -3, "key element [element ...]", "Adds elements at the head, and gives the length.", |edit| push(edit, End::Head, true)),
    write("rpush", -3, "key element [element ...]", "Adds elements at the tail.", |edit| push(edit, End::Tail, true)),
    write("lpushx", -3, "key element [element ...]", "LPUSH, if the list exists.", |edit| push(edit, End::Head, false)),
    write("rpushx", -3, "key element [element ...]", "RPUSH, if the list exists.", |edit| push(edit, End::Tail, false)),
    write("linsert", 5, "key BEFORE|AFTER pivot element", "Adds an element beside another.", linsert),
    write("lset", 4, "key index element", "Replaces an element.", lset),
    change("lpop", -2, "key [count]", "Removes elements from the head, and gives them.", |edit| pop(edit, "lpop", End::Head)),
    change("rpop", -2, "key [count]", "Removes elements from the tail, and gives them.", |edit| pop(edit, "rpop", End::Tail)),
    change("lmpop", -4, "numkeys key [key ...] LEFT|RIGHT [COUNT n]", "Pops from the first of the lists that exists.", |edit| lmpop(edit, 0))
        .checked(|args| MultiPop::parse(args, ENDS).map(drop)).on(Keys::Counted(0)),
    change("lmove", 5, "source destination LEFT|RIGHT LEFT|RIGHT", "Pops an element, and pushes it onto another list.", |edit| relocate(edit, ends(edit.args)?)).on(Keys::Leading(2)),
    change("rpoplpush", 3, "source destination", "LMOVE from right to left.", |edit| relocate(edit, [End::Tail, End::Head])).on(Keys::Leading(2)),
    change("lrem", 4, "key count element", "Removes equal elements, and counts them.", lrem),
    change("ltrim", 4, "key start stop", "Keeps only a range.", ltrim),
    blocking(change("blpop", -3, "key [key ...] timeout", "LPOP from the first list that has an element, or waits for one.", |edit| pop_first(edit, End::Head))).on(Keys::Between(0, 1)),
    blocking(change("brpop", -3, "key [key ...] timeout", "The same, for RPOP.", |edit| pop_first(edit, End::Tail))).on(Keys::Between(0, 1)),
    change("blmpop", -5, "timeout numkeys key [key ...] LEFT|RIGHT [COUNT n]", "LMPOP, or waits.", |edit| lmpop(edit, 1))
        .blocking(|args| seconds(args.at(0)).map(Some)).checked(|args| MultiPop::parse(args.skip(1), ENDS).map(drop)).on(Keys::Counted(1)),
    blocking(change("blmove", 6, "source destination LEFT|RIGHT LEFT|RIGHT timeout", "LMOVE, or waits.", |edit| relocate(edit, ends(edit.args)?)))
        .checked(|args| ends(args).map(drop)).on(Keys::Leading(2)),
    blocking(change("brpoplpush", 4, "source destination timeout", "RPOPLPUSH, or waits.", |edit| relocate(edit, [End::Tail, End::Head]))).on(Keys::Leading(2)),
    read("llen", 2, "key", "The number of elements.", |call| call.holding::<List>().map(|it| call.reply.integer(it.map_or(0, List::len)))),
    read("lindex", 3, "key index", "One element.", lindex),
    read("lrange", 4, "key start stop", "A range of elements.", lrange),
    read("lpos", -3, "key element [RANK n] [COUNT n] [MAXLEN n]", "Where an element is.", lpos),
] };

const ENDS: [&str; 2] = ["left", "right"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Head,
    Tail,
}

impl End {
    /// Where the `count` elements at this end lie.
    fn range(self, list: &List, count: usize) -> Range<usize> {
        let count = count.min(list.len());
        if self == Self::Head { 0..count } else { list.len() - count..list.len() }
    }
}

fn ends(args: Args<'_>) -> Outcome<[End; 2]> {
    let end = |index| ENDS.iter().position(|it| args.is(index, it)).ok_or(SYNTAX);
    Ok([end(2)?, end(3)?].map(|it| [End::Head, End::Tail][it]))
}

fn put<'a>(
    keys: &mut Editor<'_, '_>,
    key: &[u8],
    (end, may_create): (End, bool),
    elements: impl Iterator<Item = &'a [u8]>,
) -> Served<usize> {
    keys.edit::<List, _>(key, |list| {
        for element in elements.take(if may_create || list.existed() { usize::MAX } else { 0 }) {
            let index = if end == End::Head { 0 } else { list.len() };
            list.write(element, index as u64).insert(index, &[element]);
        }
        Ok(list.len())
    })
}

fn push(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>, end: End, may_create: bool) -> Served {
    put(keys, args.at(0), (end, may_create), args.skip(1).iter()).map(|len| reply.integer(len))
}

/// Pops one element, or an array of `count`, after what `begin` replies. Says whether the key exists.
fn take(
    keys: &mut Editor<'_, '_>,
    reply: &mut Replies<'_>,
    (key, end, count): (&[u8], End, Option<usize>),
    begin: impl FnOnce(&mut Replies<'_>),
) -> Served<bool> {
    keys.edit::<List, _>(key, |list| {
        if list.existed() {
            let range = end.range(list, count.unwrap_or(1));
            begin(reply);
            count.inspect(|_| reply.array(range.len()));
            list.walk(range.clone(), end == End::Tail).for_each(|it| reply.bulk(it));
            if !range.is_empty() {
                list.write(b"", range.start as u64).remove(range);
            }
        }
        Ok(list.existed())
    })
}

fn pop(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>, name: &str, end: End) -> Served {
    if args.len() > 2 {
        return Err(wrong_arity(name).into());
    }
    let count = (args.len() == 2).then(|| not_negative(args.at(1))).transpose()?;
    match (take(keys, reply, (args.at(0), end, count), |_| {})?, count) {
        (true, _) => {}
        (false, Some(_)) => reply.null_array(),
        (false, None) => reply.bulk_or_null(None),
    }
    Ok(())
}

fn pop_among(
    Edit { reply, keys, .. }: &mut Edit<'_, '_, '_>,
    among: Args<'_>,
    end: End,
    count: Option<usize>,
) -> Served {
    let Some(key) = first_or_wait(keys, among, Kind::List)? else {
        reply.null_array();
        return Ok(());
    };
    let begin = |reply: &mut Replies<'_>| {
        reply.array(2);
        reply.bulk(key);
    };
    take(keys, reply, (key, end, count), begin).map(drop)
}

fn pop_first(edit: &mut Edit<'_, '_, '_>, end: End) -> Served {
    pop_among(edit, edit.args.take(edit.args.len() - 1), end, None)
}

fn lmpop(edit: &mut Edit<'_, '_, '_>, skipped: usize) -> Served {
    let MultiPop { keys, is_from_back, count } = MultiPop::parse(edit.args.skip(skipped), ENDS)?;
    pop_among(edit, keys, if is_from_back { End::Tail } else { End::Head }, Some(count))
}

fn relocate(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>, [from, to]: [End; 2]) -> Served {
    let source = first_or_wait(keys, args.take(1), Kind::List)?;
    let list = source.and_then(|key| keys.find(key).holding::<List>().ok()?);
    let element = list.and_then(|it| it.get(from.range(it, 1).start)).map(<[u8]>::to_vec);
    if let Some(element) = &element {
        // Pushing first checks the type, and keeps a list that is rotated from losing its deadline.
        put(keys, args.at(1), (to, true), [&element[..]].into_iter())?;
        keys.edit::<List, _>(args.at(0), |list| {
            let range = from.range(list, 1);
            list.write(b"", range.start as u64).remove(range);
            Ok(())
        })?;
    }
    reply.bulk_or_null(element.as_deref());
    Ok(())
}

fn work_of(element: &[u8]) -> usize {
    1 + element.len() / 16
}

fn linsert(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let after = ["before", "after"].iter().position(|it| args.is(1, it)).ok_or(SYNTAX)?;
    let (pivot, element) = (args.at(2), args.at(3));
    let visited = keys.edit::<List, _>(args.at(0), |list| {
        let found = list.iter().position(|it| it == pivot);
        if let Some(index) = found {
            list.write(element, (index + after) as u64).insert(index + after, &[element]);
        }
        reply.integer(if found.is_some() || !list.existed() { list.len() as i64 } else { -1 });
        Ok(found.unwrap_or(list.len()))
    })?;
    keys.charge(visited * work_of(pivot));
    Ok(())
}

/// An index that may count from the end.
fn position(text: &[u8], list: &List) -> Outcome<Option<usize>> {
    let index = integer(text)?;
    let index = usize::try_from(if index < 0 { index + list.len() as i64 } else { index });
    Ok(index.ok().filter(|&it| it < list.len()))
}

fn lset(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    keys.edit::<List, _>(args.at(0), |list| {
        if !list.existed() {
            return Err("ERR no such key".into());
        }
        let index = position(args.at(1), list)?.ok_or("ERR index out of range")?;
        list.write(args.at(2), index as u64).replace(index, &[args.at(2)]);
        reply.ok();
        Ok(())
    })
}

fn lrem(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (count, element, mut visited) = (integer(args.at(1))?, args.at(2), 0);
    let most = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    let removed = keys.edit::<List, _>(args.at(0), |list| {
        let (len, is_reversed) = (list.len(), count < 0);
        let walk = list.walk(0..len, is_reversed).inspect(|_| visited += 1).enumerate();
        let found: Vec<_> = walk.filter(|it| it.1 == element).map(|it| it.0).take(most).collect();
        let mut removed = 0;
        for run in found.chunk_by(|a, b| a + 1 == *b) {
            let start = if is_reversed { len - run[0] - run.len() } else { run[0] - removed };
            list.write(element, start as u64).remove(start..start + run.len());
            removed += run.len();
        }
        Ok(removed)
    })?;
    keys.charge(visited * work_of(element) + 16 * removed);
    reply.integer(removed);
    Ok(())
}

fn ltrim(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (start, stop) = (integer(args.at(1))?, integer(args.at(2))?);
    keys.edit::<List, _>(args.at(0), |list| {
        let kept = index_range(start, stop, list.len());
        // Even one that removes nothing is a write to WATCH.
        if list.existed() {
            let list = list.write(b"", kept.start as u64);
            list.remove(kept.end..usize::MAX);
            list.remove(0..kept.start);
        }
        reply.ok();
        Ok(())
    })
}

fn lindex(call: &mut Call<'_, '_>) -> Served {
    let Some(list) = call.holding::<List>()? else { return call.element(None) };
    call.element(position(call.args.at(1), list)?.and_then(|index| list.get(index)))
}

fn lrange(call: &mut Call<'_, '_>) -> Served {
    let (start, stop) = (integer(call.args.at(1))?, integer(call.args.at(2))?);
    let list = call.holding::<List>()?;
    let range = index_range(start, stop, list.map_or(0, List::len));
    call.reply.array(range.len());
    list.map_or(Ok(()), |list| list.walk(range, false).try_for_each(|it| call.element(Some(it))))
}

fn lpos(call: &mut Call<'_, '_>) -> Served {
    let (mut rank, mut count, mut max_len, options) = (1, None, 0, call.args.skip(2));
    for (name, value) in options.pairs() {
        match &*name.to_ascii_lowercase() {
            b"rank" => rank = lpos_rank(value)?,
            b"count" => {
                count = Some(not_negative(value).map_err(|_| "ERR COUNT can't be negative")?)
            }
            b"maxlen" => {
                max_len = not_negative(value).map_err(|_| "ERR MAXLEN can't be negative")?
            }
            _ => return Err(SYNTAX.into()),
        }
    }
    if !options.len().is_multiple_of(2) {
        return Err(SYNTAX.into());
    }
    let (element, list, mut visited) = (call.args.at(1), call.holding::<List>()?, 0);
    let or_all = |limit| if limit == 0 { usize::MAX } else { limit };
    let len = list.map_or(0, List::len);
    let walk = list.into_iter().flat_map(|it| it.walk(0..len, rank < 0)).take(or_all(max_len));
    let found = walk.inspect(|_| visited += 1).enumerate().filter(|it| it.1 == element);
    let found = found.skip(rank.unsigned_abs() as usize - 1).take(count.map_or(1, or_all));
    let found: Vec<_> = found.map(|(at, _)| if rank < 0 { len - 1 - at } else { at }).collect();
    call.charge(visited * work_of(element));
    match count {
        Some(_) => call.reply.array(found.len()),
        None if found.is_empty() => call.reply.bulk_or_null(None),
        None => {}
    }
    found.into_iter().for_each(|index| call.reply.integer(index));
    call.require_room(0)
}

fn lpos_rank(text: &[u8]) -> Outcome<i64> {
    match sample_size(text)? {
        0 => Err(
            "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                  or use negative to start from the end of the list"
                .into(),
        ),
        rank => Ok(rank),
    }
}
