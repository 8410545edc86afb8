//! Functions, loaded code and coroutines.

use std::rc::Rc;

use super::value::{CellId, ClosureId, UnitId, Value};
use crate::redis::script::bytecode::{Address, Chunk, Count};

pub const CELL_SIZE: usize = 24;

/// A chunk, with its constants as values of this run.
pub struct Unit {
    pub chunk: Rc<Chunk>,
    pub constants: Box<[Value]>,
}

impl Unit {
    pub fn size_for(chunk: &Chunk) -> usize {
        let instructions = chunk.code.len() + chunk.origins.len() + chunk.constants.len();
        let records = chunk.symbols.len() + chunk.prototypes.len();
        256 + chunk.source_length + 32 * instructions + 64 * records
    }
}

pub struct Closure {
    pub unit: UnitId,
    pub prototype: u32,
    pub upvalues: Box<[CellId]>,
}

impl Closure {
    pub fn size(&self) -> usize {
        48 + 4 * self.upvalues.len()
    }
}

/// A call in progress. Positions are in its thread's stack.
#[derive(Clone, Copy)]
pub struct Frame {
    /// None for a native function.
    pub closure: Option<ClosureId>,
    /// Where the function lies, and its results will.
    pub slot: usize,
    /// Where the registers start and end, or a native function's arguments.
    pub base: usize,
    pub top: usize,
    /// The instruction after the one that is running.
    pub next: Address,
    pub results: Count,
    /// How many frames it has replaced.
    pub tail_calls: u32,
}

#[derive(Default)]
pub struct Thread {
    pub stack: Vec<Value>,
    pub frames: Vec<Frame>,
    /// The height of the stack that has been paid for.
    pub paid_slots: usize,
}

impl Thread {
    /// Includes a share of the frames.
    pub const SLOT_SIZE: usize = 32;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Suspended,
    /// Running, or waiting for another that it resumed. The machine has its thread meanwhile.
    Active,
    Dead,
}

pub struct Coroutine {
    pub thread: Thread,
    pub status: Status,
}

impl Coroutine {
    pub fn size(&self) -> usize {
        512 + Thread::SLOT_SIZE * self.thread.paid_slots
    }
}
