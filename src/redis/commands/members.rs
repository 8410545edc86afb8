//! What hashes and sets have in common: a set is a hash whose fields have no values.

use super::listing::{Listing, ScanOptions, cursor, page};
use super::syntax::Outcome;
use crate::redis::keyspace::{Call, Kind, Record, Served, Table, glob_matches};
use crate::redis::resp::Args;

/// The members of the command's key, which has none if it does not exist.
#[derive(Clone, Copy)]
pub struct Members<'a>(Option<&'a Table>);

impl<'a> Members<'a> {
    pub fn of(call: &mut Call<'a, '_>, kind: Kind) -> Served<Self> {
        Ok(Self(call.parts(kind)?.0.map(|parts| parts.members(kind))))
    }

    pub fn count(self) -> usize {
        self.0.map_or(0, Table::live)
    }

    pub fn value(self, call: &Call<'_, '_>, name: &[u8]) -> Option<&'a [u8]> {
        self.0?.get(call.store.hasher, name)?.value().bytes()
    }

    pub fn all(self, call: &Call<'_, '_>) -> impl Iterator<Item = &'a Record> + use<'a> {
        let hasher = call.store.hasher;
        self.0.into_iter().flat_map(move |table| table.iter(hasher)).filter(|it| it.is_live())
    }
}

pub fn count(call: &mut Call<'_, '_>, kind: Kind) -> Served {
    Members::of(call, kind).map(|members| call.reply.integer(members.count()))
}

/// Replies with 0 or 1 for each name.
pub fn has(call: &mut Call<'_, '_>, kind: Kind) -> Served {
    let members = Members::of(call, kind)?;
    for name in call.args.skip(1).iter() {
        call.reply.integer(u8::from(members.value(call, name).is_some()));
    }
    Ok(())
}

/// Returns how many are new.
pub fn put(call: &mut Call<'_, '_>, kind: Kind) -> Served<usize> {
    change(call, kind, true)
}

pub fn remove(call: &mut Call<'_, '_>, kind: Kind) -> Served {
    change(call, kind, false).map(|removed| call.reply.integer(removed))
}

fn change(call: &mut Call<'_, '_>, kind: Kind, put: bool) -> Served<usize> {
    let (parts, base) = call.parts(kind)?;
    let (rest, hasher) = (call.args.skip(1), call.store.hasher);
    let has_values = put && kind == Kind::Hash;
    let changes_presence = |name: &&[u8]| {
        put != parts.and_then(|it| it.members(kind).get(hasher, name)).is_some_and(Record::is_live)
    };
    let changed = rest.iter().step_by(1 + usize::from(has_values)).filter(changes_presence);
    let count = if rest.len() <= 1 + usize::from(has_values) {
        changed.clone().count()
    } else {
        changed.clone().collect::<hashbrown::HashSet<_>>().len()
    };
    if has_values {
        call.write_members((kind, base), put, rest.iter());
    } else if count > 0 {
        call.write_members((kind, base), put, changed);
    }
    Ok(count)
}

/// As in Redis, an error in the other options counts only if the key exists.
pub fn check_scan(args: Args<'_>) -> Outcome {
    cursor(args.at(1)).map(drop)
}

pub fn scan(call: &mut Call<'_, '_>, kind: Kind, listing: Listing) -> Served {
    let (from, mut found) = (cursor(call.args.at(1))?, Vec::new());
    let Members(Some(members)) = Members::of(call, kind)? else {
        return page(call, 0, found, listing);
    };
    let options = ScanOptions::parse(call.args.skip(2), false)?;
    let next = members.scan(call.store.hasher, from, options.count, |it| found.push(it));
    found.retain(|it| glob_matches(options.pattern, it.name()));
    page(call, next.unwrap_or(0), found, listing)
}
