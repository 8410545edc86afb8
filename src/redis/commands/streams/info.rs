//! XINFO.

use super::ids::EVERY_ID;
use super::replies::{NO_SUCH_KEY, misused, no_group, put_entries, put_entry, put_id};
use crate::redis::commands::syntax::integer;
use crate::redis::keyspace::values::stream::{Entries, EntryId, Group, Groups, Pending, Stream};
use crate::redis::keyspace::{Call, Served};
use crate::redis::resp::{Args, Number, Replies};

const DEFAULT_COUNT: usize = 10;

fn named_stream<'a>(call: &mut Call<'a, '_>) -> Served<&'a Stream> {
    call.find(call.args.at(1))?.holding()?.ok_or(NO_SUCH_KEY.into())
}

fn put_number(reply: &mut Replies<'_>, label: &str, number: impl Number) {
    reply.bulk(label);
    reply.integer(number);
}

fn put_labelled_id(reply: &mut Replies<'_>, label: &str, id: EntryId) {
    reply.bulk(label);
    put_id(reply, id);
}

/// Begins the map that describes a group or a consumer.
fn begin_named(call: &mut Call<'_, '_>, fields: usize, name: &[u8]) -> Served {
    call.reply.map(fields);
    call.reply.bulk("name");
    call.element(Some(name))
}

fn put_progress(reply: &mut Replies<'_>, entries: &Entries, group: Group) {
    put_labelled_id(reply, "last-delivered-id", group.last_delivered);
    let lag = entries.lag(group.last_delivered, group.entries_read);
    for (label, number) in [("entries-read", group.entries_read), ("lag", lag)] {
        reply.bulk(label);
        match number {
            Some(number) => reply.integer(number),
            None => reply.bulk_or_null(None),
        }
    }
}

/// With FULL, how many entries each list may show.
fn full_count(args: Args<'_>) -> Served<Option<usize>> {
    let options = args.skip(2);
    match options.len() {
        0 => Ok(None),
        1 if options.is(0, "full") => Ok(Some(DEFAULT_COUNT)),
        3 if options.is(0, "full") && options.is(1, "count") => match integer(options.at(2))? {
            0 => Ok(Some(usize::MAX)),
            count => Ok(Some(count.try_into().unwrap_or(DEFAULT_COUNT))),
        },
        _ => Err(misused("XINFO", args.at(0))),
    }
}

pub fn stream(call: &mut Call<'_, '_>) -> Served {
    let stream @ Stream { entries, groups } = named_stream(call)?;
    let (full_count, reply) = (full_count(call.args)?, &mut call.reply);
    reply.map(if full_count.is_some() { 9 } else { 10 });
    put_number(reply, "length", entries.count());
    // As if every block hung from the root.
    put_number(reply, "radix-tree-keys", entries.block_count());
    put_number(reply, "radix-tree-nodes", entries.block_count() + 1);
    put_labelled_id(reply, "last-generated-id", entries.last_id);
    put_labelled_id(reply, "max-deleted-entry-id", entries.max_deleted_id);
    put_number(reply, "entries-added", entries.added);
    put_labelled_id(reply, "recorded-first-entry-id", entries.first_id());
    if let Some(most) = full_count {
        return put_contents(call, stream, most);
    }
    put_number(reply, "groups", groups.count());
    for (label, entry) in [("first-entry", entries.first()), ("last-entry", entries.last())] {
        call.require_room(entry.as_ref().map_or(0, |it| it.fields.0.len()))?;
        call.reply.bulk(label);
        match entry {
            Some(entry) => put_entry(&mut call.reply, entry),
            None => call.reply.bulk_or_null(None),
        }
    }
    Ok(())
}

fn put_contents(
    call: &mut Call<'_, '_>,
    Stream { entries, groups }: &Stream,
    most: usize,
) -> Served {
    call.reply.bulk("entries");
    put_entries(call, most.min(entries.count()), entries.walk(0..entries.count(), false))?;
    call.reply.bulk("groups");
    call.reply.array(groups.count());
    for (name, group) in groups.all() {
        begin_named(call, 7, name)?;
        put_progress(&mut call.reply, entries, group);
        let pending = groups.pending_among(group.id, EVERY_ID);
        put_pending(call, (groups.pending_count(group.id), most), pending, Some(groups))?;
        call.reply.bulk("consumers");
        call.reply.array(groups.consumer_count(group.id));
        for consumer in groups.consumers(group.id) {
            begin_named(call, 4, consumer.name)?;
            put_number(&mut call.reply, "seen-time", consumer.seen_ms);
            let owned = groups.owned_among(consumer.id, EVERY_ID);
            put_pending(call, (groups.owned_count(consumer.id), most), owned, None)?;
        }
    }
    Ok(())
}

/// Each entry's owner is shown if there is somewhere to find its name.
fn put_pending(
    call: &mut Call<'_, '_>,
    (count, most): (usize, usize),
    all: impl Iterator<Item = Pending>,
    names: Option<&Groups>,
) -> Served {
    put_number(&mut call.reply, "pel-count", count);
    call.reply.bulk("pending");
    call.reply.array(count.min(most));
    for pending in all.take(most) {
        call.require_room(0)?;
        call.reply.array(if names.is_some() { 4 } else { 3 });
        put_id(&mut call.reply, pending.id);
        names.map_or(Ok(()), |it| call.element(Some(it.name_of(pending.owner))))?;
        call.reply.integer(pending.delivered_ms);
        call.reply.integer(pending.deliveries);
    }
    Ok(())
}

pub fn groups(call: &mut Call<'_, '_>) -> Served {
    let Stream { entries, groups } = named_stream(call)?;
    call.reply.array(groups.count());
    for (name, group) in groups.all() {
        begin_named(call, 6, name)?;
        put_number(&mut call.reply, "consumers", groups.consumer_count(group.id));
        put_number(&mut call.reply, "pending", groups.pending_count(group.id));
        put_progress(&mut call.reply, entries, group);
    }
    Ok(())
}

pub fn consumers(call: &mut Call<'_, '_>) -> Served {
    let (groups, args) = (&named_stream(call)?.groups, call.args);
    let group = groups.get(args.at(2)).ok_or_else(|| no_group(args.at(1), args.at(2)))?.id;
    call.reply.array(groups.consumer_count(group));
    for consumer in groups.consumers(group) {
        begin_named(call, 3, consumer.name)?;
        put_number(&mut call.reply, "pending", groups.owned_count(consumer.id));
        put_number(&mut call.reply, "idle", call.times.now_ms.saturating_sub(consumer.seen_ms));
    }
    Ok(())
}
