//! `cmsgpack`: MessagePack, without its binary and extension types.

use super::module::{Member, Module};
use crate::redis::script::heap::{Buffer, Outcome, TableId, Value};
use crate::redis::script::number::{canonical, to_integer};
use crate::redis::script::vm::Machine;

/// A table that lies deeper is packed as nil, which is how a cycle ends.
const MAX_PACKED_DEPTH: usize = 16;
const MAX_UNPACKED_DEPTH: usize = 1000;
const STEPS_FOR_VALUE: usize = 3;

pub const MODULE: Module = Module {
    name: "cmsgpack",
    functions: &[
        ("pack", pack),
        ("unpack", |lua| unpack(lua, 0, 0)),
        ("unpack_limit", unpack_limit),
        ("unpack_one", |lua| lua.int_argument_or(2, 0).and_then(|offset| unpack(lua, 1, offset))),
    ],
    constants: &[
        ("_NAME", Member::Text("cmsgpack")),
        ("_VERSION", Member::Text("lua-cmsgpack 0.4.0")),
    ],
};

fn pack(lua: &mut Machine<'_>) -> Outcome {
    if lua.argument_count() == 0 {
        return Err(lua.bad_argument(0, "MessagePack pack needs input."));
    }
    let mut packer = Packer { lua, out: Buffer::default() };
    for position in 1..=packer.lua.argument_count() {
        packer.value(packer.lua.argument(position), 0)?;
    }
    packer.lua.give_text(&packer.out)
}

struct Packer<'a, 'lua> {
    lua: &'a mut Machine<'lua>,
    out: Buffer,
}

impl Packer<'_, '_> {
    /// A tag, and then the low `width` bytes of a number.
    fn tagged(&mut self, tag: u8, number: u64, width: usize) -> Outcome {
        self.out.add_short(self.lua.meter(), |out| {
            out.push(tag);
            out.extend_from_slice(&number.to_be_bytes()[8 - width..]);
        })
    }

    fn value(&mut self, value: Value, depth: usize) -> Outcome {
        self.lua.charge(STEPS_FOR_VALUE)?;
        match value {
            Value::Bool(truth) => self.tagged(0xc2 + u8::from(truth), 0, 0),
            Value::Number(number) => self.number(canonical(number)),
            Value::Text(text) => {
                match self.lua.heap[text].len() as u64 {
                    length @ ..32 => self.tagged(0xa0 + length as u8, 0, 0),
                    length @ ..0x100 => self.tagged(0xd9, length, 1),
                    length => self.long_header(0xda, length),
                }?;
                self.lua.add_text(&mut self.out, value).map(drop)
            }
            Value::Table(table) if depth < MAX_PACKED_DEPTH => self.table(table, depth + 1),
            _ => self.tagged(0xc0, 0, 0),
        }
    }

    /// The tag for a length of four bytes follows that for two.
    fn long_header(&mut self, tag: u8, length: u64) -> Outcome {
        if length < 0x1_0000 {
            self.tagged(tag, length, 2)
        } else {
            self.tagged(tag + 1, length, 4)
        }
    }

    fn number(&mut self, number: f64) -> Outcome {
        let integer = to_integer(number);
        if integer as f64 != number {
            return match number as f32 {
                single if f64::from(single) == number => {
                    self.tagged(0xca, single.to_bits().into(), 4)
                }
                _ => self.tagged(0xcb, number.to_bits(), 8),
            };
        }
        let (tag, width) = match integer {
            -32..0x80 => (integer as u8, 0),
            0x80..0x100 => (0xcc, 1),
            0x100..0x1_0000 => (0xcd, 2),
            0x1_0000..0x1_0000_0000 => (0xce, 4),
            0x1_0000_0000.. => (0xcf, 8),
            -0x80..-32 => (0xd0, 1),
            -0x8000..-0x80 => (0xd1, 2),
            -0x8000_0000..-0x8000 => (0xd2, 4),
            _ => (0xd3, 8),
        };
        self.tagged(tag, integer as u64, width)
    }

    /// A table is an array if its keys are exactly 1 to n.
    fn table(&mut self, id: TableId, depth: usize) -> Outcome {
        let places = self.lua.heap[id].places();
        self.lua.charge(places)?;
        let table = &self.lua.heap[id];
        let count = table.pairs().count();
        let is_array = table.items().iter().take_while(|item| !item.is_nil()).count() == count;
        let (short, long) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
        match count {
            ..16 => self.tagged(short + count as u8, 0, 0)?,
            _ => self.long_header(long, count as u64)?,
        }
        for place in 0..places {
            let Some((key, value)) = self.lua.heap[id].pair_at(place) else { continue };
            if !is_array {
                self.value(key, depth)?;
            }
            self.value(value, depth)?;
        }
        Ok(())
    }
}

fn unpack_limit(lua: &mut Machine<'_>) -> Outcome {
    let (limit, offset) = (lua.int_argument(2)?, lua.int_argument_or(3, 0)?);
    unpack(lua, limit, offset)
}

/// With a limit or an offset, the values come after the next offset, which is -1 at the end.
fn unpack(lua: &mut Machine<'_>, limit: i64, offset: i64) -> Outcome {
    let packed = lua.text_argument(1)?;
    let length = packed.len();
    if offset < 0 || limit < 0 {
        let request = format!("offset of {offset} and limit of {length}");
        return Err(lua.error(format!("Invalid request to unpack with {request}.")));
    }
    let Some(rest) = packed.get(offset as usize..) else {
        return Err(lua.error(format!("Start offset {offset} greater than input length {length}.")));
    };
    let (is_partial, first) = (limit != 0 || offset != 0, lua.height());
    let (mut unpacker, mut left) =
        (Unpacker { lua, rest }, if is_partial { limit } else { i64::MAX });
    while left > 0 && !unpacker.rest.is_empty() {
        let value = unpacker.value(0)?;
        unpacker.lua.reserve(1)?;
        unpacker.lua.push(value);
        left -= 1;
    }
    if is_partial {
        let next =
            if unpacker.rest.is_empty() { -1 } else { (length - unpacker.rest.len()) as i64 };
        lua.thread.stack.insert(first, next.into());
    }
    Ok(())
}

struct Unpacker<'a, 'lua> {
    lua: &'a mut Machine<'lua>,
    rest: &'a [u8],
}

enum Head {
    Whole(Value),
    Array(u64),
    Map(u64),
}

impl<'a> Unpacker<'a, '_> {
    fn take(&mut self, length: u64) -> Outcome<&'a [u8]> {
        let taken = self.rest.split_off(..length as usize);
        taken.ok_or_else(|| self.lua.error("Missing bytes in input."))
    }

    fn unsigned(&mut self, width: u64) -> Outcome<u64> {
        Ok(self.take(width)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }

    fn text(&mut self, length: u64) -> Outcome<Value> {
        self.take(length).and_then(|bytes| self.lua.heap.text(bytes))
    }

    #[inline(never)]
    fn head(&mut self) -> Outcome<Head> {
        self.lua.charge(STEPS_FOR_VALUE)?;
        let tag = self.unsigned(1)?;
        Ok(Head::Whole(match tag {
            ..0x80 | 0xe0.. => f64::from(tag as i8).into(),
            0x80..0x90 => return Ok(Head::Map(tag - 0x80)),
            0x90..0xa0 => return Ok(Head::Array(tag - 0x90)),
            0xa0..0xc0 => self.text(tag - 0xa0)?,
            0xc0 => Value::Nil,
            0xc2 | 0xc3 => (tag == 0xc3).into(),
            0xca => f64::from(f32::from_bits(self.unsigned(4)? as u32)).into(),
            0xcb => f64::from_bits(self.unsigned(8)?).into(),
            0xcc..=0xcf => (self.unsigned(1 << (tag - 0xcc))? as i64).into(),
            0xd0..=0xd3 => {
                let width = 1 << (tag - 0xd0);
                let unused = 64 - 8 * width;
                ((self.unsigned(width)? << unused) as i64 >> unused).into()
            }
            0xd9..=0xdb => self.unsigned(1 << (tag - 0xd9)).and_then(|length| self.text(length))?,
            0xdc | 0xdd => return self.unsigned(2 << (tag - 0xdc)).map(Head::Array),
            0xde | 0xdf => return self.unsigned(2 << (tag - 0xde)).map(Head::Map),
            _ => return Err(self.lua.error("Bad data format in input.")),
        }))
    }

    fn value(&mut self, depth: usize) -> Outcome<Value> {
        let (length, has_keys) = match self.head()? {
            Head::Whole(value) => return Ok(value),
            _ if depth == MAX_UNPACKED_DEPTH => {
                return Err(self.lua.error("Too many nested tables in input."));
            }
            Head::Array(length) => (length, false),
            Head::Map(length) => (length, true),
        };
        let table = self.lua.heap.table()?;
        for index in 0..length as usize {
            let first = self.value(depth + 1)?;
            if has_keys {
                let value = self.value(depth + 1)?;
                self.lua.raw_set(table, first, value)?;
            } else {
                self.lua.heap.set_items(table, index, &[first])?;
            }
        }
        Ok(table.into())
    }
}
