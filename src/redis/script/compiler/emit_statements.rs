//! Instructions for statements.

use std::mem;

use super::emitter::{Emitter, Jumps, Storage};
use super::lexer::Parsed;
use super::tree::{Block, Expression, Function, LocalId, Statement, Suffix};
use crate::redis::script::bytecode::{Constant, Count, Line, Op, Operand, Origin, Register};

/// What an assignment stores into, once the table and key are computed.
enum Place {
    Variable(Storage),
    Global(Operand),
    Field { table: Register, key: Operand, origin: Option<Origin> },
}

impl Emitter {
    pub fn block(&mut self, block: &Block) -> Parsed<()> {
        let free = self.free;
        self.statements(block)?;
        self.free = free;
        Ok(())
    }

    /// Leaves the block's locals in their registers.
    fn statements(&mut self, block: &Block) -> Parsed<()> {
        for (statement, line) in block {
            let free = self.free;
            self.line = *line;
            self.statement(statement, *line)?;
            if !matches!(statement, Statement::Local(..) | Statement::LocalFunction(..)) {
                self.free = free;
            }
        }
        Ok(())
    }

    fn statement(&mut self, statement: &Statement, line: Line) -> Parsed<()> {
        match statement {
            Statement::Call(call) => self.push_many(call, Count::Exactly(0)),
            Statement::Local(locals, values) => {
                self.push_exactly(values, locals.len()).map(|first| self.bind(locals, first))
            }
            Statement::LocalFunction(local, function) => self.local_function(*local, function),
            Statement::Assign(targets, values) => match (&targets[..], &values[..]) {
                ([target], [value]) => self.assign_one(target, value, line),
                _ => self.assign_many(targets, values, line),
            },
            Statement::Do(block) => self.block(block),
            Statement::If(branches, otherwise) => self.conditional(branches, otherwise),
            Statement::While(condition, body) => self.in_loop(|it| it.while_loop(condition, body)),
            Statement::Repeat(body, until) => self.in_loop(|it| it.repeat_loop(body, until)),
            Statement::Count(local, range, body) => {
                self.in_loop(|it| it.counting_loop(*local, range, body, line))
            }
            Statement::Iterate(locals, state, body) => {
                self.in_loop(|it| it.iterating_loop(locals, state, body, line))
            }
            Statement::Return(values) => self.return_statement(values),
            Statement::Break => {
                let jump = self.jump();
                self.breaks.push(jump);
                Ok(())
            }
        }
    }

    /// The local comes first, so that the function can capture itself.
    fn local_function(&mut self, local: LocalId, function: &Function) -> Parsed<()> {
        let register = self.push_exactly(&[], 1)?;
        self.bind(&[local], register);
        let closure = self.closure(function)?;
        let place = Place::Variable(self.storage(local)?);
        self.store(place, closure.into());
        self.free = closure;
        Ok(())
    }

    fn assign_one(&mut self, target: &Expression, value: &Expression, line: Line) -> Parsed<()> {
        let place = self.place(target)?;
        let (temporary, from) = (self.free, self.operand(value)?);
        self.line = line;
        match place {
            Place::Variable(Storage::Register(to)) if from == temporary.into() => {
                self.move_temporary(to, temporary);
            }
            place => self.store(place, from),
        }
        Ok(())
    }

    fn assign_many(
        &mut self,
        targets: &[Expression],
        values: &[Expression],
        line: Line,
    ) -> Parsed<()> {
        let (temporaries, mut places) = (self.free, Vec::new());
        for target in targets {
            let mut place = self.place(target)?;
            // In `t[i], i = 1, 2` the key is the old `i`.
            if let Place::Field { table, key, .. } = &mut place {
                *table = self.copy_if_local(*table, temporaries)?;
                if let Ok(register) = key.register() {
                    *key = self.copy_if_local(register, temporaries)?.into();
                }
            }
            places.push(place);
        }
        let first = self.push_exactly(values, places.len())?;
        self.line = line;
        for (place, from) in places.into_iter().zip(first..self.free).rev() {
            self.store(place, from.into());
        }
        Ok(())
    }

    fn copy_if_local(&mut self, register: Register, temporaries: Register) -> Parsed<Register> {
        if register >= temporaries {
            return Ok(register);
        }
        let to = self.reserve(1)?;
        self.emit(Op::Move { to, from: register.into() });
        Ok(to)
    }

    fn place(&mut self, target: &Expression) -> Parsed<Place> {
        Ok(match target {
            Expression::Local(id) => Place::Variable(self.storage(*id)?),
            Expression::Global(name, _) => Place::Global(self.constant(Constant::Text(*name))),
            Expression::Suffixed(primary, suffixes)
                if let [path @ .., Suffix::Index(key, _)] = &suffixes[..] =>
            {
                let table = self.suffixed(primary, path, Count::Exactly(1))?;
                let origin = self.origin_after(primary, path);
                Place::Field { table, key: self.operand(key)?, origin }
            }
            _ => unreachable!("the parser lets nothing else be assigned to"),
        })
    }

    fn store(&mut self, place: Place, from: Operand) {
        let op = match place {
            Place::Variable(Storage::Register(to)) => Op::Move { to, from },
            Place::Variable(Storage::Cell(cell)) => Op::SetCell { cell, from },
            Place::Variable(Storage::Upvalue(index)) => Op::SetUpvalue { index, from },
            Place::Global(name) => Op::SetGlobal { name, from },
            Place::Field { table, key, origin } => {
                self.note(table, origin);
                Op::Set { table, key, from }
            }
        };
        self.emit(op);
    }

    fn conditional(&mut self, branches: &[(Expression, Block)], otherwise: &Block) -> Parsed<()> {
        let mut done = Jumps::new();
        for (index, (condition, block)) in branches.iter().enumerate() {
            let mut skip = Jumps::new();
            self.branch(condition, false, &mut skip)?;
            self.block(block)?;
            if index + 1 < branches.len() || !otherwise.is_empty() {
                done.push(self.jump());
            }
            self.land(skip);
        }
        self.block(otherwise)?;
        self.land(done);
        Ok(())
    }

    fn in_loop(&mut self, emit: impl FnOnce(&mut Self) -> Parsed<()>) -> Parsed<()> {
        let outer = mem::take(&mut self.breaks);
        emit(self)?;
        let breaks = mem::replace(&mut self.breaks, outer);
        self.land(breaks);
        Ok(())
    }

    fn while_loop(&mut self, condition: &Expression, body: &Block) -> Parsed<()> {
        let (target, mut done) = (self.label(), Jumps::new());
        self.branch(condition, false, &mut done)?;
        self.block(body)?;
        self.emit(Op::Jump { target });
        self.land(done);
        Ok(())
    }

    fn repeat_loop(&mut self, body: &Block, until: &Expression) -> Parsed<()> {
        let (start, mut again) = (self.label(), Jumps::new());
        self.statements(body)?;
        self.branch(until, false, &mut again)?;
        self.aim(again, start);
        Ok(())
    }

    fn counting_loop(
        &mut self,
        local: LocalId,
        range: &[Expression],
        body: &Block,
        line: Line,
    ) -> Parsed<()> {
        let (state, variable) = (self.push_exactly(range, 3)?, self.reserve(1)?);
        let start = self.emit(Op::StartCounting { state, target: 0 });
        let target = self.label();
        self.bind(&[local], variable);
        self.block(body)?;
        self.land([start]);
        self.line = line;
        self.emit(Op::KeepCounting { state, target });
        Ok(())
    }

    fn iterating_loop(
        &mut self,
        locals: &[LocalId],
        state: &[Expression],
        body: &Block,
        line: Line,
    ) -> Parsed<()> {
        let (state, first) = (self.push_exactly(state, 3)?, self.reserve(locals.len())?);
        let start = self.jump();
        let target = self.label();
        self.bind(locals, first);
        self.block(body)?;
        self.land([start]);
        self.line = line;
        self.emit(Op::Iterate { state, variables: locals.len() as u8, target });
        Ok(())
    }

    fn return_statement(&mut self, values: &[Expression]) -> Parsed<()> {
        let (first, count) = match values {
            [value] if !value.has_many_values() => (self.register(value)?, Count::Exactly(1)),
            _ => (self.free, self.push_all(values, self.free)?),
        };
        if matches!(values, [value] if value.is_call()) {
            self.make_tail_call();
        }
        self.emit(Op::Return { first, count });
        Ok(())
    }
}
