//! Finding the members within a shape, and showing or storing them.

use super::grid::{cover, point_of};
use super::query::{Form, Order, Query, destination};
use super::sphere::Point;
use crate::redis::commands::costs::STEPS_TO_INSERT;
use crate::redis::keyspace::values::SortedSet;
use crate::redis::keyspace::{Call, Edit, Served};
use crate::redis::resp::Replies;

/// Of measuring one distance.
const STEPS_PER_MEMBER: usize = 16;

struct Hit<'a> {
    name: &'a [u8],
    score: f64,
    metres: f64,
    /// Among the members that were looked at. It breaks ties.
    position: usize,
}

pub fn reply_with_distance(reply: &mut Replies<'_>, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000));
}

pub fn reply_with_point(reply: &mut Replies<'_>, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.decimal(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.'));
    }
}

fn find<'a>(call: &mut Call<'a, '_>, form: Form) -> Served<(Query, Vec<Hit<'a>>)> {
    let set = call.find(form.source(call.args))?.holding::<SortedSet>()?;
    let query = Query::parse(form, call.args, set)?;
    let (Some(set), Some(shape)) = (set, query.shape) else { return Ok((query, Vec::new())) };
    let members = cover(query.centre, shape).into_iter().flat_map(|scores| {
        set.walk(set.count_below(scores.start, false)..set.count_below(scores.end, false), false)
    });
    let (count, mut visited) = (query.count.unwrap_or(usize::MAX), 0);
    let hits = members.filter_map(|(name, score)| {
        visited += 1;
        let metres = shape.distance_within(query.centre, point_of(score))?;
        Some(Hit { name, score, metres, position: visited })
    });
    let mut hits: Vec<_> = hits.take(if query.takes_any { count } else { usize::MAX }).collect();
    call.charge(STEPS_PER_MEMBER * (visited + 9));
    if let Some(order) = query.order {
        let compare = |a: &Hit<'_>, b: &Hit<'_>| {
            let nearest = a.metres.total_cmp(&b.metres);
            let wanted = if order == Order::Nearest { nearest } else { nearest.reverse() };
            wanted.then(a.position.cmp(&b.position))
        };
        if count < hits.len() {
            hits.select_nth_unstable_by(count, compare);
            hits.truncate(count);
        }
        hits.sort_unstable_by(compare);
    }
    Ok((query, hits))
}

pub fn show(call: &mut Call<'_, '_>, form: Form) -> Served {
    let (query, hits) = find(call, form)?;
    call.reply.array(hits.len());
    for hit in hits {
        if query.details() > 0 {
            call.reply.array(1 + query.details());
        }
        call.element(Some(hit.name))?;
        if query.shows_distance {
            reply_with_distance(&mut call.reply, hit.metres / query.unit);
        }
        if query.shows_hash {
            call.reply.integer(hit.score as i64);
        }
        if query.shows_point {
            reply_with_point(&mut call.reply, point_of(hit.score));
        }
    }
    Ok(())
}

pub fn show_or_store(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>, form: Form) -> Served {
    let key = if form == Form::SearchStore { Some(0) } else { destination(*args).next() };
    let Some(key) = key else { return keys.look(*args, reply, |call| show(call, form)) };
    // How much is known only afterwards.
    keys.spend(1)?;
    let set = keys.look(*args, reply, |call| {
        let (query, hits) = find(call, form)?;
        let score =
            |it: &Hit<'_>| if query.stores_distance { it.metres / query.unit } else { it.score };
        let mut members: Vec<_> = hits.iter().map(|it| (it.name, score(it))).collect();
        call.charge(members.iter().map(|it| STEPS_TO_INSERT + it.0.len() / 16).sum());
        call.reply.integer(members.len());
        SortedSet::sort(&mut members);
        Served::Ok(SortedSet::of_sorted(&members, call.chance().any()))
    })?;
    keys.store(args.at(key), set);
    Ok(())
}
