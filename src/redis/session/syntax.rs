//! The options and numbers in data commands.

use std::borrow::Cow;

use super::dispatch::{Outcome, wrong_arity};
use crate::base::printable;
use crate::lattice::ShardId;
use crate::redis::keyspace::{Expiry, Kind, Op, Scan};
use crate::redis::resp::{Args, parse_integer};

const SYNTAX: Cow<'static, str> = Cow::Borrowed("ERR syntax error");
/// One step of a scan must not hold up its shard.
const MAX_SCAN_COUNT: i64 = 10_000;
/// Redis refuses a deadline beyond `i64`. This leaves room for the present, up to the year 2248.
const MAX_TTL_MS: i64 = i64::MAX - (1 << 43);

/// The arguments that go to the shard: all of `args`, less `skipped` after the first.
pub struct Operands<'a> {
    pub args: Args<'a>,
    pub skipped: usize,
}

pub type Checked<'a> = Outcome<(Op, Operands<'a>)>;

/// For a command that passes on all of its arguments.
#[inline]
pub fn plain(op: Op, args: Args<'_>) -> Checked<'_> {
    Ok((op, Operands { args: args.skip(1), skipped: 0 }))
}

pub fn integer(text: &[u8]) -> Outcome<i64> {
    parse_integer(text).ok_or("ERR value is not an integer or out of range".into())
}

pub fn needs_consensus(what: &str, instead: &str) -> Cow<'static, str> {
    format!("ERR {what} needs consensus, which larsm does not run; {instead}").into()
}

/// For a command whose arguments from `first` on come in pairs.
pub fn paired(op: Op, first: usize, args: Args<'_>) -> Checked<'_> {
    if !(args.len() - first).is_multiple_of(2) {
        return Err(wrong_arity(&printable(args.at(0)).to_lowercase()));
    }
    plain(op, args)
}

fn expiry(args: Args<'_>, index: usize, unit_ms: i64, absolute: bool) -> Outcome<Expiry> {
    let ms = integer(args.at(index))?
        .checked_mul(unit_ms)
        .filter(|&ms| ms > 0 && (absolute || ms <= MAX_TTL_MS));
    let invalid =
        || format!("ERR invalid expire time in '{}' command", printable(args.at(0)).to_lowercase());
    let ms = ms.ok_or_else(invalid)? as u64;
    Ok(if absolute { Expiry::AtMs(ms) } else { Expiry::AfterMs(ms) })
}

#[inline]
pub fn set(args: Args<'_>) -> Checked<'_> {
    let expiry = if args.len() == 3 { Expiry::Never } else { set_options(args)? };
    plain(Op::Set(expiry), args.take(3))
}

fn set_options(args: Args<'_>) -> Outcome<Expiry> {
    const UNITS: [(&str, i64, bool); 4] =
        [("ex", 1000, false), ("px", 1, false), ("exat", 1000, true), ("pxat", 1, true)];
    let (mut index, mut chosen) = (3, None);
    while index < args.len() {
        if let Some(option) =
            ["NX", "XX", "GET", "KEEPTTL"].into_iter().find(|option| args.is(index, option))
        {
            return Err(needs_consensus(
                &format!("SET with {option}"),
                "use plain SET, where the last writer wins",
            ));
        }
        let unit = UNITS.iter().find(|(name, ..)| args.is(index, name)).ok_or(SYNTAX)?;
        if index + 1 == args.len() || chosen.is_some_and(|(before, _)| before != unit) {
            return Err(SYNTAX);
        }
        chosen = Some((unit, index + 1));
        index += 2;
    }
    chosen.map_or(Ok(Expiry::Never), |(&(_, unit_ms, absolute), index)| {
        expiry(args, index, unit_ms, absolute)
    })
}

pub fn set_expiring(args: Args<'_>, unit_ms: i64) -> Checked<'_> {
    Ok((Op::Set(expiry(args, 2, unit_ms, false)?), Operands { args: args.skip(1), skipped: 1 }))
}

pub fn get_range(args: Args<'_>) -> Checked<'_> {
    plain(Op::GetRange { start: integer(args.at(2))?, end: integer(args.at(3))? }, args.take(2))
}

pub fn counter_add(args: Args<'_>) -> Checked<'_> {
    plain(Op::CounterAdd(integer(args.at(2))?), args.take(2))
}

pub fn flush(args: Args<'_>) -> Checked<'_> {
    let known = args.len() == 1 || args.len() == 2 && (args.is(1, "sync") || args.is(1, "async"));
    if known { plain(Op::Flush, args.take(1)) } else { Err(SYNTAX) }
}

fn unsigned(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// Redis reads it with `strtoul`, which takes an empty or a negative number too.
fn cursor(text: &[u8]) -> Option<u64> {
    match text {
        [] => Some(0),
        [b'-', digits @ ..] if !digits.starts_with(b"+") => unsigned(digits).map(u64::wrapping_neg),
        _ => unsigned(text),
    }
}

/// The pattern, the count, and the kinds of key to list.
fn scan_options(options: Args<'_>, of_keys: bool) -> Outcome<(&[u8], u32, [bool; 4])> {
    let (mut pattern, mut count, mut kinds) = (&b"*"[..], 10, [true; 4]);
    for (name, value) in options.pairs() {
        match &*name.to_ascii_lowercase() {
            b"match" => pattern = value,
            b"count" => {
                count =
                    Some(integer(value)?).filter(|&it| it > 0).ok_or(SYNTAX)?.min(MAX_SCAN_COUNT)
                        as u32
            }
            b"type" if of_keys => {
                kinds = Kind::ALL.map(|it| value.eq_ignore_ascii_case(it.name().as_bytes()))
            }
            _ => return Err(SYNTAX),
        }
    }
    if options.len().is_multiple_of(2) { Ok((pattern, count, kinds)) } else { Err(SYNTAX) }
}

/// SCAN, or with a `kind` HSCAN or SSCAN. Also returns the last operand, usually the pattern.
pub fn scan(
    args: Args<'_>,
    kind: Option<Kind>,
    shards: u16,
) -> Outcome<(ShardId, Op, Cow<'_, [u8]>)> {
    let from_cursor = args.skip(if kind.is_some() { 2 } else { 1 });
    let cursor = cursor(from_cursor.at(0)).ok_or("ERR invalid cursor")?;
    let options = scan_options(from_cursor.skip(1), kind.is_none());
    if let Some(kind) = kind {
        let shard = ShardId::of_key(args.at(1), shards);
        return Ok(match options {
            Ok((pattern, count, _)) => {
                (shard, Op::ScanMembers(kind, Scan { from: cursor, count }), pattern.into())
            }
            Err(error) => (shard, Op::MalformedScan(kind), error.as_bytes().to_vec().into()),
        });
    }
    let (pattern, count, kinds) = options?;
    let shard = u16::from(cursor as u8).min(shards - 1);
    let scan = Scan { from: cursor >> 8, count };
    Ok((
        ShardId(shard),
        Op::ScanKeys { scan, kinds, shard: shard as u8, last: shard + 1 == shards },
        pattern.into(),
    ))
}

pub fn export(args: Args<'_>, shards: u16) -> Outcome<(ShardId, Op)> {
    match [1, 2, 3].map(|index| unsigned(args.at(index))) {
        [Some(shard), Some(id), Some(index)] if shard < shards.into() => {
            Ok((ShardId(shard as u16), Op::Export { id, index }))
        }
        _ => Err(SYNTAX),
    }
}
