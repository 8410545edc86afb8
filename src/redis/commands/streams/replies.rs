//! The replies and errors that several stream commands give.

use std::borrow::Cow;

use crate::redis::keyspace::values::stream::{Entry, EntryId};
use crate::redis::keyspace::{Call, Served, Stop};
use crate::redis::resp::{Protocol, Replies};

pub const NO_SUCH_KEY: &str = "ERR no such key";

pub fn put_id(reply: &mut Replies<'_>, id: EntryId) {
    reply.bulk(id.to_string());
}

pub fn put_entry(reply: &mut Replies<'_>, Entry { id, fields }: Entry<'_>) {
    reply.array(2);
    put_id(reply, id);
    reply.array(2 * fields.clone().count());
    for (name, value) in fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// As an array, within `max_reply_size`.
pub fn put_entries<'a>(
    call: &mut Call<'_, '_>,
    count: usize,
    entries: impl Iterator<Item = Entry<'a>>,
) -> Served {
    call.reply.array(count);
    for entry in entries.take(count) {
        call.require_room(entry.fields.0.len())?;
        put_entry(&mut call.reply, entry);
    }
    Ok(())
}

/// Puts what `head` replies before all that follows `start`, for a length that is known only now.
pub fn put_before(reply: &mut Replies<'_>, start: usize, head: impl FnOnce(&mut Replies<'_>)) {
    let end = reply.out.len();
    head(reply);
    let length = reply.out.len() - end;
    reply.out[start..].rotate_right(length);
}

/// Comes before a stream's entries, in the reply of XREAD or XREADGROUP.
pub fn begin_stream(reply: &mut Replies<'_>, key: &[u8]) {
    if reply.protocol == Protocol::Resp2 {
        reply.array(2);
    }
    reply.bulk(key);
}

/// Completes that reply, which began at `start`.
pub fn end_streams(reply: &mut Replies<'_>, start: usize, count: usize) {
    put_before(reply, start, |reply| match reply.protocol {
        _ if count == 0 => reply.null_array(),
        Protocol::Resp2 => reply.array(count),
        Protocol::Resp3 => reply.map(count),
    });
}

/// A name as Redis quotes it in an error: up to any zero byte.
pub fn quoted(name: &[u8]) -> String {
    format!("'{}'", String::from_utf8_lossy(name.split(|&it| it == 0).next().unwrap_or_default()))
}

pub fn error(text: String) -> Stop {
    Cow::from(text).into()
}

pub fn no_key_or_group(key: &[u8], group: &[u8], context: &str) -> Stop {
    let (key, group) = (quoted(key), quoted(group));
    error(format!("NOGROUP No such key {key} or consumer group {group}{context}"))
}

pub fn no_group(key: &[u8], group: &[u8]) -> Stop {
    error(format!("NOGROUP No such consumer group {} for key name {}", quoted(group), quoted(key)))
}

pub fn misused(command: &str, subcommand: &[u8]) -> Stop {
    let subcommand = quoted(subcommand);
    error(format!(
        "ERR unknown subcommand or wrong number of arguments for {subcommand}. Try {command} HELP."
    ))
}
