//! Adding, removing and listing entries.

use super::ids::{NewId, all_ids, id, id_range, new_id};
use super::replies::{NO_SUCH_KEY, error, put_entries, put_id};
use crate::redis::commands::syntax::{Outcome, SYNTAX, integer, wrong_arity};
use crate::redis::keyspace::values::stream::{BLOCK_ENTRIES, EntryId, Keep, Stream, Trim};
use crate::redis::keyspace::{Call, Change, Edit, Served, Structure};
use crate::redis::resp::Args;

const DEFAULT_LIMIT: usize = 100 * BLOCK_ENTRIES;

/// The options of XADD and XTRIM.
#[derive(Default)]
struct Options {
    keep: Option<Keep>,
    is_approximate: bool,
    limit: Option<usize>,
}

fn size(text: &[u8], name: &str) -> Outcome<usize> {
    let negative = |_| format!("ERR The {name} argument must be >= 0.").into();
    integer(text)?.try_into().map_err(negative)
}

impl Options {
    /// Takes one off the front, and says whether there was one.
    fn take(&mut self, args: &mut Args<'_>) -> Outcome<bool> {
        let is = |name| args.len() > 1 && args.is(0, name);
        if is("limit") {
            self.limit = Some(size(args.at(1), "LIMIT")?);
            *args = args.skip(2);
            return Ok(true);
        } else if !is("maxlen") && !is("minid") {
            return Ok(false);
        } else if self.keep.is_some() {
            return Err(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible"
                    .into(),
            );
        }
        let at = if args.len() > 2 && matches!(args.at(1), b"~" | b"=") { 2 } else { 1 };
        self.is_approximate = args.at(at - 1) == b"~";
        self.keep = Some(match is("maxlen") {
            true => Keep::Newest(size(args.at(at), "MAXLEN")?),
            false => Keep::From(id(args.at(at))?),
        });
        *args = args.skip(at + 1);
        Ok(true)
    }

    fn trim(&self, is_required: bool) -> Outcome<Option<Trim>> {
        let problem = match (self.keep, self.limit) {
            (None, Some(1..)) => "LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if is_required => "XTRIM must be called with a trimming strategy",
            (_, Some(_)) if !self.is_approximate => {
                "LIMIT cannot be used without the special ~ option"
            }
            (keep, limit) => {
                let limit = limit.map_or(DEFAULT_LIMIT, |it| if it == 0 { usize::MAX } else { it });
                let approximate_limit = self.is_approximate.then_some(limit);
                return Ok(keep.map(|keep| Trim { keep, approximate_limit }));
            }
        };
        Err(format!("ERR syntax error, {problem}").into())
    }
}

/// Returns the number of entries removed.
fn apply(stream: &mut Change<'_, '_, Stream>, trim: Option<Trim>) -> usize {
    let excess = trim.map_or(0, |it| stream.entries.excess(it));
    if excess > 0 {
        stream.write(b"trim", excess as u64).entries.remove_oldest(excess);
    }
    excess
}

fn next_id(wanted: NewId, last: EntryId, now_ms: u64) -> Outcome<EntryId> {
    let least = last.next();
    let least = least
        .ok_or("ERR The stream has exhausted the last possible ID, unable to add more items")?;
    let id = match wanted {
        NewId::Automatic => least.max(EntryId { ms: now_ms, sequence: 0 }),
        NewId::Within { ms } if ms == least.ms => least,
        NewId::Within { ms } => EntryId { ms, sequence: 0 },
        NewId::Exactly(id) => id,
    };
    let too_small =
        "ERR The ID specified in XADD is equal or smaller than the target stream top item";
    if id >= least { Ok(id) } else { Err(too_small.into()) }
}

pub fn xadd(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (mut options, mut may_create, mut rest) = (Options::default(), true, args.skip(1));
    loop {
        if rest.is(0, "nomkstream") {
            (may_create, rest) = (false, rest.skip(1));
        } else if !options.take(&mut rest)? {
            break;
        }
    }
    let wanted = if rest.is_empty() { NewId::Automatic } else { new_id(rest.at(0))? };
    let (trim, fields, now_ms) = (options.trim(false)?, rest.skip(1), keys.now_ms());
    if fields.is_empty() || !fields.len().is_multiple_of(2) {
        return Err(wrong_arity("xadd").into());
    } else if matches!(wanted, NewId::Exactly(EntryId::ZERO)) {
        return Err("ERR The ID specified in XADD must be greater than 0-0".into());
    }
    keys.edit::<Stream, _>(args.at(0), |stream| {
        if !stream.existed() && !may_create {
            reply.bulk_or_null(None);
            return Ok(());
        }
        let id = next_id(wanted, stream.entries.last_id, now_ms)?;
        fields.iter().for_each(|it| _ = stream.write(it, 0));
        stream.write(&id.to_bytes(), 0).entries.add(id, fields.pairs());
        apply(stream, trim);
        put_id(reply, id);
        Ok(())
    })
}

pub fn xtrim(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (mut options, mut rest) = (Options::default(), args.skip(1));
    while options.take(&mut rest)? {}
    let trim = if rest.is_empty() { options.trim(true)? } else { return Err(SYNTAX.into()) };
    keys.edit(args.at(0), |stream| Ok(apply(stream, trim))).map(|count| reply.integer(count))
}

pub fn xdel(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    keys.edit::<Stream, _>(args.at(0), |stream| {
        let (ids, before) =
            (if stream.existed() { all_ids(args.skip(1))? } else { Vec::new() }, stream.len());
        for id in ids {
            if stream.entries.get(id).is_some() {
                stream.write(&id.to_bytes(), 1).entries.delete(id);
            }
        }
        reply.integer(before - stream.len());
        Ok(())
    })
}

pub fn xsetid(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (last_id, options) = (id(args.at(1))?, args.skip(2));
    let (mut added, mut deleted) = (None, EntryId::ZERO);
    let smaller = |what, than| -> Served {
        let text = format!("ERR The {what} specified in XSETID is smaller than the {than}");
        Err(error(text))
    };
    for (name, value) in options.pairs() {
        match &*name.to_ascii_lowercase() {
            b"entriesadded" if integer(value)? < 0 => {
                return Err("ERR entries_added must be positive".into());
            }
            b"entriesadded" => added = Some(integer(value)?),
            b"maxdeletedid" if id(value)? > last_id => {
                return smaller("ID", "provided max_deleted_entry_id");
            }
            b"maxdeletedid" => deleted = id(value)?,
            _ => return Err(SYNTAX.into()),
        }
    }
    if !options.len().is_multiple_of(2) {
        return Err(SYNTAX.into());
    }
    keys.edit::<Stream, _>(args.at(0), |stream| {
        if !stream.existed() {
            return Err(NO_SUCH_KEY.into());
        } else if stream.has_entry_after(last_id) {
            return smaller("ID", "target stream top item");
        } else if added.is_some_and(|it| it < stream.len() as i64) {
            return smaller("entries_added", "target stream length");
        }
        let added = added.unwrap_or(stream.entries.added);
        let deleted =
            if deleted == EntryId::ZERO { stream.entries.max_deleted_id } else { deleted };
        let ids = [last_id, deleted].map(EntryId::to_bytes);
        let entries = &mut stream.write(ids.as_flattened(), added as u64).entries;
        (entries.last_id, entries.max_deleted_id, entries.added) = (last_id, deleted, added);
        reply.ok();
        Ok(())
    })
}

pub fn xlen(call: &mut Call<'_, '_>) -> Served {
    call.holding::<Stream>().map(|it| call.reply.integer(it.map_or(0, Stream::len)))
}

pub fn range(call: &mut Call<'_, '_>, is_reversed: bool) -> Served {
    let (start, end) = if is_reversed { (2, 1) } else { (1, 2) };
    let ids = id_range(call.args.at(start), call.args.at(end))?;
    let (options, mut count) = (call.args.skip(3), usize::MAX);
    for (name, value) in options.pairs() {
        if !name.eq_ignore_ascii_case(b"count") {
            return Err(SYNTAX.into());
        }
        count = integer(value)?.max(0) as usize;
    }
    if !options.len().is_multiple_of(2) {
        return Err(SYNTAX.into());
    }
    match call.holding::<Stream>()? {
        None => call.reply.array(0),
        Some(_) if count == 0 => call.reply.null_array(),
        Some(Stream { entries, .. }) => {
            let ranks = entries.ranks(ids);
            put_entries(call, count.min(ranks.len()), entries.walk(ranks, is_reversed))?;
        }
    }
    Ok(())
}
