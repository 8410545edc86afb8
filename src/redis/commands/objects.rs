//! How a key is stored.

use super::row::{Group, container, read};
use super::syntax::{SYNTAX, integer};
use crate::redis::keyspace::values::Collection;
use crate::redis::keyspace::{Call, Keys, Kind, Served, Value};
use crate::redis::resp::parse_integer;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Objects", name: "generic", commands: &[
    container("object", "How a key is stored.", &[
        read("object|encoding", 3, "key", "What Redis calls the encoding that is most like the key's.", encoding).on(Keys::Second),
        read("object|refcount", 3, "key", "1, if the key exists.", |call| about(call, Ok(1))).on(Keys::Second),
        read("object|idletime", 3, "key", "An error if the key exists: reads leave no trace.", |call| about(call, Err(UNTRACKED))).on(Keys::Second),
        read("object|freq", 3, "key", "The same.", |call| about(call, Err(UNTRACKED))).on(Keys::Second),
    ]),
    container("memory", "The memory that data takes.", &[
        read("memory|usage", -3, "key [SAMPLES n]", "About how many bytes a key takes on each replica.", usage).on(Keys::Second),
    ]),
] };

const UNTRACKED: &str =
    "ERR larsm evicts nothing, so it tracks neither idle time nor access frequency";
/// A key's place in its table.
const KEY_BYTES: usize = 72;
const SHORT_STRING_BYTES: usize = 44;

fn about(call: &mut Call<'_, '_>, answer: Result<usize, &'static str>) -> Served {
    if !call.find(call.args.at(1))?.exists() {
        return call.element(None);
    }
    call.reply.integer(answer?);
    Ok(())
}

fn encoding(call: &mut Call<'_, '_>) -> Served {
    let is_integer = |text| parse_integer(text).is_some();
    let name = match call.find(call.args.at(1))?.value {
        Value::Missing | Value::Legacy(_) => return call.element(None),
        Value::String(text) if is_integer(text) => "int",
        Value::String(text) if text.len() <= SHORT_STRING_BYTES => "embstr",
        Value::String(_) => "raw",
        Value::Counter(_) => "int",
        Value::Members(_, members) if members.seed().is_some() => "hashtable",
        Value::Members(Kind::Set, set) if set.iter().all(|it| is_integer(it.0)) => "intset",
        Value::Members(..) => "listpack",
        Value::Collection(collection) => match **collection {
            Collection::List(_) => "quicklist",
            Collection::SortedSet(ref set) if set.is_large() => "skiplist",
            Collection::SortedSet(_) => "listpack",
            Collection::Stream(_) => "stream",
        },
    };
    call.element(Some(name.as_bytes()))
}

fn usage(call: &mut Call<'_, '_>) -> Served {
    let (key, options) = (call.args.at(1), call.args.skip(2));
    for (name, count) in options.pairs() {
        if !name.eq_ignore_ascii_case(b"samples") || integer(count)? < 0 {
            return Err(SYNTAX.into());
        }
    }
    if !options.len().is_multiple_of(2) {
        return Err(SYNTAX.into());
    }
    let bytes = KEY_BYTES + key.len() + call.find(key)?.value.bytes();
    about(call, Ok(bytes))
}
