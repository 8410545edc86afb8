//! Entering and leaving functions. A call from Lua to Lua takes no native stack.

use super::machine::Machine;
use crate::redis::script::bytecode::{Count, Register};
use crate::redis::script::heap::{ClosureId, Fault, Frame, NativeId, Outcome, Value, Word};

const MAX_FRAMES: usize = 20_000;
/// Of calls through native code: `pcall`, metamethods, callbacks and coroutines.
pub const MAX_NESTING: usize = 200;
const STEPS_TO_CALL: usize = 3;

impl Machine<'_> {
    /// Calls the function at `slot` with the values above it, and leaves its results instead.
    /// After an error the frames are left as they were, for whoever catches it.
    pub fn call(&mut self, slot: usize) -> Outcome {
        if self.nesting >= MAX_NESTING {
            return Err(self.runtime_error("C stack overflow"));
        }
        self.collect_if_due()?;
        let floor = self.thread.frames.len();
        self.nesting += 1;
        let outcome = self.begin_call(slot, Count::All).and_then(|_| self.execute(floor));
        self.nesting -= 1;
        outcome
    }

    /// Gives the first result.
    pub fn call_with(&mut self, function: Value, arguments: &[Value]) -> Outcome<Value> {
        let slot = self.height();
        self.push(function);
        self.thread.stack.extend_from_slice(arguments);
        self.call(slot)?;
        Ok(self.take_first(slot))
    }

    /// Takes the values from `slot` on off the stack.
    pub fn take_first(&mut self, slot: usize) -> Value {
        let first = self.thread.stack.get(slot).copied().unwrap_or_default();
        self.thread.stack.truncate(slot);
        first
    }

    /// As `call`, but gives an error that the script may catch, and unwinds to `slot` for it.
    pub fn protected_call(&mut self, slot: usize) -> Outcome<Option<Value>> {
        let (frames, scratch) = (self.thread.frames.len(), self.heap.meter.scratch);
        match self.call(slot) {
            Err(Fault::Error(error)) => {
                self.thread.frames.truncate(frames);
                self.thread.stack.truncate(slot);
                self.heap.meter.scratch = scratch;
                Ok(Some(error))
            }
            outcome => outcome.map(|()| None),
        }
    }

    /// Runs a native function to its end, but only enters a Lua function, and then says so.
    #[inline]
    pub(super) fn begin_call(&mut self, slot: usize, results: Count) -> Outcome<bool> {
        self.charge(STEPS_TO_CALL)?;
        match self.thread.stack[slot] {
            Value::Closure(closure) => self.enter(closure, slot, results).map(|()| true),
            Value::Native(native) | Value::Bound(native, _) => {
                self.run_native(native, slot, results).map(|()| false)
            }
            object => self.call_object(object, slot, results),
        }
    }

    #[cold]
    fn call_object(&mut self, object: Value, slot: usize, results: Count) -> Outcome<bool> {
        let handler = self.metamethod(object, Word::Call);
        if !handler.is_function() {
            let offset = self.thread.frames.last().map(|frame| slot - frame.base);
            let register = offset.and_then(|offset| Register::try_from(offset).ok());
            return Err(self.type_error("call", object, register.map(Into::into)));
        }
        self.charge((self.height() - slot) / 4)?;
        self.thread.stack.insert(slot, handler);
        self.begin_call(slot, results)
    }

    #[inline]
    fn enter(&mut self, id: ClosureId, slot: usize, results: Count) -> Outcome {
        if self.thread.frames.len() >= MAX_FRAMES {
            return Err(self.runtime_error("stack overflow"));
        }
        let closure = &self.heap[id];
        let prototype = &self.heap[closure.unit].chunk.prototypes[closure.prototype as usize];
        let (next, is_vararg) = (prototype.start, prototype.is_vararg);
        let parameters = slot + 1..slot + 1 + usize::from(prototype.parameters);
        let registers = usize::from(prototype.registers);
        self.reserve(1 + registers)?;
        let stack = &mut self.thread.stack;
        let mut base = parameters.start;
        if is_vararg {
            // The extra arguments stay below the registers.
            base = stack.len().max(parameters.end);
            stack.resize(base, Value::Nil);
            stack.extend_from_within(parameters);
        }
        let top = base + registers;
        stack.resize(top, Value::Nil);
        let frame = Frame { closure: Some(id), slot, base, top, next, results, tail_calls: 0 };
        self.thread.frames.push(frame);
        Ok(())
    }

    #[inline]
    fn run_native(&mut self, native: NativeId, slot: usize, results: Count) -> Outcome {
        let (base, top, scratch) = (slot + 1, self.height(), self.heap.meter.scratch);
        let frame = Frame { closure: None, slot, base, top, next: 0, results, tail_calls: 0 };
        self.thread.frames.push(frame);
        self.library.natives[native.0 as usize](self)?;
        self.heap.meter.scratch = scratch;
        self.leave(top, self.height() - top)?;
        self.collect_if_due()
    }

    /// Has the frame that was just entered take the place of its caller's.
    pub(super) fn replace_caller(&mut self) -> Outcome {
        let [.., caller, callee] = &mut self.thread.frames[..] else { return Ok(()) };
        let (distance, moved) = (callee.slot - caller.slot, callee.top - callee.slot);
        self.thread.stack.drain(caller.slot..callee.slot);
        *caller = Frame {
            slot: caller.slot,
            base: callee.base - distance,
            top: callee.top - distance,
            results: caller.results,
            tail_calls: caller.tail_calls.saturating_add(1),
            ..*callee
        };
        self.thread.frames.pop();
        self.charge(1 + moved / 8)
    }

    /// Ends the top frame, whose results are the `count` values from `first` on.
    #[inline]
    pub(super) fn leave(&mut self, first: usize, count: usize) -> Outcome {
        let Frame { slot, results, .. } = *self.frame();
        self.thread.frames.pop();
        let kept = match results {
            Count::Exactly(wanted) => count.min(wanted.into()),
            Count::All => count,
        };
        match kept {
            0 => {}
            1 => self.thread.stack[slot] = self.thread.stack[first],
            _ => self.thread.stack.copy_within(first..first + kept, slot),
        }
        self.thread.stack.truncate(slot + kept);
        // Only bytecode asks for an exact number.
        if results != Count::All {
            self.restore_registers()?;
        }
        self.charge(kept / 4)
    }

    /// Makes the stack end with the top frame's registers again.
    #[inline]
    pub(super) fn restore_registers(&mut self) -> Outcome {
        let top = self.frame().top;
        self.charge(top.saturating_sub(self.height()) / 8)?;
        self.thread.stack.resize(top, Value::Nil);
        Ok(())
    }
}
