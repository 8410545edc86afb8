//! The chunk that is being written: its code, constants, registers and jumps.

use std::mem;

use hashbrown::HashMap;

use super::lexer::{Parsed, SyntaxError};
use super::tree::{Function, Local, LocalId, Program};
use crate::redis::script::bytecode::{
    Address, Capture, Chunk, Constant, Count, Line, Op, Operand, Origin, Prototype, Register, Scope,
};

const MAX_REGISTERS: Register = 250;
const MAX_UPVALUES: usize = 60;

/// Jumps whose target is not known yet.
pub type Jumps = Vec<Address>;

pub enum Storage {
    Register(Register),
    Cell(Register),
    Upvalue(u8),
}

#[derive(Default)]
struct OpenFunction {
    line: Line,
    upvalues: Vec<LocalId>,
    prototype: Prototype,
}

#[derive(Default)]
pub struct Emitter {
    /// Goes with the instructions that are written next.
    pub line: Line,
    /// Registers are taken and given back like a stack, and this is its top.
    pub free: Register,
    /// Out of the innermost loop.
    pub breaks: Jumps,
    chunk: Chunk,
    constants: HashMap<Constant, Operand>,
    locals: Vec<Local>,
    /// For each local.
    registers: Vec<Register>,
    /// The outermost comes first.
    functions: Vec<OpenFunction>,
    latest_target: Address,
}

impl Emitter {
    pub fn translate(Program { main, locals, symbols }: Program) -> Parsed<Chunk> {
        let mut emitter = Self { registers: vec![0; locals.len()], locals, ..Self::default() };
        emitter.function(&main)?;
        Ok(Chunk { symbols, ..emitter.chunk })
    }

    /// Gives the index of its prototype.
    fn function(&mut self, function: &Function) -> Parsed<u32> {
        let outer_free = mem::take(&mut self.free);
        let (start, is_vararg) = (self.label(), function.is_vararg);
        let prototype = Prototype { start, is_vararg, ..Prototype::default() };
        self.functions.push(OpenFunction { line: function.line, upvalues: Vec::new(), prototype });
        self.reserve(function.parameters.len())?;
        let parameters = self.free;
        self.bind(&function.parameters, 0);
        if let Some(arg) = function.implicit_arg.filter(|&arg| self.local(arg).is_used) {
            let (to, nil) = (self.reserve(1)?, self.constant(Constant::Nil));
            self.emit(match function.uses_varargs {
                true => Op::Move { to, from: nil },
                false => Op::PackVarargs { to },
            });
            self.bind(&[arg], to);
        }
        self.block(&function.body)?;
        self.emit(Op::Return { first: 0, count: Count::Exactly(0) });
        let prototype = self.functions.pop().expect("it was pushed above").prototype;
        let end = self.label();
        self.chunk.prototypes.push(Prototype { end, parameters, ..prototype });
        self.free = outer_free;
        Ok(self.chunk.prototypes.len() as u32 - 1)
    }

    pub fn closure(&mut self, function: &Function) -> Parsed<Register> {
        let to = self.reserve(1)?;
        let address = self.emit(Op::Closure { to, prototype: 0 });
        let prototype = self.function(function)?;
        self.chunk.code[address as usize] = Op::Closure { to, prototype };
        Ok(to)
    }

    pub fn emit(&mut self, op: Op) -> Address {
        self.chunk.code.push(op);
        self.chunk.lines.push(self.line);
        self.chunk.code.len() as Address - 1
    }

    /// Records where an operand of the next instruction came from.
    pub fn note(&mut self, operand: impl Into<Operand>, origin: Option<Origin>) {
        if let (Ok(register), Some(origin)) = (operand.into().register(), origin) {
            self.chunk.origins.push((self.chunk.code.len() as Address, register, origin));
        }
    }

    /// The next address, which something will jump to.
    pub fn label(&mut self) -> Address {
        self.latest_target = self.chunk.code.len() as Address;
        self.latest_target
    }

    pub fn jump(&mut self) -> Address {
        self.emit(Op::Jump { target: 0 })
    }

    pub fn aim(&mut self, jumps: impl IntoIterator<Item = Address>, address: Address) {
        for jump in jumps {
            match &mut self.chunk.code[jump as usize] {
                Op::Jump { target }
                | Op::JumpIf { target, .. }
                | Op::Compare { target, .. }
                | Op::StartCounting { target, .. } => *target = address,
                other => unreachable!("{other:?} does not jump forward"),
            }
        }
    }

    pub fn land(&mut self, jumps: impl IntoIterator<Item = Address>) {
        let here = self.label();
        self.aim(jumps, here);
    }

    /// Moves the temporary that was just computed, by having it computed in place if possible.
    pub fn move_temporary(&mut self, to: Register, temporary: Register) {
        let is_only_path = self.latest_target as usize != self.chunk.code.len();
        match self.chunk.code.last_mut() {
            Some(
                Op::Arithmetic { to: result, .. }
                | Op::Get { to: result, .. }
                | Op::GetCell { to: result, .. }
                | Op::GetUpvalue { to: result, .. }
                | Op::Length { to: result, .. },
            ) if is_only_path && *result == temporary => *result = to,
            _ => drop(self.emit(Op::Move { to, from: temporary.into() })),
        }
    }

    /// Turns the call that was just written into a tail call.
    pub fn make_tail_call(&mut self) {
        if let Some(op) = self.chunk.code.last_mut()
            && let Op::Call { function, arguments, .. } = *op
        {
            *op = Op::TailCall { function, arguments };
        }
    }

    pub fn constant(&mut self, constant: Constant) -> Operand {
        *self.constants.entry(constant).or_insert_with(|| {
            self.chunk.constants.push(constant);
            Operand::constant(self.chunk.constants.len() - 1)
        })
    }

    /// Takes registers, and gives the first.
    pub fn reserve(&mut self, count: usize) -> Parsed<Register> {
        let first = self.free;
        if count > usize::from(MAX_REGISTERS - first) {
            return Err(self.error("function or expression too complex".into()));
        }
        self.free += count as Register;
        if let Some(OpenFunction { prototype, .. }) = self.functions.last_mut() {
            prototype.registers = prototype.registers.max(self.free);
        }
        Ok(first)
    }

    fn error(&self, message: String) -> Box<SyntaxError> {
        Box::new(SyntaxError { line: self.line, message })
    }

    fn local(&self, id: LocalId) -> &Local {
        &self.locals[id.0 as usize]
    }

    /// Makes locals of the values in the registers from `first` on.
    pub fn bind(&mut self, locals: &[LocalId], first: Register) {
        for (&id, register) in locals.iter().zip(first..) {
            self.registers[id.0 as usize] = register;
            if self.local(id).is_captured {
                self.emit(Op::NewCell { register });
            }
        }
    }

    fn is_own(&self, id: LocalId) -> bool {
        self.local(id).depth + 1 == self.functions.len()
    }

    pub fn origin_of_local(&self, id: LocalId) -> Origin {
        let scope = if self.is_own(id) { Scope::Local } else { Scope::Upvalue };
        Origin { scope, name: Some(self.local(id).name) }
    }

    pub fn storage(&mut self, id: LocalId) -> Parsed<Storage> {
        let register = self.registers[id.0 as usize];
        Ok(match (self.is_own(id), self.local(id).is_captured) {
            (true, false) => Storage::Register(register),
            (true, true) => Storage::Cell(register),
            (false, _) => Storage::Upvalue(self.upvalue(id, self.functions.len() - 1)?),
        })
    }

    /// The local's index among the upvalues of the function at `depth`, and so of those between.
    fn upvalue(&mut self, id: LocalId, depth: usize) -> Parsed<u8> {
        let OpenFunction { line, upvalues, .. } = &self.functions[depth];
        if let Some(index) = upvalues.iter().position(|&known| known == id) {
            return Ok(index as u8);
        }
        if upvalues.len() == MAX_UPVALUES {
            let message = format!("function at line {line} has more than {MAX_UPVALUES} upvalues");
            return Err(self.error(message));
        }
        let capture = match self.local(id).depth + 1 == depth {
            true => Capture::Register(self.registers[id.0 as usize]),
            false => Capture::Upvalue(self.upvalue(id, depth - 1)?),
        };
        let function = &mut self.functions[depth];
        function.prototype.captures.push(capture);
        function.upvalues.push(id);
        Ok(function.upvalues.len() as u8 - 1)
    }
}
