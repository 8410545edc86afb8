//! BITFIELD: integers of any width, at any bit of a string.

use std::ops::{Range, RangeInclusive};

use super::syntax::{Outcome, SYNTAX, integer};
use crate::redis::keyspace::{Call, Edit, Served};
use crate::redis::resp::{Args, parse_integer};

/// An offset that counts in fields of `width` bits. It must lie within Redis's longest string.
pub fn bit_offset(text: &[u8], width: usize) -> Outcome<usize> {
    let offset = parse_integer(text).and_then(|it| it.checked_mul(width as i64));
    let offset = offset.and_then(|it| u32::try_from(it).ok());
    Ok(offset.ok_or("ERR bit offset is not an integer or out of range")? as usize)
}

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    width: usize,
    offset: usize,
}

impl Field {
    fn parse(kind: &[u8], offset: &[u8]) -> Outcome<Self> {
        let (is_signed, width) = match kind.split_first().map(|it| (it.0, parse_integer(it.1))) {
            Some((b'i', Some(width @ 1..=64))) => (true, width as usize),
            Some((b'u', Some(width @ 1..=63))) => (false, width as usize),
            _ => {
                return Err("ERR Invalid bitfield type. Use something like i16 u8. \
                            Note that u64 is not supported but i64 is."
                    .into());
            }
        };
        let offset = match offset {
            [b'#', index @ ..] => bit_offset(index, width)?,
            _ => bit_offset(offset, 1)?,
        };
        Ok(Self { is_signed, width, offset })
    }

    /// The bytes that it lies in: at most nine.
    fn bytes(self) -> Range<usize> {
        self.offset / 8..(self.offset + self.width).div_ceil(8)
    }

    fn values(self) -> RangeInclusive<i128> {
        let least = if self.is_signed { -1 << (self.width - 1) } else { 0 };
        least..=least + (1 << self.width) - 1
    }

    /// The value that has the same low bits.
    fn wrap(self, number: i128) -> i128 {
        let least = *self.values().start();
        least + ((number - least) & ((1 << self.width) - 1))
    }

    /// Its bytes as one number, and how many bits of that follow the field.
    fn window(self, string: &[u8]) -> (i128, usize) {
        let bytes = self.bytes().map(|at| string.get(at).copied().unwrap_or(0));
        let window = bytes.fold(0, |window, byte| window << 8 | i128::from(byte));
        (window, 8 * self.bytes().end - self.offset - self.width)
    }

    fn get(self, string: &[u8]) -> i128 {
        let (window, shift) = self.window(string);
        self.wrap(window >> shift)
    }

    /// Ends with what its bytes are once it has this value.
    fn with(self, string: &[u8], value: i128) -> [u8; 16] {
        let (window, shift) = self.window(string);
        let mask = ((1 << self.width) - 1) << shift;
        (window & !mask | value << shift & mask).to_be_bytes()
    }

    /// The number that a SET stands for. Redis takes a negative one for too large if the field is
    /// unsigned, or if its distance from the greatest value does not fit in 64 bits.
    fn meaning_of(self, value: i64) -> i128 {
        let is_far = self.width < 64 && self.values().end() - i128::from(value) > i64::MAX.into();
        if is_far || !self.is_signed { (value as u64).into() } else { value.into() }
    }
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

impl Overflow {
    fn parse(word: &[u8]) -> Outcome<Self> {
        match &*word.to_ascii_lowercase() {
            b"wrap" => Ok(Self::Wrap),
            b"sat" => Ok(Self::Saturate),
            b"fail" => Ok(Self::Fail),
            _ => Err("ERR Invalid OVERFLOW type specified".into()),
        }
    }

    fn fit(self, number: i128, field: Field) -> Option<i128> {
        let values = field.values();
        match self {
            Self::Wrap => Some(field.wrap(number)),
            Self::Saturate => Some(number.clamp(*values.start(), *values.end())),
            Self::Fail => values.contains(&number).then_some(number),
        }
    }
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

fn parse(mut args: Args<'_>) -> Outcome<Vec<(Field, Action)>> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    while !args.is_empty() {
        let (field, number) = (|| Field::parse(args.at(1), args.at(2)), || integer(args.at(3)));
        let (used, step) = match (&*args.at(0).to_ascii_lowercase(), args.len()) {
            (b"get", 3..) => (3, Some((field()?, Action::Get))),
            (b"set", 4..) => (4, Some((field()?, Action::Set(number()?, overflow)))),
            (b"incrby", 4..) => (4, Some((field()?, Action::Add(number()?, overflow)))),
            (b"overflow", 2..) => {
                overflow = Overflow::parse(args.at(1))?;
                (2, None)
            }
            _ => return Err(SYNTAX),
        };
        steps.extend(step);
        args = args.skip(used);
    }
    Ok(steps)
}

/// How long the string must be, if any step writes.
fn written_length(steps: &[(Field, Action)]) -> Option<usize> {
    let writes = steps.iter().filter(|(_, action)| !matches!(action, Action::Get));
    writes.map(|(field, _)| field.bytes().end).max()
}

pub fn read(call: &mut Call<'_, '_>) -> Served {
    let steps = parse(call.args.skip(1))?;
    if written_length(&steps).is_some() {
        return Err("ERR BITFIELD_RO only supports the GET subcommand".into());
    }
    let string = call.first()?.string()?.unwrap_or_default();
    call.reply.array(steps.len());
    steps.iter().for_each(|(field, _)| call.reply.integer(field.get(string)));
    call.require_room(0)
}

pub fn change(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (key, steps) = (args.at(0), parse(args.skip(1))?);
    let len = keys.find(key).string()?.map_or(0, <[u8]>::len);
    // After this no step can fail. The string grows even for those that overflow.
    match written_length(&steps) {
        Some(length) if length > len => _ = keys.splice_string(key, length, b"")?,
        Some(length) => keys.allow_string(length)?,
        None => {}
    }
    reply.array(steps.len());
    for (field, action) in steps {
        let string = keys.find(key).string()?.unwrap_or_default();
        let old = field.get(string);
        let new = match action {
            Action::Get => Some(old),
            Action::Set(value, overflow) => overflow.fit(field.meaning_of(value), field),
            Action::Add(delta, overflow) => overflow.fit(old + i128::from(delta), field),
        };
        let Some(new) = new else {
            reply.bulk_or_null(None);
            continue;
        };
        if new != old {
            let (bytes, place) = (field.with(string, new), field.bytes());
            keys.splice_string(key, place.start, &bytes[bytes.len() - place.len()..])?;
        }
        reply.integer(if matches!(action, Action::Set(..)) { old } else { new });
    }
    Ok(())
}
