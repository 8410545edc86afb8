//! What the compiler makes and the machine runs: instructions over a function's registers.

use std::rc::Rc;

pub type Register = u8;
pub type Line = u32;
/// An index into a chunk's code.
pub type Address = u32;

/// A name or a string in the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Symbol(pub u32);

/// A register or a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operand(u32);

impl Operand {
    const REGISTERS: u32 = 256;

    pub fn constant(index: usize) -> Self {
        Self(Self::REGISTERS + index as u32)
    }

    /// `Err` holds the index of a constant.
    #[inline(always)]
    pub fn register(self) -> Result<Register, usize> {
        Register::try_from(self.0).map_err(|_| (self.0 - Self::REGISTERS) as usize)
    }
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self(register.into())
    }
}

/// How many values an instruction takes or leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Count {
    Exactly(u8),
    /// Up to the top of the stack. The instruction that leaves these comes just before its taker.
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
    Power,
    /// Has its one operand on both sides.
    Negate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    Less,
    LessOrEqual,
}

/// A local that some function captures lives in a *cell*, which its register holds.
#[derive(Clone, Copy, Debug)]
#[rustfmt::skip]
pub enum Op {
    Move { to: Register, from: Operand },
    /// Moves a register's value into a new cell.
    NewCell { register: Register },
    GetCell { to: Register, cell: Register },
    SetCell { cell: Register, from: Operand },
    GetUpvalue { to: Register, index: u8 },
    SetUpvalue { index: u8, from: Operand },
    GetGlobal { to: Register, name: Operand },
    SetGlobal { name: Operand, from: Operand },
    Get { to: Register, table: Register, key: Operand },
    Set { table: Register, key: Operand, from: Operand },
    /// Leaves the method in `to`, and its object after it.
    Method { to: Register, object: Register, name: Operand },
    NewTable { to: Register },
    /// Stores the values that follow the table, as the items after its first `stored`.
    SetItems { table: Register, count: Count, stored: u32 },
    Arithmetic { kind: Arithmetic, to: Register, left: Operand, right: Operand },
    Not { to: Register, from: Operand },
    Length { to: Register, from: Operand },
    /// Leaves the result in `first`.
    Concat { first: Register, last: Register },
    Jump { target: Address },
    JumpIf { register: Register, when: bool, target: Address },
    Compare { kind: Comparison, left: Operand, right: Operand, when: bool, target: Address },
    /// The arguments follow the function, and the results replace it.
    Call { function: Register, arguments: Count, results: Count },
    /// A `Return` follows, for the results of a native function.
    TailCall { function: Register, arguments: Count },
    Return { first: Register, count: Count },
    /// A loop keeps three registers of state, and its variables follow them.
    StartCounting { state: Register, target: Address },
    KeepCounting { state: Register, target: Address },
    Iterate { state: Register, variables: u8, target: Address },
    /// The function's code follows, and is jumped over.
    Closure { to: Register, prototype: u32 },
    Varargs { to: Register, count: Count },
    /// Makes `arg`, the table in which Lua 5.0 passed extra arguments.
    PackVarargs { to: Register },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Constant {
    Nil,
    Bool(bool),
    Number { bits: u64 },
    Text(Symbol),
}

/// Where a new closure finds a cell, in the function that makes it.
#[derive(Clone, Copy, Debug)]
pub enum Capture {
    Register(Register),
    Upvalue(u8),
}

#[derive(Debug, Default)]
pub struct Prototype {
    pub start: Address,
    pub end: Address,
    pub parameters: u8,
    pub is_vararg: bool,
    pub registers: u8,
    pub captures: Vec<Capture>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Local,
    Upvalue,
    Global,
    Field,
    Method,
}

/// Where a value came from, for error messages. A computed key has no name.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub scope: Scope,
    pub name: Option<Symbol>,
}

/// A compiled source. The last prototype is its main function.
#[derive(Debug, Default)]
pub struct Chunk {
    /// What messages call it.
    pub name: String,
    pub code: Vec<Op>,
    /// One for each instruction.
    pub lines: Vec<Line>,
    /// Of the registers that instructions may fail on, in order of address.
    pub origins: Vec<(Address, Register, Origin)>,
    pub prototypes: Vec<Prototype>,
    pub constants: Vec<Constant>,
    pub symbols: Vec<Rc<[u8]>>,
    pub source_length: usize,
}

impl Chunk {
    pub fn origin(&self, address: Address, register: Register) -> Option<Origin> {
        let first = self.origins.partition_point(|it| it.0 < address);
        let mut here = self.origins[first..].iter().take_while(|it| it.0 == address);
        here.find(|it| it.1 == register).map(|it| it.2)
    }

    pub fn name_of(&self, origin: Origin) -> String {
        let name = origin.name.map_or(&b"?"[..], |name| &self.symbols[name.0 as usize]);
        String::from_utf8_lossy(name).into_owned()
    }
}
