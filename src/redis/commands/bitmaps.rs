//! Bitmaps: strings that are read bit by bit, from the highest bit of the first byte.

use std::ops::Range;

use super::bitfield::{self, bit_offset};
use super::row::{Group, read, write};
use super::syntax::{Outcome, SYNTAX, integer};
use crate::redis::keyspace::{Call, Edit, Keys, NEVER, Served};
use crate::redis::resp::Args;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Bitmaps", name: "bitmap", commands: &[
    write("setbit", 4, "key offset 0|1", "Sets a bit, and gives what it was.", setbit),
    read("getbit", 3, "key offset", "One bit.", getbit),
    read("bitcount", -2, "key [start end [BYTE|BIT]]", "The number of bits that are 1.", bitcount),
    read("bitpos", -3, "key 0|1 [start [end [BYTE|BIT]]]", "Where the first such bit is.", bitpos),
    write("bitop", -4, "AND|OR|XOR|NOT destination key [key ...]", "Stores a bitwise operation on strings.", bitop)
        .checked(|args| Operator::parse(args).map(drop)).on(Keys::Between(1, 0)),
    write("bitfield", -2, "key [GET type offset | SET type offset value | INCRBY type offset n | OVERFLOW WRAP|SAT|FAIL ...]", "Reads and changes integers of any width, at any bit.", bitfield::change),
    read("bitfield_ro", -2, "key [GET type offset ...]", "BITFIELD, as a read.", bitfield::read),
] };

fn mask_of(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

fn is_set(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & mask_of(offset) != 0)
}

fn setbit(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (key, offset) = (args.at(0), bit_offset(args.at(1), 1)?);
    let old = match args.at(2) {
        b"0" | b"1" => keys.find(key).string()?.and_then(|it| it.get(offset / 8).copied()),
        _ => return Err("ERR bit is not an integer or out of range".into()),
    };
    let (byte, mask) = (old.unwrap_or(0), mask_of(offset));
    let new = if args.is(2, "1") { byte | mask } else { byte & !mask };
    if old != Some(new) {
        keys.splice_string(key, offset / 8, &[new])?;
    }
    reply.integer(u8::from(byte & mask != 0));
    Ok(())
}

fn getbit(call: &mut Call<'_, '_>) -> Served {
    let offset = bit_offset(call.args.at(1), 1)?;
    let bytes = call.first()?.string()?.unwrap_or_default();
    call.reply.integer(u8::from(is_set(bytes, offset)));
    Ok(())
}

/// How many bits an index stands for, by the optional word at this position.
fn unit(args: Args<'_>, index: usize) -> Outcome<usize> {
    match () {
        () if args.len() <= index || args.is(index, "byte") => Ok(8),
        () if args.is(index, "bit") => Ok(1),
        () => Err(SYNTAX),
    }
}

/// The bits from `start` to `end`, both included. Unlike in a list, an index before the first one
/// stands for the first.
fn bit_range(bytes: &[u8], [start, end]: [i64; 2], unit: usize) -> Range<usize> {
    let len = bytes.len() * 8 / unit;
    let resolve = |index: i64| if index < 0 { (index + len as i64).max(0) } else { index } as usize;
    let (start, end) = (resolve(start), len.min(resolve(end) + 1));
    if start < end { start * unit..end * unit } else { 0..0 }
}

/// Splits a range into the bits before its whole words, those words, and the bits after them.
fn in_words(bytes: &[u8], bits: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let words = bytes[start / 8..bits.end / 8].as_chunks().0;
    (bits.start..start, words, start + 64 * words.len()..bits.end)
}

fn count_ones(bytes: &[u8], bits: Range<usize>) -> usize {
    let (head, words, tail) = in_words(bytes, bits);
    let within: usize = words.iter().map(|it| u64::from_ne_bytes(*it).count_ones() as usize).sum();
    within + head.chain(tail).filter(|&it| is_set(bytes, it)).count()
}

fn find_bit(bytes: &[u8], bits: Range<usize>, wanted: bool) -> Option<usize> {
    let (head, words, tail) = in_words(bytes, bits);
    let without = [if wanted { 0 } else { u8::MAX }; 8];
    let is_wanted = |offset: &usize| is_set(bytes, *offset) == wanted;
    head.clone().find(is_wanted).or_else(|| {
        let skipped = words.iter().take_while(|&&word| word == without).count();
        (head.end + 64 * skipped..tail.end).find(is_wanted)
    })
}

fn bitcount(call: &mut Call<'_, '_>) -> Served {
    let (args, string) = (call.args, call.first()?.string()?);
    let bytes = string.unwrap_or_default();
    let bits = match args.len() {
        _ if string.is_none() => 0..0,
        1 => 0..bytes.len() * 8,
        3 | 4 => match [integer(args.at(1))?, integer(args.at(2))?] {
            [start, end] if end < start && start < 0 => 0..0,
            ends => bit_range(bytes, ends, unit(args, 3)?),
        },
        _ => return Err(SYNTAX.into()),
    };
    call.charge(bits.len() / 128);
    call.reply.integer(count_ones(bytes, bits));
    Ok(())
}

fn bitpos(call: &mut Call<'_, '_>) -> Served {
    let args = call.args;
    let wanted = match integer(args.at(1))? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err("ERR The bit argument must be 1 or 0.".into()),
    };
    let Some(bytes) = call.first()?.string()? else {
        call.reply.integer(-i8::from(wanted));
        return Ok(());
    };
    if args.len() > 5 {
        return Err(SYNTAX.into());
    }
    let index = |at| (at < args.len()).then(|| integer(args.at(at))).transpose();
    let (start, unit, end) = (index(2)?, unit(args, 4)?, index(3)?);
    let bits = bit_range(bytes, [start.unwrap_or(0), end.unwrap_or(-1)], unit);
    let found = find_bit(bytes, bits.clone(), wanted);
    call.charge((found.unwrap_or(bits.end) - bits.start) / 128);
    // Unless the range is given an end, zeros follow the string.
    let padding = (!wanted && end.is_none() && !bits.is_empty()).then_some(bits.end);
    call.reply.integer(found.or(padding).map_or(-1, |it| it as i64));
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    And,
    Or,
    Xor,
    Not,
}

impl Operator {
    fn parse(args: Args<'_>) -> Outcome<Self> {
        match &*args.at(0).to_ascii_lowercase() {
            b"and" => Ok(Self::And),
            b"or" => Ok(Self::Or),
            b"xor" => Ok(Self::Xor),
            b"not" if args.len() == 3 => Ok(Self::Not),
            b"not" => Err("ERR BITOP NOT must be called with a single source key.".into()),
            _ => Err(SYNTAX),
        }
    }

    /// What a result starts as. NOT is XOR with ones.
    fn initial_byte(self) -> u8 {
        if matches!(self, Self::And | Self::Not) { u8::MAX } else { 0 }
    }

    /// The source counts as padded with zeros.
    fn apply(self, result: &mut Vec<u8>, source: &[u8]) {
        let pairs = result.iter_mut().zip(source);
        match self {
            Self::And => pairs.for_each(|(into, from)| *into &= from),
            Self::Or => pairs.for_each(|(into, from)| *into |= from),
            Self::Xor | Self::Not => pairs.for_each(|(into, from)| *into ^= from),
        }
        if self == Self::And {
            result.truncate(source.len());
        }
    }
}

fn bitop(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let operator = Operator::parse(*args)?;
    // Naming a long string again and again must not multiply the work.
    let mut names: Vec<_> = args.skip(2).iter().collect();
    names.sort_unstable();
    let (mut length, mut total) = (0, 0);
    for repeats in names.chunk_by(PartialEq::eq) {
        let len = keys.find(repeats[0]).string()?.map_or(0, <[u8]>::len);
        (length, total) = (length.max(len), total + len);
    }
    keys.spend(length)?;
    keys.charge(total / 16);
    let mut result = vec![operator.initial_byte(); length];
    for repeats in names.chunk_by(PartialEq::eq) {
        if operator != Operator::Xor || repeats.len() % 2 == 1 {
            operator.apply(&mut result, keys.find(repeats[0]).string()?.unwrap_or_default());
        }
    }
    result.resize(length, 0);
    match length {
        0 => _ = keys.remove(args.at(1)),
        _ => keys.set_string(args.at(1), &result, NEVER),
    }
    reply.integer(length);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counting_and_finding_by_words_agree_with_going_bit_by_bit() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let mut bytes = vec![if rng.bool() { 0 } else { u8::MAX }; rng.usize(1..50)];
            for _ in 0..rng.u8(..3) {
                let at = rng.usize(..bytes.len());
                bytes[at] = rng.u8(..);
            }
            let end = rng.usize(..=bytes.len() * 8);
            let bits = rng.usize(..=end)..end;
            let ones = bits.clone().filter(|&it| is_set(&bytes, it)).count();
            assert_eq!(count_ones(&bytes, bits.clone()), ones);
            for wanted in [false, true] {
                let first = bits.clone().find(|&it| is_set(&bytes, it) == wanted);
                assert_eq!(find_bit(&bytes, bits.clone(), wanted), first);
            }
        }
    }
}
