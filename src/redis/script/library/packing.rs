//! `struct`: C's types as bytes. The native layout is that of x86-64, on every processor.

use super::module::Module;
use crate::redis::script::heap::{Buffer, Outcome, Value};
use crate::redis::script::number::{canonical, to_unsigned, until_nul};
use crate::redis::script::vm::Machine;

const MAX_INTEGER_SIZE: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;
const STEPS_FOR_OPTION: usize = 4;

pub const MODULE: Module = Module {
    name: "struct",
    functions: &[("pack", pack), ("size", size), ("unpack", unpack)],
    constants: &[],
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A size of zero means that the data gives the size.
    Bytes,
    /// Ends with a zero byte.
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// What must come before it, to align it.
    gap: usize,
}

struct Layout<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Layout<'a> {
    fn new(format: &'a [u8]) -> Self {
        Self { rest: format, is_big_endian: false, alignment: 1 }
    }

    fn count(&mut self, lua: &mut Machine<'_>, default: usize) -> Outcome<usize> {
        let mut count = None;
        while let [digit @ b'0'..=b'9', rest @ ..] = self.rest {
            lua.charge(1)?;
            let longer = count.unwrap_or(0) * 10 + usize::from(digit - b'0');
            if longer > i32::MAX as usize {
                return Err(lua.error("integral size overflow"));
            }
            (count, self.rest) = (Some(longer), rest);
        }
        Ok(count.unwrap_or(default))
    }

    fn next_field(&mut self, lua: &mut Machine<'_>, offset: usize) -> Outcome<Option<Field>> {
        while let Some(&letter @ 1..) = self.rest.split_off_first() {
            lua.charge(STEPS_FOR_OPTION)?;
            let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.count(lua, 4)?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Bytes, self.count(lua, 1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.control(lua, letter)?;
                    continue;
                }
            };
            if kind == integer && size > MAX_INTEGER_SIZE {
                let limit = MAX_INTEGER_SIZE;
                return Err(
                    lua.error(format!("integral size {size} is larger than limit of {limit}"))
                );
            }
            let unit = if kind == Kind::Bytes { 1 } else { size.clamp(1, self.alignment) };
            let gap = (unit - (offset & (unit - 1))) & (unit - 1);
            return Ok(Some(Field { kind, size, gap }));
        }
        Ok(None)
    }

    fn control(&mut self, lua: &mut Machine<'_>, letter: u8) -> Outcome {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = letter == b'>',
            b'!' => match self.count(lua, NATIVE_ALIGNMENT)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => return Err(lua.error(format!("alignment {other} is not a power of 2"))),
            },
            _ => {
                let letter = char::from(letter);
                return Err(lua.bad_argument(1, format!("invalid format option '{letter}'")));
            }
        }
        Ok(())
    }

    fn write(&self, lua: &mut Machine<'_>, bits: u64, size: usize, out: &mut Buffer) -> Outcome {
        let mut bytes = [0; MAX_INTEGER_SIZE];
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        if self.is_big_endian {
            bytes[..size].reverse();
        }
        out.add(lua.meter(), &bytes[..size])
    }

    fn read(&self, kind: Kind, bytes: &[u8]) -> f64 {
        let append = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        let bits = if self.is_big_endian {
            bytes.iter().fold(0, append)
        } else {
            bytes.iter().rfold(0, append)
        };
        let unused = 64 - 8 * bytes.len().clamp(1, 8);
        match (kind, bytes.len()) {
            (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
            (Kind::Float, _) => f64::from_bits(bits),
            (Kind::Signed, _) => ((bits << unused) as i64 >> unused) as f64,
            _ => bits as f64,
        }
    }
}

fn pack(lua: &mut Machine<'_>) -> Outcome {
    let format = lua.text_argument(1)?;
    let (mut layout, mut out, mut position) = (Layout::new(&format), Buffer::default(), 1);
    while let Some(Field { kind, size, gap }) = layout.next_field(lua, out.len())? {
        out.fill(lua.meter(), 0, gap)?;
        position += usize::from(kind != Kind::Padding);
        let bits = match kind {
            Kind::Padding => 0,
            Kind::Signed | Kind::Unsigned => to_unsigned(lua.number_argument(position)?),
            Kind::Float => match canonical(lua.number_argument(position)?) {
                number if size == 8 => number.to_bits(),
                number if number.is_nan() => 0x7fc0_0000,
                number => (number as f32).to_bits().into(),
            },
            Kind::Bytes | Kind::Terminated => {
                let text = lua.text_argument(position)?;
                let Some(bytes) = text.get(..if size == 0 { text.len() } else { size }) else {
                    return Err(lua.bad_argument(position + 1, "string too short"));
                };
                out.add(lua.meter(), bytes)?;
                out.fill(lua.meter(), 0, usize::from(kind == Kind::Terminated))?;
                continue;
            }
        };
        layout.write(lua, bits, size, &mut out)?;
    }
    lua.give_text(&out)
}

fn unpack(lua: &mut Machine<'_>) -> Outcome {
    let (format, data) = (lua.text_argument(1)?, lua.text_argument(2)?);
    let Some(mut offset) = (lua.integer_argument_or(3, 1)? as usize).checked_sub(1) else {
        return Err(lua.bad_argument(3, "offset must be 1 or greater"));
    };
    let (mut layout, first_result) = (Layout::new(&format), lua.height());
    while let Some(Field { kind, mut size, gap }) = layout.next_field(lua, offset)? {
        offset = offset.saturating_add(gap);
        let too_short = |lua: &mut Machine<'_>| lua.bad_argument(2, "data string too short");
        let rest = data.get(offset..).ok_or_else(|| too_short(lua))?;
        if kind == Kind::Bytes && size == 0 {
            let previous = if lua.height() > first_result { lua.thread.stack.pop() } else { None };
            let previous = lua.number_from(previous.unwrap_or_default())?;
            let previous =
                previous.ok_or_else(|| lua.error("format 'c0' needs a previous size"))?;
            size = to_unsigned(previous) as usize;
        } else if kind == Kind::Terminated {
            size = until_nul(rest).len() + 1;
            lua.charge(size / 8)?;
            if size > rest.len() {
                return Err(lua.error("unfinished string in data"));
            }
        }
        let bytes = rest.get(..size).ok_or_else(|| too_short(lua))?;
        offset += size;
        lua.reserve(1)?;
        match kind {
            Kind::Padding => {}
            Kind::Bytes => lua.give_text(bytes)?,
            Kind::Terminated => lua.give_text(&bytes[..size - 1])?,
            _ => lua.push(Value::Number(layout.read(kind, bytes))),
        }
    }
    lua.give(offset as f64 + 1.0)
}

fn size(lua: &mut Machine<'_>) -> Outcome {
    let format = lua.text_argument(1)?;
    let (mut layout, mut total) = (Layout::new(&format), 0usize);
    while let Some(Field { kind, size, gap }) = layout.next_field(lua, total)? {
        match (kind, size) {
            (Kind::Terminated, _) => {
                return Err(lua.bad_argument(1, "option 's' has no fixed size"));
            }
            (Kind::Bytes, 0) => return Err(lua.bad_argument(1, "option 'c0' has no fixed size")),
            _ => total = total.saturating_add(gap + size),
        }
    }
    lua.give(total)
}
