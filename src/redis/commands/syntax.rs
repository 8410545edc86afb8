//! Reading arguments, and the errors for wrong ones, where several families need the same.

use std::borrow::Cow;

use crate::base::printable;
use crate::lattice::ShardId;
use crate::redis::keyspace::Db;
use crate::redis::resp::{Args, parse_integer};

/// An error is the text of its reply.
pub type Outcome<T = ()> = Result<T, Cow<'static, str>>;

pub const SYNTAX: Cow<'static, str> = Cow::Borrowed("ERR syntax error");

pub fn wrong_arity(name: &str) -> Cow<'static, str> {
    format!("ERR wrong number of arguments for '{name}' command").into()
}

pub const CROSS_SHARD: Cow<'static, str> = Cow::Borrowed(
    "CROSSSLOT Keys in request don't hash to the same shard; give them one {hash tag}, \
     use a database from 1 to 15, or set shards = 1",
);

pub fn database(text: &[u8]) -> Outcome<Db> {
    let number = i32::try_from(integer(text)?)
        .map_err(|_| "ERR value is out of range, value must between -2147483648 and 2147483647")?;
    Db::new(number).ok_or("ERR DB index is out of range".into())
}

/// The shard that all of these are.
pub fn one_shard(shards: impl IntoIterator<Item = ShardId>) -> Outcome<ShardId> {
    let mut shards = shards.into_iter();
    let first = shards.next().unwrap_or_default();
    if shards.all(|it| it == first) { Ok(first) } else { Err(CROSS_SHARD) }
}

pub fn integer(text: &[u8]) -> Outcome<i64> {
    parse_integer(text).ok_or("ERR value is not an integer or out of range".into())
}

pub fn unsigned(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub fn in_pairs(name: &str, args: Args<'_>) -> Outcome {
    if args.len().is_multiple_of(2) { Ok(()) } else { Err(wrong_arity(name)) }
}

pub fn subcommand(args: Args<'_>) -> String {
    printable(args.at(1)).to_lowercase()
}
