//! Deadlines: the commands for them, and the options that other commands share.

use super::row::{Group, change, read};
use super::syntax::{Outcome, integer};
use crate::base::printable;
use crate::redis::keyspace::{Call, Edit, NEVER, Served};
use crate::redis::resp::Args;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Expiry", name: "generic", commands: &[
    change("expire", -3, "key seconds [NX|XX|GT|LT]", "Gives a key of any type but counter a TTL.", |edit| expire(edit, "expire", SECONDS)),
    change("pexpire", -3, "key milliseconds [NX|XX|GT|LT]", "The same, in milliseconds.", |edit| expire(edit, "pexpire", MILLISECONDS)),
    change("expireat", -3, "key unix-s [NX|XX|GT|LT]", "Gives a key a deadline.", |edit| expire(edit, "expireat", AT_SECOND)),
    change("pexpireat", -3, "key unix-ms [NX|XX|GT|LT]", "The same, in milliseconds.", |edit| expire(edit, "pexpireat", AT_MILLISECOND)),
    change("persist", 2, "key", "Takes a key's deadline away.", persist),
    read("ttl", 2, "key", "Seconds until a key expires.", |call| tell(call, SECONDS)),
    read("pttl", 2, "key", "Milliseconds until a key expires.", |call| tell(call, MILLISECONDS)),
    read("expiretime", 2, "key", "A key's deadline, in seconds.", |call| tell(call, AT_SECOND)),
    read("pexpiretime", 2, "key", "A key's deadline, in milliseconds.", |call| tell(call, AT_MILLISECOND)),
] };

/// Redis refuses a deadline beyond `i64`. This leaves room for the present, up to the year 2248.
const MAX_TTL_MS: i64 = i64::MAX - (1 << 43);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    AfterMs(u64),
    AtMs(u64),
}

impl Expiry {
    #[inline]
    pub fn deadline(self, now_ms: u64) -> u64 {
        match self {
            Self::Never => NEVER,
            Self::AfterMs(ms) => now_ms.saturating_add(ms).min(i64::MAX as u64),
            Self::AtMs(deadline) => deadline,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Unit {
    ms: i64,
    is_absolute: bool,
}

pub const SECONDS: Unit = Unit { ms: 1000, is_absolute: false };
pub const MILLISECONDS: Unit = Unit { ms: 1, is_absolute: false };
const AT_SECOND: Unit = Unit { is_absolute: true, ..SECONDS };
const AT_MILLISECOND: Unit = Unit { is_absolute: true, ..MILLISECONDS };

impl Unit {
    /// That of the first option.
    pub fn named(options: Args<'_>) -> Option<Self> {
        let all =
            [("ex", SECONDS), ("px", MILLISECONDS), ("exat", AT_SECOND), ("pxat", AT_MILLISECOND)];
        all.into_iter().find(|(name, _)| options.is(0, name)).map(|(_, unit)| unit)
    }

    /// An amount below `least_ms` is an error, and one that is not positive has passed.
    fn read(self, command: &str, amount: &[u8], least_ms: i64) -> Outcome<Expiry> {
        let ms = integer(amount)?.checked_mul(self.ms);
        let ms = ms.filter(|&ms| ms >= least_ms && (self.is_absolute || ms <= MAX_TTL_MS));
        Ok(match ms.ok_or_else(|| format!("ERR invalid expire time in '{command}' command"))? {
            ..=0 => Expiry::AtMs(0),
            ms if self.is_absolute => Expiry::AtMs(ms as u64),
            ms => Expiry::AfterMs(ms as u64),
        })
    }

    pub fn positive(self, command: &str, amount: &[u8]) -> Outcome<Expiry> {
        self.read(command, amount, 1)
    }
}

/// Whether NX, XX, GT and LT were given.
fn conditions(options: Args<'_>) -> Outcome<[bool; 4]> {
    let mut given = [false; 4];
    for index in 0..options.len() {
        let known = ["nx", "xx", "gt", "lt"].iter().position(|name| options.is(index, name));
        given[known
            .ok_or_else(|| format!("ERR Unsupported option {}", printable(options.at(index))))?] =
            true;
    }
    match given {
        [true, ref others @ ..] if others.contains(&true) => {
            Err("ERR NX and XX, GT or LT options at the same time are not compatible".into())
        }
        [.., true, true] => Err("ERR GT and LT options at the same time are not compatible".into()),
        _ => Ok(given),
    }
}

fn expire(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>, command: &str, unit: Unit) -> Served {
    let [nx, xx, gt, lt] = conditions(args.skip(2))?;
    let new = unit.read(command, args.at(1), i64::MIN)?.deadline(keys.now_ms());
    let found = keys.find(args.at(0));
    let old = found.deadline;
    let is_barred =
        nx && old != NEVER || xx && old == NEVER || gt && new <= old || lt && new >= old;
    let is_set = found.exists() && !is_barred;
    if is_set {
        keys.set_deadline(args.at(0), new)?;
    }
    reply.integer(u8::from(is_set));
    Ok(())
}

fn persist(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let had_one = keys.find(args.at(0)).deadline != NEVER;
    if had_one {
        keys.set_deadline(args.at(0), NEVER)?;
    }
    reply.integer(u8::from(had_one));
    Ok(())
}

fn tell(call: &mut Call<'_, '_>, unit: Unit) -> Served {
    let found = call.first()?;
    if found.deadline == NEVER {
        call.reply.integer(if found.exists() { -1 } else { -2 });
    } else {
        let ms =
            found.deadline.saturating_sub(if unit.is_absolute { 0 } else { call.times.now_ms });
        call.reply.integer((ms.min(i64::MAX as u64) + unit.ms as u64 / 2) / unit.ms as u64);
    }
    Ok(())
}
