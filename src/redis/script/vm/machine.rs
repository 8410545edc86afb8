//! The state of one run.

use super::settings::Settings;
use crate::redis::resp::Span;
use crate::redis::script::heap::{
    Buffer, CoroutineId, Frame, Heap, Meter, Outcome, TableId, Thread, Value,
};
use crate::redis::script::host::Server;

/// Values on the stack of one thread.
const MAX_STACK: usize = 1 << 22;
/// Elements of each buffer that stay allocated from one run to the next.
const SPARE: usize = 4096;

/// Finds its arguments in the top frame, and pushes its results after them.
pub type Native = fn(&mut Machine<'_>) -> Outcome;

pub struct Library {
    pub natives: Vec<Native>,
    pub globals: TableId,
    pub string_metatable: TableId,
}

/// The allocations that one run hands on to the next. Only the library is left in them.
#[derive(Default)]
pub struct Workspace {
    pub heap: Heap,
    pub thread: Thread,
    pub buffer: Buffer,
    pub spans: Vec<Span>,
    pub reply: Vec<u8>,
}

/// A thread that waits for a coroutine.
pub struct Resumer {
    pub thread: Thread,
    pub coroutine: CoroutineId,
    /// The machine's nesting while the coroutine's own code runs. It can yield only there.
    pub nesting: usize,
}

pub struct Machine<'a> {
    pub heap: Heap,
    /// The running thread. Under a Lua frame its stack ends with that frame's registers.
    pub thread: Thread,
    pub library: &'a Library,
    pub server: &'a mut dyn Server,
    pub settings: Settings,
    /// For work during which no Lua code runs.
    pub buffer: Buffer,
    /// The arguments of a command, in `buffer`, and its reply.
    pub spans: Vec<Span>,
    pub reply: Vec<u8>,
    pub(super) resumers: Vec<Resumer>,
    /// How many calls are in progress that take native stack.
    pub(super) nesting: usize,
}

impl<'a> Machine<'a> {
    pub fn new(
        Workspace { heap, thread, buffer, spans, reply }: Workspace,
        library: &'a Library,
        server: &'a mut dyn Server,
    ) -> Self {
        let (settings, resumers) = (Settings::default(), Vec::new());
        Self { heap, thread, library, server, settings, buffer, spans, reply, resumers, nesting: 0 }
    }

    pub fn into_workspace(self) -> Workspace {
        fn emptied<T>(mut list: Vec<T>) -> Vec<T> {
            list.clear();
            list.shrink_to(SPARE);
            list
        }
        let Self { mut heap, thread: Thread { stack, frames, .. }, mut buffer, .. } = self;
        heap.reset();
        buffer.clear();
        let thread = Thread { stack: emptied(stack), frames: emptied(frames), paid_slots: 0 };
        Workspace { heap, thread, buffer, spans: emptied(self.spans), reply: emptied(self.reply) }
    }

    #[inline(always)]
    pub fn meter(&mut self) -> &mut Meter {
        &mut self.heap.meter
    }

    #[inline(always)]
    pub fn charge(&mut self, steps: usize) -> Outcome {
        self.heap.meter.charge(steps)
    }

    #[inline(always)]
    pub fn frame(&self) -> &Frame {
        self.thread.frames.last().expect("some function is running")
    }

    #[inline]
    pub fn height(&self) -> usize {
        self.thread.stack.len()
    }

    /// For a few values. More need `reserve`.
    #[inline]
    pub fn push(&mut self, value: impl Into<Value>) {
        self.thread.stack.push(value.into());
    }

    /// Pays for pushing values.
    #[inline]
    pub fn reserve(&mut self, count: usize) -> Outcome {
        self.charge(count / 4)?;
        let height = self.height().saturating_add(count);
        if height > self.thread.paid_slots { self.pay_for_stack(height) } else { Ok(()) }
    }

    fn pay_for_stack(&mut self, height: usize) -> Outcome {
        if height > MAX_STACK {
            return Err(self.runtime_error("stack overflow"));
        }
        self.heap.meter.allocate((height - self.thread.paid_slots) * Thread::SLOT_SIZE)?;
        self.thread.paid_slots = height;
        Ok(())
    }

    /// Every value that is still needed must be on a stack, or be reached from one.
    #[inline(always)]
    pub(super) fn collect_if_due(&mut self) -> Outcome {
        if self.heap.meter.is_collection_due() { self.collect() } else { Ok(()) }
    }

    #[cold]
    pub fn collect(&mut self) -> Outcome {
        let threads = self.resumers.iter().map(|it| &it.thread).chain([&self.thread]);
        let library = [self.library.globals, self.library.string_metatable].map(Value::Table);
        self.heap.collect(threads.flat_map(|it| &it.stack).copied().chain(library))
    }
}
