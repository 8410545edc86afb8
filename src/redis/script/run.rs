//! A script, from its source to its reply.

use std::cell::Cell;
use std::rc::Rc;

use super::bytecode::Chunk;
use super::digest::Digest;
use super::heap::{Fault, Meter, Outcome, Value, Word};
use super::host::{Interrupted, Invocation, Server};
use super::shebang::{self, Flags};
use super::text::until_nul;
use super::vm::{Library, Machine, SCRIPT_NAME, Workspace};
use super::{compiler, library, to_reply};
use crate::redis::resp::{Args, Replies};

/// Compiling cannot be stopped halfway, and the densest source takes 150 times its size in memory.
const MAX_SOURCE: usize = 1 << 20;

thread_local! {
    /// The library is built once for each thread. Scripts cannot change it.
    static IDLE: Cell<Option<(Library, Workspace)>> = const { Cell::new(None) };
}

pub struct Script {
    chunk: Rc<Chunk>,
    digest: Digest,
    flags: Flags,
}

impl Script {
    /// An error is the whole reply, without its `-`.
    pub fn compile(source: &[u8]) -> Result<Self, String> {
        if source.len() > MAX_SOURCE {
            return Err(format!("ERR a script may be at most {MAX_SOURCE} bytes long"));
        }
        let (flags, body) = shebang::split(source)?;
        let chunk = compiler::compile(body, SCRIPT_NAME)
            .map_err(|error| format!("ERR Error compiling script (new function): {error}"))?;
        Ok(Self { chunk: chunk.into(), digest: Digest::of(source), flags })
    }

    pub fn flags(&self) -> Flags {
        self.flags
    }

    /// Appends exactly one reply, the result or an error, unless the server interrupts it.
    pub fn run(
        &self,
        call: Invocation<'_>,
        server: &mut dyn Server,
        reply: &mut Replies<'_>,
    ) -> Result<(), Interrupted> {
        let (library, workspace) = IDLE.take().unwrap_or_else(library::build);
        let mut lua = Machine::new(workspace, &library, server);
        *lua.meter() = Meter::new(*call.steps, call.max_memory);
        lua.settings.random = library::random_state(call.seed);
        let start = reply.out.len();
        let outcome = match self.call_main(&mut lua, &call) {
            Ok(result) => to_reply::write(&mut lua, result, reply, call.max_reply_size),
            Err(Fault::Error(error)) => self
                .describe(&mut lua, error)
                .and_then(|error| to_reply::write(&mut lua, error, reply, call.max_reply_size)),
            Err(fault) => Err(fault),
        };
        *call.steps = lua.meter().steps;
        let workspace = lua.into_workspace();
        IDLE.set(Some((library, workspace)));

        let Err(fault) = outcome else { return Ok(()) };
        reply.out.truncate(start);
        reply.error(match fault {
            Fault::Interrupted => return Err(Interrupted),
            Fault::OutOfSteps => "ERR the script exceeded max_script_steps",
            Fault::OutOfMemory => "ERR the script exceeded max_script_memory",
            Fault::ReplyTooLarge => "ERR the reply exceeds max_reply_size",
            Fault::Error(_) | Fault::Yield => "ERR unknown error",
        });
        Ok(())
    }

    fn call_main(&self, lua: &mut Machine<'_>, call: &Invocation<'_>) -> Outcome<Value> {
        set_global(lua, Word::Keys, call.keys)?;
        set_global(lua, Word::Arguments, call.arguments)?;
        let main = lua.heap.load(self.chunk.clone())?;
        lua.call_with(main, &[])
    }

    /// Makes an error reply of what was thrown, with the place from the frames that it left.
    fn describe(&self, lua: &mut Machine<'_>, error: Value) -> Outcome<Value> {
        let (code, message) = match error {
            Value::Table(table) => ("", lua.heap[table].get(Word::Error)),
            _ => ("ERR ", library::plain_text(lua, error)?),
        };
        let message = lua.text_from(message)?.unwrap_or_else(|| b"ERR unknown error"[..].into());
        let is_native = lua.thread.frames.last().is_some_and(|frame| frame.closure.is_none());
        let place = match lua.position(is_native.into()) {
            Some((name, line)) => format!(" script: {}, on @{name}:{line}.", self.digest),
            None => format!(" script: {}, on =[C]:-1.", self.digest),
        };
        let message = until_nul(&message);
        lua.meter().write_scratch(message.len())?;
        let text = lua.heap.text(&[code.as_bytes(), message, place.as_bytes()].concat())?;
        lua.heap.record(Word::Error, text).map(Value::Table)
    }
}

/// The library has both names already, so its table of globals keeps its size and order.
fn set_global(lua: &mut Machine<'_>, name: Word, arguments: Args<'_>) -> Outcome {
    let mut items = Vec::with_capacity(arguments.len());
    for argument in arguments.iter() {
        items.push(lua.heap.text(argument)?);
    }
    let list = lua.heap.list(items)?;
    lua.heap.set(lua.library.globals, name, list)
}
