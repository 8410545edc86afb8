//! How a native function takes its arguments, counted from 1, and gives its results.

use std::rc::Rc;

use super::machine::Machine;
use crate::redis::script::heap::{Frame, Outcome, TableId, Value};
use crate::redis::script::number::to_integer;

impl Machine<'_> {
    #[inline]
    pub fn argument_count(&self) -> usize {
        self.frame().top - self.frame().base
    }

    /// Nil if there is none.
    #[inline]
    pub fn argument(&self, position: usize) -> Value {
        let Frame { base, top, .. } = *self.frame();
        self.thread.stack[base..top].get(position - 1).copied().unwrap_or_default()
    }

    #[inline]
    pub fn any_argument(&mut self, position: usize) -> Outcome<Value> {
        if position > self.argument_count() {
            return Err(self.bad_argument(position, "value expected"));
        }
        Ok(self.argument(position))
    }

    #[inline]
    pub fn number_argument(&mut self, position: usize) -> Outcome<f64> {
        self.number_from(self.argument(position))?
            .ok_or_else(|| self.wrong_type(position, "number"))
    }

    pub fn integer_argument(&mut self, position: usize) -> Outcome<i64> {
        self.number_argument(position).map(to_integer)
    }

    pub fn integer_argument_or(&mut self, position: usize, default: i64) -> Outcome<i64> {
        if self.argument(position).is_nil() { Ok(default) } else { self.integer_argument(position) }
    }

    /// As C's `int`, which Lua uses for indexes into tables and for counts.
    pub fn int_argument(&mut self, position: usize) -> Outcome<i64> {
        Ok((self.integer_argument(position)? as i32).into())
    }

    pub fn int_argument_or(&mut self, position: usize, default: i64) -> Outcome<i64> {
        Ok((self.integer_argument_or(position, default)? as i32).into())
    }

    #[inline]
    pub fn text_argument(&mut self, position: usize) -> Outcome<Rc<[u8]>> {
        self.text_from(self.argument(position))?.ok_or_else(|| self.wrong_type(position, "string"))
    }

    pub fn optional_text_argument(&mut self, position: usize) -> Outcome<Option<Rc<[u8]>>> {
        (!self.argument(position).is_nil()).then(|| self.text_argument(position)).transpose()
    }

    #[inline]
    pub fn table_argument(&mut self, position: usize) -> Outcome<TableId> {
        match self.argument(position) {
            Value::Table(table) => Ok(table),
            _ => Err(self.wrong_type(position, "table")),
        }
    }

    pub fn function_argument(&mut self, position: usize) -> Outcome<Value> {
        let value = self.argument(position);
        if value.is_function() { Ok(value) } else { Err(self.wrong_type(position, "function")) }
    }

    /// The items of the table that the running function was bound to.
    pub fn bound_state(&mut self) -> &mut [Value] {
        match self.thread.stack[self.frame().slot] {
            Value::Bound(_, state) => self.heap[state].items_mut(),
            _ => &mut [],
        }
    }

    /// Pushes a result.
    #[inline]
    pub fn give(&mut self, value: impl Into<Value>) -> Outcome {
        self.push(value);
        Ok(())
    }

    pub fn give_text(&mut self, bytes: &[u8]) -> Outcome {
        self.heap.text(bytes).map(|text| self.push(text))
    }

    /// Pushes the arguments after the first `skipped`.
    pub fn give_arguments(&mut self, skipped: usize) -> Outcome {
        let Frame { base, top, .. } = *self.frame();
        let arguments = top.min(base + skipped)..top;
        self.reserve(arguments.len())?;
        self.thread.stack.extend_from_within(arguments);
        Ok(())
    }
}
