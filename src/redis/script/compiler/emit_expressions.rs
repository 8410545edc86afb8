//! Instructions for expressions. To *push* one is to compute it into the first free register.

use super::emitter::{Emitter, Jumps, Storage};
use super::lexer::Parsed;
use super::tree::{Expression, Field, Link, Operator, Suffix, Test, Unary};
use crate::redis::script::bytecode::{
    Address, Arithmetic, Constant, Count, Line, Op, Operand, Origin, Register, Scope,
};

/// How many items of a table constructor wait in registers before they are stored.
const ITEMS_AT_ONCE: u8 = 32;

impl Emitter {
    fn origin(&self, expression: &Expression) -> Option<Origin> {
        match expression {
            Expression::Local(id) => Some(self.origin_of_local(*id)),
            Expression::Global(name, _) => Some(Origin { scope: Scope::Global, name: Some(*name) }),
            Expression::Parenthesized(inner) => self.origin(inner),
            Expression::Suffixed(primary, suffixes) => self.origin_after(primary, suffixes),
            _ => None,
        }
    }

    pub fn origin_after(&self, primary: &Expression, suffixes: &[Suffix]) -> Option<Origin> {
        let name = match suffixes.last() {
            None => return self.origin(primary),
            Some(Suffix::Call { .. }) => return None,
            Some(Suffix::Index(Expression::Constant(Constant::Text(name)), _)) => Some(*name),
            Some(Suffix::Index(..)) => None,
        };
        Some(Origin { scope: Scope::Field, name })
    }

    /// Pushes the expression only if it is not in a register already.
    pub fn register(&mut self, expression: &Expression) -> Parsed<Register> {
        if let Expression::Local(id) = expression
            && let Storage::Register(register) = self.storage(*id)?
        {
            return Ok(register);
        }
        self.push(expression)
    }

    pub fn operand(&mut self, expression: &Expression) -> Parsed<Operand> {
        match expression {
            Expression::Constant(constant) => Ok(self.constant(*constant)),
            _ => self.register(expression).map(Operand::from),
        }
    }

    /// Gives back the registers above `register`, and takes that one.
    fn keep_only(&mut self, register: Register) -> Parsed<Register> {
        self.free = register;
        self.reserve(1)
    }

    pub fn push(&mut self, expression: &Expression) -> Parsed<Register> {
        let to = self.free;
        match expression {
            Expression::Constant(_) | Expression::Local(_) | Expression::Global(..) => {
                self.load(expression)?
            }
            Expression::Varargs => self.push_many(expression, Count::Exactly(1))?,
            Expression::Function(function) => drop(self.closure(function)?),
            Expression::Table(fields) => self.table(fields)?,
            Expression::Parenthesized(inner) => drop(self.push(inner)?),
            Expression::Unary(operator, operand, line) => self.unary(*operator, operand, *line)?,
            Expression::Chain(first, links) => drop(self.chain(first, links)?),
            Expression::Concat(parts, line) => self.concat(parts, *line)?,
            Expression::Logical { stops_at, operands } => self.logical(*stops_at, operands)?,
            Expression::Suffixed(primary, suffixes) => {
                self.suffixed(primary, suffixes, Count::Exactly(1))?;
            }
        }
        self.keep_only(to)
    }

    fn load(&mut self, leaf: &Expression) -> Parsed<()> {
        let to = self.free;
        let op = match *leaf {
            Expression::Local(id) => match self.storage(id)? {
                Storage::Register(register) => Op::Move { to, from: register.into() },
                Storage::Cell(cell) => Op::GetCell { to, cell },
                Storage::Upvalue(index) => Op::GetUpvalue { to, index },
            },
            Expression::Global(name, line) => {
                self.line = line;
                Op::GetGlobal { to, name: self.constant(Constant::Text(name)) }
            }
            _ => Op::Move { to, from: self.operand(leaf)? },
        };
        self.emit(op);
        Ok(())
    }

    /// Leaves the values of a call or of `...` from the first free register on, not yet taken.
    pub fn push_many(&mut self, expression: &Expression, count: Count) -> Parsed<()> {
        let to = self.free;
        match expression {
            Expression::Suffixed(primary, all) => drop(self.suffixed(primary, all, count)?),
            _ => drop(self.emit(Op::Varargs { to, count })),
        }
        self.free = to;
        Ok(())
    }

    /// Pushes every value of a list, and counts the values from `first` on.
    pub fn push_all(&mut self, list: &[Expression], first: Register) -> Parsed<Count> {
        for (index, expression) in list.iter().enumerate() {
            if index + 1 == list.len() && expression.has_many_values() {
                self.push_many(expression, Count::All)?;
                return Ok(Count::All);
            }
            self.push(expression)?;
        }
        Ok(Count::Exactly(self.free - first))
    }

    /// Pushes a list, cut or filled with nil to `count` values. Gives the first register.
    pub fn push_exactly(&mut self, list: &[Expression], count: usize) -> Parsed<Register> {
        let first = self.reserve(count)?;
        self.free = first;
        for index in 0..count.max(list.len()) {
            match list.get(index) {
                Some(last) if index + 1 == list.len() && last.has_many_values() => {
                    self.push_many(last, Count::Exactly(count.saturating_sub(index) as u8))?;
                    break;
                }
                Some(expression) => self.push(expression)?,
                None => self.push(&Expression::Constant(Constant::Nil))?,
            };
        }
        self.free = first;
        self.reserve(count)
    }

    /// Gives the register of the value. `results` is for the last suffix, if that is a call.
    pub fn suffixed(
        &mut self,
        primary: &Expression,
        suffixes: &[Suffix],
        results: Count,
    ) -> Parsed<Register> {
        let to = self.free;
        let mut value = self.register(primary)?;
        for (index, suffix) in suffixes.iter().enumerate() {
            let mut origin = self.origin_after(primary, &suffixes[..index]);
            match suffix {
                Suffix::Index(key, line) => {
                    let key = self.operand(key)?;
                    self.line = *line;
                    self.note(value, origin);
                    self.emit(Op::Get { to, table: value, key });
                }
                Suffix::Call { method, arguments, line } => {
                    self.keep_only(to)?;
                    if let Some(method) = *method {
                        let name = self.constant(Constant::Text(method));
                        self.reserve(1)?;
                        self.line = *line;
                        self.note(value, origin);
                        self.emit(Op::Method { to, object: value, name });
                        origin = Some(Origin { scope: Scope::Method, name: Some(method) });
                    } else if value != to {
                        self.emit(Op::Move { to, from: value.into() });
                    }
                    let arguments = self.push_all(arguments, to + 1)?;
                    let is_last = index + 1 == suffixes.len();
                    let results = if is_last { results } else { Count::Exactly(1) };
                    self.line = *line;
                    self.note(to, origin);
                    self.emit(Op::Call { function: to, arguments, results });
                }
            }
            value = self.keep_only(to)?;
        }
        Ok(value)
    }

    fn unary(&mut self, operator: Unary, operand: &Expression, line: Line) -> Parsed<()> {
        let (to, from) = (self.free, self.operand(operand)?);
        self.line = line;
        self.note(from, self.origin(operand));
        self.emit(match operator {
            Unary::Negate => {
                Op::Arithmetic { kind: Arithmetic::Negate, to, left: from, right: from }
            }
            Unary::Not => Op::Not { to, from },
            Unary::Length => Op::Length { to, from },
        });
        Ok(())
    }

    fn chain(&mut self, first: &Expression, links: &[Link]) -> Parsed<Operand> {
        let (to, mut left, mut origin) = (self.free, self.operand(first)?, self.origin(first));
        for link in links {
            let right = self.operand(&link.right)?;
            self.line = link.line;
            match link.operator {
                Operator::Arithmetic(kind) => {
                    self.note(left, origin);
                    self.note(right, self.origin(&link.right));
                    self.emit(Op::Arithmetic { kind, to, left, right });
                }
                Operator::Test(test) => {
                    let if_true = self.compare(test, left, right, true);
                    self.load_bool(to, false);
                    let done = self.jump();
                    self.land([if_true]);
                    self.load_bool(to, true);
                    self.land([done]);
                }
            }
            (left, origin) = (self.keep_only(to)?.into(), None);
        }
        Ok(left)
    }

    fn load_bool(&mut self, to: Register, truth: bool) {
        let from = self.constant(Constant::Bool(truth));
        self.emit(Op::Move { to, from });
    }

    fn compare(&mut self, test: Test, left: Operand, right: Operand, when: bool) -> Address {
        let (left, right) = if test.is_swapped { (right, left) } else { (left, right) };
        let when = when != test.is_negated;
        self.emit(Op::Compare { kind: test.kind, left, right, when, target: 0 })
    }

    fn concat(&mut self, parts: &[Expression], line: Line) -> Parsed<()> {
        let first = self.free;
        for part in parts {
            self.push(part)?;
        }
        for (part, register) in parts.iter().zip(first..) {
            self.note(register, self.origin(part));
        }
        self.line = line;
        self.emit(Op::Concat { first, last: self.free - 1 });
        Ok(())
    }

    fn logical(&mut self, stops_at: bool, operands: &[Expression]) -> Parsed<()> {
        let (register, mut done) = (self.free, Jumps::new());
        for (index, operand) in operands.iter().enumerate() {
            if index > 0 {
                done.push(self.emit(Op::JumpIf { register, when: stops_at, target: 0 }));
            }
            self.free = register;
            self.push(operand)?;
        }
        self.land(done);
        Ok(())
    }

    /// Adds to `jumps` those that are taken if the condition's truth is `when`.
    pub fn branch(&mut self, condition: &Expression, when: bool, jumps: &mut Jumps) -> Parsed<()> {
        let free = self.free;
        match condition {
            Expression::Parenthesized(inner) => self.branch(inner, when, jumps)?,
            Expression::Unary(Unary::Not, inner, _) => self.branch(inner, !when, jumps)?,
            Expression::Constant(constant) => {
                if matches!(constant, Constant::Nil | Constant::Bool(false)) != when {
                    jumps.push(self.jump());
                }
            }
            Expression::Logical { stops_at, operands }
                if let [others @ .., last] = &operands[..] =>
            {
                let mut past = Jumps::new();
                for operand in others {
                    let stopped = if *stops_at == when { &mut *jumps } else { &mut past };
                    self.branch(operand, *stops_at, stopped)?;
                }
                self.branch(last, when, jumps)?;
                self.land(past);
            }
            Expression::Chain(first, links)
                if let [others @ .., last] = &links[..]
                    && let Operator::Test(test) = last.operator =>
            {
                let (left, right) = (self.chain(first, others)?, self.operand(&last.right)?);
                self.line = last.line;
                jumps.push(self.compare(test, left, right, when));
            }
            _ => {
                let register = self.register(condition)?;
                jumps.push(self.emit(Op::JumpIf { register, when, target: 0 }));
            }
        }
        self.free = free;
        Ok(())
    }

    fn table(&mut self, fields: &[Field]) -> Parsed<()> {
        let (table, mut stored) = (self.reserve(1)?, 0);
        self.emit(Op::NewTable { to: table });
        for (index, field) in fields.iter().enumerate() {
            let is_last = index + 1 == fields.len();
            match field {
                Field::Keyed(key, value, line) => {
                    let free = self.free;
                    let (key, from) = (self.operand(key)?, self.operand(value)?);
                    (self.line, self.free) = (*line, free);
                    self.emit(Op::Set { table, key, from });
                }
                Field::Item(item) if is_last && item.has_many_values() => {
                    self.push_many(item, Count::All)?;
                    self.emit(Op::SetItems { table, count: Count::All, stored });
                    break;
                }
                Field::Item(item) => drop(self.push(item)?),
            }
            let waiting = self.free - table - 1;
            if waiting == ITEMS_AT_ONCE || is_last && waiting > 0 {
                self.emit(Op::SetItems { table, count: Count::Exactly(waiting), stored });
                (stored, self.free) = (stored + u32::from(waiting), table + 1);
            }
        }
        Ok(())
    }
}
