//! Reading arguments, and the errors for wrong ones, where several families need the same.

use std::borrow::Cow;
use std::ops::Range;
use std::time::Duration;

use crate::base::printable;
use crate::lattice::ShardId;
use crate::redis::keyspace::Db;
use crate::redis::resp::{Args, parse_double, parse_integer};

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

/// A count that may be zero.
pub fn not_negative(text: &[u8]) -> Outcome<usize> {
    let count = parse_integer(text).and_then(|it| it.try_into().ok());
    count.ok_or("ERR value is out of range, must be positive".into())
}

/// The indices from `start` to `stop`, both included, where negative ones count from the end.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let resolve = |index: i64| if index < 0 { index + len as i64 } else { index };
    let (start, end) = (resolve(start).max(0), resolve(stop).min(len as i64 - 1) + 1);
    if start < end { start as usize..end as usize } else { 0..0 }
}

const NEGATIVE_TIMEOUT: Cow<'static, str> = Cow::Borrowed("ERR timeout is negative");
/// Redis refuses what would overflow a deadline in milliseconds.
const LONGEST_TIMEOUT_MS: i64 = i64::MAX - (1 << 42);

fn timeout(ms: i64) -> Outcome<Duration> {
    match ms {
        ..0 => Err(NEGATIVE_TIMEOUT),
        0..=LONGEST_TIMEOUT_MS => Ok(Duration::from_millis(ms as u64)),
        _ => Err("ERR timeout is out of range".into()),
    }
}

/// The timeout of XREAD or WAIT. Redis takes any that fits, however long.
pub fn milliseconds(text: &[u8]) -> Outcome<Duration> {
    let ms = parse_integer(text).ok_or("ERR timeout is not an integer or out of range")?;
    timeout(ms.min(LONGEST_TIMEOUT_MS))
}

/// The timeout of a blocking pop.
pub fn seconds(text: &[u8]) -> Outcome<Duration> {
    let seconds = parse_double(text).ok_or("ERR timeout is not a float or out of range")?;
    timeout((seconds * 1000.0).ceil() as i64)
}
