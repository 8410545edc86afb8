//! Turns a script's result into a reply. No metamethod is consulted.

use super::heap::{Fault, Outcome, TableId, Value, Word};
use super::number::{self, EXACT_DIGITS, until_nul};
use super::vm::Machine;
use crate::redis::resp::{Protocol, Replies};

/// A table that lies deeper is replaced by an error.
const MAX_DEPTH: usize = 1000;
const STEPS_FOR_VALUE: usize = 3;
const STEPS_FOR_TABLE: usize = 8;

/// May leave part of a reply behind if it fails.
pub fn write(
    lua: &mut Machine<'_>,
    result: Value,
    reply: &mut Replies<'_>,
    max_size: usize,
) -> Outcome {
    let end = reply.out.len().saturating_add(max_size);
    Writer { lua, reply, end }.value(result, 0)
}

struct Writer<'a, 'lua, 'out> {
    lua: &'a mut Machine<'lua>,
    reply: &'a mut Replies<'out>,
    /// The length that the output must not pass.
    end: usize,
}

impl Writer<'_, '_, '_> {
    fn is_resp3(&self) -> bool {
        self.reply.protocol == Protocol::Resp3
    }

    fn make_room(&mut self, bytes: usize) -> Outcome {
        if self.reply.out.len() + bytes > self.end {
            return Err(Fault::ReplyTooLarge);
        }
        self.lua.meter().charge_bytes(bytes)
    }

    fn value(&mut self, value: Value, depth: usize) -> Outcome {
        self.lua.charge(STEPS_FOR_VALUE)?;
        let script_protocol = self.lua.settings.protocol;
        match value {
            Value::Text(text) => {
                self.make_room(self.lua.heap[text].len())?;
                self.reply.bulk(&self.lua.heap[text]);
            }
            Value::Number(number) => self.reply.integer(number::to_integer(number)),
            Value::Bool(truth) if script_protocol == Protocol::Resp3 && self.is_resp3() => {
                self.reply.out.extend_from_slice(if truth { b"#t\r\n" } else { b"#f\r\n" });
            }
            Value::Bool(truth) if truth || script_protocol == Protocol::Resp3 => {
                self.reply.integer(u8::from(truth));
            }
            Value::Table(_) if depth == MAX_DEPTH => {
                self.reply.error("ERR reached lua stack limit")
            }
            Value::Table(table) => self.table(table, depth + 1)?,
            _ => self.reply.bulk_or_null(None),
        }
        self.make_room(0)
    }

    fn table(&mut self, id: TableId, depth: usize) -> Outcome {
        self.lua.charge(STEPS_FOR_TABLE)?;
        if self.scalar(id)? {
            return Ok(());
        }
        let table = &self.lua.heap[id];
        match (table.get(Word::Map), table.get(Word::Set)) {
            (Value::Table(map), _) => self.members(map, true, depth),
            (_, Value::Table(set)) => self.members(set, false, depth),
            _ => {
                let length = table.items().iter().take_while(|item| !item.is_nil()).count();
                self.lua.charge(length / 4)?;
                self.reply.array(length);
                (0..length).try_for_each(|at| self.value(self.lua.heap[id].items()[at], depth))
            }
        }
    }

    fn members(&mut self, id: TableId, has_values: bool, depth: usize) -> Outcome {
        let places = self.lua.heap[id].places();
        self.lua.charge(places)?;
        let count = self.lua.heap[id].pairs().count();
        if has_values {
            self.reply.map(count)
        } else {
            self.reply.set(count)
        }
        for place in 0..places {
            let Some((key, value)) = self.lua.heap[id].pair_at(place) else { continue };
            self.value(key, depth)?;
            if has_values {
                self.value(value, depth)?;
            }
        }
        Ok(())
    }

    /// Writes a table that stands for a single value, and says whether it was one.
    #[inline(never)]
    fn scalar(&mut self, id: TableId) -> Outcome<bool> {
        let heap = &self.lua.heap;
        let text = |table: TableId, name| match heap[table].get(name) {
            Value::Text(text) => Some(heap[text].clone()),
            _ => None,
        };
        if let Some(error) = text(id, Word::Error) {
            self.lua.charge(error.len() / 4)?;
            let error = until_nul(&error);
            let end = error.iter().rposition(|it| !b"\r\n".contains(it)).map_or(0, |last| last + 1);
            self.line(b'-', &error[..end])?;
        } else if let Some(status) = text(id, Word::Ok) {
            self.line(b'+', until_nul(&status))?;
        } else if let Value::Number(number) = heap[id].get(Word::Double) {
            self.lua.charge(number::steps_to_write(number))?;
            let mut digits = Vec::new();
            number::write(&mut digits, number, EXACT_DIGITS);
            self.line_or_bulk(b',', &digits)?;
        } else if let Some(digits) = text(id, Word::BigNumber) {
            self.line_or_bulk(b'(', &digits)?;
        } else if let Value::Table(verbatim) = heap[id].get(Word::Verbatim)
            && let Some(format) = text(verbatim, Word::Format)
            && let Some(content) = text(verbatim, Word::String)
        {
            self.verbatim(&format, &content)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn on_one_line(&mut self, text: &[u8]) -> Outcome<Vec<u8>> {
        self.make_room(text.len())?;
        self.lua.charge(4 + text.len() / 8)?;
        Ok(text.iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte }).collect())
    }

    fn line(&mut self, kind: u8, text: &[u8]) -> Outcome {
        let text = self.on_one_line(text)?;
        self.reply.out.push(kind);
        self.reply.out.extend_from_slice(&text);
        self.reply.out.extend_from_slice(b"\r\n");
        Ok(())
    }

    fn line_or_bulk(&mut self, kind: u8, text: &[u8]) -> Outcome {
        if self.is_resp3() {
            return self.line(kind, text);
        }
        self.on_one_line(text).map(|text| self.reply.bulk(text))
    }

    fn verbatim(&mut self, format: &[u8], content: &[u8]) -> Outcome {
        self.make_room(content.len())?;
        if !self.is_resp3() {
            self.reply.bulk(content);
            return Ok(());
        }
        let mut prefix = *b"   :";
        let format = until_nul(&format[..format.len().min(3)]);
        prefix[..format.len()].copy_from_slice(format);
        let length = format!("={}\r\n", prefix.len() + content.len());
        for part in [length.as_bytes(), &prefix, content, b"\r\n"] {
            self.reply.out.extend_from_slice(part);
        }
        Ok(())
    }
}
