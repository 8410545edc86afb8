//! Acknowledging and listing the entries that a group has been given.

use std::ops::RangeInclusive;

use super::ids::{all_ids, id_range};
use super::replies::{no_key_or_group, put_before, put_id};
use crate::redis::commands::syntax::{Outcome, SYNTAX, integer};
use crate::redis::keyspace::values::stream::{EntryId, GroupId, Groups, Pending, Stream};
use crate::redis::keyspace::{Call, Edit, Served};
use crate::redis::resp::Args;

/// What a search for a consumer's entries, or for one of them, costs a script.
const STEPS_PER_SEARCH: usize = 8;

pub fn xack(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let count = keys.edit::<Stream, _>(args.at(0), |stream| {
        let Some(group) = stream.groups.get(args.at(1)) else { return Ok(0) };
        let acknowledge = |id: EntryId| {
            let pending = stream.groups.pending(group.id, id)?;
            stream.write(&id.to_bytes(), 2).groups.acknowledge(pending);
            Some(())
        };
        Ok(all_ids(args.skip(2))?.into_iter().filter_map(acknowledge).count())
    })?;
    reply.integer(count);
    Ok(())
}

struct Filter<'a> {
    min_idle_ms: u64,
    ids: RangeInclusive<EntryId>,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Filter<'a> {
    fn parse(mut args: Args<'a>) -> Outcome<Self> {
        let mut min_idle_ms = 0;
        if (3..=6).contains(&args.len()) && args.is(0, "idle") {
            (min_idle_ms, args) = (integer(args.at(1))?.max(0) as u64, args.skip(2));
        }
        if !(3..=6).contains(&args.len()) {
            return Err(SYNTAX);
        }
        let count = integer(args.at(2))?.max(0) as usize;
        let ids = id_range(args.at(0), args.at(1))?;
        Ok(Self { min_idle_ms, ids, count, consumer: args.iter().nth(3) })
    }
}

pub fn xpending(call: &mut Call<'_, '_>) -> Served {
    let args = call.args;
    let filter = (args.len() > 2).then(|| Filter::parse(args.skip(2))).transpose()?;
    let found = call.holding::<Stream>()?.map(|it| &it.groups);
    let found = found.and_then(|groups| Some((groups, groups.get(args.at(1))?.id)));
    let (groups, group) = found.ok_or_else(|| no_key_or_group(args.at(0), args.at(1), ""))?;
    let Some(filter) = filter else { return summarize(call, groups, group) };
    let ids = filter.ids.clone();
    match filter.consumer.map(|name| groups.consumer(group, name)) {
        None => list(call, groups, &filter, groups.pending_among(group, ids)),
        Some(Some(consumer)) => list(call, groups, &filter, groups.owned_among(consumer, ids)),
        Some(None) => list(call, groups, &filter, std::iter::empty()),
    }
}

fn list(
    call: &mut Call<'_, '_>,
    groups: &Groups,
    filter: &Filter<'_>,
    all: impl Iterator<Item = Pending>,
) -> Served {
    let (start, now_ms, mut visited, mut count) = (call.reply.out.len(), call.times.now_ms, 0, 0);
    let idle = all.inspect(|_| visited += 1).filter(|it| it.idle_ms(now_ms) >= filter.min_idle_ms);
    for pending in idle.take(filter.count) {
        call.reply.array(4);
        put_id(&mut call.reply, pending.id);
        call.element(Some(groups.name_of(pending.owner)))?;
        call.reply.integer(pending.idle_ms(now_ms));
        call.reply.integer(pending.deliveries);
        count += 1;
    }
    call.charge(visited * filter.consumer.map_or(1, |_| STEPS_PER_SEARCH));
    put_before(&mut call.reply, start, |reply| reply.array(count));
    Ok(())
}

fn summarize(call: &mut Call<'_, '_>, groups: &Groups, group: GroupId) -> Served {
    call.reply.array(4);
    call.reply.integer(groups.pending_count(group));
    let Some(bounds) = groups.pending_bounds(group) else {
        (0..2).for_each(|_| call.reply.bulk_or_null(None));
        call.reply.null_array();
        return Ok(());
    };
    bounds.into_iter().for_each(|id| put_id(&mut call.reply, id));
    let (start, mut count) = (call.reply.out.len(), 0);
    for consumer in groups.consumers(group) {
        call.charge(STEPS_PER_SEARCH);
        if let owned @ 1.. = groups.owned_count(consumer.id) {
            call.reply.array(2);
            call.element(Some(consumer.name))?;
            call.reply.bulk(owned.to_string());
            count += 1;
        }
    }
    put_before(&mut call.reply, start, |reply| reply.array(count));
    Ok(())
}
