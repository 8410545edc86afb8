//! Removing members by name or by range, and popping them.

use std::ops::Range;

use super::bounds::{Bounds, By, Window};
use super::listing::Shape;
use crate::redis::commands::pops::{MultiPop, first_or_wait};
use crate::redis::commands::syntax::{SYNTAX, not_negative};
use crate::redis::keyspace::values::SortedSet;
use crate::redis::keyspace::{Change, Edit, Kind, Served, Structure};
use crate::redis::resp::{Args, Replies};

pub const ENDS: [&str; 2] = ["min", "max"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Lowest,
    Highest,
}

pub fn zrem(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    keys.edit::<SortedSet, _>(args.at(0), |set| {
        let names = args.skip(1).iter();
        reply.integer(
            names.filter(|it| set.score(it).is_some() && set.write(it, 0).remove(it)).count(),
        );
        Ok(())
    })
}

fn remove_ranks(set: &mut Change<'_, '_, SortedSet>, ranks: Range<usize>) {
    if !ranks.is_empty() {
        set.write(b"", ranks.start as u64).remove_ranks(ranks);
    }
}

pub fn remove_range(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>, by: By) -> Served {
    let bounds = Bounds::parse(by, args.at(1), args.at(2))?;
    let (count, bytes) = keys.edit::<SortedSet, _>(args.at(0), |set| {
        let (ranks, bytes_before) = (bounds.ranks(set, Window::ALL), set.bytes());
        remove_ranks(set, ranks.clone());
        Ok((ranks.len(), bytes_before - set.bytes()))
    })?;
    keys.charge(count + bytes / 16);
    reply.integer(count);
    Ok(())
}

/// Pops up to `most` members, and replies with them after what `begin` replies, given their number.
fn take(
    Edit { reply, keys, .. }: &mut Edit<'_, '_, '_>,
    (key, end, most): (&[u8], End, usize),
    shape: Shape,
    begin: impl FnOnce(&mut Replies<'_>, usize),
) -> Served {
    keys.edit::<SortedSet, _>(key, |set| {
        let count = most.min(set.len());
        let ranks = if end == End::Lowest { 0..count } else { set.len() - count..set.len() };
        begin(reply, count);
        set.walk(ranks.clone(), end == End::Highest).for_each(|it| shape.put(reply, it));
        remove_ranks(set, ranks);
        Ok(())
    })
}

pub fn pop(edit: &mut Edit<'_, '_, '_>, end: End) -> Served {
    let (most, shape) = match (edit.args.len(), edit.reply.protocol) {
        (1, _) => (1, Shape::Flat),
        (2, protocol) => (not_negative(edit.args.at(1))?, Shape::of(true, protocol)),
        _ => return Err(SYNTAX.into()),
    };
    take(edit, (edit.args.at(0), end, most), shape, |reply, count| shape.begin(reply, count))
}

/// The first of the keys that exists. Failing one, it has replied.
fn first<'a>(edit: &mut Edit<'_, '_, '_>, among: Args<'a>) -> Served<Option<&'a [u8]>> {
    let key = first_or_wait(edit.keys, among, Kind::SortedSet)?;
    if key.is_none() {
        edit.reply.null_array();
    }
    Ok(key)
}

pub fn pop_first(edit: &mut Edit<'_, '_, '_>, end: End) -> Served {
    let Some(key) = first(edit, edit.args.take(edit.args.len() - 1))? else { return Ok(()) };
    take(edit, (key, end, 1), Shape::Flat, |reply, _| {
        reply.array(3);
        reply.bulk(key);
    })
}

pub fn zmpop(edit: &mut Edit<'_, '_, '_>, skipped: usize) -> Served {
    let MultiPop { keys, is_from_back, count } = MultiPop::parse(edit.args.skip(skipped), ENDS)?;
    let Some(key) = first(edit, keys)? else { return Ok(()) };
    let end = if is_from_back { End::Highest } else { End::Lowest };
    take(edit, (key, end, count), Shape::Nested, |reply, count| {
        reply.array(2);
        reply.bulk(key);
        reply.array(count);
    })
}
