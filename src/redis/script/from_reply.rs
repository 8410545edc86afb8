//! Turns a command's reply into a Lua value.

use super::heap::{Fault, Outcome, TableId, Value, Word};
use super::number;
use super::vm::Machine;
use crate::redis::resp::parse_integer;

/// Far beyond the reply of any command.
const MAX_DEPTH: usize = 64;
const STEPS_FOR_VALUE: usize = 4;

pub fn read(lua: &mut Machine<'_>, reply: &[u8]) -> Outcome<Value> {
    Reader { lua, rest: reply }.value(0)
}

/// `{err = ...}`. A message of one word has no code of its own, and gets `ERR`.
pub fn error_table(lua: &mut Machine<'_>, message: &[u8]) -> Outcome<TableId> {
    lua.charge(10 + message.len() / 4)?;
    let (code, mut text) = match message.iter().position(|&byte| byte == b' ') {
        Some(space) => (&message[..space], &message[space + 1..]),
        None => (&b"ERR"[..], message),
    };
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    let message = lua.heap.text(&[code, b" ", text].concat())?;
    lua.heap.record(Word::Error, message)
}

struct Reader<'a, 'lua> {
    lua: &'a mut Machine<'lua>,
    rest: &'a [u8],
}

impl<'a> Reader<'a, '_> {
    fn malformed(&mut self) -> Fault {
        self.lua.error("the command's reply is malformed")
    }

    /// Takes bytes and the line's end after them.
    fn take(&mut self, length: Option<usize>) -> Outcome<&'a [u8]> {
        match length.and_then(|length| self.rest.split_at_checked(length)) {
            Some((taken, [b'\r', b'\n', rest @ ..])) => {
                self.rest = rest;
                Ok(taken)
            }
            _ => Err(self.malformed()),
        }
    }

    fn value(&mut self, depth: usize) -> Outcome<Value> {
        self.lua.charge(STEPS_FOR_VALUE)?;
        let line = self.take(self.rest.iter().position(|&byte| byte == b'\r'))?;
        let Some((&kind, line)) = line.split_first().filter(|_| depth < MAX_DEPTH) else {
            return Err(self.malformed());
        };
        let integer = parse_integer(line);
        let length = integer.and_then(|integer| usize::try_from(integer).ok());
        let (name, content) = match (kind, length) {
            (b'$' | b'*', None) => return Ok(false.into()),
            (b'$', _) => return self.take(length).and_then(|bytes| self.lua.heap.text(bytes)),
            (b'*', Some(length)) => return self.list(length, depth + 1),
            (b':', _) if let Some(integer) = integer => return Ok(integer.into()),
            (b':', _) if let Some(large) = number::parse(line) => return Ok(large.into()),
            (b'-', _) => return error_table(self.lua, line).map(Value::Table),
            (b'_', _) => return Ok(Value::Nil),
            (b'#', _) => return Ok((line == b"t").into()),
            (b'+', _) => (Word::Ok, self.lua.heap.text(line)?),
            (b'(', _) => (Word::BigNumber, self.lua.heap.text(line)?),
            (b',', _) if let Some(double) = number::parse(line) => (Word::Double, double.into()),
            (b'=', _) => (Word::Verbatim, self.verbatim(length)?),
            (b'%', Some(length)) => (Word::Map, self.members(length, true, depth + 1)?),
            (b'~', Some(length)) => (Word::Set, self.members(length, false, depth + 1)?),
            _ => return Err(self.malformed()),
        };
        self.lua.heap.record(name, content).map(Value::Table)
    }

    fn list(&mut self, length: usize, depth: usize) -> Outcome<Value> {
        let mut items = Vec::with_capacity(length.min(1024));
        for _ in 0..length {
            items.push(self.value(depth)?);
        }
        self.lua.heap.list(items).map(Value::Table)
    }

    fn members(&mut self, length: usize, has_values: bool, depth: usize) -> Outcome<Value> {
        let table = self.lua.heap.table()?;
        for _ in 0..length {
            let key = self.value(depth)?;
            let value = if has_values { self.value(depth)? } else { true.into() };
            self.lua.raw_set(table, key, value)?;
        }
        Ok(table.into())
    }

    fn verbatim(&mut self, length: Option<usize>) -> Outcome<Value> {
        let Some((format, [b':', content @ ..])) = self.take(length)?.split_at_checked(3) else {
            return Err(self.malformed());
        };
        let heap = &mut self.lua.heap;
        let (content, format) = (heap.text(content)?, heap.text(format)?);
        let table = heap.record(Word::String, content)?;
        heap.set(table, Word::Format, format)?;
        Ok(table.into())
    }
}
