//! Strings.

use super::row::Route::Scatter;
use super::row::{Group, Merge, read, write};
use super::syntax::{Outcome, SYNTAX, in_pairs, integer, needs_consensus};
use crate::redis::keyspace::{Call, NEVER, Served, Stop, Value};
use crate::redis::resp::{Args, Span};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Strings", name: "string", commands: &[
    read("get", 2, "key", "The value of a key.", get),
    write("set", -3, "key value [EX s|PX ms|EXAT unix-s|PXAT unix-ms]", "Sets a key, whatever it held.", set)
        .checked(|args| set_options(args).map(drop)),
    write("setex", 4, "key seconds value", "SET with EX.", |call| set_expiring(call, "setex", SECONDS))
        .checked(|args| expiry("setex", args.at(1), SECONDS).map(drop)),
    write("psetex", 4, "key milliseconds value", "SET with PX.", |call| set_expiring(call, "psetex", MILLISECONDS))
        .checked(|args| expiry("psetex", args.at(1), MILLISECONDS).map(drop)),
    read("mget", -2, "key [key ...]", "Several values: one atomic snapshot per shard.", mget)
        .routed(Scatter(1, Merge::Interleave)),
    write("mset", -3, "key value [key value ...]", "Sets several keys, one by one.", mset)
        .checked(|args| in_pairs("mset", args))
        .routed(Scatter(2, Merge::Ok)),
    read("strlen", 2, "key", "The length of a value.", strlen),
    read("getrange", 4, "key start end", "Part of a value.", getrange)
        .checked(|args| offsets(args).map(drop)),
] };

/// Redis refuses a deadline beyond `i64`. This leaves room for the present, up to the year 2248.
const MAX_TTL_MS: i64 = i64::MAX - (1 << 43);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    AfterMs(u64),
    AtMs(u64),
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Unit {
    ms: i64,
    is_absolute: bool,
}

const SECONDS: Unit = Unit { ms: 1000, is_absolute: false };
const MILLISECONDS: Unit = Unit { ms: 1, is_absolute: false };
const UNITS: [(&str, Unit); 4] = [
    ("ex", SECONDS),
    ("px", MILLISECONDS),
    ("exat", Unit { is_absolute: true, ..SECONDS }),
    ("pxat", Unit { is_absolute: true, ..MILLISECONDS }),
];

fn expiry(command: &str, amount: &[u8], unit: Unit) -> Outcome<Expiry> {
    let ms = integer(amount)?.checked_mul(unit.ms);
    let ms = ms.filter(|&ms| ms > 0 && (unit.is_absolute || ms <= MAX_TTL_MS));
    let ms = ms.ok_or_else(|| format!("ERR invalid expire time in '{command}' command"))? as u64;
    Ok(if unit.is_absolute { Expiry::AtMs(ms) } else { Expiry::AfterMs(ms) })
}

#[inline]
fn set_options(args: Args<'_>) -> Outcome<Expiry> {
    if args.len() == 2 { Ok(Expiry::Never) } else { expiry_among(args.skip(2)) }
}

fn expiry_among(mut options: Args<'_>) -> Outcome<Expiry> {
    let mut chosen = None;
    while !options.is_empty() {
        if let Some(option) = ["NX", "XX", "GET", "KEEPTTL"].iter().find(|it| options.is(0, it)) {
            let instead = "use plain SET, where the last writer wins";
            return Err(needs_consensus(&format!("SET with {option}"), instead));
        }
        let &(_, unit) = UNITS.iter().find(|(name, _)| options.is(0, name)).ok_or(SYNTAX)?;
        if options.len() == 1 || chosen.is_some_and(|(_, before)| before != unit) {
            return Err(SYNTAX);
        }
        chosen = Some((options.at(1), unit));
        options = options.skip(2);
    }
    chosen.map_or(Ok(Expiry::Never), |(amount, unit)| expiry("set", amount, unit))
}

#[inline]
fn put(call: &mut Call<'_, '_>, key: Span, value: Span, expiry: Expiry) {
    match expiry {
        Expiry::Never => call.write(key, Some(value), NEVER),
        Expiry::AfterMs(ms) => call.write(key, Some(value), call.now_ms().saturating_add(ms)),
        Expiry::AtMs(past) if past <= call.majority_ms => call.write(key, None, NEVER),
        Expiry::AtMs(deadline) => call.write(key, Some(value), deadline),
    }
}

fn set(call: &mut Call<'_, '_>) -> Served {
    put(call, call.args.spans[0], call.args.spans[1], set_options(call.args)?);
    call.reply.ok();
    Ok(())
}

fn set_expiring(call: &mut Call<'_, '_>, command: &str, unit: Unit) -> Served {
    put(call, call.args.spans[0], call.args.spans[2], expiry(command, call.args.at(1), unit)?);
    call.reply.ok();
    Ok(())
}

fn mset(call: &mut Call<'_, '_>) -> Served {
    for &[key, value] in call.args.spans.as_chunks().0 {
        put(call, key, value, Expiry::Never);
    }
    call.reply.ok();
    Ok(())
}

#[inline]
fn string<'a>(call: &mut Call<'a, '_>) -> Served<Option<&'a [u8]>> {
    match call.look_up(call.args.at(0))?.0 {
        Value::Parts(parts) if parts.kind().is_some() => Err(Stop::WRONG_TYPE),
        value => Ok(value.bytes()),
    }
}

fn get(call: &mut Call<'_, '_>) -> Served {
    string(call).map(|value| call.reply.bulk_or_null(value))
}

/// A snapshot of several keys must be of one learned state, so it cannot use the job's own writes.
fn mget(call: &mut Call<'_, '_>) -> Served {
    call.reply.array(call.args.len());
    for key in call.args.iter() {
        if call.drafted(key).is_some() {
            return Err(Stop::Wait);
        }
        let value = call.look_up(key)?.0;
        call.element(value.bytes())?;
    }
    Ok(())
}

fn strlen(call: &mut Call<'_, '_>) -> Served {
    string(call).map(|value| call.reply.integer(value.map_or(0, <[u8]>::len)))
}

fn offsets(args: Args<'_>) -> Outcome<(i64, i64)> {
    Ok((integer(args.at(1))?, integer(args.at(2))?))
}

fn getrange(call: &mut Call<'_, '_>) -> Served {
    let (start, end) = offsets(call.args)?;
    string(call).map(|value| call.reply.bulk(range_of(value.unwrap_or_default(), start, end)))
}

/// GETRANGE's inclusive range, in which negative offsets count from the end.
fn range_of(value: &[u8], start: i64, end: i64) -> &[u8] {
    if start < 0 && end < 0 && start > end {
        return &[];
    }
    let resolve = |offset: i64| if offset < 0 { (offset + value.len() as i64).max(0) } else { offset } as usize;
    value.get(resolve(start)..value.len().min(resolve(end).saturating_add(1))).unwrap_or_default()
}
