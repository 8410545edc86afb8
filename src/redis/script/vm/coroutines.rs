//! Switching threads. As in Lua 5.1, a coroutine cannot yield from inside a native call, so all
//! that it needs to go on is in its own stack and frames.

use std::mem;

use super::calls::MAX_NESTING;
use super::machine::{Machine, Resumer};
use crate::redis::script::bytecode::Count;
use crate::redis::script::heap::{CoroutineId, Fault, Outcome, Status, Value};

const STEPS_TO_SWITCH: usize = 16;

impl Machine<'_> {
    pub fn running_coroutine(&self) -> Option<CoroutineId> {
        self.resumers.last().map(|resumer| resumer.coroutine)
    }

    pub fn status_of(&self, id: CoroutineId) -> &'static str {
        match self.heap[id].status {
            Status::Suspended => "suspended",
            Status::Active if self.running_coroutine() == Some(id) => "running",
            Status::Active => "normal",
            Status::Dead => "dead",
        }
    }

    /// Passes the running native function's arguments, but for the first `skipped`. Pushes what
    /// the coroutine yields or returns, or else gives its error.
    pub fn resume(&mut self, id: CoroutineId, skipped: usize) -> Outcome<Option<Value>> {
        if self.heap[id].status != Status::Suspended {
            let message = format!("cannot resume {} coroutine", self.status_of(id));
            return self.heap.text(message.as_bytes()).map(Some);
        }
        if self.nesting >= MAX_NESTING {
            return self.heap.text(b"C stack overflow").map(Some);
        }
        self.charge(STEPS_TO_SWITCH)?;
        let arguments = self.thread.stack[self.frame().base + skipped..self.frame().top].to_vec();
        let scratch = self.heap.meter.scratch;

        self.heap[id].status = Status::Active;
        let thread = mem::replace(&mut self.thread, mem::take(&mut self.heap[id].thread));
        self.nesting += 1;
        self.resumers.push(Resumer { thread, coroutine: id, nesting: self.nesting });
        let outcome = self.go_on(&arguments);
        self.nesting -= 1;
        let resumer = self.resumers.pop().expect("it was pushed above");
        let mut thread = mem::replace(&mut self.thread, resumer.thread);

        self.heap.meter.scratch = scratch;
        let (results, status) = match (outcome, thread.frames.last()) {
            (Err(Fault::Yield), Some(call)) => {
                (thread.stack.split_off(call.base), Status::Suspended)
            }
            _ => (mem::take(&mut thread.stack), Status::Dead),
        };
        (self.heap[id].thread, self.heap[id].status) = (thread, status);
        match outcome {
            Ok(()) | Err(Fault::Yield) => self.reserve(results.len())?,
            Err(Fault::Error(error)) => return Ok(Some(error)),
            Err(fault) => return Err(fault),
        }
        self.thread.stack.extend(results);
        Ok(None)
    }

    /// The arguments go to the coroutine's function, or are the results of its `yield`.
    fn go_on(&mut self, arguments: &[Value]) -> Outcome {
        self.reserve(arguments.len())?;
        let first = self.height();
        self.thread.stack.extend_from_slice(arguments);
        if self.thread.frames.is_empty() {
            self.begin_call(0, Count::All)?;
        } else {
            self.leave(first, arguments.len())?;
        }
        self.execute(0)
    }

    /// Yields the running native function's arguments.
    pub fn suspend(&mut self) -> Outcome {
        if self.resumers.last().is_some_and(|resumer| resumer.nesting == self.nesting) {
            return Err(Fault::Yield);
        }
        Err(self.runtime_error("attempt to yield across metamethod/C-call boundary"))
    }
}
