//! Errors that say where they happened, and to which variable.

use std::fmt::Display;

use super::machine::Machine;
use crate::redis::script::bytecode::{Chunk, Line, Op, Operand, Scope};
use crate::redis::script::heap::{Fault, Frame, Value};

/// What messages call the script itself.
pub const SCRIPT_NAME: &str = "user_script";
const STEPS_TO_RAISE: usize = 60;

impl Machine<'_> {
    /// A call in progress, counted from the innermost, unless a tail call has replaced it.
    fn frame_at(&self, mut level: usize) -> Option<&Frame> {
        for frame in self.thread.frames.iter().rev() {
            if level <= frame.tail_calls as usize {
                return (level == 0).then_some(frame);
            }
            level -= 1 + frame.tail_calls as usize;
        }
        None
    }

    /// The chunk of a Lua frame, and the address of the instruction that it is running.
    fn instruction(&self, frame: &Frame) -> Option<(&Chunk, u32)> {
        Some((&self.heap[self.heap[frame.closure?].unit].chunk, frame.next.saturating_sub(1)))
    }

    /// The name of the chunk and the line, if Lua code runs at that level.
    pub fn position(&self, level: usize) -> Option<(&str, Line)> {
        let (chunk, address) = self.instruction(self.frame_at(level)?)?;
        Some((&chunk.name, chunk.lines[address as usize]))
    }

    #[cold]
    pub fn error_at(&mut self, level: usize, message: &[u8]) -> Fault {
        let position = self.position(level).map(|(name, line)| format!("{name}:{line}: "));
        let text = [position.unwrap_or_default().as_bytes(), message].concat();
        match self.charge(STEPS_TO_RAISE + text.len() / 4).and_then(|()| self.heap.text(&text)) {
            Ok(text) => Fault::Error(text),
            Err(fault) => fault,
        }
    }

    /// An error in the running instruction.
    #[cold]
    pub fn runtime_error(&mut self, message: impl Display) -> Fault {
        self.error_at(0, message.to_string().as_bytes())
    }

    /// An error in the running native function, which is blamed on its caller.
    #[cold]
    pub fn error(&mut self, message: impl Display) -> Fault {
        self.error_at(1, message.to_string().as_bytes())
    }

    /// `operand` is where the running instruction got the value, if it did.
    #[cold]
    pub(super) fn type_error(&mut self, verb: &str, value: Value, from: Option<Operand>) -> Fault {
        let kind = value.type_name();
        match from.and_then(|operand| self.describe(operand)) {
            Some(name) => self.runtime_error(format!("attempt to {verb} {name} (a {kind} value)")),
            None => self.runtime_error(format!("attempt to {verb} a {kind} value")),
        }
    }

    fn describe(&self, operand: Operand) -> Option<String> {
        let (chunk, address) = self.instruction(self.thread.frames.last()?)?;
        let origin = chunk.origin(address, operand.register().ok()?)?;
        let scope = match origin.scope {
            Scope::Local => "local",
            Scope::Upvalue => "upvalue",
            Scope::Global => "global",
            Scope::Field => "field",
            Scope::Method => "method",
        };
        Some(format!("{scope} '{}'", chunk.name_of(origin)))
    }

    /// What the caller of the running native function called it, and whether as a method.
    fn callee_name(&self) -> Option<(String, bool)> {
        let (chunk, address) = self.instruction(self.thread.frames.iter().nth_back(1)?)?;
        match chunk.code[address as usize] {
            Op::Call { function, .. } | Op::TailCall { function, .. } => {
                let origin = chunk.origin(address, function)?;
                Some((chunk.name_of(origin), origin.scope == Scope::Method))
            }
            Op::Iterate { .. } => Some(("(for generator)".to_owned(), false)),
            _ => None,
        }
    }

    #[cold]
    pub fn bad_argument(&mut self, position: usize, problem: impl Display) -> Fault {
        let (name, is_method) = self.callee_name().unwrap_or(("?".to_owned(), false));
        match position as i64 - i64::from(is_method) {
            0 if is_method => self.error(format!("calling '{name}' on bad self ({problem})")),
            position => self.error(format!("bad argument #{position} to '{name}' ({problem})")),
        }
    }

    #[cold]
    pub fn wrong_type(&mut self, position: usize, expected: &str) -> Fault {
        let is_missing = position > self.argument_count();
        let got = if is_missing { "no value" } else { self.argument(position).type_name() };
        self.bad_argument(position, format!("{expected} expected, got {got}"))
    }
}
