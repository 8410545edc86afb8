//! What hashes and sets have in common: a set is a hash whose fields have no values.

use super::costs::{STEPS_TO_INSERT, STEPS_TO_VISIT};
use super::scanning::{ScanOptions, cursor, page};
use super::syntax::{Outcome, SYNTAX, integer};
use crate::redis::keyspace::{Call, Edit, Glob, Kind, Members, Pair, Served};
use crate::redis::resp::{Args, Protocol};

/// The shortest element of a reply.
const ELEMENT_BYTES: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    Names,
    Values,
    Both,
}

impl Listing {
    fn items<'a>(self, (name, value): Pair<'a>) -> impl Iterator<Item = &'a [u8]> {
        (self != Self::Values)
            .then_some(name)
            .into_iter()
            .chain((self != Self::Names).then_some(value))
    }
}

pub fn list(call: &mut Call<'_, '_>, members: Option<&Members>, listing: Listing) -> Served {
    let pairs = members.into_iter().flat_map(Members::iter);
    pairs.flat_map(|pair| listing.items(pair)).try_for_each(|item| call.element(Some(item)))
}

pub fn count(call: &mut Call<'_, '_>, kind: Kind) -> Served {
    call.members(kind).map(|members| call.reply.integer(members.map_or(0, Members::len)))
}

/// Replies with 0 or 1 for each name.
pub fn has(call: &mut Call<'_, '_>, kind: Kind) -> Served {
    let members = call.members(kind)?;
    for name in call.args.skip(1).iter() {
        call.reply.integer(u8::from(members.is_some_and(|it| it.has(name))));
    }
    Ok(())
}

pub fn remove(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>, kind: Kind) -> Served {
    let names = args.skip(1).iter();
    let removed = keys
        .edit_members(args.at(0), kind, |members| names.filter(|it| members.remove(it)).count());
    removed.map(|count| reply.integer(count))
}

/// As in Redis, an error in the other options counts only if the key exists.
pub fn check_scan(args: Args<'_>) -> Outcome {
    cursor(args.at(1)).map(drop)
}

pub fn scan(call: &mut Call<'_, '_>, kind: Kind, listing: Listing) -> Served {
    let (from, mut found) = (cursor(call.args.at(1))?, Vec::new());
    let Some(members) = call.members(kind)? else { return page(call, 0, found) };
    let (options, mut visited) = (ScanOptions::parse(call.args.skip(2), false)?, 0);
    let mut glob = Glob::new(options.pattern);
    let next = members.scan(from, |pair| {
        if glob.matches(pair.0) {
            found.extend(listing.items(pair));
        }
        visited += 1;
        visited < options.count
    });
    call.charge(STEPS_TO_VISIT * visited);
    call.settle_pattern(&glob)?;
    page(call, next.unwrap_or(0), found)
}

pub fn sample_size(text: &[u8]) -> Outcome<i64> {
    let most = i64::MAX;
    let size = Some(integer(text)?).filter(|&it| it >= -most);
    size.ok_or_else(|| {
        format!("ERR value is out of range, value must between -{most} and {most}").into()
    })
}

/// The size that may follow the key, and whether `word` follows that to ask for pairs.
pub fn sample_options(args: Args<'_>, word: &str) -> Outcome<(Option<i64>, Listing)> {
    let size = (args.len() > 1).then(|| sample_size(args.at(1))).transpose()?;
    let listing = match args.len() {
        ..=2 => Listing::Names,
        3 if args.is(2, word) => Listing::Both,
        _ => return Err(SYNTAX),
    };
    if listing == Listing::Both && size.is_some_and(|it| it.abs() > i64::MAX / 2) {
        return Err("ERR value is out of range".into());
    }
    Ok((size, listing))
}

pub fn sample(call: &mut Call<'_, '_>, kind: Kind, size: Option<i64>, listing: Listing) -> Served {
    let members = call.members(kind)?;
    draw(call, members.map_or(0, Members::len), (size, listing), |call, index| {
        let pair = members.and_then(|it| it.nth(index)).unwrap_or_default();
        listing.items(pair).try_for_each(|item| call.element(Some(item)))
    })
}

/// Has `show` reply for one index below `len`, or for `size` of them, which may repeat if that is
/// negative.
pub fn draw(
    call: &mut Call<'_, '_>,
    len: usize,
    (size, listing): (Option<i64>, Listing),
    show: impl Fn(&mut Call<'_, '_>, usize) -> Served,
) -> Served {
    let mut chance = call.chance();
    let Some(size) = size else {
        return if len == 0 { call.element(None) } else { show(call, chance.below(len)) };
    };
    let count =
        (size.unsigned_abs() as usize).min(if size < 0 && len > 0 { usize::MAX } else { len });
    call.require_room(count.saturating_mul(ELEMENT_BYTES))?;
    call.charge(STEPS_TO_INSERT / 2 * count);
    let is_nested = listing == Listing::Both && call.reply.protocol == Protocol::Resp3;
    call.reply.array(if listing == Listing::Both && !is_nested { 2 * count } else { count });
    // A shuffle that remembers only the places that it has swapped.
    let mut swapped = hashbrown::HashMap::new();
    for drawn in 0..count {
        let index = match size {
            ..0 => chance.below(len),
            _ if count == len => drawn,
            _ => {
                let (place, first) =
                    (drawn + chance.below(len - drawn), *swapped.get(&drawn).unwrap_or(&drawn));
                swapped.insert(place, first).unwrap_or(place)
            }
        };
        if is_nested {
            call.reply.array(2);
        }
        show(call, index)?;
    }
    Ok(())
}
