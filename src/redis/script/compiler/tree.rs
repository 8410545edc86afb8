//! The syntax tree, with names resolved.
//!
//! Whatever the grammar can repeat without nesting is a list here, so that the parser's limit on
//! nesting also bounds the depth of the tree.

use std::rc::Rc;

use crate::redis::script::bytecode::{Arithmetic, Comparison, Constant, Line, Symbol};

pub struct Program {
    pub main: Function,
    pub locals: Vec<Local>,
    pub symbols: Vec<Rc<[u8]>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LocalId(pub u32);

pub struct Local {
    pub name: Symbol,
    /// How many functions lie around the one that declares it.
    pub depth: usize,
    pub is_used: bool,
    pub is_captured: bool,
}

pub struct Function {
    pub parameters: Vec<LocalId>,
    pub is_vararg: bool,
    /// `arg`, which a function with extra arguments has. It is nil if the function uses `...`.
    pub implicit_arg: Option<LocalId>,
    pub uses_varargs: bool,
    pub body: Block,
    pub line: Line,
}

pub type Block = Vec<(Statement, Line)>;

pub enum Statement {
    Call(Expression),
    Local(Vec<LocalId>, Vec<Expression>),
    LocalFunction(LocalId, Box<Function>),
    Assign(Vec<Expression>, Vec<Expression>),
    Do(Block),
    If(Vec<(Expression, Block)>, Block),
    While(Expression, Block),
    Repeat(Block, Expression),
    /// Has a start, a limit and a step.
    Count(LocalId, Vec<Expression>, Block),
    Iterate(Vec<LocalId>, Vec<Expression>, Block),
    Return(Vec<Expression>),
    Break,
}

pub enum Expression {
    Constant(Constant),
    Varargs,
    Local(LocalId),
    Global(Symbol, Line),
    Function(Box<Function>),
    Table(Vec<Field>),
    Parenthesized(Box<Expression>),
    Unary(Unary, Box<Expression>, Line),
    /// Applied from left to right.
    Chain(Box<Expression>, Vec<Link>),
    Concat(Vec<Expression>, Line),
    /// Stops at the first operand whose truth is `stops_at`: true for `or`, false for `and`.
    Logical {
        stops_at: bool,
        operands: Vec<Expression>,
    },
    Suffixed(Box<Expression>, Vec<Suffix>),
}

impl Expression {
    pub fn number(number: f64) -> Self {
        Self::Constant(Constant::Number { bits: number.to_bits() })
    }

    pub fn is_call(&self) -> bool {
        matches!(self, Self::Suffixed(_, all) if matches!(all.last(), Some(Suffix::Call { .. })))
    }

    pub fn has_many_values(&self) -> bool {
        self.is_call() || matches!(self, Self::Varargs)
    }
}

pub enum Field {
    Item(Expression),
    Keyed(Expression, Expression, Line),
}

#[derive(Clone, Copy)]
pub enum Unary {
    Negate,
    Not,
    Length,
}

pub struct Link {
    pub operator: Operator,
    pub right: Expression,
    pub line: Line,
}

#[derive(Clone, Copy)]
pub enum Operator {
    Arithmetic(Arithmetic),
    Test(Test),
}

/// `a > b` is `b < a`, and `a ~= b` is `not (a == b)`.
#[derive(Clone, Copy)]
pub struct Test {
    pub kind: Comparison,
    pub is_swapped: bool,
    pub is_negated: bool,
}

pub enum Suffix {
    Index(Expression, Line),
    Call { method: Option<Symbol>, arguments: Vec<Expression>, line: Line },
}
