//! Counting a run's steps and memory, and the ways in which it can stop short.

use std::ops::Deref;

use super::value::Value;

/// Bytes that are copied, compared or hashed in one step.
const BYTES_PER_STEP: usize = 16;
/// Less memory than this is never worth a collection.
const FIRST_COLLECTION: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The only fault that a script can catch.
    Error(Value),
    /// Carries control from `coroutine.yield` back to the `resume`.
    Yield,
    OutOfSteps,
    OutOfMemory,
    ReplyTooLarge,
    Interrupted,
}

pub type Outcome<T = ()> = Result<T, Fault>;

#[derive(Default)]
pub struct Meter {
    pub steps: u64,
    /// What a native function holds outside the heap. It is given back when that returns.
    pub scratch: usize,
    /// The size of all objects, garbage included.
    memory: usize,
    max_memory: usize,
    next_collection: usize,
}

impl Meter {
    pub fn new(steps: u64, max_memory: usize) -> Self {
        let mut meter = Self { steps, max_memory, ..Self::default() };
        meter.plan_collection();
        meter
    }

    #[inline(always)]
    pub fn charge(&mut self, steps: usize) -> Outcome {
        let Some(left) = self.steps.checked_sub(steps as u64) else {
            self.steps = 0;
            return Err(Fault::OutOfSteps);
        };
        self.steps = left;
        Ok(())
    }

    #[inline]
    pub fn charge_bytes(&mut self, bytes: usize) -> Outcome {
        self.charge(1 + bytes / BYTES_PER_STEP)
    }

    #[inline]
    pub fn check_room(&self, bytes: usize) -> Outcome {
        let room = self.max_memory.saturating_sub(self.memory + self.scratch);
        if bytes > room { Err(Fault::OutOfMemory) } else { Ok(()) }
    }

    #[inline]
    pub fn allocate(&mut self, bytes: usize) -> Outcome {
        self.check_room(bytes).map(|()| self.memory += bytes)
    }

    #[inline]
    pub fn allocate_scratch(&mut self, bytes: usize) -> Outcome {
        self.check_room(bytes).map(|()| self.scratch += bytes)
    }

    /// Pays for bytes that are about to be written outside the heap.
    #[inline]
    pub fn write_scratch(&mut self, bytes: usize) -> Outcome {
        self.allocate_scratch(bytes)?;
        self.charge_bytes(bytes)
    }

    #[inline]
    pub fn release(&mut self, bytes: usize) {
        self.memory -= bytes;
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    #[inline]
    pub fn is_collection_due(&self) -> bool {
        self.memory > self.next_collection
    }

    /// Garbage may double the heap, but may take only half of the room that is left.
    pub fn plan_collection(&mut self) {
        let room = self.max_memory.saturating_sub(self.memory);
        self.next_collection = self.memory + self.memory.max(FIRST_COLLECTION).min(room / 2);
    }
}

/// Bytes that are paid for before they are written.
#[derive(Default)]
pub struct Buffer(Vec<u8>);

impl Buffer {
    #[inline]
    pub fn add(&mut self, meter: &mut Meter, bytes: &[u8]) -> Outcome {
        meter.write_scratch(bytes.len()).map(|()| self.0.extend_from_slice(bytes))
    }

    pub fn fill(&mut self, meter: &mut Meter, byte: u8, count: usize) -> Outcome {
        meter.write_scratch(count).map(|()| self.0.resize(self.0.len() + count, byte))
    }

    /// Pays afterwards, so `write` must add little.
    #[inline]
    pub fn add_short(&mut self, meter: &mut Meter, write: impl FnOnce(&mut Vec<u8>)) -> Outcome {
        let before = self.0.len();
        write(&mut self.0);
        meter.write_scratch(self.0.len() - before)
    }

    /// Empties it, and keeps the allocation unless that is large.
    pub fn clear(&mut self) {
        self.0.clear();
        self.0.shrink_to(1 << 16);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}
