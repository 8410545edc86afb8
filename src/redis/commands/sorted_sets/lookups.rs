//! Reading members one by one: by name, at random, or with a cursor.

use super::listing::Shape;
use crate::redis::commands::costs::STEPS_TO_VISIT;
use crate::redis::commands::members::{Listing, draw, sample_options};
use crate::redis::commands::scanning::{ScanOptions, cursor, page};
use crate::redis::keyspace::values::SortedSet;
use crate::redis::keyspace::{Call, Glob, Served, Structure};
use crate::redis::resp::DoubleText;

/// Redis scans a small set as it is stored, where whole numbers up to this have no exponent.
const MAX_SPELLED_OUT: f64 = (1u64 << 62) as f64;

pub fn zcard(call: &mut Call<'_, '_>) -> Served {
    call.holding().map(|set| call.reply.integer(set.map_or(0, SortedSet::len)))
}

pub fn zscore(call: &mut Call<'_, '_>) -> Served {
    let set = call.holding::<SortedSet>()?;
    for name in call.args.skip(1).iter() {
        call.reply.double_or_null(set.and_then(|it| it.score(name)));
    }
    Ok(())
}

pub fn zmscore(call: &mut Call<'_, '_>) -> Served {
    call.reply.array(call.args.len() - 1);
    zscore(call)?;
    call.require_room(0)
}

pub fn rank(call: &mut Call<'_, '_>, is_reversed: bool) -> Served {
    let set = call.holding::<SortedSet>()?;
    match set.and_then(|it| Some((it.rank(call.args.at(1))?, it.len()))) {
        Some((rank, len)) => call.reply.integer(if is_reversed { len - 1 - rank } else { rank }),
        None => call.reply.bulk_or_null(None),
    }
    Ok(())
}

pub fn zrandmember(call: &mut Call<'_, '_>) -> Served {
    let options @ (_, listing) = sample_options(call.args, "withscores")?;
    let shape = if listing == Listing::Both { Shape::Flat } else { Shape::Names };
    let set = call.holding::<SortedSet>()?;
    draw(call, set.map_or(0, SortedSet::len), options, |call, rank| {
        let member = set.and_then(|it| it.nth(rank)).unwrap_or_default();
        call.require_room(member.0.len()).map(|()| shape.put(&mut call.reply, member))
    })
}

pub fn zscan(call: &mut Call<'_, '_>) -> Served {
    let from = cursor(call.args.at(1))?;
    let Some(set) = call.holding::<SortedSet>()? else { return page(call, 0, Vec::new()) };
    let options = ScanOptions::parse(call.args.skip(2), false)?;
    let text = |score: f64| match score.abs() {
        1e17..=MAX_SPELLED_OUT if !set.is_large() => (score as i64).to_string().into_bytes(),
        _ => DoubleText::new(score).to_vec(),
    };
    let (mut found, mut visited, mut glob) = (Vec::new(), 0, Glob::new(options.pattern));
    let next = set.scan(from, |(name, score)| {
        if glob.matches(name) {
            found.push((name, text(score)));
        }
        visited += 1;
        visited < options.count
    });
    call.charge(STEPS_TO_VISIT * visited);
    call.settle_pattern(&glob)?;
    page(call, next.unwrap_or(0), found.iter().flat_map(|(name, score)| [*name, score]).collect())
}
