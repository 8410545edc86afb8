//! What operators mean in general: conversions and metamethods.

use std::cmp::Ordering;
use std::rc::Rc;

use super::machine::Machine;
use crate::redis::script::bytecode::{Arithmetic, Comparison, Operand, Register};
use crate::redis::script::heap::{Buffer, Fault, Heap, Outcome, TableId, Value, Word};
use crate::redis::script::number::{self, LUA_DIGITS};

/// Of tables that `__index` or `__newindex` lead through.
const MAX_CHAIN: usize = 100;
const STEPS_FOR_POWER: usize = 12;

impl Machine<'_> {
    pub fn metatable(&self, value: Value) -> Option<TableId> {
        match value {
            Value::Table(table) => self.heap[table].metatable,
            Value::Text(_) => Some(self.library.string_metatable),
            _ => None,
        }
    }

    pub fn metamethod(&self, value: Value, name: Word) -> Value {
        self.metatable(value).map_or(Value::Nil, |metatable| self.heap[metatable].get(name))
    }

    #[inline]
    pub fn number_from(&mut self, value: Value) -> Outcome<Option<f64>> {
        match value {
            Value::Number(number) => Ok(Some(number)),
            Value::Text(text) => {
                // Many digits may need long arithmetic to round.
                let length = self.heap[text].len();
                self.charge(5 + if length > 19 { 2 * length } else { length / 4 })?;
                Ok(number::parse(&self.heap[text]))
            }
            _ => Ok(None),
        }
    }

    #[inline]
    pub fn text_from(&mut self, value: Value) -> Outcome<Option<Rc<[u8]>>> {
        match value {
            Value::Text(text) => Ok(Some(self.heap[text].clone())),
            Value::Number(number) => {
                self.charge(6 + number::steps_to_write(number))?;
                let mut text = Vec::new();
                number::write(&mut text, number, LUA_DIGITS);
                Ok(Some(text.into()))
            }
            _ => Ok(None),
        }
    }

    /// Appends a string or a number, and says whether it was one.
    pub fn add_text(&mut self, buffer: &mut Buffer, value: Value) -> Outcome<bool> {
        self.heap.add_text(buffer, value, LUA_DIGITS)
    }

    pub fn index(&mut self, object: Value, key: Value) -> Outcome<Value> {
        self.index_operand(object, key, None)
    }

    pub(super) fn index_operand(
        &mut self,
        mut object: Value,
        key: Value,
        mut from: Option<Operand>,
    ) -> Outcome<Value> {
        for _ in 0..MAX_CHAIN {
            self.charge(1)?;
            if let Value::Table(table) = object {
                let value = self.heap[table].get(key);
                if !value.is_nil() {
                    return Ok(value);
                }
            }
            match (self.metamethod(object, Word::Index), object) {
                (Value::Nil, Value::Table(_)) => return Ok(Value::Nil),
                (Value::Nil, _) => return Err(self.type_error("index", object, from)),
                (handler, _) if handler.is_function() => {
                    return self.call_with(handler, &[object, key]);
                }
                (next, _) => (object, from) = (next, None),
            }
        }
        Err(self.runtime_error("loop in gettable"))
    }

    pub(super) fn assign(
        &mut self,
        mut object: Value,
        (key, value): (Value, Value),
        mut from: Option<Operand>,
    ) -> Outcome {
        for _ in 0..MAX_CHAIN {
            self.charge(1)?;
            match (self.metamethod(object, Word::NewIndex), object) {
                (Value::Nil, Value::Table(table)) => return self.raw_set(table, key, value),
                (_, Value::Table(table)) if !self.heap[table].get(key).is_nil() => {
                    return self.raw_set(table, key, value);
                }
                (Value::Nil, _) => return Err(self.type_error("index", object, from)),
                (handler, _) if handler.is_function() => {
                    return self.call_with(handler, &[object, key, value]).map(drop);
                }
                (next, _) => (object, from) = (next, None),
            }
        }
        Err(self.runtime_error("loop in settable"))
    }

    #[inline]
    pub fn check_writable(&mut self, table: TableId) -> Outcome {
        if self.heap[table].is_read_only {
            return Err(self.runtime_error("Attempt to modify a readonly table"));
        }
        Ok(())
    }

    #[inline]
    pub fn raw_set(&mut self, table: TableId, key: Value, value: Value) -> Outcome {
        self.check_writable(table)?;
        match key {
            Value::Nil => Err(self.runtime_error("table index is nil")),
            Value::Number(key) if key.is_nan() => Err(self.runtime_error("table index is NaN")),
            _ => self.heap.set(table, key, value),
        }
    }

    /// The first key after `key`, with its value.
    #[inline]
    pub fn next(&mut self, id: TableId, key: Value) -> Outcome<Option<(Value, Value)>> {
        let table = &self.heap[id];
        let Some(start) = table.place_after(key) else {
            return Err(self.runtime_error("invalid key to 'next'"));
        };
        let mut places = start..table.places();
        let pair = places.find_map(|place| table.pair_at(place));
        self.charge(2 + (places.start - start) / 8)?;
        Ok(pair)
    }

    #[inline(always)]
    pub(super) fn calculate(&mut self, kind: Arithmetic, left: f64, right: f64) -> Outcome<f64> {
        Ok(match kind {
            Arithmetic::Add => left + right,
            Arithmetic::Subtract => left - right,
            Arithmetic::Multiply => left * right,
            Arithmetic::Divide => left / right,
            Arithmetic::Modulo => left - (left / right).floor() * right,
            Arithmetic::Power => self.charge(STEPS_FOR_POWER).map(|()| libm::pow(left, right))?,
            Arithmetic::Negate => -left,
        })
    }

    fn binary_metamethod(&self, [left, right]: [Value; 2], name: Word) -> Option<Value> {
        [left, right].into_iter().map(|it| self.metamethod(it, name)).find(|it| !it.is_nil())
    }

    pub(super) fn arithmetic(
        &mut self,
        kind: Arithmetic,
        values: [Value; 2],
        operands: [Operand; 2],
    ) -> Outcome<Value> {
        let culprit = match (self.number_from(values[0])?, self.number_from(values[1])?) {
            (Some(left), Some(right)) => return self.calculate(kind, left, right).map(Value::from),
            (left, _) => usize::from(left.is_some()),
        };
        let name = match kind {
            Arithmetic::Add => Word::Add,
            Arithmetic::Subtract => Word::Subtract,
            Arithmetic::Multiply => Word::Multiply,
            Arithmetic::Divide => Word::Divide,
            Arithmetic::Modulo => Word::Modulo,
            Arithmetic::Power => Word::Power,
            Arithmetic::Negate => Word::Negate,
        };
        let Some(handler) = self.binary_metamethod(values, name) else {
            let from = Some(operands[culprit]);
            return Err(self.type_error("perform arithmetic on", values[culprit], from));
        };
        self.call_with(handler, &values)
    }

    pub(super) fn length(&mut self, value: Value, from: Operand) -> Outcome<usize> {
        match value {
            Value::Text(text) => Ok(self.heap[text].len()),
            Value::Table(table) => self.heap.length(table),
            _ => Err(self.type_error("get length of", value, Some(from))),
        }
    }

    /// Works from the right, and joins each run of strings and numbers at once.
    pub(super) fn concat(&mut self, base: usize, first: Register, mut last: Register) -> Outcome {
        let slot = |register: Register| base + usize::from(register);
        while last > first {
            let parts = &self.thread.stack[slot(first)..=slot(last)];
            let run = parts.iter().rev().take_while(|part| part.is_textual()).count() as Register;
            let start = last + 1 - run.max(2);
            self.thread.stack[slot(start)] = if run >= 2 {
                let parts = &self.thread.stack[slot(start)..=slot(last)];
                join(&mut self.heap, &mut self.buffer, parts)?
            } else {
                let values = [start, last].map(|register| self.thread.stack[slot(register)]);
                let Some(handler) = self.binary_metamethod(values, Word::Concat) else {
                    let culprit = Register::from(values[0].is_textual());
                    let (value, from) = (values[usize::from(culprit)], start + culprit);
                    return Err(self.type_error("concatenate", value, Some(from.into())));
                };
                self.call_with(handler, &values)?
            };
            last = start;
        }
        Ok(())
    }

    pub fn compare(&mut self, kind: Comparison, left: Value, right: Value) -> Outcome<bool> {
        let order = match (kind, left, right) {
            (Comparison::Equal, Value::Table(_), Value::Table(_)) if left != right => {
                return Ok(self.ask_both(Word::Equal, left, right)?.unwrap_or(false));
            }
            (Comparison::Equal, ..) => return Ok(left == right),
            (_, Value::Number(left), Value::Number(right)) => left.partial_cmp(&right),
            (_, Value::Text(left), Value::Text(right)) => {
                let length = self.heap[left].len().min(self.heap[right].len());
                self.meter().charge_bytes(length)?;
                Some(self.heap[left].cmp(&self.heap[right]))
            }
            _ => return self.order_objects(kind, left, right),
        };
        Ok(order.is_some_and(if kind == Comparison::Less {
            Ordering::is_lt
        } else {
            Ordering::is_le
        }))
    }

    fn order_objects(&mut self, kind: Comparison, left: Value, right: Value) -> Outcome<bool> {
        let answer = match kind {
            Comparison::Less => self.ask_both(Word::Less, left, right)?,
            _ => match self.ask_both(Word::LessOrEqual, left, right)? {
                None => self.ask_both(Word::Less, right, left)?.map(|is_greater| !is_greater),
                answer => answer,
            },
        };
        answer.ok_or_else(|| self.order_error(left.type_name(), right.type_name()))
    }

    fn order_error(&mut self, left: &str, right: &str) -> Fault {
        if left == right {
            return self.runtime_error(format!("attempt to compare two {left} values"));
        }
        self.runtime_error(format!("attempt to compare {left} with {right}"))
    }

    /// A comparison uses a metamethod only if both sides have the same.
    fn ask_both(&mut self, name: Word, left: Value, right: Value) -> Outcome<Option<bool>> {
        let handler = self.metamethod(left, name);
        if handler.is_nil() || handler != self.metamethod(right, name) {
            return Ok(None);
        }
        Ok(Some(self.call_with(handler, &[left, right])?.is_true()))
    }
}

fn join(heap: &mut Heap, buffer: &mut Buffer, parts: &[Value]) -> Outcome<Value> {
    let scratch = heap.meter.scratch;
    for part in parts {
        heap.add_text(buffer, *part, LUA_DIGITS)?;
    }
    let text = heap.text(buffer);
    buffer.clear();
    heap.meter.scratch = scratch;
    text
}
