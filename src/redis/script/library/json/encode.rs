//! Writing JSON.

use crate::redis::script::heap::{Buffer, Fault, Outcome, TableId, TextId, Value};
use crate::redis::script::vm::{InvalidNumbers, JsonSettings, Machine};

pub fn encode(lua: &mut Machine<'_>) -> Outcome {
    let (value, settings) = (lua.argument(1), lua.settings.json);
    let mut encoder = Encoder { lua, settings, out: Buffer::default() };
    encoder.value(value, 0)?;
    encoder.lua.give_text(&encoder.out)
}

struct Encoder<'a, 'lua> {
    lua: &'a mut Machine<'lua>,
    settings: JsonSettings,
    out: Buffer,
}

impl Encoder<'_, '_> {
    fn add(&mut self, bytes: &[u8]) -> Outcome {
        self.out.add(self.lua.meter(), bytes)
    }

    #[cold]
    fn refuse(&mut self, value: Value, reason: &str) -> Fault {
        self.lua.error(format!("Cannot serialise {}: {reason}", value.type_name()))
    }

    #[cold]
    fn too_deep(&mut self, depth: usize) -> Fault {
        self.lua.error(format!("Cannot serialise, excessive nesting ({depth})"))
    }

    fn value(&mut self, value: Value, depth: usize) -> Outcome {
        match value {
            Value::Nil | Value::Null => self.add(b"null"),
            Value::Bool(truth) => self.add(if truth { b"true" } else { b"false" }),
            Value::Number(number) => self.number(number),
            Value::Text(text) => self.text(text),
            Value::Table(_)
                if depth >= self.settings.encode_max_depth.min(JsonSettings::MAX_DEPTH) =>
            {
                Err(self.too_deep(depth + 1))
            }
            Value::Table(table) => match self.array_length(table)? {
                Some(length) => self.array(table, length, depth + 1),
                None => self.object(table, depth + 1),
            },
            _ => Err(self.refuse(value, "type not supported")),
        }
    }

    #[inline(never)]
    fn number(&mut self, number: f64) -> Outcome {
        match self.settings.invalid_numbers {
            InvalidNumbers::Refused if !number.is_finite() => {
                Err(self.refuse(number.into(), "must not be NaN or Inf"))
            }
            InvalidNumbers::Null if !number.is_finite() => self.add(b"null"),
            _ => {
                self.lua.heap.add_text(&mut self.out, number.into(), self.settings.digits).map(drop)
            }
        }
    }

    #[inline(never)]
    fn text(&mut self, text: TextId) -> Outcome {
        const HEX: &[u8; 16] = b"0123456789abcdef";
        let text = self.lua.heap[text].clone();
        self.lua.charge(text.len() / 6)?;
        self.add(b"\"")?;
        let mut rest = &text[..];
        let needs_escape = |byte: &u8| matches!(byte, ..b' ' | b'"' | b'/' | b'\\' | 0x7f);
        while let Some(at) = rest.iter().position(needs_escape) {
            self.add(&rest[..at])?;
            match rest[at] {
                byte @ (b'"' | b'/' | b'\\') => self.add(&[b'\\', byte]),
                byte @ (8..=10 | 12 | 13) => self.add(&[b'\\', b"btn fr"[usize::from(byte - 8)]]),
                byte => {
                    let [high, low] = [byte >> 4, byte & 15].map(|digit| HEX[usize::from(digit)]);
                    self.add(&[b'\\', b'u', b'0', b'0', high, low])
                }
            }?;
            rest = &rest[at + 1..];
        }
        self.add(rest)?;
        self.add(b"\"")
    }

    /// A table is an array if it has keys, and all are whole numbers from 1.
    #[inline(never)]
    fn array_length(&mut self, table: TableId) -> Outcome<Option<usize>> {
        self.lua.charge(2 + self.lua.heap[table].places())?;
        let (mut length, mut items) = (0, 0usize);
        for (key, _) in self.lua.heap[table].pairs() {
            let Value::Number(index @ 1.0..) = key else { return Ok(None) };
            if index.floor() != index {
                return Ok(None);
            }
            (length, items) = (length.max(index as usize), items + 1);
        }
        let JsonSettings { sparse_ratio, sparse_safe, converts_sparse, .. } = self.settings;
        let is_sparse =
            sparse_ratio > 0 && length > sparse_safe.max(items.saturating_mul(sparse_ratio));
        if is_sparse && !converts_sparse {
            return Err(self.refuse(table.into(), "excessively sparse array"));
        }
        Ok((length > 0 && !is_sparse).then_some(length))
    }

    fn array(&mut self, table: TableId, length: usize, depth: usize) -> Outcome {
        for index in 1..=length {
            self.add(if index == 1 { b"[" } else { b"," })?;
            self.value(self.lua.heap[table].get(index), depth)?;
        }
        self.add(b"]")
    }

    fn object(&mut self, table: TableId, depth: usize) -> Outcome {
        self.add(b"{")?;
        let mut separator = &b""[..];
        for place in 0..self.lua.heap[table].places() {
            let Some((key, value)) = self.lua.heap[table].pair_at(place) else { continue };
            self.add(separator)?;
            self.key(key)?;
            self.value(value, depth)?;
            separator = b",";
        }
        self.add(b"}")
    }

    fn key(&mut self, key: Value) -> Outcome {
        match key {
            Value::Text(text) => self.text(text)?,
            Value::Number(number) => {
                self.add(b"\"")?;
                self.number(number)?;
                self.add(b"\"")?;
            }
            _ => return Err(self.refuse(key, "table key must be a number or string")),
        }
        self.add(b":")
    }
}
