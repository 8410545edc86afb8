//! The loop that runs instructions. It handles the common cases, and calls out for the rest.

use std::ops::Range;

use super::machine::Machine;
use crate::redis::script::bytecode::{
    Capture, Comparison, Count, Op, Operand, Prototype, Register,
};
use crate::redis::script::heap::{
    CellId, Closure, ClosureId, Frame, NativeId, Outcome, TableId, Value, Word,
};

impl Machine<'_> {
    /// Runs until only `floor` frames are left.
    pub(super) fn execute(&mut self, floor: usize) -> Outcome {
        while let Some(&Frame { closure: Some(closure), .. }) = self.thread.frames[floor..].last() {
            self.run_frame(closure)?;
        }
        Ok(())
    }

    /// Runs the top frame until it returns or enters another.
    fn run_frame(&mut self, closure: ClosureId) -> Outcome {
        let (Frame { base, mut next, .. }, depth) = (*self.frame(), self.thread.frames.len() - 1);
        let unit = self.heap[self.heap[closure].unit].clone();
        let (code, constants) = (&unit.chunk.code[..], &unit.constants[..]);
        let slot = |register: Register| base + usize::from(register);
        macro_rules! register {
            ($register:expr) => {
                self.thread.stack[slot($register)]
            };
        }
        macro_rules! read {
            ($operand:expr) => {
                *match $operand.register() {
                    Ok(register) => &register!(register),
                    Err(constant) => &constants[constant],
                }
            };
        }
        loop {
            let op = &code[next as usize];
            next += 1;
            self.thread.frames[depth].next = next;
            self.charge(1)?;
            match *op {
                Op::Move { to, from } => register!(to) = read!(from),
                Op::NewCell { register } => {
                    register!(register) = Value::Cell(self.heap.cell(register!(register))?);
                    self.collect_if_due()?;
                }
                Op::GetCell { to, cell } => register!(to) = self.heap[cell_in(register!(cell))],
                Op::SetCell { cell, from } => self.heap[cell_in(register!(cell))] = read!(from),
                Op::GetUpvalue { to, index } => {
                    register!(to) = self.heap[self.upvalue(closure, index)];
                }
                Op::SetUpvalue { index, from } => {
                    let cell = self.upvalue(closure, index);
                    self.heap[cell] = read!(from);
                }
                Op::GetGlobal { to, name } => {
                    let globals = self.library.globals.into();
                    register!(to) = self.get(globals, read!(name), name)?;
                }
                Op::SetGlobal { name, from } => {
                    let globals = self.library.globals.into();
                    self.assign(globals, (read!(name), read!(from)), None)?;
                }
                Op::Get { to, table, key } => {
                    register!(to) = self.get(register!(table), read!(key), table.into())?;
                }
                Op::Set { table, key, from } => {
                    self.assign(register!(table), (read!(key), read!(from)), Some(table.into()))?;
                    self.collect_if_due()?;
                }
                Op::Method { to, object, name } => {
                    register!(to + 1) = register!(object);
                    register!(to) = self.get(register!(object), read!(name), object.into())?;
                }
                Op::NewTable { to } => {
                    register!(to) = self.heap.table()?.into();
                    self.collect_if_due()?;
                }
                Op::SetItems { table, count, stored } => {
                    self.set_items(slot(table), count, stored as usize)?;
                }
                Op::Arithmetic { kind, to, left, right } => match (read!(left), read!(right)) {
                    (Value::Number(a), Value::Number(b)) => {
                        register!(to) = Value::Number(self.calculate(kind, a, b)?);
                    }
                    (a, b) => register!(to) = self.arithmetic(kind, [a, b], [left, right])?,
                },
                Op::Not { to, from } => register!(to) = Value::Bool(!read!(from).is_true()),
                Op::Length { to, from } => register!(to) = self.length(read!(from), from)?.into(),
                Op::Concat { first, last } => {
                    self.concat(base, first, last)?;
                    self.collect_if_due()?;
                }
                Op::Jump { target } => next = target,
                Op::JumpIf { register, when, target } => {
                    if register!(register).is_true() == when {
                        next = target;
                    }
                }
                Op::Compare { kind, left, right, when, target } => {
                    let holds = match (read!(left), read!(right)) {
                        (Value::Number(a), Value::Number(b)) => match kind {
                            Comparison::Equal => a == b,
                            Comparison::Less => a < b,
                            Comparison::LessOrEqual => a <= b,
                        },
                        (a, b) => self.compare(kind, a, b)?,
                    };
                    if holds == when {
                        next = target;
                    }
                }
                Op::Call { function, arguments, results } => {
                    self.end_stack_after(slot(function), arguments);
                    if self.begin_call(slot(function), results)? {
                        return Ok(());
                    }
                }
                Op::TailCall { function, arguments } => {
                    self.end_stack_after(slot(function), arguments);
                    if self.begin_call(slot(function), Count::All)? {
                        return self.replace_caller();
                    }
                }
                Op::Return { first, count } => {
                    return self.leave(slot(first), self.count_from(slot(first), count));
                }
                Op::StartCounting { state, target } => {
                    self.start_counting(slot(state))?;
                    next = target;
                }
                Op::KeepCounting { state, target } => {
                    if keep_counting(&mut self.thread.stack[slot(state)..]) {
                        next = target;
                    }
                }
                Op::Iterate { state, variables, target } => {
                    if self.iterate(slot(state), variables.into())? {
                        next = target;
                    }
                }
                Op::Closure { to, prototype: index } => {
                    let prototype = &unit.chunk.prototypes[index as usize];
                    register!(to) = self.make_closure(closure, index, prototype)?;
                    next = prototype.end;
                    self.collect_if_due()?;
                }
                Op::Varargs { to, count } => self.copy_varargs(closure, slot(to), count)?,
                Op::PackVarargs { to } => {
                    register!(to) = self.pack_varargs(closure)?.into();
                    self.collect_if_due()?;
                }
            }
        }
    }

    #[inline(always)]
    fn upvalue(&self, closure: ClosureId, index: u8) -> CellId {
        self.heap[closure].upvalues[usize::from(index)]
    }

    #[inline(always)]
    fn get(&mut self, object: Value, key: Value, from: Operand) -> Outcome<Value> {
        if let Value::Table(table) = object {
            let table = &self.heap[table];
            let value = table.get(key);
            if !value.is_nil() || table.metatable.is_none() {
                return Ok(value);
            }
        }
        self.index_operand(object, key, Some(from))
    }

    #[inline(always)]
    fn count_from(&self, first: usize, count: Count) -> usize {
        match count {
            Count::Exactly(count) => count.into(),
            Count::All => self.height() - first,
        }
    }

    #[inline(always)]
    fn end_stack_after(&mut self, function: usize, arguments: Count) {
        self.thread.stack.truncate(function + 1 + self.count_from(function + 1, arguments));
    }

    fn set_items(&mut self, slot: usize, count: Count, stored: usize) -> Outcome {
        let Value::Table(table) = self.thread.stack[slot] else {
            unreachable!("a constructor keeps its table in its register")
        };
        let items = &self.thread.stack[slot + 1..][..self.count_from(slot + 1, count)];
        self.heap.set_items(table, stored, items)?;
        self.restore_registers()
    }

    /// Leaves the counter one step before the start.
    fn start_counting(&mut self, state: usize) -> Outcome {
        let mut numbers = [0.0; 3];
        for (index, part) in ["initial value", "limit", "step"].into_iter().enumerate() {
            numbers[index] = self
                .number_from(self.thread.stack[state + index])?
                .ok_or_else(|| self.runtime_error(format!("'for' {part} must be a number")))?;
        }
        numbers[0] -= numbers[2];
        self.thread.stack[state..state + 3].copy_from_slice(&numbers.map(Value::Number));
        Ok(())
    }

    /// Whether the loop goes round again.
    fn iterate(&mut self, state: usize, variables: usize) -> Outcome<bool> {
        let [function, subject, key] = [0, 1, 2].map(|index| self.thread.stack[state + index]);
        let results = self.height();
        match (function, subject, key) {
            (Value::Native(NativeId::NEXT), Value::Table(table), _) if variables <= 2 => {
                let Some((key, value)) = self.next(table, key)? else { return Ok(false) };
                self.set_loop_variables(state, &[key, value][..variables]);
                return Ok(true);
            }
            (Value::Native(NativeId::NEXT_ITEM), Value::Table(table), Value::Number(index))
                if variables <= 2 =>
            {
                let value = self.heap[table].get(index + 1.0);
                self.set_loop_variables(state, &[(index + 1.0).into(), value][..variables]);
                return Ok(!value.is_nil());
            }
            _ => self.thread.stack.extend([function, subject, key]),
        }
        self.call(results)?;
        self.charge(2 + variables / 4)?;
        let stack = &mut self.thread.stack;
        stack.resize(results + variables, Value::Nil);
        stack.copy_within(results.., state + 3);
        stack[state + 2] = stack[results];
        stack.truncate(results);
        Ok(!stack[state + 2].is_nil())
    }

    #[inline(always)]
    fn set_loop_variables(&mut self, state: usize, values: &[Value]) {
        self.thread.stack[state + 2] = values[0];
        for (offset, value) in values.iter().enumerate() {
            self.thread.stack[state + 3 + offset] = *value;
        }
    }

    fn make_closure(&mut self, maker: ClosureId, index: u32, shape: &Prototype) -> Outcome<Value> {
        let registers = &self.thread.stack[self.frame().base..];
        let upvalues = shape.captures.iter().map(|capture| match *capture {
            Capture::Register(register) => cell_in(registers[usize::from(register)]),
            Capture::Upvalue(index) => self.upvalue(maker, index),
        });
        let (unit, upvalues) = (self.heap[maker].unit, upvalues.collect());
        self.heap.closure(Closure { unit, prototype: index, upvalues })
    }

    fn varargs(&self, closure: ClosureId) -> Range<usize> {
        let Closure { unit, prototype, .. } = self.heap[closure];
        let parameters = self.heap[unit].chunk.prototypes[prototype as usize].parameters;
        self.frame().slot + 1 + usize::from(parameters)..self.frame().base
    }

    fn copy_varargs(&mut self, closure: ClosureId, to: usize, count: Count) -> Outcome {
        let mut varargs = self.varargs(closure);
        let Count::Exactly(count) = count else {
            self.thread.stack.truncate(to);
            self.reserve(varargs.len())?;
            self.thread.stack.extend_from_within(varargs);
            return Ok(());
        };
        let stack = &mut self.thread.stack;
        for slot in to..to + usize::from(count) {
            stack[slot] = varargs.next().map_or(Value::Nil, |from| stack[from]);
        }
        self.charge(usize::from(count) / 4)
    }

    fn pack_varargs(&mut self, closure: ClosureId) -> Outcome<TableId> {
        let varargs = self.varargs(closure);
        let table = self.heap.record(Word::Count, varargs.len())?;
        self.heap.set_items(table, 0, &self.thread.stack[varargs])?;
        Ok(table)
    }
}

#[inline(always)]
fn cell_in(register: Value) -> CellId {
    let Value::Cell(cell) = register else { unreachable!("a captured local is in a cell") };
    cell
}

#[inline(always)]
fn keep_counting(state: &mut [Value]) -> bool {
    let [Value::Number(counter), Value::Number(limit), Value::Number(step), variable, ..] = state
    else {
        unreachable!("a loop's state is checked at its start")
    };
    *counter += *step;
    *variable = Value::Number(*counter);
    if *step > 0.0 { counter <= limit } else { limit <= counter }
}
